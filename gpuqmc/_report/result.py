"""What a run gives back."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import count as whole_number
from gpuqmc._options.units import PER_HARTREE
from gpuqmc._report.accuracy import millihartree, pt2_energy_of, rung_summary, shortfall
from gpuqmc._report.density_matrices import DensityMatrices, Matrix, rotated, sampled
from gpuqmc._report.difference import Summable, Term
from gpuqmc._report.exports import write_table
from gpuqmc._report.formats import duration, finite, resume_command, with_error
from gpuqmc._report.picture_file import saved
from gpuqmc._report.transitions import Transition
from gpuqmc._report.trexio_file import write_trexio
from gpuqmc._report.wave_function import WaveFunction, mean_determinants
from gpuqmc._runs.provenance import provenance_of
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.bound import Bound
from gpuqmc._statistics.estimate import Estimate, estimate
from gpuqmc._statistics.reblocking import reblock
from gpuqmc._statistics.sums import uncertainty_of_sum
from gpuqmc._tables.ordering import determinant_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STOPS = {
    "interrupted": "The run was interrupted before its end.",
    "out of time": "The run reached its time limit before its end.",
    "running": "The run has not ended: this is its last checkpoint.",
    "gave up": "The run stopped short of the default error bar. Resume it with a target error.",
}
_NOT_BEGUN = "It was still being set up, so it has no energy yet."
_NOT_SOLVED = "The diagonalisation has not ended, so the exact energy may be lower than this one."
_MORE_DETERMINANTS = "run with determinants=N, or resume with that and some more steps"


def _bound_of(snapshot: Snapshot) -> Bound | None:
    return snapshot.state.climb.best_bound() if snapshot.state.climb else None


def _uncertainty_of(snapshot: Snapshot) -> float | None:
    if snapshot.state.exact_energy is not None:
        return snapshot.facts.lasting_doubt
    return bound.uncertainty if (bound := _bound_of(snapshot)) else None


def _energy_of(snapshot: Snapshot, found: Estimate) -> tuple[float, float]:
    exact, bound = snapshot.state.exact_energy, _bound_of(snapshot)
    if bound:
        return bound.rung.energy, bound.rung.error
    exact = snapshot.state.upper_bound if exact is None else exact
    return (found.energy.value, found.energy.error) if exact is None else (exact, 0.0)


def _comparable(parts: Sequence[Snapshot]) -> list[Snapshot]:
    """With only the rungs that every state has. An older release's stopped run may have more for
    some, and a rung's correction must not be in just one side of a difference."""
    climbs = [part.state.climb for part in parts if part.state.climb]
    if len(counts := {len(climb.rungs) for climb in climbs}) <= 1:
        return list(parts)
    cut_back = (replace(climb, rungs=climb.rungs[: min(counts)], cut=None) for climb in climbs)
    return [
        replace(part, state=replace(part.state, climb=climb))
        for part, climb in zip(parts, cut_back, strict=True)
    ]


def _warnings_of_state(snapshot: Snapshot, found: Estimate) -> list[str]:
    if snapshot.state.scheme.exact or snapshot.settings.accuracy or not snapshot.state.has_begun:
        return []
    doubts = found.warnings(snapshot.state.scheme.replicas)
    if not snapshot.density:
        return doubts
    rows = snapshot.density["history"]
    if len(rows) == 0:
        return [*doubts, "The run is too short for density matrices: their sampling has not begun."]
    if (rows["step"] < found.rows["step"][0]).mean() > 0.4:
        doubts.append("Much of the density matrices' sample is from before the energy settled.")
    if not reblock(rows["numerator"], rows["denominator"]).sound:
        doubts.append("The run is too short for a sound error bar on the density-matrix energy.")
    return doubts


