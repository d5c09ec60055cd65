"""From the rungs of a linked ladder to a bound on the distance from FCI.

docs/accuracy.md gives the reason for each term.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

from gpuqmc._statistics.bound import Bound, rounding, trend
from gpuqmc._statistics.linked_rung import LinkedRung

UNSETTLED = 2.0  # the drift misses the quick rows that follow the slow ones
MOST_OUTSIDE = 0.5  # past this, the guess is as much of the wave function as the walkers are
LEAST_LIKENESS = 0.8  # under this, the walkers have left the state that coupled cluster describes


def began_too_early(rung: LinkedRung, accuracy: float) -> bool:
    """Whether slow states stand in the way, more than the bias or the noise."""
    return UNSETTLED * abs(rung.unsettled) > max(accuracy / 2, rung.bias, 1.5 * rung.error)


def linked_bounds(rungs: Sequence[LinkedRung]) -> list[Bound]:
    """For each rung. The first has none, as no other checks it. Nor has the first of a ladder that
    began again with a longer step."""
    found = [Bound(rung, rung.bias, None) for rung in rungs[:1]]
    for below, rung in pairwise(rungs):
        if rung.scale != below.scale:
            found.append(Bound(rung, rung.bias, None))
            continue
        bias = max(rung.bias, trend(below, rung, (below.guessed, rung.guessed), sigmas=1.5))
        uncertainty = math.hypot(bias, UNSETTLED * rung.unsettled, rung.noise)
        uncertainty += rounding(rung.scale)
        is_grounded = rung.outside <= MOST_OUTSIDE and rung.likeness >= LEAST_LIKENESS
        found.append(Bound(rung, bias, uncertainty if is_grounded else None))
    return found
