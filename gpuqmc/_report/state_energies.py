"""A state's best energy and bound, whichever route its run took, and its excitation energy."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gpuqmc._options.units import PER_HARTREE
from gpuqmc._report.difference import Energy
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.bound import Bound
from gpuqmc._statistics.estimate import Estimate
from gpuqmc._statistics.sums import uncertainty_of_sum


def bound_of(snapshot: Snapshot) -> Bound | None:
    return snapshot.state.climb.best_bound() if snapshot.state.climb else None


def uncertainty_of(snapshot: Snapshot) -> float | None:
    if snapshot.state.exact_energy is not None:
        return snapshot.facts.lasting_doubt
    return bound.uncertainty if (bound := bound_of(snapshot)) else None


def energy_of(snapshot: Snapshot, found: Estimate) -> tuple[float, float]:
    exact, bound = snapshot.state.exact_energy, bound_of(snapshot)
    if bound:
        return bound.rung.energy, bound.rung.error
    exact = snapshot.state.upper_bound if exact is None else exact
    return (found.energy.value, found.energy.error) if exact is None else (exact, 0.0)


def _comparable(parts: Sequence[Snapshot]) -> list[Snapshot]:
    """With only the rungs that every state has. An older release's stopped run may have more for
    some, and a rung's correction must not be in just one side of a difference."""
    climbs = [part.state.climb for part in parts if part.state.climb]
    if (
        len(counts := {len(climb.rungs) for climb in climbs}) <= 1
        or parts[0].state.scheme.rungs == "own"
    ):
        return list(parts)
    cut_back = (replace(climb, rungs=climb.rungs[: min(counts)], cut=None) for climb in climbs)
    return [
        replace(part, state=replace(part.state, climb=climb))
        for part, climb in zip(parts, cut_back, strict=True)
    ]


def excitation(
    parts: Sequence[Snapshot], estimates: Sequence[Estimate], upper: int, lowest: int
) -> Energy:
    """In eV. The states are given by the run's own numbers."""
    alike, ev = _comparable(parts), PER_HARTREE["eV"]
    (high, error, ours), (low, its_error, its) = (
        (*energy_of(alike[k], estimates[k]), uncertainty_of(alike[k])) for k in (upper, lowest)
    )
    if upper == lowest:
        return Energy(0.0, 0.0, None if ours is None else 0.0)
    bound = None
    if ours is not None and its is not None:
        bound = ev * uncertainty_of_sum([(1, error, ours), (-1, its_error, its)])
    return Energy(ev * (high - low), ev * math.hypot(error, its_error), bound)
