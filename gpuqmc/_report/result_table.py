"""A result in words: the table that it prints as, and its line in other tables."""

import math

from gpuqmc._report.accuracy import millihartree
from gpuqmc._report.findings import Findings
from gpuqmc._report.formats import duration, resume_command, with_error


def _state_in_words(result: Findings) -> str:
    parts = [_in_hartree(result, result.energy)]
    if result._root:
        parts.append(f"{with_error(result.excitation_energy, result.excitation_error)} eV")
    if result._root and result.excitation_uncertainty:
        parts.append(f"within {result.excitation_uncertainty:.2g} eV")
    if (strength := result._strength)[0] is not None:
        parts.append(f"f = {with_error(*strength)}")
        if (bound := result.oscillator_strength_uncertainty or 0.0) > 1e-12:  # or it is forbidden
            parts.append(f"within {bound:.2g}")
    parts += term_parts(result, with_square=result.multiplicity is None) + _of_term(result)
    return ", ".join(parts + [f"{result.references} references"] * (result.references > 1))


def _of_term(result: Findings) -> list[str]:
    return [f"a component of {result.term}"] * bool(result.term)


def _in_hartree(result: Findings, energy: float) -> str:
    return f"{with_error(energy, result.error)} Ha" if math.isfinite(energy) else "none yet"


def term_parts(result: Findings, with_square: bool) -> list[str]:
    """Such as 3B1g. An irrep that has no name is given by its number."""
    if isinstance(result.irrep, str):
        parts = [f"{result.multiplicity or ''}{result.irrep}"]
    else:
        parts = [f"multiplicity {result.multiplicity}"] * (result.multiplicity is not None)
        parts += [f"irrep {result.irrep}"] * (result.irrep is not None)
    if with_square and result.spin_square is not None:
        parts.append(f"<S^2> = {abs(result.spin_square):.2f}")
    return parts


def _term(result: Findings) -> str:
    parts = term_parts(result, True) + _of_term(result)
    return ", ".join(parts + ["on spin pairs"] * bool(result._facts.parity))


def in_brief(result: Findings) -> str:
    parts = [*term_parts(result, with_square=False), _in_hartree(result, result.energy)]
    if result.uncertainty is not None:
        is_exact = result.uncertainty == 0
        parts.append("exact" if is_exact else f"within {millihartree(result.uncertainty)}")
    return ", ".join(parts)


def bound_in_brief(result: Findings) -> str:
    """In mHa, for a column."""
    if result.uncertainty is None:
        return "none"
    return "exact" if result.uncertainty == 0 else f"{1e3 * result.uncertainty:.2g}"


def _bound_in_words(result: Findings) -> str:
    if result._snapshot.state.upper_bound is not None:
        return "none yet: the energy is an upper bound on that of FCI"
    if not result._snapshot.state.has_begun:
        return "none yet"
    if result.uncertainty is None:
        hint = "; a run with an accuracy has one" * (not result._snapshot.settings.accuracy)
        return f"no bound on the distance from FCI: the error bar is statistical only{hint}"
    verdict = "converged" if result.converged else "not converged"
    return (
        f"within {millihartree(result.uncertainty)} of FCI (95%, bias included): {verdict}. "
        "The error bar is statistical"
    )


def _method_in_words(result: Findings) -> str:
    settings, facts, state = result._run.settings, result._facts, result._snapshot.state
    parts = [f"n_a = {settings.initiator_threshold:g}"] * (settings.method != "full")
    parts += [
        f"tau = {result.tau:.3g}",
        f"core {facts.core_size:,}",
        f"trial {facts.trial_size:,}",
    ]
    if state.scheme.rungs == "own":
        parts.insert(0, f"references: {', '.join(str(x.references) for x in result.states)}")
    if not state.climb:
        return ", ".join([settings.method, *parts])
    name, reason = state.scheme.ladder_name, state.scheme.reason
    parts.append(f"rungs measured: {len(state.climb.bounds())}")
    return f"{name}{f', as {reason}' * bool(reason)}; {', '.join(parts)}"


def summary_rows(result: Findings) -> list[tuple[str, str]]:
    facts, settings = result._facts, result._run.settings
    rows = [
        ("System", facts.system),
        *([("State", term)] if (term := _term(result)) else []),
        ("Energy", _in_hartree(result, result.energy)),
        *([("Uncertainty", _bound_in_words(result))] if result.uncertainty != 0 else []),
        ("Correlation", _in_hartree(result, result.energy - result.reference_energy)),
        ("Reference", f"{result.reference_energy:.8f} Ha, orbitals {facts.reference}"),
    ]
    if (ccsd_t := result._ccsd_t(may_be_slow=False)) is not None:
        text = f"{ccsd_t:.6f} Ha"
        if math.isfinite(above := 1e3 * (ccsd_t - result.energy)):
            text += f", {abs(above):.1f} mHa {'above' if above > 0 else 'below'} the energy"
        rows.append(("CCSD(T)", text))
        if math.isfinite(above):
            beyond = with_error(-above, 1e3 * result.error) if result.error else f"{-above:.3f}"
            same_bound = ", with the same bound" * bool(result.uncertainty)
            rows.append(("Beyond (T)", f"{beyond} mHa{same_bound}"))
    if result._run.excited:
        rows += [(f"State {k}", _state_in_words(each)) for k, each in enumerate(result.states)]
    if result.status == "exact":
        held = "spin pairs" if facts.parity else "determinants"
        size = f"{result.determinants:,} {held}"
        rows.append(("Method", f"exact: H was diagonalised, and the state has {size}"))
    elif result._snapshot.state.scheme.exact:
        rows.append(("Method", "exact: H is being diagonalised"))
    elif not result._snapshot.state.has_begun:
        rows.append(("Steps", "none yet"))
    else:
        time = duration(result._snapshot.clock.seconds)
        rows += [
            ("Method", _method_in_words(result)),
            ("Walkers", f"{result.walkers:,.0f} on {result.determinants:,} determinants"),
            (
                "Steps",
                f"{result.steps:,} in {time}, {len(result._estimate.rows):,} of them averaged",
            ),
        ]
    if result._has_density():
        rows += result.density_matrices._table()
    if settings.output:
        rows.append(("Run file", settings.output))
        if result.status in ("interrupted", "out of time"):
            rows.append(("To go on", resume_command(settings.output)))
    return rows + [("Warning", warning) for warning in result.warnings]
