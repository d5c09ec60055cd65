"""What is said of a run to a set accuracy."""

import math
import shlex
from typing import Any

from gpuqmc._report.formats import duration
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics import convergence
from gpuqmc._statistics.bound import Bound, Rung

LEAST_FACTOR = 1.5  # one more rung, or a longer sample
_STOPS = {
    "interrupted": "it was interrupted",
    "out of time": "it reached its time limit",
    "running": "this is a checkpoint",
    "gave up": "a run that was given no accuracy stops here",
    "out of memory": "its next rung would not fit in memory",
    "finished": "it has taken its steps",
}


def millihartree(energy: float) -> str:
    return f"{1e3 * energy:.2g} mHa"


def pt2_energy_of(bound: Bound) -> float | None:
    """Only the selected ladder measures a second order."""
    return bound.rung.pt2_energy if isinstance(bound.rung, Rung) else None


def rung_summary(bound: Bound) -> dict[str, Any]:
    rung = bound.rung
    return {
        "core_size": rung.core_size,
        "walkers": rung.walkers,
        "energy": rung.energy,
        "error": rung.error,
        "uncertainty": bound.uncertainty,
        "projected_energy": rung.projected,
        "variational_energy": rung.variational,
        "pt2_energy": pt2_energy_of(bound),
    }


def work_factor(bound: Bound, accuracy: float) -> float:
    """About how many times the work so far will have been done by the end."""
    error = bound.rung.error
    uncertainty = bound.uncertainty or math.hypot(bound.bias, convergence.ERROR_BARS * error)
    return max(convergence.work_factor(error, uncertainty, accuracy), LEAST_FACTOR)


def shortfall(snapshot: Snapshot, bound: Bound | None) -> str:
    """How far an unconverged run got, and what the rest would cost."""
    accuracy = snapshot.settings.accuracy
    assert accuracy is not None
    said = f"Not converged to {millihartree(accuracy)}: {_STOPS[snapshot.facts.status]}."
    if snapshot.facts.status == "gave up":
        path, going_on = snapshot.settings.output, f"--accuracy {accuracy:g}"
        command = path and f"`gpuqmc resume {shlex.quote(path)} {going_on}`"
        said += f" {command or 'A run that is given an accuracy'} goes on."
    if bound is None:
        return f"{said} No rung has been measured yet, so nothing bounds the energy."
    climb = snapshot.state.climb
    if climb and climb.doubt != 0 and climb.has_solved(accuracy):
        return (
            f"Not converged to {millihartree(accuracy)}: the state that was solved for is, but "
            "another may be lower, which no more walkers can tell."
        )
    if climb and climb.doubt is None:
        said += " There is no bound, as another state may be lower."
    elif climb and len(climb.bounds()) == 1:
        said += " There is no bound until a second rung has checked the first."
    elif bound.uncertainty is None:
        said += " It is too far from converged for any bound."
    factor, replicas = work_factor(bound, accuracy), snapshot.state.scheme.replicas
    # The factor is of the work up to that rung. What came after it counts as done.
    work = snapshot.history["walkers"]
    measured = work[: bound.rung.last_step].sum() / work.sum() if bound.rung.last_step else 1.0
    seconds = snapshot.clock.seconds * max(measured * factor - 1, measured / 2)
    walkers = bound.rung.walkers * factor
    return (
        f"{said} The rest would take very roughly {duration(seconds)} more, and {walkers:.0e} "
        f"walkers{' in each of two replicas' * (replicas == 2)}."
    )
