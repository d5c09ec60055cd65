"""The reasons to doubt a result, in words."""

import math
from collections.abc import Sequence

from gpuqmc._report.accuracy import shortfall
from gpuqmc._report.state_energies import bound_of, energy_of, uncertainty_of
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.estimate import Estimate
from gpuqmc._statistics.reblocking import reblock

_STOPS = {
    "interrupted": "The run was interrupted before its end.",
    "out of time": "The run reached its time limit before its end.",
    "running": "The run has not ended: this is its last checkpoint.",
    "gave up": "The run stopped short of the default error bar. Resume it with a target error.",
}
_NOT_BEGUN = "It was still being set up, so it has no energy yet."
_NOT_SOLVED = "The diagonalisation has not ended, so the exact energy may be lower than this one."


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


def warnings_of(
    run: Snapshot,
    numbers: Sequence[int],
    root: int,
    estimates: Sequence[Estimate],
    converged: bool | None,
) -> list[str]:
    """`numbers` are the run's own of its states, by energy. `estimates` are in the run's order."""
    parts = (run, *run.excited)
    state, facts = parts[numbers[root]].state, parts[numbers[root]].facts
    energies = list(map(energy_of, parts, estimates))
    said: list[str] = [*facts.system_warnings, *run.state.notes]
    if run.settings.has_links and state.scheme.replicas == 2 and not state.scheme.exact:
        # It is from an earlier release.
        said.append(
            "The density matrices are biased, as they lack the linked shift's links. For "
            "properties, start a new run."
        )
    if facts.status in _STOPS and not state.climb:
        said.append(_STOPS[facts.status])
    if not state.has_begun:
        said.append(_NOT_BEGUN if state.upper_bound is None else _NOT_SOLVED)
    if state.climb and not converged:
        worst = max(parts, key=lambda part: uncertainty_of(part) or math.inf)
        said.append(shortfall(worst, bound_of(worst)))
    doubts = [_warnings_of_state(parts[k], estimates[k]) for k in numbers]
    common = [doubt for doubt in doubts[0] if all(doubt in others for others in doubts)]
    said += common
    for place, k in enumerate(numbers):
        own = parts[k].state.doubts + [doubt for doubt in doubts[place] if doubt not in common]
        said += [f"State {place}: {doubt}" for doubt in own]
    for (place, k), above in zip(enumerate(numbers), numbers[1:], strict=False):
        (low, error), (high, other_error) = energies[k], energies[above]
        if above < k and high - low > 3 * math.hypot(error, other_error) + 1e-7:
            said.append(
                f"States {place} and {place + 1} have swapped: the survey had them in the "
                "other order. They are listed by energy."
            )
    return said
