"""From the rungs of a ladder to an energy, and a bound on its distance from FCI.

docs/accuracy.md gives the reasons for these rules, and how often the bound holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from gpuqmc._statistics.linked_rung import LinkedRung

# Shares of the truncation: what second order leaves of it, and the correction's usual size.
UNCORRECTED, USUAL_CORRECTION = 0.4, 0.4
LARGEST_TRUNCATION = 0.02  # scaled; the higher orders are as large as the second by here
FEWEST_ON_TRIAL = 50
ROUNDING = 1e-6  # of 32-bit weights


@dataclass(frozen=True)
class Decay:
    """What is known of the excited states in the first wave function, which die out slowly."""

    excess: float  # their energy at the start
    subspace_gap: float  # to the lowest of them, in a selected CI
    extrapolated_gap: float
    # The squared distance that the mean wave function has moved from the first one, and by when.
    distance: float = 0.0
    elapsed: float = 0.0  # 0 until that is measured

    @property
    def gap(self) -> float:
        """A selected CI describes an excited state worse, and so overrates the gap."""
        lowered = max(self.subspace_gap - self.excess / 2, self.subspace_gap / 4)
        return max(min(lowered, self.extrapolated_gap), 1e-30)

    def left(self, time: float) -> float:
        """The most that remains of sum_k a_k^2 g_k exp(-2 g_k t), for gaps g_k from `gap` up."""
        worst = max(self.gap, 1 / (2 * time))
        any_weight = worst * _decayed(2 * worst * time)
        return min(min(self.excess, self.gap * self.weight) * self.kept(time), any_weight)

    @property
    def weight(self) -> float:
        """The most that a_k^2 can have been, as a_k (1 - exp(-g_k t)) is part of the distance."""
        shed = 1 - self.kept(self.elapsed / 2)
        return self.distance / (shed * shed) if shed > 0 else math.inf

    def kept(self, interval: float) -> float:
        """The share of the slowest state's energy that outlasts this much time."""
        return _decayed(2 * self.gap * interval)

    def still_to_come(self, interval: float) -> float:
        """As a multiple of the change over this much time."""
        return self.kept(interval) / (1 - self.kept(interval))


def _decayed(exponent: float) -> float:
    """About exp(-x), and never less. math.exp may round differently on another machine."""
    factor = 1 / (1 + exponent / 256)
    for _ in range(8):
        factor *= factor
    return factor


@dataclass(frozen=True)
class Rung:
    """What one core and population have measured. Each `_error` is statistical."""

    core_size: int
    walkers: float  # in each replica
    overlap: float  # with the trial function, in walkers
    first_step: int  # of the sample, and its last
    last_step: int
    time: float  # imaginary, at the middle of the sample
    decay: Decay
    projected: float
    projected_error: float
    variational: float  # <H>
    second_order: float  # its correction, below 0
    correction_error: float  # of the step from the projected energy to the corrected one
    scale: float = 1.0  # the run's energy scale

    @property
    def pt2_energy(self) -> float:
        return self.variational + self.second_order

    @property
    def truncation(self) -> float:
        """The energy of what the walkers miss, as the adaptive shift or second order has it."""
        return max(abs(self.variational - self.projected), -self.second_order)

    @property
    def trust(self) -> float:
        """The share of the correction to apply: all, unless it is lost in its own noise."""
        usual = (USUAL_CORRECTION * self.truncation) ** 2
        return usual / ((usual + self.correction_error**2) or 1.0)

    @property
    def energy(self) -> float:
        return self.projected + self.trust * (self.pt2_energy - self.projected)

    @property
    def error(self) -> float:
        return math.hypot(self.projected_error, self.trust * self.correction_error)

    @property
    def bias(self) -> float:
        """A bound on the systematic error, from this rung alone."""
        return self.truncation * (
            UNCORRECTED + self.truncation / LARGEST_TRUNCATION / self.scale / 2
        )


@dataclass(frozen=True)
class Bound:
    rung: Rung | LinkedRung
    bias: float  # that a higher rung would lower
    uncertainty: float | None  # None where there is no ground for one


def bounds(rungs: Sequence[Rung]) -> list[Bound]:
    """For each rung. The first has none, as no other checks it."""
    found = [Bound(rung, rung.bias, None) for rung in rungs[:1]]
    for below, rung in pairwise(rungs):
        # An energy that has moved by more than its noise may move on as the truncation falls to 0.
        # One that has fallen may still be decaying, and have much further to go.
        moved = abs(rung.energy - below.energy) - math.hypot(rung.error, below.error)
        removed = max(below.truncation - rung.truncation, rung.truncation, ROUNDING * rung.scale)
        decaying = rung.decay.still_to_come(rung.time - below.time) * (rung.energy < below.energy)
        moved *= max(rung.truncation / removed, decaying)
        bias = max(rung.bias, moved, ROUNDING * rung.scale)
        undecayed = rung.decay.left((below.time + rung.time) / 2)  # the trial function is older
        # Noise excites slow states too, and that of the rung below is in the trial function.
        inherited = 2 * below.projected_error * rung.decay.kept(rung.time - below.time)
        # The part of the correction that is not applied may have been needed.
        noise = 2 * math.hypot(rung.projected_error, math.sqrt(rung.trust) * rung.correction_error)
        grounded = (
            rung.truncation + 2 * rung.correction_error < LARGEST_TRUNCATION * rung.scale
            and rung.overlap >= FEWEST_ON_TRIAL
        )
        # A truncation that is lost in the noise is not known to be small.
        unseen = max(UNCORRECTED * 2 * rung.correction_error - bias, 0.0)
        uncertainty = math.hypot(bias + unseen, undecayed, inherited, noise)
        found.append(Bound(rung, bias, uncertainty if grounded else None))
    return found


def best_of(found: Sequence[Bound]) -> Bound | None:
    """The last rung's, unless that is still noisier than the one below, and agrees with it."""
    *_, below, last = [None, None, *found]
    if below and last and below.uncertainty and last.uncertainty:
        agrees = abs(last.rung.energy - below.rung.energy) < below.uncertainty
        if agrees and below.uncertainty < last.uncertainty:
            return below
    return last
