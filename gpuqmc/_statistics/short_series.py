"""The error bar of a series that spans only a few correlation times, too few for reblocking."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._statistics.reblocking import reblock, residuals

BIN_TIME = 0.2  # scaled, as tau is: under a walker's life, so that neighbouring bins show the decay
LEAST_CORRELATION_TIME = 0.23  # about the life of a walker


def short_series_error(
    numerator: NDArray[np.float64],
    denominator: NDArray[np.float64],
    tau: float,
    drifts: NDArray[np.float64] | float = 0.0,
) -> float:
    """Of the ratio of means, as if bins remembered each other by one factor, rho.

    The mean of n bins then has the variance s^2 (1 + rho) / [(1 - rho) n]. From so few bins rho is
    often far too low, so the error is never less than the shortest correlation time would give, nor
    than reblocking finds if it can.

    `drifts` are added to each step's ratio. They are nearly white, and so have no least memory.
    """
    series = residuals(numerator, denominator)
    share = min(2 * LEAST_CORRELATION_TIME / (len(series) * tau), 0.5)  # of the variance
    least = math.sqrt(math.fsum(series**2) / len(series) * share / (1 - share))
    numerator = numerator + drifts * denominator
    series = residuals(numerator, denominator)
    length = max(min(round(BIN_TIME / tau), len(series) // 8), 1)
    bins = series[len(series) % length :].reshape(-1, length).mean(axis=1)
    bins, count = bins - bins.mean(), len(bins)
    if not (square := math.fsum(bins**2)):
        return 0.0
    # Taking out the series' own mean lowers both rho and s^2.
    rho = math.fsum(bins[1:] * bins[:-1]) / square
    rho += (1 + 3 * rho) / count
    rho = max(min(rho, 1 - 3.5 / count), 0)  # a few bins cannot show a long memory
    inflation = (1 + rho) / (1 - rho)
    error = math.sqrt(square / max(count - inflation, count / 3) * inflation / count)
    reblocked = reblock(numerator, denominator)
    return max(least, error, reblocked.error if reblocked.sound else 0.0)
