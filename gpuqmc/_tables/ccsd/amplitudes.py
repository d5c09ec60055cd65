"""What coupled cluster is given, and what it gives back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """Over spin orbitals. Holes and particles are numbered apart, ascending, with alpha first."""

    singles: NDArray[np.float32]  # [i, a]
    doubles: NDArray[np.float32]  # [ij, ab]: t2 + t1 t1, with pairs packed as lower triangles
    energies: NDArray[np.float64]  # of correlation: CCSD's, and CCSD(T)'s

    @property
    def largest(self) -> float:
        return float(max(np.abs(self.singles).max(), np.abs(self.doubles).max()))

    @cached_property
    def doubles_weight(self) -> float:
        """Beside the reference's."""
        return float(np.square(self.doubles, dtype=float).sum())

    @property
    def singles_ratio(self) -> float:
        """Their weight over the doubles'."""
        return float(np.square(self.singles, dtype=float).sum() / self.doubles_weight)


@dataclass(frozen=True, eq=False)
class Steering:
    """Keeps the CCSD of one reference from falling to another state. The arrays are laid out as
    those of `Amplitudes`, and are not read where spin or irrep forbids an amplitude."""

    # NaN where t1 or t2 is free, or else the value at which it enters the others' equations.
    held_singles: NDArray[np.float32]
    held_doubles: NDArray[np.float32]
    # In hartree. The equation of a free amplitude is residual + rise t = 0.
    single_rises: NDArray[np.float32]
    double_rises: NDArray[np.float32]
