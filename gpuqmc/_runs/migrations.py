"""Brings what an older run file holds up to today's format, as it is read."""

from typing import Any

from gpuqmc._runs.stored_rungs import upgrade_climb

FORMAT_VERSION = 3
Record = dict[str, Any]


def upgraded(record: Record, version: int) -> Record:
    """The record of one state. Format 1 only lacks fields that have defaults."""
    return _from_format_2(record) if version <= 2 else record


def stored_group(group: str, version: int) -> str:
    """Where a file of this format has the arrays of a part."""
    return "ladder" if group == "residual" and version <= 2 else group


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
