"""Which term of a sum to work on next, and how far, to bound the sum for the least work."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpuqmc._statistics.convergence import work_factor
from gpuqmc._statistics.sums import uncertainty_of_sum

# A run improves by whole rungs, so it can't buy less than about this factor in its uncertainty.
STEP = 0.7
MARGIN = 0.98  # of the accuracy: a run's shares of noise and bias shift as it goes on


@dataclass(frozen=True)
class Share:
    weight: float
    error: float
    uncertainty: float
    work: float  # so far
    least: float  # the uncertainty that it can still reach

    def work_for(self, factor: float) -> float:
        """In all, once its uncertainty is this factor of what it is now."""
        growth = work_factor(self.error, self.uncertainty, factor * self.uncertainty)
        return max(self.work, 1.0) * growth


def next_target(shares: Sequence[Share], accuracy: float) -> tuple[int, float] | None:
    """A term, and the accuracy to run it to. None if the sum has its own, or cannot reach it."""

    def bound(factors: Sequence[float]) -> float:
        scaled = zip(shares, factors, strict=True)
        return uncertainty_of_sum((s.weight, f * s.error, f * s.uncertainty) for s, f in scaled)

    def with_factor(k: int, factor: float) -> list[float]:
        return [*factors[:k], factor, *factors[k + 1 :]]

    def gain_for_work(k: int) -> float:
        lower = max(STEP * factors[k], floors[k])
        work = max(shares[k].work_for(lower) - shares[k].work_for(factors[k]), 1e-9)
        return (bound(factors) - max(bound(with_factor(k, lower)), aim)) / work

    factors = [1.0] * len(shares)
    floors = [s.least / s.uncertainty if s.uncertainty > s.least else 1.0 for s in shares]
    if bound(factors) <= accuracy or bound(floors) > accuracy:
        return None
    aim = max(MARGIN * accuracy, bound(floors))
    while bound(factors) > aim:
        best = max((k for k, f in enumerate(factors) if f > floors[k]), key=gain_for_work)
        factors[best] = max(STEP * factors[best], floors[best])
    # The cheapest goes first: if it does better than it was asked to, the dearer ones need less.
    changed = [k for k, factor in enumerate(factors) if factor < 1]
    k = min(changed, key=lambda k: shares[k].work_for(factors[k]))
    factor = MARGIN
    while factor > factors[k] and bound(with_factor(k, factor)) > aim:
        factor *= MARGIN
    return k, max(max(factor, factors[k]) * shares[k].uncertainty, shares[k].least)
