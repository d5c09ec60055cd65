"""A result as plain values, which `--json` prints."""

from typing import Any

from gpuqmc._report.accuracy import rung_summary
from gpuqmc._report.difference import Energy
from gpuqmc._report.findings import Findings
from gpuqmc._report.formats import finite
from gpuqmc._statistics.reblocking import reblock


def result_summary(result: Findings) -> dict[str, Any]:
    rows, settings = result._estimate.rows, result._run.settings
    on_reference = reblock(rows["reference_numerator"], rows["reference_denominator"])
    ccsd_t, beyond = result._ccsd_t(may_be_slow=False), None
    if ccsd_t is not None:
        beyond = Energy(result.energy - ccsd_t, result.error, result.uncertainty)._plain()
    summary: dict[str, Any] = {
        "energy": finite(result.energy),
        "error": finite(result.error),
        "uncertainty": result.uncertainty,
        "pt2_energy": result.pt2_energy,
        "ccsd_t_energy": ccsd_t,
        "beyond_ccsd_t": beyond,
        "multiplicity": result.multiplicity,
        "spin_square": result.spin_square,
        "irrep": result.irrep,
        "term": result.term,
        "references": result.references,
        "spin_pairs": bool(result._facts.parity),
        "reference_energy": result.reference_energy,
        "reference_projected_energy": finite(on_reference.value),
        "reference_projected_error": finite(on_reference.error),
        "steps": result.steps,
        "equilibration_steps": int(rows["step"][0]) - 1 if len(rows) else result.steps,
        "walkers": result.walkers,
        "determinants": result.determinants,
        "walker_steps_per_second": result.walker_steps_per_second,
        "state_digest": result.state_digest,
        "warnings": result.warnings,
        "status": result.status,
        "method": "exact" if result._snapshot.state.scheme.exact else settings.method,
        "method_reason": result._snapshot.state.scheme.reason or None,
        "tau": result.tau,
        "seed": settings.seed,
        "output": settings.output,
        "reference": result._facts.reference,
        "core_size": result._facts.core_size,
        "trial_size": result._facts.trial_size,
        "backend": result._facts.backend,
        "provenance": result.provenance,
        "states": [_state_summary(state) for state in result.states],
    }
    if settings.accuracy:
        climb = result._snapshot.state.climb
        rungs = [rung_summary(bound) for bound in (climb.bounds() if climb else [])]
        summary |= {"accuracy": settings.accuracy, "converged": result.converged, "rungs": rungs}
    if result._has_density():
        summary["density_matrices"] = result.density_matrices._summary()
    return summary


def _state_summary(result: Findings) -> dict[str, Any]:
    numbers = (
        *("energy", "error", "uncertainty"),
        *("excitation_energy", "excitation_error", "excitation_uncertainty"),
        *("oscillator_strength", "oscillator_strength_error", "oscillator_strength_uncertainty"),
    )
    summary: dict[str, Any] = {name: finite(getattr(result, name)) for name in numbers}
    for name in ("multiplicity", "spin_square", "irrep", "term", "references", "state_digest"):
        summary[name] = getattr(result, name)
    if result._run.excited and result._has_density():
        summary["density_matrices"] = result.density_matrices._summary()
    return summary
