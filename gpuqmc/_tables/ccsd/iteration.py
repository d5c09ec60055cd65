"""Preconditioned steps, extrapolated by Pulay's DIIS."""

from collections.abc import Callable

import numpy as np

from gpuqmc._tables.ccsd.blocks import Reals

HISTORY = 8
DIVERGED = 1e3  # the size of a step


def iterate(
    step_of: Callable[[Reals], tuple[Reals, float]], vector: Reals, tolerance: float, cycles: int
) -> tuple[Reals, float]:
    """`step_of` gives a vector's step and its error. Returns the least error that was met, after
    what was extrapolated from there."""
    stepped, steps = np.empty((2, HISTORY, len(vector)), vector.dtype)
    overlaps, best = np.zeros((HISTORY, HISTORY)), (vector, np.inf)
    for cycle in range(cycles):
        with np.errstate(all="ignore"):
            step, error = step_of(vector)
            if not np.linalg.norm(step) < DIVERGED:
                break
        slot, count = cycle % HISTORY, min(cycle + 1, HISTORY)
        steps[slot], stepped[slot] = step, vector + step
        overlaps[slot, :count] = overlaps[:count, slot] = steps[:count] @ step
        weights = _weights(overlaps[:count, :count], np.finfo(vector.dtype).eps)
        vector = stepped[slot].copy()
        for other in range(count):  # by differences, which keep equal elements equal
            if other != slot:
                vector += float(weights[other]) * (stepped[other] - stepped[slot])
        if error < best[1]:
            best = vector, error
        if error < tolerance:
            break
    return best


def _weights(overlaps: Reals, rounding: float) -> Reals:
    """They add up to 1, and give the shortest sum of steps."""
    inverse = 1 / np.sqrt(np.maximum(np.diag(overlaps), 1e-60))
    cosines = overlaps * inverse * inverse[:, None]
    np.fill_diagonal(cosines, 1 + 100 * float(rounding))
    weights = inverse * np.linalg.solve(cosines, inverse)
    return weights / weights.sum()
