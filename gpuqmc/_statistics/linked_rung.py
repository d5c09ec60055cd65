"""What one rung of a linked ladder has measured."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from gpuqmc._statistics.reblocking import residuals

# Error bars for 95%. A bias b of one sign needs b + t sigma, with t = 1.8 for ten independent
# blocks. In quadrature, and at b = sigma, that is sqrt(t^2 + 2 t).
STUDENT = 2.6
KEPT_STUDENT = 2.3  # of a rung that an older release stored
FULL_SAMPLE = 20  # steps. From half as many, Student's t is a fifth larger
BLOCK, LEAST_INFLATION = 4, 1.35  # steps; and what a walker's life adds to the error bar


@dataclass(frozen=True)
class Shares:
    """Of the links' size, in the bound. They are empirical: see benchmarks/fit.py."""

    second_order_doubt: float = 0.15
    series_doubt: float = 1 / 3  # instead, for the ratio of the orders, if that is more
    higher_orders_doubt: float = 1.45  # more, for the root of the error of CCSD(T)
    singles_doubt: float = 0.5  # more, for the singles' weight
    next_order_doubt: float = 0.7  # of that, if it is more: (Q) may overshoot
    doubles_doubt: float = 0.02  # of products of doubles
    failure_doubt: float = 2.0  # more, for the error of CCSD(T)


def long_step_error(
    numerator: NDArray[np.float64],
    denominator: NDArray[np.float64],
    of_links: NDArray[np.float64] | float = 0.0,
) -> float:
    """Of the ratio of means, for steps about as long as a walker lives. The links' part of each
    step's energy is drawn anew, and only the rest remembers the steps before."""

    def variance(series: NDArray[np.float64], length: int = 1) -> float:
        blocks = series[len(series) % length :].reshape(-1, length).mean(axis=1)
        count = len(blocks)
        return math.fsum((blocks - blocks.mean()) ** 2) / (count * max(count - 1, 1))

    series = residuals(numerator, denominator)
    least = variance(series) + (LEAST_INFLATION**2 - 1) * variance(series - of_links)
    return math.sqrt(max(least, variance(series, min(BLOCK, len(series)))))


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
    beyond_ccsd_t: float  # the share of the correlation energy that CCSD(T) gets wrong
    # [level - 2] -> the worth of rejected spawns that rise by -2 to 2, and their parents' weight.
    links: list[list[float]]
    likeness: float = 1.0  # the squared overlap of the sample's core with the rung's first
    next_order: float = 0.0  # the part of `projected` that the guide's connected quadruples add
    singles: float = 0.0  # their weight in CCSD, over the doubles'
    unsettled: float = 0.0  # what the energy has yet to lose, by the drift of the weights
    static_doubt: float = 0.0  # more bias, from several references and from neighbouring states
    # From an older release's rules. The first is added to `projected`.
    kept_correction: float | None = None
    kept_bias: float | None = None
    shares: ClassVar[Shares] = Shares()

    @property
    def guessed(self) -> float:
        """The size of all that coupled cluster stands in for."""
        return math.fsum(abs(worth) for level in self.links for worth in level[:-1])

    @property
    def perturbative(self) -> float:
        """The part of that which joins an odd level to its own or the next, above the doubles. Phi
        has its triples from the doubles alone, and lacks the connected quintuples."""
        return math.fsum(
            abs(down) * (level > 3) + abs(up) + abs(sideways) * (level % 2)
            for level, (_, down, sideways, up, *_) in enumerate(self.links[1:], 3)
        )

    @property
    def of_doubles(self) -> float:
        """The rest, which is as good as Phi's doubles are."""
        return self.guessed - self.perturbative

    @property
    def ratio_of_orders(self) -> float:
        """Up to 1. Where the triples' links are large beside the doubles', as in the oxides of
        metals, so are the orders beyond them. Unlike the singles, that shows in any orbitals."""
        return self.perturbative / (max(self.of_doubles, self.perturbative) or 1.0)

    @property
    def outside(self) -> float:
        """The weight of the non-initiators, beside the trial function's."""
        return math.fsum(level[-1] for level in self.links)

    @property
    def energy(self) -> float:
        return self.projected + (self.kept_correction or 0.0)

    @property
    def steps(self) -> int:
        return self.last_step - self.first_step + 1

    @property
    def allows_for_length(self) -> bool:
        """Whether a short sample widens its noise. An older release widened its whole bound."""
        return self.kept_bias is None

    @property
    def noise(self) -> float:
        """Its part of the bound."""
        shortness = max(FULL_SAMPLE / self.steps, 1.0) if self.allows_for_length else 1.0
        return self.noise_after(self.steps) * math.sqrt(math.sqrt(shortness))

    def noise_after(self, steps: float) -> float:
        """The same for a full sample of so many steps."""
        student = STUDENT if self.kept_bias is None else KEPT_STUDENT
        return student * self.error * math.sqrt(self.steps / steps)

    @property
    def bias(self) -> float:
        """A bound on the systematic error, from this rung alone."""
        if self.kept_bias is not None:
            return self.kept_bias
        share = self.shares.doubles_doubt + self.shares.failure_doubt * self.beyond_ccsd_t
        beyond_noise = abs(self.next_order) - self.error
        doubt = math.hypot(
            max(self.shares.second_order_doubt, self.shares.series_doubt * self.ratio_of_orders),
            self.shares.higher_orders_doubt * math.sqrt(self.beyond_ccsd_t),
            self.shares.singles_doubt * self.singles,
        )
        of_triples = max(doubt * self.perturbative, self.shares.next_order_doubt * beyond_noise)
        return math.hypot(of_triples, share * self.of_doubles, self.static_doubt)
