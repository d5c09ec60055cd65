"""Sets a run up, new or from its file, and drives it to its end."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuqmc._deadline import time_limit, unlimited
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.exact import full_space, in_core
from gpuqmc._dynamics.first_states import for_ladder
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.linked_choice import required_guide
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import Scheme
from gpuqmc._errors import InputError, RunError
from gpuqmc._hamiltonian.system import Guess, System
from gpuqmc._options.parsers import refuse_unknown
from gpuqmc._options.settings import METHOD_OPTIONS, ResumableSettings, Settings
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.job import read_job
from gpuqmc._readers.load import load_system
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.choose_backend import choose_backend
from gpuqmc._runs.choose_scheme import Choice, choose_scheme
from gpuqmc._runs.driver import Driver
from gpuqmc._runs.memory import require_fit
from gpuqmc._runs.moving import Mover, first_backend
from gpuqmc._runs.run_file import RunFile
from gpuqmc._runs.snapshot import Clock, Snapshot
from gpuqmc._runs.watcher import Watch
from gpuqmc._selftest.comparison import require_agreement_on
from gpuqmc._states.spectrum import for_states
from gpuqmc._states.threads import surveying_on
from gpuqmc._tables.model import Model
from gpuqmc._tables.ordering import occupations_of


def overridden(of_job: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """A job's options, with those that are given in their place."""
    of_job = dict(of_job)
    if "steps" in given or "target_error" in given:  # one end replaces the other
        of_job = {k: v for k, v in of_job.items() if k not in ("steps", "target_error")}
    if "accuracy" in given:  # and an accuracy replaces a method, or the reverse
        of_job = {k: v for k, v in of_job.items() if k not in METHOD_OPTIONS}
    elif given.keys() & METHOD_OPTIONS:
        of_job.pop("accuracy", None)
    return of_job | given


