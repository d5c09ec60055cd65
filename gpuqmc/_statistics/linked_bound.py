"""From the rungs of a linked ladder to an energy, and a bound on its distance from FCI."""

import math
from collections.abc import Sequence
from itertools import pairwise

from gpuqmc._statistics.bound import Bound
from gpuqmc._statistics.linked_rung import LinkedRung


def linked_bounds(rungs: Sequence[LinkedRung]) -> list[Bound]:
    found = [Bound(rung, rung.bias, None) for rung in rungs[:1]]
    for _, rung in pairwise(rungs):
        found.append(Bound(rung, rung.bias, math.hypot(rung.bias, 2 * rung.error)))
    return found
