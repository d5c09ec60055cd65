"""From a ladder's samples of the one-body matrix to bounds on the properties' distance from FCI.

docs/density.md gives the reason for each term.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import constants

from gpuqmc._options.settings import Settings
from gpuqmc._statistics import marks
from gpuqmc._statistics.bound import Bound
from gpuqmc._statistics.linked_bound import STUDENT
from gpuqmc._statistics.linked_rung import LinkedRung

Matrix = NDArray[np.float64]
Stored = Mapping[str, np.ndarray]

# In one atomic unit. A debye is 1e-21 / c coulomb metres.
DEBYE = constants.value("atomic unit of electric dipole mom.") * constants.c / 1e-21
# The dipole is linear in the single excitations, whose noise lasts for about this scaled time.
DIPOLE_MEMORY = 1.25
TREND_SIGMAS = 1.5
ROUNDING = 1e-5  # of 32-bit weights, in electrons or atomic units
LONGER_SAMPLE = 1.6  # by how many times a rung's last review has less noise than its first


@dataclass(frozen=True)
class Shares:
    """Of a rung's bias of the energy. They are empirical: see benchmarks/properties.py."""

    dipole: float
    occupation: float


LINKED, SELECTED = Shares(5.0, 10.0), Shares(5.0, 10.0)  # on each ladder
TRANSITION_SHARE = 5.0


@dataclass(frozen=True, eq=False)
class Doubt:
    """Of each component of a property."""

    bias: Matrix
    noise: Matrix

    @property
    def uncertainty(self) -> Matrix:
        return np.hypot(self.bias, self.noise)

    @property
    def at_best(self) -> Matrix:
        """On this rung."""
        return np.hypot(self.bias, self.noise / LONGER_SAMPLE)


def memory_factor(stored: Stored) -> float:
    """Four blocks of a sample of length T miss the share 4 t / T of a memory of length t."""
    time = len(stored["history"]) * sum(stored.get("spacing", ()))
    return math.sqrt(1 + 4 * DIPOLE_MEMORY / (time or 1.0))


class _Sample:
    """A one-body matrix as its marks have it, in the run's order of orbitals."""

    def __init__(self, stored: marks.Marks, electrons: Sequence[int]) -> None:
        self._marks, (_, norm, _, *sums) = stored, stored[-1]
        n = math.isqrt(len(sums))
        deviation = np.reshape(sums, (n, n)) / norm
        filled = sum(np.arange(n) < count for count in electrons)
        self.matrix = np.diag(filled) + (deviation + deviation.T) / 2
        occupations, orbitals = np.linalg.eigh(self.matrix)
        self.occupations, self.orbitals = occupations[::-1], orbitals[:, ::-1]

    def errors(self, operators: Matrix) -> Matrix:
        weights = np.insert(operators.reshape(len(operators), -1), 0, 0.0, 1)
        return np.nan_to_num(marks.errors(self._marks, int(self._marks[-1, 0]), weights))

    @cached_property
    def occupation_errors(self) -> Matrix:
        return self.errors(self.orbitals.T[:, :, None] * self.orbitals.T[:, None, :])

    def swings(self, operators: Matrix) -> Matrix:
        """How far each operator moves an electron to an emptier orbital, whatever its origin."""
        natural = self.orbitals.T @ operators @ self.orbitals
        moved = natural * (self.occupations[:, None] - self.occupations)
        return np.sqrt((moved**2).sum(axis=(1, 2)) / (4 * self.occupations.sum()))


