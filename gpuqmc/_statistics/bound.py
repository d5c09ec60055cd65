"""From the rungs of a ladder to an energy, and a bound on its distance from FCI.

docs/selected-ladder.md gives the reason for each term.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from gpuqmc._statistics.decay import Decay
from gpuqmc._statistics.linked_rung import LinkedRung

# Shares of the truncation: what second order leaves of it, and the correction's usual size.
UNCORRECTED, USUAL_CORRECTION = 0.4, 0.4
# Multiples of the share by which the diagonal overrates the gaps outside the core: what is missing
# lies further out, and errs by more. The first is in the energy, and the second is its doubt.
USUAL_UNLINKED, UNLINKED = 3, 4
MOST_DRESSING = 0.75  # of the second order
LEAST_OVERRATING = 0.75  # under this, heavy rows are outside the core, where nothing watches them
SLOW = 3  # the core holds only part of a slow state, and a measured rate is an upper limit
LARGEST_TRUNCATION = 0.02  # scaled; the higher orders are as large as the second by here
FEWEST_ON_TRIAL = 50


def rounding(scale: float) -> float:
    """Of 32-bit weights, and of the kernels' sums in fixed point."""
    return 1e-6 * scale + 1e-7


def dressing_of(second_order: float, overrating: float) -> float:
    share = min(USUAL_UNLINKED * max(overrating - 1, 0.0), MOST_DRESSING)
    return share * min(second_order, 0.0)


@dataclass(frozen=True)
class Rung:
    """What one core and population have measured. Each `_error` is statistical."""

    core_size: int
    walkers: float  # in each replica
    overlap: float  # with the trial function, in walkers
    first_step: int  # of the sample, and its last
    last_step: int
    time: float  # imaginary, at the middle of the sample
    projected: float
    projected_error: float  # with that of the drift
    variational: float  # <H>
    second_order: float  # its correction, below 0
    correction_error: float  # of the step from the projected energy to the corrected one
    scale: float = 1.0  # the run's energy scale
    drift: float = 0.0  # from the energy projected on the trial function to that on the whole core
    decay: Decay = field(default_factory=Decay)
    overrating: float = 1.0  # of <O|H - E|O> by H's diagonal alone, for the part O outside the core
    dressing: float = 0.0  # what that adds to the second order

    @property
    def pt2_energy(self) -> float:
        return self.variational + self.second_order

    @property
    def correction(self) -> float:
        return self.pt2_energy - self.projected - self.drift

    @property
    def truncation(self) -> float:
        """The energy of what the walkers miss, as the adaptive shift or second order has it."""
        return max(abs(self.variational - self.projected - self.drift), -self.second_order)

    @property
    def trust(self) -> float:
        """The share of the correction to apply: all, unless it is lost in its own noise."""
        usual = (USUAL_CORRECTION * self.truncation) ** 2
        return usual / ((usual + self.correction_error**2) or 1.0)

    @property
    def energy(self) -> float:
        return self.projected + self.drift + self.trust * (self.correction + self.dressing)

    @property
    def error(self) -> float:
        return math.hypot(self.projected_error, self.trust * self.correction_error)

    @property
    def noise(self) -> float:
        """The correction's counts in full: one that is lost in it is not known to be small."""
        of_decay = self.decay.energy(sigmas=1) - self.decay.energy()
        return 2 * math.hypot(self.projected_error, self.correction_error, of_decay)

    @property
    def unapplied(self) -> float:
        """Of the correction. It may have been needed."""
        return (1 - self.trust) * abs(self.correction + self.dressing)

    @property
    def higher_orders(self) -> float:
        largest = LARGEST_TRUNCATION * self.scale
        return self.truncation * (UNCORRECTED + self.truncation / largest / 2)

    @property
    def unlinked(self) -> float:
        """Second order leaves each missing excitation bare, and so divides by too large a gap."""
        return UNLINKED * max(self.overrating - 1, 0.0) * self.truncation

    @property
    def bias(self) -> float:
        """What a higher rung would lower, as far as this one alone can tell."""
        return max(math.hypot(self.higher_orders, self.unlinked), rounding(self.scale))

    @property
    def undecayed(self) -> float:
        """What more imaginary time would lower. The part that may be noise counts once."""
        return self.decay.energy() + (SLOW - 1) * self.decay.energy(sigmas=-1)

    @property
    def is_grounded(self) -> bool:
        return (
            self.truncation + 2 * self.correction_error < LARGEST_TRUNCATION * self.scale
            and self.overlap >= FEWEST_ON_TRIAL
            and self.overrating >= LEAST_OVERRATING
        )

    def began_too_early(self, accuracy: float) -> bool:
        """Whether it is clear that slow states stand in the way, and not the bias."""
        return SLOW * self.decay.energy(sigmas=-2) > max(accuracy / 2, self.bias)


@dataclass(frozen=True)
class Bound:
    rung: Rung | LinkedRung
    bias: float  # that a higher rung would lower
    uncertainty: float | None  # None where there is no ground for one

    def widened(self, doubt: float | None) -> "Bound":
        """By how much another state may be lower, which is None if nothing tells."""
        if doubt is None or self.uncertainty is None:
            return replace(self, uncertainty=None)
        return replace(self, uncertainty=self.uncertainty + doubt)


def trend(
    below: Rung | LinkedRung, rung: Rung | LinkedRung, missing: tuple[float, float], sigmas: float
) -> float:
    """An energy that has moved by more than so many error bars may move on, as what the two rungs
    are `missing` falls to 0."""
    moved = max(abs(rung.energy - below.energy) - sigmas * math.hypot(rung.error, below.error), 0.0)
    before, left = missing
    return moved * left / max(before - left, left / 2, rounding(rung.scale))


def bounds(rungs: Sequence[Rung]) -> list[Bound]:
    """For each rung. The first has none, as no other checks it."""
    found = [Bound(rung, rung.bias, None) for rung in rungs[:1]]
    for below, rung in pairwise(rungs):
        bias = max(rung.bias, trend(below, rung, (below.truncation, rung.truncation), sigmas=1))
        uncertainty = math.hypot(bias + rung.undecayed, rung.unapplied, rung.noise)
        found.append(Bound(rung, bias, uncertainty if rung.is_grounded else None))
    return found


def best_of(found: Sequence[Bound]) -> Bound | None:
    """The last rung's, unless that is still noisier than the one below, and agrees with it."""
    *_, below, last = [None, None, *found]
    if below and last and below.uncertainty and last.uncertainty:
        agrees = abs(last.rung.energy - below.rung.energy) < below.uncertainty
        if agrees and below.uncertainty < last.uncertainty:
            return below
    return last
