"""Gives the rungs of format 2 what today's bound reads, from the little that they measured."""

import math
from typing import Any

SMALL_GAP, USUAL_OVERRATING = 0.3, 1.25  # hartree; and that of stretched bonds and chains
LARGEST_CORE, KNOWN_SECTORS = 100_000, 256  # of spin pairs and symmetry, with room to spare


def upgrade_climb(climb: dict[str, Any], facts: dict[str, Any]) -> None:
    climb.pop("distance", None)
    for rung in climb["rungs"]:
        old = rung["decay"]  # it has the distance from the first wave function, and by when
        lowered = max(old["subspace_gap"] - old["excess"] / 2, old["subspace_gap"] / 4)
        gap, time = min(lowered, old["extrapolated_gap"]), old["elapsed"]
        distance = old["distance"] * math.exp(-gap * time)
        rung["decay"] = {"distance": distance, "length": time, "rate": gap}
        rung["overrating"] = USUAL_OVERRATING if gap < SMALL_GAP else 1.0

    # Its survey did not search across fragments, so a core that stopped growing may be shut in.
    sizes = [rung["core_size"] for rung in climb["rungs"]]
    space = math.prod(math.comb(facts["orbitals"], count) for count in facts["electrons"])
    if len(set(sizes)) < len(sizes) and sizes[-1] < min(LARGEST_CORE, space / KNOWN_SECTORS):
        climb["doubt"] = None
