"""Where a series has forgotten its start: the marginal standard error rule (White, 1997)."""

import numpy as np
from numpy.typing import NDArray

BATCHES = 100


def transient_length(series: NDArray[np.float64]) -> tuple[int, bool]:
    """The points to drop, at most half, and whether the rest looks settled.

    The rule drops the d points that minimise var(rest) / len(rest). A minimum well into the second
    half means that the series still drifts.
    """
    length = max(len(series) // BATCHES, 1)
    count = len(series) // length
    if count < 8:
        return len(series) // 2, False
    skipped = len(series) - count * length
    batches = series[skipped:].reshape(count, length).mean(axis=1)
    batches -= batches[count // 2 :].mean()
    kept = np.arange(count, 0, -1)
    mean, mean_square = (np.cumsum(batches[::-1] ** power)[::-1] / kept for power in (1, 2))
    score = (mean_square - mean**2) / kept
    best = int(score[: count // 2 + 1].argmin())
    settled = score[count // 2 : 3 * count // 4].min() >= score[best] / 2
    return skipped + best * length, bool(settled)
