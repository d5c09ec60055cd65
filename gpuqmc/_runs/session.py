"""Sets a run up, new or from its file, and drives it to its end."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._deadline import time_limit, unlimited
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.control.guide_check import GuideError
from gpuqmc._dynamics.guides.linked_choice import required_guide
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import Scheme, State
from gpuqmc._dynamics.step.time_step import scale_of_run
from gpuqmc._errors import InputError, OutOfTimeError, RunError
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.parsers import refuse_unknown
from gpuqmc._options.settings import METHOD_OPTIONS, PROPERTY_ACCURACIES, Settings
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.job import read_job
from gpuqmc._readers.load import load_system
from gpuqmc._runs import resuming
from gpuqmc._runs.ccsd_t import ccsd_t_beside
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.choose_backend import choose_backend
from gpuqmc._runs.driver import Driver, SlowLadderError
from gpuqmc._runs.memory import require_fit
from gpuqmc._runs.moving import Mover, first_backend
from gpuqmc._runs.plan import Plan, guided, ladder_plan, shared_plan
from gpuqmc._runs.run_file import RunFile
from gpuqmc._runs.snapshot import Clock, Snapshot
from gpuqmc._runs.watcher import Watch, Watcher
from gpuqmc._selftest.comparison import require_agreement_on
from gpuqmc._states.threads import surveying_on

SHORT_STEP = 1.25  # a stored ladder whose step is shorter by less than this factor keeps its rung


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
    source, given = with_job(source, options)
    source, system_options, settings = read_request(source, given)
    for name in ("accuracy", *PROPERTY_ACCURACIES):
        if name in given:
            raise InputError(f"{name} applies to a run, which then chooses its own populations")
    if settings.states > 1:
        raise InputError(
            "states applies to a run: resume that with more walkers to see it converge"
        )
    return source, system_options, replace(settings, accuracy=None, work_limit=None)


def build(plan: Plan, ranks: Ranks, stored_walkers: float = 0) -> Run:
    """A run with room for its walkers, and none yet."""
    backend = first_backend(plan.settings, ranks, stored_walkers)
    if not plan.scheme.rungs:  # so that a population that is too large waits for no CCSD
        require_fit(plan.system, plan.settings, plan.scheme, backend, ranks)
    plan = guided(plan, ranks)
    system, settings, scheme = plan.system, plan.settings, plan.scheme
    room = require_fit(system, settings, scheme, backend, ranks)
    if not scheme.exact:
        with unlimited():
            require_agreement_on(system, settings, backend)
    run = plan.run_on(backend, ranks)
    for each in run.states:
        for replica in each.replicas:
            replica.walkers.reserve(room.rows)
    return run


def drive(
    run: Run, clock: Clock, output: Output | None, watch: Watch, saved: bool = False
) -> Snapshot:
    """A ladder whose guide fails, or that is slower than FCI, starts again by another route.
    But it does not give up a bound that was stored."""
    bounds = [each.rungs.climb.best_bound() for each in run.ladders if each.simulation.state.climb]
    has_bound = any(bound and bound.uncertainty for bound in bounds)
    try:
        with watch(run) as watcher:
            return Driver(run, clock, output, Mover(watcher, build)).drive(saved)
    except SlowLadderError:
        plan = Plan.of(run).exact_after_trial()
    except GuideError as error:
        cause = f"coupled cluster failed as a guide ({error})"
        if not run.ladders:
            raise RunError(f"{cause}: use the adaptive shift, or ask for an accuracy") from None
        if has_bound:
            raise RunError(
                f"{cause}. The run file keeps the rungs that were measured: for a tighter "
                "accuracy, start a new run"
            ) from None
        plan = Plan.of(run).without_guide(cause)
    ranks = run.ranks
    vars(run).clear()  # its caller holds this object, but its memory is needed
    return _begin(plan, 0, ranks, Clock(clock.seconds, started=clock.started), output, watch)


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


def _stoppable_on(ranks: Ranks) -> AbstractContextManager[None]:
    """Several ranks could not agree on where to abandon work that they all do."""
    return unlimited() if ranks.size > 1 else nullcontext()


def _begin(
    plan: Plan, aim: int, ranks: Ranks, clock: Clock, output: Output | None, watch: Watch
) -> Snapshot:
    """If the time runs out before the first step, the plan is saved with any guide that it has."""
    try:
        with surveying_on(plan.settings.threads or ranks.threads()):
            asked, started, run = plan, perf_counter(), build(plan, ranks)
            clock.seconds += (perf_counter() - started) * bool(run.first.own)  # its pilots' steps
            plan, state = Plan.of(run), run.first.state
            state.ccsd_t, state.has_tried_ccsd_t = ccsd_t_beside(asked, plan.guide, ranks)
        with _stoppable_on(ranks):
            starts.start(run, aim)
    except OutOfTimeError:
        with unlimited():
            run = replace(plan, own=()).run_on(CpuBackend(1), ranks)
            starts.wait(run, aim)
            run.first.state.ccsd_t = plan.energy_of(plan.guide) if plan.guide else None
            return Driver(run, clock, output, Watcher()).save("out of time")
    ended = drive(run, clock, output, watch)
    is_settled = ended.state.has_tried_ccsd_t or plan.settings.output
    return ended if is_settled else replace(ended, system=asked.system)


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
            loaded = partial(load, source, system_options)
            plan = shared_plan(loaded, system_options, settings, ranks)
        return _begin(plan, aim, ranks, Clock(), output, watch)


def _is_outdated(file: RunFile, plan: Plan, state: State) -> bool:
    """It began when there were fewer ladders, or with a step too short to settle."""
    if plan.guide:
        return state.energy_scale > SHORT_STEP * scale_of_run(plan.system, plan.settings)
    if plan.settings.states > 1 and plan.settings.samples_density:
        return False  # another ladder could not keep its transitions
    return file.is_of_older_release or not state.scheme.reason


def _resumed_run(file: RunFile, stored: Snapshot, settings: Settings, ranks: Ranks) -> Run:
    state = stored.state
    plan = file.plan(settings, state.scheme)
    if not settings.accuracy:
        if stored.settings.accuracy:  # it leaves its ladder
            plan = replace(plan, scheme=replace(Scheme.of(settings), exact=state.scheme.exact))
    elif _is_outdated(file, plan, state) and any(
        each.state.climb and not each.state.climb.meets(settings.accuracy, settings.target_error)
        for each in (stored, *stored.excited)
    ):
        surveyed = resuming.surveyed(plan.system, stored)
        with surveying_on(settings.threads or ranks.threads()):
            best = plan if plan.guide else guided(ladder_plan(surveyed, settings), ranks)
        if best.is_guided:
            run = build(best, ranks)
            for each, kept in zip(run.states, (stored, *stored.excited), strict=True):
                each.state = replace(kept.state, scheme=best.scheme)
                each.samplers["."].restore(kept.arrays["."])
                if each.density:
                    each.density.keep(kept.density)
            starts.on_first_rung(run)
            return run
        plan = replace(plan, scheme=best.scheme)
    if plan.guide and file.is_of_older_release:  # its doubles had not felt the triples
        plan = replace(plan, guide=required_guide(plan.system, ranks))
    run = build(plan, ranks, sum(state.populations))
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
        with RunFile.open(path) as file:
            stored = file.snapshot()
            settings = resuming.resumed_settings(stored, path, options)
            settings = replace(settings, output=output_name or str(path))
            if plan := resuming.plan_to_begin(file, stored, settings):
                return _begin(plan, file.aim(), ranks, stored.clock, output, watch)
            try:
                with unlimited() if output_name else _stoppable_on(ranks):
                    run = _resumed_run(file, stored, settings, ranks)
            except OutOfTimeError:
                return resuming.left_as_stored(stored, settings)
        clock = stored.clock
        if resuming.starts_afresh(stored.settings, settings):
            if not run.scheme.exact:
                run.grow_again()
            clock = Clock(clock.seconds, started=clock.started)
        return drive(run, clock, output, watch, saved=output_name is None)
