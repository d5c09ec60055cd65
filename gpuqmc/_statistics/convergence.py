"""The law by which every forecast expects a ladder to converge.

A rung's work grows as its size, its bias falls as size^-BIAS_POWER, and its noise as
size^-NOISE_POWER.
"""

import math

BIAS_POWER, NOISE_POWER = 0.4, 0.7
# Where a linked ladder stands before it has begun, from second-order amplitudes. See `prior`.
PRIOR_BIAS, PRIOR_NOISE = 0.012, 0.06
ERROR_BARS = 2  # in a bound
_HALVINGS = 40


def prior(size: float, correlation: float, weight: float, doubles: float) -> tuple[float, float]:
    """The bias and the noise, each as a part of the bound, that a rung of this size should have.

    `weight` is that of the doubles beside the reference's, and `doubles` is how many of them count.
    """
    reach = size / doubles
    bias = PRIOR_BIAS * weight / reach**BIAS_POWER
    noise = PRIOR_NOISE / (math.sqrt(doubles) * reach**NOISE_POWER)
    return correlation * bias, correlation * noise


def after_growth(bias: float, noise: float, growth: float) -> float:
    """The bound of a rung that is so many times the size of one with this bias and noise."""
    return math.hypot(bias / growth**BIAS_POWER, noise / growth**NOISE_POWER)


def growth_to(bias: float, noise: float, accuracy: float) -> float:
    """The least growth, from 1 up, that brings the bound to the accuracy."""
    growth = max((bias / accuracy) ** (1 / BIAS_POWER), (noise / accuracy) ** (1 / NOISE_POWER), 1)
    low, high = growth, growth * 2 ** (0.5 / min(BIAS_POWER, NOISE_POWER))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if after_growth(bias, noise, middle) > accuracy else (low, middle)
        )
    return low


def work_factor(error: float, uncertainty: float, accuracy: float) -> float:
    """By which a run with this error bar and bound must multiply its work, to have the accuracy."""
    noise = min(ERROR_BARS * error, uncertainty)
    return growth_to(math.sqrt(uncertainty**2 - noise**2), noise, accuracy)