def with_job(source: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Opens a job file. The options that are given override its own."""
    refuse_unknown(options, Settings.names() + SystemOptions.names())
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".toml"):
        source, of_job = read_job(source)
        given = overridden(of_job, given)
    return source, given


def settings_of(given: Mapping[str, Any]) -> Settings:
    """Of a new run."""
    settings = Settings.of_run(given)
    if settings.method != "adaptive-shift" and (settings.shift_offset or settings.unit_weights):
        raise InputError("shift_offset and unit_weights apply to the adaptive shift only")
    return settings


def read_request(source: Any, options: Mapping[str, Any]) -> tuple[Any, SystemOptions, Settings]:
    source, given = with_job(source, options)
    of_system = {name: given.pop(name) for name in SystemOptions.names() if name in given}
    return source, SystemOptions(**of_system), settings_of(given)


def _files_of(*sources: Any) -> list[Path]:
    """Those that may hold them. A PySCF object's is its chkfile."""
    names = (getattr(source, "chkfile", source) for source in sources)
    # Unlike a Path's, this expanduser never raises.
    return [Path(os.path.expanduser(n)) for n in names if isinstance(n, str | os.PathLike)]  # noqa: PTH111


def shared_system(source: Any, options: SystemOptions, ranks: Ranks) -> System:
    return ranks.share_system(lambda: load_system(source, options))


def at_set_population(
    source: Any, options: Mapping[str, Any]
) -> tuple[Any, SystemOptions, Settings]:
    """As `read_request`, for a scan or a benchmark."""
    source, system_options, settings = read_request(source, options)
    if settings.accuracy and not settings.work_limit:
        raise InputError("accuracy applies to a run, which then chooses its own populations")
    if settings.states > 1:
        raise InputError(
            "states applies to a run: resume that with more walkers to see it converge"
        )
    return source, system_options, replace(settings, accuracy=None, work_limit=None)


def prepared(system: System, options: SystemOptions, settings: Settings) -> System:
    """As a new run solves it."""
    if settings.states > 1:
        any_spin = options.spin is not None and options.multiplicity is None
        system = for_states(system, settings.states, any_spin, options.spin_pairs)
        climbs = settings.accuracy and not in_core.fits_in_core(system, settings)
        return for_ladder(system, pairs=False) if climbs else system
    climbs = settings.accuracy and not in_core.fits_in_core(system, settings)
    if climbs and full_space.is_quicker(system, settings):
        return full_space.prepared(system, options.spin_pairs)
    return for_ladder(system, pairs=options.spin_pairs is not False) if climbs else system


def build(
    system: System,
    settings: Settings,
    ranks: Ranks,
    scheme: Scheme | None = None,
    guide: Guide | None = None,
    stored_walkers: float = 0,
) -> Run:
    """A run with room for its walkers, and none yet."""
    backend, scheme = first_backend(settings, ranks, stored_walkers), scheme or Scheme.of(settings)
    plan = require_fit(system, settings, scheme, backend, ranks)
    require_agreement_on(system, settings, backend)
    if scheme.shift == "linked" and not guide and not in_core.fits_in_core(system, settings):
        guide = required_guide(system, ranks)  # only now, so that a run too large waits for no CCSD
    run = Run(Model(system, backend, settings.generator), settings, ranks, scheme, guide)
    for each in run.states:
        for replica in each.replicas:
            replica.walkers.reserve(plan.rows)
    return run


def build_as_chosen(choice: Choice, ranks: Ranks) -> Run:
    return build(choice.system, choice.settings, ranks, choice.scheme, choice.guide)


def begin(run: Run, aim: int = 0) -> None:
    if in_core.fits_in_core(run.system, run.settings):
        in_core.solve_exactly(run)
    else:
        starts.start(run, aim)


def drive(
    run: Run, clock: Clock, output: Output | None, watch: Watch, saved: bool = False
) -> Snapshot:
    with watch(run) as watcher:
        return Driver(run, clock, output, Mover(watcher, build)).drive(saved)


@contextmanager
def holding(output: Output | None) -> Iterator[None]:
    """Releases the run file at the end, and names memory that runs out before the first step."""
    try:
        yield
    except MemoryError:
        raise RunError("memory ran out while the run was being set up") from None
    finally:
        if output:
            output.release()


def run_new(
    source: Any,
    options: Mapping[str, Any],
    ranks: Ranks,
    watch: Watch,
    always_save: bool = False,
    load: Callable[[Any, SystemOptions], System] = load_system,
    aim: int = 0,
) -> Snapshot:
    named = source
    source, system_options, settings = read_request(named, options)
    output, inputs = None, _files_of(named, source)
    if name := settings.output:
        output = ranks.on_root(lambda: Output.new(name, settings.overwrite, inputs))
    elif always_save:
        output = ranks.on_root(lambda: Output.numbered("run", inputs))
        settings = replace(settings, output=str(output.path) if output else "run.h5")
    with holding(output), time_limit(settings.max_time):
        if settings.backend == "cuda":  # a missing GPU is reported before a long SCF
            choose_backend(settings, ranks)
        with surveying_on(settings.threads or ranks.threads()):
            system = ranks.share_system(
                lambda: prepared(load(source, system_options), system_options, settings)
            )
        with unlimited():
            run = build_as_chosen(choose_scheme(system, settings, ranks), ranks)
            begin(run, aim)
        return drive(run, Clock(), output, watch)


def _starts_afresh(old: Settings, new: Settings) -> bool:
    return (new.walkers, new.tau, not new.accuracy) != (old.walkers, old.tau, not old.accuracy)


def _cannot_shrink(path: Path, walkers: int) -> InputError:
    return InputError(f"{path} has {walkers:,} walkers: a run can grow, but not shrink")


def _resumed_settings(stored: Snapshot, path: Path, options: Mapping[str, Any]) -> Settings:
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
    if old.accuracy and given.keys() & METHOD_OPTIONS:  # it leaves the ladder
        Settings.of_run(given)
        held = max(round(sum(state.populations) / len(state.populations)), 10)
        if (walkers := given.get("walkers", held)) < held and state.exact_energy is None:
            raise _cannot_shrink(path, held)
        settings = replace(settings, walkers=walkers, accuracy=None, work_limit=None, steps=None)
        old = replace(old, steps=None)
    elif old.accuracy and (asked.accuracy or asked.steps or asked.target_error):
        settings = replace(settings, work_limit=None, steps=None)
    elif settings.walkers < old.walkers:
        raise _cannot_shrink(path, old.walkers)
    if asked.steps or asked.target_error:
        steps = asked.steps and state.step + asked.steps
        return replace(settings, steps=steps, target_error=asked.target_error)
    if old.steps and _starts_afresh(old, settings):
        return replace(settings, steps=state.step + old.steps - state.growth_from)
    return settings


def _surveyed(system: System, stored: Snapshot) -> System:
    """With the stored walkers in place of the survey's wave function, which a file lacks."""
    leading = stored.facts.leading
    occupations = [occupations_of((tuple(a), tuple(b)), system.orbitals) for a, b, _ in leading]
    return replace(system, guess=Guess(np.array(occupations), np.array([w for *_, w in leading])))


def _resumed_run(file: RunFile, stored: Snapshot, settings: Settings, ranks: Ranks) -> Run:
    system, state = file.system(), stored.state
    scheme = state.scheme
    if not settings.accuracy:
        if stored.settings.accuracy:  # it leaves its ladder
            scheme = Scheme.of(settings)
    elif state.climb and not scheme.reason:  # it began before there was a choice of ladders
        is_done = state.climb.meets(settings.accuracy, settings.target_error)
        choice = None if is_done else choose_scheme(_surveyed(system, stored), settings, ranks)
        if choice and choice.guide:
            run = build_as_chosen(choice, ranks)
            run.first.state = replace(state, scheme=choice.scheme)
            run.first.samplers["."].restore(stored.arrays["."])
            starts.on_first_rung(run)
            return run
        scheme = choice.scheme if choice else scheme
    run = build(system, settings, ranks, scheme, file.guide(), sum(state.populations))
    file.restore(run, stored)
    return run


def run_stored(
    path: Path,
    options: Mapping[str, Any],
    ranks: Ranks,
    watch: Watch,
    output_name: str | None = None,
) -> Snapshot:
    """Goes on in the same file, or in a new one."""
    if not path.is_file():
        raise InputError(f"there is no run file {path}")
    output = ranks.on_root(
        lambda: Output.new(output_name, overwrite=False) if output_name else Output.existing(path)
    )
    with holding(output), time_limit(Settings(max_time=options.get("max_time")).max_time):
        with RunFile.open(path) as file, unlimited():
            stored = file.snapshot()
            settings = _resumed_settings(stored, path, options)
            settings = replace(settings, output=output_name or str(path))
            run = _resumed_run(file, stored, settings, ranks)
        clock = stored.clock
        if _starts_afresh(stored.settings, settings):
            if stored.state.exact_energy is None:
                run.grow_again()
            clock = Clock(clock.seconds, started=clock.started)
        return drive(run, clock, output, watch, saved=output_name is None)
