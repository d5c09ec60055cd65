"""What one rung of a linked ladder has measured."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuqmc._statistics.reblocking import residuals

BLOCK, LEAST_INFLATION = 4, 1.35  # steps; and what a walker's life adds to the error bar


def long_step_error(numerator: NDArray[np.float64], denominator: NDArray[np.float64]) -> float:
    """Of the ratio of means, for steps about as long as a walker lives."""
    series = residuals(numerator, denominator)

    def of_blocks(length: int) -> float:
        blocks = series[len(series) % length :].reshape(-1, length).mean(axis=1)
        count = len(blocks)
        return math.sqrt(math.fsum((blocks - blocks.mean()) ** 2) / (count * max(count - 1, 1)))

    return max(LEAST_INFLATION * of_blocks(1), of_blocks(min(BLOCK, len(series))))


@dataclass(frozen=True)
class LinkedRung:
    core_size: int
    walkers: float
    first_step: int  # of the sample, and its last
    last_step: int
    scale: float  # of the Hamiltonian's energies
    projected: float
    error: float  # statistical
    variational: float  # of the core alone
    # [level - 2] -> the worth of rejected spawns that rise by -2 to 2, and their parents' weight.
    links: list[list[float]]

    @property
    def guessed(self) -> float:
        return math.fsum(abs(worth) for level in self.links for worth in level[1:4])

    @property
    def energy(self) -> float:
        return self.projected

    @property
    def pt2_energy(self) -> float:
        return self.energy

    @property
    def bias(self) -> float:
        return 0.2 * self.guessed