class PropertyBounds:
    """Of one state's sample, which is that of `rung`."""

    def __init__(self, stored: Stored, electrons: Sequence[int], below: Bound, rung: Bound) -> None:
        self._stored, self.memory_factor = stored, memory_factor(stored)
        self._sample, self._below = (_Sample(stored[n], electrons) for n in ("marks", "below"))
        self._shares = LINKED if isinstance(rung.rung, LinkedRung) else SELECTED
        self.energy_bias = rung.rung.bias / rung.rung.scale
        # A property's bias falls more slowly than the energy's: at worst, as its root.
        before, left = math.sqrt(below.rung.bias), math.sqrt(rung.rung.bias)
        self._still_to_move = left / (max(before - left, left / 2) or 1.0)

    @classmethod
    def of(
        cls, stored: Stored, electrons: Sequence[int], bounds: Sequence[Bound]
    ) -> "PropertyBounds | None":
        """None unless the energy has a bound on the rung of the sample."""
        if len(stored.get("marks", ())) <= marks.FEWEST_BLOCKS or not len(stored["below"]):
            return None
        first, last = stored["history"]["step"][[0, -1]]
        for below, bound in pairwise(bounds):
            is_own = bound.rung.first_step <= last and first <= bound.rung.last_step
            if is_own and bound.uncertainty is not None:
                return cls(stored, electrons, below, bound)
        return None

    def _doubt(self, usual: Matrix, change: Matrix, errors: Matrix, of_below: Matrix) -> Doubt:
        moved = (np.abs(change) - TREND_SIGMAS * np.hypot(errors, of_below)).clip(0)
        bias = np.maximum(usual, moved * self._still_to_move) + ROUNDING
        return Doubt(bias, STUDENT * self.memory_factor * errors)

    @property
    def _dipole_integrals(self) -> Matrix:
        order = self._stored["order"]
        return np.asarray(self._stored["dipole_integrals"][:, order][:, :, order])

    def dipole_swings(self) -> Matrix:
        return self._sample.swings(self._dipole_integrals)

    def dipole(self) -> Doubt:
        """In debye. What symmetry keeps out of the matrix has no bias."""
        ours, below = self._sample, self._below
        operators = self._dipole_integrals * (np.abs(ours.matrix) > 1e-12)
        usual = self._shares.dipole * self.energy_bias * ours.swings(operators)
        change = np.einsum("xpq,pq->x", operators, ours.matrix - below.matrix)
        found = self._doubt(usual, change, ours.errors(operators), below.errors(operators))
        return Doubt(DEBYE * found.bias, DEBYE * found.noise)

    def occupations(self) -> Doubt:
        ours, below = self._sample, self._below
        spread = np.sqrt(np.abs(ours.occupations * (2 - ours.occupations)))
        usual = self._shares.occupation * self.energy_bias * spread
        change = ours.occupations - below.occupations
        return self._doubt(usual, change, ours.occupation_errors, below.occupation_errors)


def transition_uncertainty(lower: PropertyBounds, upper: PropertyBounds, errors: Matrix) -> Matrix:
    """Of each component of a transition dipole with these error bars, in atomic units. One that
    symmetry forbids has no error bar, and no bias."""
    biases = (TRANSITION_SHARE * each.energy_bias * each.dipole_swings() for each in (lower, upper))
    return np.hypot(sum(biases) * (errors > 1e-12), STUDENT * upper.memory_factor * errors)


@dataclass(frozen=True)
class Excess:
    """The largest ratio of a property's bound to the accuracy that was asked of it."""

    now: float = 0.0
    at_best: float = 0.0  # on this rung

    @classmethod
    def of(cls, bounds: PropertyBounds | None, settings: Settings) -> "Excess":
        if not settings.bounds_properties:
            return cls()
        if bounds is None:
            return cls(math.inf)
        found = [cls()]
        if accuracy := settings.dipole_accuracy:
            doubt = bounds.dipole()
            found.append(
                cls(*(math.hypot(*x) / accuracy for x in (doubt.uncertainty, doubt.at_best)))
            )
        if accuracy := settings.occupation_accuracy:
            doubt = bounds.occupations()
            found.append(cls(*(x.max() / accuracy for x in (doubt.uncertainty, doubt.at_best))))
        return cls(max(each.now for each in found), max(each.at_best for each in found))
