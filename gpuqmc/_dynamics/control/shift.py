"""Population control with a restoring term (Yang, Pahl and Brand, arXiv:2008.01927)."""

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.step.logarithm import logarithm
from gpuqmc._dynamics.step.totals import Totals

# zeta / tau, scaled. Under the adaptive shift, most walkers feel S only through the initiators,
# a quarter of a unit of time late. A stiffer control than this would ring.
DAMPING_RATE = 2.0
MOST_DAMPING = 0.1
# Without the initiator rule, or with few walkers, growth can be far faster than that can stop.
RUNAWAY, RUNAWAY_DAMPING = 2, 0.5


def projected_shift(totals: Totals, otherwise: float, fewest: float = 1) -> float:
    """S at the projected energy, if enough walkers are on the trial function."""
    if abs(totals.trial_denominator) * WEIGHT_UNIT < fewest:
        return otherwise
    return totals.trial_numerator / totals.trial_denominator


def next_shift(shift: float, tau: float, population: float, previous: float, target: int) -> float:
    """S <- S - (zeta / tau) ln(N / N_previous) - (xi / tau) ln(N / N_target), all scaled."""
    growth, excess = logarithm(population / previous), logarithm(population / target)
    zeta = min(DAMPING_RATE * tau, MOST_DAMPING)
    if population > RUNAWAY * target:
        return shift - (RUNAWAY_DAMPING * growth + zeta / 4 * excess) / tau
    return shift - (zeta * growth + zeta * zeta / 4 * excess) / tau  # critical damping
