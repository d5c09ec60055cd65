"""From a ladder's samples of the one-body matrix to bounds on the properties' distance from FCI.

docs/density.md gives the reason for each term.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import constants

from gpuqmc._options.settings import Settings
from gpuqmc._statistics import marks
from gpuqmc._statistics.bound import Bound
from gpuqmc._statistics.linked_rung import LinkedRung

Matrix = NDArray[np.float64]
Stored = Mapping[str, np.ndarray]

# In one atomic unit. A debye is 1e-21 / c coulomb metres.
DEBYE = constants.value("atomic unit of electric dipole mom.") * constants.c / 1e-21
# The dipole is linear in the single excitations, whose noise lasts for about this scaled time.
MEMORY = 1.25
LEAST_GAP = 0.01  # scaled: no ladder lasts long enough to gather a slower noise
WIDEST_ECHO = 2.0  # which a bound allows for, wherever the noise has an echo at all
TREND_SIGMAS = 1.5
MIXING = 2.0  # times what a state's measured mixing with its neighbours would change
ROUNDING = 1e-5  # of 32-bit weights, in electrons or atomic units
# Of one rung: the samples at a linked one's first review, and the most that a property may ask for.
FEW_SAMPLES, MOST_SAMPLES = 10, 150
SURER = 0.25  # of the linked noise term, which a long sample's better error bar saves
# In accuracies. The next rung may be the last if the bound is within the first, and this one checks
# it well enough if its noise term is within the second.
WITHIN_REACH, CLEAR_CHECK = 3.0, 1.6


@dataclass(frozen=True)
class Shares:
    """The factors of a bound's terms. They are empirical: see benchmarks/properties.py."""

    bias: float  # of the energy's
    noise: float  # of the property's own error bar
    slow_noise: float = 0.0  # of the energy's error bar: a linked sample is too short to show it


# On the selected ladder, and on the linked one.
DIPOLE = Shares(5, 3), Shares(5, 3.5)
OCCUPATIONS = Shares(15, 3), Shares(15, 3.5, 25)


@dataclass(frozen=True, eq=False)
class Doubt:
    """Of each component of a property."""

    bias: Matrix
    noise: Matrix
    samples: int

    @property
    def uncertainty(self) -> Matrix:
        return np.hypot(self.bias, self.noise)

    @property
    def at_best(self) -> Matrix:
        """On this rung."""
        return np.hypot(self.bias, self.noise * math.sqrt(min(self.samples / MOST_SAMPLES, 1.0)))


def _echo_of(stored: Stored) -> float:
    return float(stored.get("echo", [1])[0])


def error_factor(stored: Stored, is_slow: bool = True, memory: float = MEMORY) -> float:
    """What blocks miss of the noise. Four of them, in a sample of length T, miss the share 4 t / T
    of a memory of length t. A left state that follows the walkers makes every noise slow, and
    repeats it, too late for a block to show that."""
    echo = _echo_of(stored)
    time = len(stored["history"]) * sum(stored.get("spacing", ()))
    return echo * math.sqrt(1 + 4 * memory / (time or 1.0)) if is_slow or echo > 1 else 1.0


