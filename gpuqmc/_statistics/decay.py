"""The energy that slow excited states hold during a sample, from how two replicas move in it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
CLEAR_MOVE = 5  # error bars, which are too small where many rows move as one


@dataclass(frozen=True)
class Decay:
    """With no arguments, of a wave function that stood still."""

    distance: float = 0.0  # squared, from the sample's start to its end, less the noise's share
    distance_error: float = 0.0
    length: float = 1.0  # of the sample, in imaginary time
    rate: float = 0.0  # of the slowest relaxation

    def energy(self, sigmas: float = 0.0) -> float:
        """The most that sum_k g_k a_k^2 can have been, on average, for gaps g_k from `rate` up.

        A state that moves by d in the time L holds d^2 coth(g L / 2) / 2L, and coth x is under
        hypot(1, 1 / x). However slow it is, it holds no more than its speed d / L.
        """
        distance = max(self.distance + sigmas * self.distance_error, 0.0)
        speed = math.sqrt(distance) / self.length
        slow = speed * speed / (max(self.rate, speed) or 1.0)
        return math.hypot(distance / (2 * self.length), slow)


def decay_of(weights: Array, middle: float, length: float, gap: float) -> Decay:
    """From weights[moment, replica, row] at the start, at the time `middle`, and at the end.

    The replicas have their own noise, so a product of one's move with the other's holds only what
    they share. The rate is the least of the gap, that at which this shared move slows down, and
    that at which the replicas forget their difference.
    """
    norms = [[math.sqrt(math.fsum(row**2)) or 1.0 for row in moment] for moment in weights]
    first, between, last = weights / np.array(norms)[:, :, None]
    early, late = (between - first) / middle, (last - between) / (length - middle)
    speed, speed_error = _shared(early, early)
    slowing = math.inf
    if speed > CLEAR_MOVE * speed_error:
        slowing = _rate(_shared(early, late)[0] - speed_error, speed, length / 2)
    before, after = first[0] - first[1], last[0] - last[1]
    forgetting = _rate(math.fsum(before * after), math.fsum(before**2 + after**2) / 2, length)
    return Decay(*_shared(last - first, last - first), length, min(gap, slowing, forgetting))


def _shared(one: Array, other: Array) -> tuple[float, float]:
    """The product of two moves, each taken from another replica, and its error."""
    noise = (one[0] * other[0] - one[1] * other[1]) / 2
    return math.fsum(one[0] * other[1] + one[1] * other[0]) / 2, math.sqrt(math.fsum(noise**2))


def _rate(later: float, earlier: float, time: float) -> float:
    """Just under ln(earlier / later) / time. math.log may round differently on another machine."""
    if later <= 0 or earlier <= 0:
        return math.inf
    return max(2 * (earlier - later) / (earlier + later), 0.0) / time