class Result(Summable["Result"]):
    """The energy of one state, and how it was found. `run`, `resume` and `analyse` return one.

    The result that they return is that of the lowest state, and `states` has one for each. Results
    can be added, subtracted and scaled, which gives a `Difference`. A result prints as a table.
    Energies that are said to be in hartree are in the integrals' own unit, if that is another.

    Attributes:
        energy: The best estimate of the total energy, in hartree. It is NaN if the run stopped
            before it had any.
        error: The statistical error bar of `energy`, one standard deviation, in hartree. It is 0
            if the Hamiltonian was diagonalised, and NaN if there are too few steps for one.
        uncertainty: A bound of about 95% on the distance from full CI, bias included, in hartree.
            It is 0 for an exact solution, and None where the run gives no ground for a bound, as
            at a set population.
        converged: Whether every state of the run has the accuracy. It is None at a set population.
        status: `finished`, `exact` if the Hamiltonian was diagonalised, or else `running`,
            `interrupted`, `out of time`, `out of memory` or `gave up`.
        warnings: The reasons to doubt the result, in words.
        excitation_energy: The energy above the lowest state of the run, in eV.
        excitation_error: Its statistical error bar, in eV.
        excitation_uncertainty: Its bound, in eV. It is None unless both states have one.
        multiplicity: 2S + 1 of the state, or None if it is not known.
        spin_square: S(S + 1), or an estimate of `<S^2>` where the multiplicity is not known, or
            None. It is not measured on the walkers, as `density_matrices.spin_square` is.
        irrep: The name of the state's irrep, or its number as in an FCIDUMP, or None.
        reference_energy: The energy of the reference determinant, in hartree.
        ccsd_t_energy: The energy of CCSD(T), in hartree, or None if it was not computed. That is
            done only for a single state whose reference dominates.
        pt2_energy: On the selected ladder, the variational energy with its second-order
            correction, in hartree. Otherwise it is None.
        steps: The number of steps taken, growth included. An exact solution takes none.
        walkers: The population at the last step, or the mean of two replicas' populations.
        determinants: How many were occupied at the last step. A spin pair counts as one.
        tau: The last time step, in inverse hartree.
        walker_steps_per_second: The speed since the population stopped growing, and 0 until then.
        state_digest: A hash of the last step's determinants and weights, whatever their order.
        history: A structured array of shape (steps,). Its columns are `step`, `walkers`,
            `determinants`, `initiators`, `blooms`, `tau`, `shift`, `numerator`, `denominator`,
            `reference_numerator` and `reference_denominator`. The mean numerator over the mean
            denominator is the total projected energy, in hartree.

    Examples:
        >>> import gpuqmc
        >>> result = gpuqmc.run("H 0 0 0; H 0 0 0.74", basis="cc-pvdz", states=2)
        >>> print(f"{result.energy:.5f}", result.uncertainty, result.status)
        -1.16337 0.0 exact
        >>> excited = result.states[1]
        >>> print(excited.multiplicity, excited.irrep, f"{excited.excitation_energy:.2f} eV")
        1 B1u 13.92 eV
    """

    _rotation: Matrix | None = None  # from the orbitals of the run, to those that are reported in

    def __init__(self, run: Snapshot, root: int = 0) -> None:
        parts = (run, *run.excited)
        estimates = [estimate(part.history, part.state) for part in parts]
        energies = list(map(_energy_of, parts, estimates))
        # The run's own numbers of its states, in order of energy.
        self._numbers: list[int] = np.argsort([e for e, _ in energies], kind="stable").tolist()
        self._run, self._root, number = run, root, self._numbers[root]
        snapshot, self._estimate = parts[number], estimates[number]
        self._snapshot, self._facts = snapshot, snapshot.facts
        state, facts, clock = snapshot.state, snapshot.facts, snapshot.clock
        exact = state.exact_energy
        self.energy: float = energies[number][0]
        self.error: float = energies[number][1]
        self.uncertainty: float | None = _uncertainty_of(snapshot)
        alike, ev = _comparable(parts), PER_HARTREE["eV"] * bool(root)
        (high, error, ours), (low, its_error, its) = (
            (*_energy_of(alike[k], estimates[k]), _uncertainty_of(alike[k]))
            for k in (number, self._numbers[0])
        )
        self.excitation_energy: float = ev * (high - low) if root else 0.0
        self.excitation_error: float = ev * math.hypot(error, its_error) if root else 0.0
        self.excitation_uncertainty: float | None = None
        if ours is not None and its is not None:
            terms = (1, error, ours), (-1, its_error, its)
            self.excitation_uncertainty = ev * uncertainty_of_sum(terms)
        self.converged: bool | None = None
        if accuracy := snapshot.settings.accuracy:
            self.converged = exact is not None and facts.lasting_doubt <= accuracy
        self.pt2_energy: float | None = None
        self._bound = _bound_of(snapshot)
        if self._bound and accuracy:
            rung, climbs = self._bound.rung, (part.state.climb for part in parts)
            self.pt2_energy = pt2_energy_of(self._bound)
            self.converged = all(climb and climb.meets(accuracy, None) for climb in climbs)
            sample = snapshot.history[rung.first_step - 1 : rung.last_step]
            self._estimate = Estimate(
                reblock(sample["numerator"], sample["denominator"]), sample, None
            )
        self.multiplicity: int | None = facts.multiplicity
        self.spin_square: float | None = facts.spin_square
        self.irrep: str | int | None = facts.irrep
        self.reference_energy: float = facts.reference_energy
        self.ccsd_t_energy: float | None = state.ccsd_t
        self.steps: int = state.step
        self.walkers: float = sum(state.populations) / len(state.populations)
        self.determinants: int = facts.determinants[0]
        self.tau: float = state.time_step.tau
        self.state_digest: str = facts.digests[0][0]
        self.status: str = facts.status
        self.history: np.ndarray = snapshot.history
        self.walker_steps_per_second: float = (
            clock.steady_walker_steps / clock.steady_seconds if clock.steady_seconds else 0.0
        )
        self.warnings: list[str] = [*facts.system_warnings, *run.state.notes]
        if run.settings.biases_matrices and state.exact_energy is None:  # from an earlier release
            self.warnings.append(
                "The density matrices are biased, as they lack the linked shift's links. For "
                "properties, start a new run without method."
            )
        if self.status in _STOPS and not state.climb:
            self.warnings.append(_STOPS[self.status])
        if not state.has_begun:
            self.warnings.append(_NOT_BEGUN if state.upper_bound is None else _NOT_SOLVED)
        if state.climb and not self.converged:
            worst = max(parts, key=lambda part: _uncertainty_of(part) or math.inf)
            self.warnings.append(shortfall(worst, _bound_of(worst)))
        doubts = [_warnings_of_state(parts[k], estimates[k]) for k in self._numbers]
        common = [doubt for doubt in doubts[0] if all(doubt in others for others in doubts)]
        self.warnings += common
        for place, k in enumerate(self._numbers):
            own = parts[k].state.doubts + [doubt for doubt in doubts[place] if doubt not in common]
            self.warnings += [f"State {place}: {doubt}" for doubt in own]
        for (place, k), above in zip(enumerate(self._numbers), self._numbers[1:], strict=False):
            (low, error), (high, other_error) = energies[k], energies[above]
            if above < k and high - low > 3 * math.hypot(error, other_error) + 1e-7:
                self.warnings.append(
                    f"States {place} and {place + 1} have swapped: the survey had them in the "
                    "other order. They are listed by energy."
                )

    @cached_property
    def states(self) -> list["Result"]:
        """The result of every state of the run, this one included, from the lowest energy up."""
        roots = range(len(self._numbers))
        return [self if root == self._root else self._sibling(root) for root in roots]

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """What was computed, how, on what and when. What is not known is None.

        Its keys include `geometry` (in angstrom), `basis`, `frozen`, `options`, `versions` and
        `hardware`. The manual lists them all.
        """
        return provenance_of(self._run)

    def _terms(self) -> list[Term["Result"]]:
        return [Term(self._facts.system, 1.0, self)]

    def _sibling(self, root: int) -> "Result":
        return Result(self._run, root)

    def transition_density(self, bra: int, ket: int) -> Matrix:
        """The one-body transition density matrix between two states, as PySCF's `trans_rdm1`.

        Args:
            bra: The place of one state in `states`, from 0.
            ket: The place of the other. If it is the same, the matrix is that state's `rdm1`.

        Returns:
            An array of shape (n, n) over the n correlated orbitals, summed over spin, in which
            `[p, q]` is `<bra|q+ p|ket>`.

        Raises:
            InputError: If the run has no density matrices, or has unrestricted orbitals.
        """
        place = whole_number(0, len(self._numbers) - 1)
        bra, ket = place("bra", bra), place("ket", ket)
        if bra == ket:
            return self.states[bra].density_matrices.rdm1
        between = Transition(self._run, self._numbers[bra], self._numbers[ket])
        return rotated(between.rdm1, self._rotation)

    @cached_property
    def _strength(self) -> tuple[float, float] | tuple[None, None]:
        if not (self._root and self._has_density() and "dipole_integrals" in self._run.density):
            return None, None
        ev = PER_HARTREE["eV"]
        between = Transition(self._run, self._numbers[0], self._numbers[self._root])
        return between.oscillator_strength(self.excitation_energy / ev, self.excitation_error / ev)

    @property
    def oscillator_strength(self) -> float | None:
        """That of the transition from the lowest state, in the length gauge. It has no unit.

        It is None for the lowest state, and for a run without density matrices or a molecule.
        """
        return self._strength[0]

    @property
    def oscillator_strength_error(self) -> float | None:
        """The statistical error bar of `oscillator_strength`, or None if that is None."""
        return self._strength[1]

    @cached_property
    def density_matrices(self) -> DensityMatrices:
        """The state's density matrices, and the properties that follow from them.

        Raises:
            InputError: If the run was not given `density_matrices=True`, or has sampled none yet.
        """
        return DensityMatrices(sampled(self._snapshot.density), self._facts, self._rotation)

    def leading_determinants(
        self, count: int = 10
    ) -> list[tuple[tuple[int, ...], tuple[int, ...], float]]:
        """Lists the determinants of the largest weights, the largest first.

        The weights are averaged over the sampling. If too few determinants were averaged, and the
        last step's list of 100 has more to give, they are that step's. If the run holds fewer than
        `count`, a warning says how to get more.

        Args:
            count: How many to list.

        Returns:
            `(alpha, beta, weight)` for each determinant. `alpha` and `beta` are the occupied
            orbitals, counted from 0 among those that are correlated. The weight is a signed number
            of walkers, so it is not normalised as the coefficients of `wave_function` are.
        """
        count = whole_number(0)("count", count)
        last = self._facts.leading[:count]
        if self._snapshot.mean_weights:
            occupations, weights = self._mean_determinants(count)
            if len(weights) >= len(last) or self._rotation is not None:
                self._note_if_short(len(weights), count)
                listed = zip(map(determinant_of, occupations), weights.tolist(), strict=True)
                return [(alpha, beta, weight) for (alpha, beta), weight in listed]
        self._note_if_short(len(last), count)
        return [(tuple(alpha), tuple(beta), weight) for alpha, beta, weight in last]

    def wave_function(self, count: float | None = None) -> WaveFunction:
        """Gives the leading determinants as a normalised wave function, for other programs.

        Args:
            count: How many determinants to take, such as `1e4`. None takes all whose weights were
                averaged, which the run's option `determinants` decides. If there are fewer than
                `count`, a warning says how to get more.

        Returns:
            The determinants, with their weights averaged over the sampling as coefficients.

        Raises:
            InputError: If the run has averaged no weights yet.
        """
        if not self._snapshot.mean_weights:
            raise InputError(f"this run has averaged no weights yet: {_MORE_DETERMINANTS}")
        wanted = None if count is None else whole_number(1)("count", count)
        found = WaveFunction.of(*self._mean_determinants(wanted))
        self._note_if_short(len(found), wanted or 0)
        return replace(found, mo_coeff=self._snapshot.mean_weights.get("mo_coeff"))

    def to_trexio(
        self, path: str | os.PathLike[str], count: float | None = None, overwrite: bool = False
    ) -> None:
        """Writes the state as a TREXIO file. This needs the extra `trexio`.

        The file holds the wave function, any density matrices, and a molecule's basis and orbitals.

        Args:
            path: The file to write, in TREXIO's HDF5 format.
            count: How many determinants to write, as for `wave_function`.
            overwrite: Whether to replace a file that exists. A run file is never replaced.

        Raises:
            InputError: If the run has averaged no weights yet, or the file cannot be written.
        """
        density = self.density_matrices if self._has_density() else None
        wave = self.wave_function(count)
        write_trexio(path, self._snapshot, self.energy, wave, density, overwrite)

    def _mean_determinants(self, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        return mean_determinants(self._snapshot, count)

    def _note_if_short(self, found: int, wanted: int) -> None:
        if found < min(wanted, self.determinants) and self.status != "exact":
            note = f"this run holds only {found:,} leading determinants: {_MORE_DETERMINANTS}"
            warnings.warn(note, stacklevel=3)

    def to_csv(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes `history` as a table, with a header and one row for each step.

        Args:
            path: The file to write. An earlier table of this kind is replaced.
            overwrite: Whether to replace any other file. A run file is never replaced.

        Raises:
            InputError: If the file cannot be written.
        """
        write_table(path, self.history.dtype.names or (), self.history.tolist(), overwrite)

    def plot(self, path: str | os.PathLike[str] | None = None, overwrite: bool = False) -> "Figure":
        """Draws the run's energy and population, its convergence, and any other states.

        An exact solution has no steps, so the sizes of its leading coefficients are drawn instead.

        Args:
            path: Where to save the picture, if anywhere. The suffix gives the format, and a name
                with none gets `.png`. An unedited PNG, PDF, SVG or EPS from gpuqmc is replaced.
            overwrite: Whether to replace any other file. A run file is never replaced.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If the run has taken no step yet, or the file cannot be written.
        """
        from gpuqmc._report import plots  # Matplotlib is slow to import

        return saved(plots.run_figure(self), path, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Returns what `gpuqmc run --json` prints, as plain values in the attributes' units.

        It leaves out `history`, and adds keys such as `method` and `seed`. Only a run to an
        accuracy has `converged` and `rungs`. The excitation energies and oscillator strengths are
        under `states`. An energy or error bar that is NaN becomes None.
        """
        rows, settings = self._estimate.rows, self._run.settings
        on_reference = reblock(rows["reference_numerator"], rows["reference_denominator"])
        summary: dict[str, Any] = {
            "energy": finite(self.energy),
            "error": finite(self.error),
            "uncertainty": self.uncertainty,
            "pt2_energy": self.pt2_energy,
            "ccsd_t_energy": self.ccsd_t_energy,
            "multiplicity": self.multiplicity,
            "spin_square": self.spin_square,
            "irrep": self.irrep,
            "spin_pairs": bool(self._facts.parity),
            "reference_energy": self.reference_energy,
            "reference_projected_energy": finite(on_reference.value),
            "reference_projected_error": finite(on_reference.error),
            "steps": self.steps,
            "equilibration_steps": int(rows["step"][0]) - 1 if len(rows) else self.steps,
            "walkers": self.walkers,
            "determinants": self.determinants,
            "walker_steps_per_second": self.walker_steps_per_second,
            "state_digest": self.state_digest,
            "warnings": self.warnings,
            "status": self.status,
            "method": "exact" if self._snapshot.state.scheme.exact else settings.method,
            "method_reason": self._snapshot.state.scheme.reason or None,
            "tau": self.tau,
            "seed": settings.seed,
            "output": settings.output,
            "reference": self._facts.reference,
            "core_size": self._facts.core_size,
            "trial_size": self._facts.trial_size,
            "backend": self._facts.backend,
            "provenance": self.provenance,
            "states": [state._state_summary() for state in self.states],
        }
        if settings.accuracy:
            climb = self._snapshot.state.climb
            rungs = [rung_summary(bound) for bound in (climb.bounds() if climb else [])]
            summary |= {"accuracy": settings.accuracy, "converged": self.converged, "rungs": rungs}
        if self._has_density():
            summary["density_matrices"] = self.density_matrices._summary()
        return summary

    def _state_summary(self) -> dict[str, Any]:
        numbers = (
            *("energy", "error", "uncertainty"),
            *("excitation_energy", "excitation_error", "excitation_uncertainty"),
            *("oscillator_strength", "oscillator_strength_error"),
        )
        summary: dict[str, Any] = {name: finite(getattr(self, name)) for name in numbers}
        for name in ("multiplicity", "spin_square", "irrep", "state_digest"):
            summary[name] = getattr(self, name)
        if self._run.excited and self._has_density():
            summary["density_matrices"] = self.density_matrices._summary()
        return summary

    def _state_in_words(self) -> str:
        parts = [self._in_hartree(self.energy)]
        if self._root:
            parts.append(f"{with_error(self.excitation_energy, self.excitation_error)} eV")
        if self._root and self.excitation_uncertainty:
            parts.append(f"within {self.excitation_uncertainty:.2g} eV")
        if (strength := self._strength)[0] is not None:
            parts.append(f"f = {with_error(*strength)}")
        return ", ".join(parts + self._term_parts(with_square=self.multiplicity is None))

    def _has_density(self) -> bool:
        return len(self._snapshot.density.get("history", ())) > 0

    def _in_hartree(self, energy: float) -> str:
        return f"{with_error(energy, self.error)} Ha" if math.isfinite(energy) else "none yet"

    def _term_parts(self, with_square: bool) -> list[str]:
        """Such as 3B1g. An irrep that has no name is given by its number."""
        if isinstance(self.irrep, str):
            parts = [f"{self.multiplicity or ''}{self.irrep}"]
        else:
            parts = [f"multiplicity {self.multiplicity}"] * (self.multiplicity is not None)
            parts += [f"irrep {self.irrep}"] * (self.irrep is not None)
        if with_square and self.spin_square is not None:
            parts.append(f"<S^2> = {abs(self.spin_square):.2f}")
        return parts

    def _term(self) -> str:
        return ", ".join(self._term_parts(True) + ["on spin pairs"] * bool(self._facts.parity))

    def _in_brief(self) -> str:
        parts = [*self._term_parts(with_square=False), self._in_hartree(self.energy)]
        if self.uncertainty is not None:
            is_exact = self.uncertainty == 0
            parts.append("exact" if is_exact else f"within {millihartree(self.uncertainty)}")
        return ", ".join(parts)

    def _bound_in_words(self) -> str:
        if self._snapshot.state.upper_bound is not None:
            return "none yet: the energy is an upper bound on that of FCI"
        if not self._snapshot.state.has_begun:
            return "none yet"
        if self.uncertainty is None:
            hint = "; a run with an accuracy has one" * (not self._snapshot.settings.accuracy)
            return f"no bound on the distance from FCI: the error bar is statistical only{hint}"
        verdict = "converged" if self.converged else "not converged"
        return (
            f"within {millihartree(self.uncertainty)} of FCI (95%, bias included): {verdict}. "
            "The error bar is statistical"
        )

    def _method_in_words(self) -> str:
        settings, facts, state = self._run.settings, self._facts, self._snapshot.state
        parts = [f"n_a = {settings.initiator_threshold:g}"] * (settings.method != "full")
        parts += [
            f"tau = {self.tau:.3g}",
            f"core {facts.core_size:,}",
            f"trial {facts.trial_size:,}",
        ]
        if not state.climb:
            return ", ".join([settings.method, *parts])
        name, reason = state.scheme.ladder_name, state.scheme.reason
        parts.append(f"rungs measured: {len(state.climb.bounds())}")
        return f"{name}{f', as {reason}' * bool(reason)}; {', '.join(parts)}"

    def _table(self) -> list[tuple[str, str]]:
        facts, settings = self._facts, self._run.settings
        rows = [
            ("System", facts.system),
            *([("State", term)] if (term := self._term()) else []),
            ("Energy", self._in_hartree(self.energy)),
            *([("Uncertainty", self._bound_in_words())] if self.uncertainty != 0 else []),
            ("Correlation", self._in_hartree(self.energy - self.reference_energy)),
            ("Reference", f"{self.reference_energy:.8f} Ha, orbitals {facts.reference}"),
        ]
        if self.ccsd_t_energy is not None:
            text = f"{self.ccsd_t_energy:.6f} Ha"
            if math.isfinite(above := 1e3 * (self.ccsd_t_energy - self.energy)):
                text += f", {abs(above):.1f} mHa {'above' if above > 0 else 'below'} the energy"
            rows.append(("CCSD(T)", text))
        if self._run.excited:
            rows += [(f"State {k}", each._state_in_words()) for k, each in enumerate(self.states)]
        if self.status == "exact":
            held = "spin pairs" if facts.parity else "determinants"
            size = f"{self.determinants:,} {held}"
            rows.append(("Method", f"exact: H was diagonalised, and the state has {size}"))
        elif self._snapshot.state.scheme.exact:
            rows.append(("Method", "exact: H is being diagonalised"))
        elif not self._snapshot.state.has_begun:
            rows.append(("Steps", "none yet"))
        else:
            time = duration(self._snapshot.clock.seconds)
            rows += [
                ("Method", self._method_in_words()),
                ("Walkers", f"{self.walkers:,.0f} on {self.determinants:,} determinants"),
                (
                    "Steps",
                    f"{self.steps:,} in {time}, {len(self._estimate.rows):,} of them averaged",
                ),
            ]
        if self._has_density():
            rows += self.density_matrices._table()
        if settings.output:
            rows.append(("Run file", settings.output))
            if self.status in ("interrupted", "out of time"):
                rows.append(("To go on", resume_command(settings.output)))
        return rows + [("Warning", warning) for warning in self.warnings]
