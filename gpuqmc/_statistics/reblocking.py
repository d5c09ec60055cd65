"""The error bar of a ratio of means of correlated series (Flyvbjerg and Petersen, 1989).

pyblock's ratio needs its pandas layer, which fails with pandas 3. The tests check this module
against its NumPy core.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

FEWEST_BLOCKS = 16  # with half as many, error bars came out a third too small


@dataclass(frozen=True)
class Level:
    block_length: int
    blocks: int
    error: float

    @property
    def error_of_error(self) -> float:
        return self.error / math.sqrt(2 * (self.blocks - 1))


@dataclass(frozen=True)
class Ratio:
    value: float
    levels: tuple[Level, ...]
    plateau: Level | None  # None if the series is too short to show one

    @property
    def sound(self) -> bool:
        return self.plateau is not None and self.plateau.blocks >= FEWEST_BLOCKS

    @property
    def error(self) -> float:
        """The largest around the plateau, as short blocks and chance both bias it low.

        Without a sound plateau it is the largest met, which may still be too small.
        """
        if self.plateau is not None and self.sound:
            place = self.levels.index(self.plateau)
            usable = self.levels[max(place - 1, 0) : place + 2]
        else:
            usable = tuple(level for level in self.levels if level.blocks >= 4) or self.levels
        return max((level.error for level in usable), default=math.nan)


def residuals(numerator: NDArray[np.float64], denominator: NDArray[np.float64]) -> np.ndarray:
    """(n - E d) / <d>. The variance of its mean is that of E = <n> / <d>, covariance included."""
    return (numerator - numerator.mean() / denominator.mean() * denominator) / denominator.mean()


def reblock(numerator: NDArray[np.float64], denominator: NDArray[np.float64]) -> Ratio:
    """The plateau is the first block length B with B^3 > 2 N (error_B / error_1)^4.

    That balances the bias of short blocks against the noise of few (Lee et al., Phys. Rev. E 83,
    066706).
    """
    if len(numerator) == 0 or denominator.mean() == 0:
        return Ratio(math.nan, (), None)
    series = residuals(numerator, denominator)
    levels: list[Level] = []
    while len(series) >= 2:
        error = float(series.std(ddof=1) / math.sqrt(len(series)))
        levels.append(Level(2 ** len(levels), len(series), error))
        series = series[: len(series) // 2 * 2].reshape(-1, 2).mean(axis=1)

    def is_plateau(level: Level) -> bool:
        first = levels[0]
        return level.block_length**3 * first.error**4 >= 2 * first.blocks * level.error**4

    value = float(numerator.mean() / denominator.mean())
    return Ratio(value, tuple(levels), next(filter(is_plateau, levels), None))
