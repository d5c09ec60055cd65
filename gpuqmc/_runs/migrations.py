"""Brings what an older run file holds up to today's format, as it is read."""

import math
from dataclasses import replace
from typing import Any

from gpuqmc._statistics.linked_rung import LinkedRung

FORMAT_VERSION = 4
Record = dict[str, Any]
SMALL_GAP, USUAL_OVERRATING = 0.3, 1.25  # hartree; and that of stretched bonds and chains
LARGEST_CORE, KNOWN_SECTORS = 100_000, 256  # of spin pairs and symmetry, with room to spare


def upgraded(record: Record, version: int) -> Record:
    """The record of one state. Format 1 only lacks fields that have defaults."""
    record = _from_format_2(record) if version <= 2 else record
    return _from_format_3(record) if version <= 3 else record


def stored_group(group: str, version: int) -> str:
    """Where a file of this format has the arrays of a part."""
    return "ladder" if group == "residual" and version <= 2 else group


def _from_format_3(record: Record) -> Record:
    """It left the exact route to be told from a ladder that had no rung, and kept the energy
    of an unfinished one only in a note."""
    state = record["state"]
    has_no_rung = state["scheme"].get("rungs") and not state.get("climb")
    if has_no_rung or state.get("exact_energy") is not None:  # once solved, the routes are alike
        state["scheme"]["exact"] = "full-space"
        state["has_begun"] = state.get("exact_energy") is not None
    for note in list(state["notes"]):
        if note.startswith("The exact diagonalisation has not ended"):
            state["notes"].remove(note)
            state["upper_bound"] = float(note.split()[-1].removesuffix("."))
    return record


def _from_format_2(record: Record) -> Record:
    """It left a run's parts to be told from its settings."""
    settings, state = record["settings"], record["state"]
    record["clock"]["started"] = None
    record["facts"]["provenance"] = {"versions": record["versions"]}
    state.pop("has_ceiling", None)
    state["time_step"].pop("rough_gaps", None)
    if settings.get("accuracy"):
        state["scheme"] = {"shift": "following-offset", "replicas": 2, "rungs": "residual"}
    else:
        replicas = 2 if settings["density_matrices"] else 1
        state["scheme"] = {"shift": settings["method"], "replicas": replicas}
    if settings.get("states", 1) > 1:
        state["growth"] = "scaled"
    if climb := state.get("climb"):
        del climb["bins"]
        climb |= {"reviews": climb.pop("looks"), "next_review": climb.pop("next_look")}
        state["growth"] = "rung"
        upgrade_climb(climb, record["facts"])
    lower = (f"transitions/{number}" for number in range(settings.get("states", 1) - 1))
    return record | {"reported": [".", "mean_weights", "density", *lower]}


def upgrade_climb(climb: Record, facts: Record) -> None:
    """Gives the rungs of format 2 what today's bound reads, from the little that they measured."""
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


def linked_rung_from(fields: Record) -> LinkedRung:
    """Before format 4 the links had no next order, and fitted shares of them corrected the energy.
    One with no `scaling` of the doubles took a quarter of every link through triples."""
    if "next_order" in fields:
        return LinkedRung(**fields)
    rung = LinkedRung(**{name: value for name, value in fields.items() if name != "scaling"})
    of_triples, of_doubles, correction = rung.perturbative, rung.of_doubles, rung.kept_correction
    if "scaling" not in fields:
        doubles, triples = rung.links[:2]
        correction = -(of_triples + abs(doubles[1]) + abs(doubles[3]) + abs(triples[1])) / 4
    elif correction is None:
        scaling = fields["scaling"]
        correction = 0.45 * scaling * of_doubles - 0.3 * min(scaling / 0.005, 1.0) * of_triples
    doubts = math.hypot(0.2, 0.5 * rung.singles), 0.025 + 3 * rung.beyond_ccsd_t
    bias = math.hypot(doubts[0] * of_triples, doubts[1] * of_doubles)
    return replace(rung, kept_correction=correction, kept_bias=bias)
