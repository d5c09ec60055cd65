"""What a sample's energy has yet to lose, from how its weights still drift.

The energy is projected on a trial function T, so it is wrong in the first order of what has yet to
decay. One that was projected on the weights c themselves would be wrong only in the second. With
the residual r = (H - S) c, the two differ by <T|r> / <T|c> - <c|r> / <c|c>, whatever S is.
"""

import math

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


def drift(series: NDArray[np.floating]) -> Vector:
    """Each column's change in a step. Medians are blind to the rare, large spawns onto one row."""
    half = len(series) // 2
    early, late = np.median(series[:half], axis=0), np.median(series[half:], axis=0)
    return (late - early).astype(np.float64) / (len(series) / 2)


def unsettled_energy(trial: Vector, series: NDArray[np.floating], time_steps: Vector) -> float:
    """From the weights, [step, row]. In each step a row changes by -r times its own time step."""
    weights, residual = np.median(series, axis=0).astype(np.float64), -drift(series) / time_steps
    on_trial, on_itself = (
        math.fsum(left * residual) / math.fsum(left * weights) for left in (trial, weights)
    )
    return on_trial - on_itself
