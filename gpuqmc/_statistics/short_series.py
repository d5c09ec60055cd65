"""The error bar of a series that spans only a few correlation times, too few for reblocking."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._statistics.reblocking import reblock, residuals

BIN_TIME = 0.2  # imaginary: under a walker's life, so that neighbouring bins show the decay
LEAST_MEMORY = 0.5  # that of a walker who lives for 0.3 atomic units


def short_series_error(
    numerator: NDArray[np.float64], denominator: NDArray[np.float64], tau: float
) -> float:
    """Of the ratio of means, as if bins remembered each other by one factor, rho.

    The mean of n bins then has the variance s^2 (1 + rho) / [(1 - rho) n]. A series that is long
    enough to reblock is never given less than that finds.
    """
    length = max(min(round(BIN_TIME / tau), len(numerator) // 8), 1)
    series = residuals(numerator, denominator)[len(numerator) % length :]
    bins = series.reshape(-1, length).mean(axis=1)
    bins, count = bins - bins.mean(), len(bins)
    if not (square := math.fsum(bins**2)):
        return 0.0
    # Taking out the series' own mean lowers both rho and s^2.
    rho = math.fsum(bins[1:] * bins[:-1]) / square
    rho += (1 + 3 * rho) / count
    rho = max(min(rho, 1 - 3.5 / count), LEAST_MEMORY)  # a few bins cannot show a long memory
    inflation = (1 + rho) / (1 - rho)
    error = math.sqrt(square / max(count - inflation, count / 3) * inflation / count)
    reblocked = reblock(numerator, denominator)
    return max(error, reblocked.error) if reblocked.sound else error
