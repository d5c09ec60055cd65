"""What a stored run is to do when it is resumed."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuqmc._dynamics.first_states import for_ladder
from gpuqmc._dynamics.state import Scheme
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess, System
from gpuqmc._options.parsers import refuse_unknown
from gpuqmc._options.settings import (
    METHOD_OPTIONS,
    PROPERTY_ACCURACIES,
    ResumableSettings,
    Settings,
)
from gpuqmc._runs.plan import Plan, ladder_plan, require_properties
from gpuqmc._runs.run_file import RunFile
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._tables.ordering import occupations_of


def starts_afresh(old: Settings, new: Settings) -> bool:
    return (new.walkers, new.tau, not new.accuracy) != (old.walkers, old.tau, not old.accuracy)


def _cannot_shrink(path: Path, walkers: int) -> InputError:
    return InputError(f"{path} has {walkers:,} walkers: a run can grow, but not shrink")


def resumed_settings(stored: Snapshot, path: Path, options: Mapping[str, Any]) -> Settings:
    """How the last run was launched is forgotten. What it was to do is kept, unless changed."""
    refuse_unknown(options, ResumableSettings.names())
    asked = Settings(**options)
    given = {name: getattr(asked, name) for name, value in options.items() if value is not None}
    old, state = stored.settings, stored.state
    settings = replace(old, backend="auto", threads=None, max_time=None)
    settings = replace(settings, generator=stored.facts.generator, **given)
    if asked.accuracy and not old.accuracy and state.exact_energy is None:
        raise InputError(
            f"{path} has a set population, and keeps its method: for an accuracy, start a new run"
        )
    if asked.bounds_properties:
        if not (old.samples_density and (old.accuracy or state.exact_energy is not None)):
            raise InputError(
                f"{path} is not a run to an accuracy that samples properties: start a new run"
            )
        require_properties(asked, "dipole_integrals" in stored.density, stored.facts.unrestricted)
    if old.accuracy and given.keys() & METHOD_OPTIONS:  # it leaves the ladder
        Settings.of_run(given)
        held = max(round(sum(state.populations) / len(state.populations)), 10)
        if (walkers := given.get("walkers", held)) < held and state.exact_energy is None:
            raise _cannot_shrink(path, held)
        settings = replace(settings, walkers=walkers, accuracy=None, work_limit=None, steps=None)
        settings = replace(settings, dipole_accuracy=None, occupation_accuracy=None)
        old = replace(old, steps=None)
    elif old.accuracy and given.keys() & {
        "accuracy",
        "steps",
        "target_error",
        *PROPERTY_ACCURACIES,
    }:
        settings = replace(settings, work_limit=None, steps=None)
    elif settings.walkers < old.walkers:
        raise _cannot_shrink(path, old.walkers)
    if asked.steps or asked.target_error:
        steps = asked.steps and state.step + asked.steps
        return replace(settings, steps=steps, target_error=asked.target_error)
    if old.steps and starts_afresh(old, settings):
        return replace(settings, steps=state.step + old.steps - state.growth_from)
    return settings


def surveyed(system: System, stored: Snapshot) -> System:
    """With the stored walkers for the survey's wave function, which an older file lacks."""
    leading = stored.facts.leading
    occupations = [occupations_of((tuple(a), tuple(b)), system.orbitals) for a, b, _ in leading]
    return replace(system, guess=Guess(np.array(occupations), np.array([w for *_, w in leading])))


def plan_to_begin(file: RunFile, stored: Snapshot, settings: Settings) -> Plan | None:
    """For a run that was stopped before it had anything to go on from."""
    state = stored.state
    if state.has_begun:
        return None
    plan = file.plan(settings, state.scheme)
    if stored.settings.accuracy and not settings.accuracy:
        if plan.scheme.rungs == "own":  # only a ladder prepares such states
            settings = replace(settings, method=None, initiator_threshold=None)
        return replace(plan, settings=settings, scheme=Scheme.of(settings))
    if settings.accuracy and plan.scheme.exact and not plan.fits():  # on this machine
        return ladder_plan(for_ladder(plan.system, pairs=False), settings)
    return plan if state.upper_bound is None else None


def left_as_stored(stored: Snapshot, settings: Settings) -> Snapshot:
    """For a run whose time was up before it had been restored."""
    accuracy = stored.settings.accuracy and (settings.accuracy or stored.settings.accuracy)
    own = replace(stored.settings, accuracy=accuracy, output=settings.output)
    excited = tuple(replace(each, settings=own) for each in stored.excited)
    stored = replace(stored, settings=own, excited=excited)
    return stored if stored.facts.status == "exact" else stored.with_status("out of time")