def as_summed(operators: Matrix, stored: Stored) -> Matrix:
    """From the user's orbitals to those of the sums, in the run's order."""
    if "own_turn" in stored:
        # The order of the sums follows that in memory, which a run file does not keep.
        turn, operators = map(np.ascontiguousarray, (stored["own_turn"], operators))
        operators = np.einsum("pi,xpj->xij", turn, np.einsum("xpq,qj->xpj", operators, turn))
    return np.asarray(operators[:, stored["order"]][:, :, stored["order"]])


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

    def __init__(
        self, stored: Stored, electrons: Sequence[int], below: Bound, rung: Bound, gap: float
    ) -> None:
        """The noise that mixes in the nearest state lasts for 1 / `gap`. It is 0 if unknown."""
        memory = 1 / max(gap / rung.rung.scale, LEAST_GAP) if gap else 0.0
        self._stored, self._factor = stored, error_factor(stored, memory=max(memory, MEMORY))
        if (echo := _echo_of(stored)) > 1:
            self._factor *= WIDEST_ECHO / echo
        self._sample, self._below = (_Sample(stored[n], electrons) for n in ("marks", "below"))
        self._mixed = _Sample(stored["mixed"], electrons) if "mixed" in stored else self._sample
        self._is_linked = isinstance(rung.rung, LinkedRung)
        self._energy = np.array([rung.rung.bias, rung.rung.error]) / rung.rung.scale
        # A property's bias falls more slowly than the energy's: at worst, as its root.
        before, left = math.sqrt(below.rung.bias), math.sqrt(rung.rung.bias)
        self._still_to_move = left / (max(before - left, left / 2) or 1.0)

    @classmethod
    def of(
        cls, stored: Stored, electrons: Sequence[int], bounds: Sequence[Bound], gap: float
    ) -> "PropertyBounds | None":
        """None unless the energy has a bound on the rung of the sample."""
        if len(stored.get("marks", ())) <= marks.FEWEST_BLOCKS or not len(stored["below"]):
            return None
        first, last = stored["history"]["step"][[0, -1]]
        for below, bound in pairwise(bounds):
            is_own = bound.rung.first_step <= last and first <= bound.rung.last_step
            if is_own and bound.uncertainty is not None:
                return cls(stored, electrons, below, bound, gap)
        return None

    def _doubt(
        self, shares: Shares, sizes: Matrix, measure: Callable[[_Sample], tuple[Matrix, Matrix]]
    ) -> Doubt:
        """`sizes` say how much each component feels the energy's bias and noise. `measure` gives a
        sample's values and their error bars."""
        (values, errors), (before, of_below), (mixed, of_mixed) = map(
            measure, (self._sample, self._below, self._mixed)
        )
        change, errors = values - before, np.maximum(errors, of_mixed)
        of_bias, of_error = self._energy[:, None] * sizes
        beyond_noise = np.abs(change) - TREND_SIGMAS * self._factor * np.hypot(errors, of_below)
        moved = np.maximum(np.abs(change), beyond_noise * self._still_to_move)
        samples = len(self._stored["history"])
        sigmas = shares.noise * (1 - SURER * max(1 - FEW_SAMPLES / samples, 0) * self._is_linked)
        noise = np.hypot(sigmas * self._factor * errors, shares.slow_noise * of_error)
        terms = shares.bias * of_bias, moved, MIXING * (mixed - values)
        return Doubt(np.hypot.reduce(terms) + ROUNDING, noise, samples)

    @property
    def _dipole_integrals(self) -> Matrix:
        return as_summed(self._stored["dipole_integrals"], self._stored)

    def dipole(self) -> Doubt:
        """In debye. What symmetry keeps out of the matrix has no bias."""
        operators = self._dipole_integrals * (np.abs(self._sample.matrix) > 1e-12)
        found = self._doubt(
            DIPOLE[self._is_linked],
            self._sample.swings(operators),
            lambda each: (np.einsum("xpq,pq->x", operators, each.matrix), each.errors(operators)),
        )
        return Doubt(DEBYE * found.bias, DEBYE * found.noise, found.samples)

    def occupations(self) -> Doubt:
        held = self._sample.occupations
        return self._doubt(
            OCCUPATIONS[self._is_linked],
            np.sqrt(np.abs(held * (2 - held))),
            lambda each: (each.occupations, each.occupation_errors),
        )

    def transition_uncertainty(self, other: "PropertyBounds", errors: Matrix) -> Matrix:
        """Of each component of the transition dipole to another state, which has these error bars,
        in atomic units. One that symmetry forbids has no error bar, and no bias."""
        shares = DIPOLE[self._is_linked]
        swings = (s._energy[0] * s._sample.swings(s._dipole_integrals) for s in (self, other))
        bias = shares.bias * sum(swings) * (errors > 1e-12)
        factor = 1.0 if self._is_linked else max(self._factor, other._factor)  # or it is in them
        return np.hypot(bias, shares.noise * factor * errors)


@dataclass(frozen=True)
class Excess:
    """The largest ratio of a property's bound to the accuracy that was asked of it."""

    now: float = 0.0
    at_best: float = 0.0  # on this rung
    wants_longer: bool = False  # a sample: each new rung must settle first, so that is cheaper

    @classmethod
    def _of_one(cls, doubt: Doubt, size: Callable[[Matrix], float], accuracy: float) -> "Excess":
        now, at_best, noise = (
            size(each) / accuracy for each in (doubt.uncertainty, doubt.at_best, doubt.noise)
        )
        is_of_use = at_best <= 1 or (at_best < WITHIN_REACH and noise > CLEAR_CHECK)
        return cls(now, at_best, bool(now > 1 and is_of_use and doubt.samples < MOST_SAMPLES))

    @classmethod
    def of(cls, bounds: PropertyBounds | None, settings: Settings) -> "Excess":
        if not settings.bounds_properties:
            return cls()
        if bounds is None:
            return cls(math.inf)
        found = []
        if accuracy := settings.dipole_accuracy:
            found.append(cls._of_one(bounds.dipole(), lambda each: math.hypot(*each), accuracy))
        if accuracy := settings.occupation_accuracy:
            found.append(cls._of_one(bounds.occupations(), max, accuracy))
        furthest = max(found, key=lambda each: (each.now > 1, each.at_best))
        return cls(max(each.now for each in found), furthest.at_best, furthest.wants_longer)
