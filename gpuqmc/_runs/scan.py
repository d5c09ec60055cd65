"""A series of populations, each grown from the last, as a folder of run files."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.calls import ScanCall
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import session
from gpuqmc._runs.goal import DEFAULT_ERROR
from gpuqmc._runs.reuse import has_same_answer, is_damaged, is_same_task, set_aside
from gpuqmc._runs.run_file import RunFile
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._runs.watcher import Watch

AXES = ("walkers", "method", "initiator_threshold")
ENDED = ("finished", "exact", "gave up")
LAUNCH = ("max_time", "backend", "threads", "checkpoint_seconds")
MAY_DIFFER = (*LAUNCH, "steps", "target_error", "output", "overwrite", "generator")


def all_series(source: Any, options: Mapping[str, Any]) -> tuple[Any, Any, list[list[Settings]]]:
    """The source, its options, and the rungs of each method and threshold."""
    source, options = session.with_job(source, options)
    axes = ScanCall(source, **{name: options.pop(name, None) for name in AXES})
    source, system_options, common = session.at_set_population(source, options)
    found = []
    for method in axes.method:
        plain = replace(common, method=method, shift_offset=0, unit_weights=False)
        of_method = replace(common, method=method) if method == "adaptive-shift" else plain
        usual = Settings.of_run({"method": method}).initiator_threshold
        for threshold in (axes.initiator_threshold or [usual])[: 1 if method == "full" else None]:
            base = replace(of_method, initiator_threshold=threshold)
            found.append([replace(base, walkers=walkers) for walkers in sorted(axes.walkers)])
    return source, system_options, found


def _stored_rung(path: Path, system: System, rung: Settings) -> Snapshot:
    with RunFile.open(path) as file:
        snapshot, stored = file.snapshot(), file.system()
    if not (is_same_task(stored, system) and has_same_answer(stored, system)):
        raise InputError(f"{path} is a run of another system: choose another folder")
    for name in Settings.names():
        if name not in MAY_DIFFER and getattr(snapshot.settings, name) != getattr(rung, name):
            raise InputError(f"{path} was run with another {name}: choose another folder")
    return snapshot


def _set_aside_if_damaged(path: Path) -> None:
    if path.exists() and is_damaged(path):
        set_aside(path, "damaged")


def _is_shorter(stored: Settings, last_step: int | None, target_error: float | None) -> bool:
    """Whether a stored rung was to stop before the end that is now asked for."""
    if last_step:
        return (stored.steps or 0) < last_step
    return stored.steps is not None or (stored.target_error or DEFAULT_ERROR) > (
        target_error or DEFAULT_ERROR
    )


def run_series(
    system: System, series: list[Settings], folder: Path, ranks: Ranks, watch: Watch
) -> Iterator[Snapshot]:
    """Rungs that have ended are read, and one that was stopped is resumed."""
    below: Path | None = None
    for number, rung in enumerate(series, 1):
        named = partial(watch, place=(number, len(series)))
        path = folder / f"{rung.method}-na{rung.initiator_threshold:g}-{rung.walkers}.h5"
        launch = {name: getattr(rung, name) for name in LAUNCH}
        ranks.on_root(partial(_set_aside_if_damaged, path))
        if ranks.gather_numbers([path.exists()])[0][0]:
            snapshot = _stored_rung(path, system, rung)
            stored, state = snapshot.settings, snapshot.state
            last_step = rung.steps and state.growth_from + rung.steps
            if state.exact_energy is None and _is_shorter(stored, last_step, rung.target_error):
                raise InputError(
                    f"{path} was run to an earlier end: resume that file, or choose another folder"
                )
            if snapshot.facts.status not in ENDED:
                snapshot = session.run_stored(path, launch, ranks, named)
        elif below is None:
            options = {name: getattr(rung, name) for name in rung.names()} | {"output": path}
            snapshot = session.run_new(system, options, ranks, named)
        else:
            goal = {name: getattr(rung, name) for name in ("walkers", "steps", "target_error")}
            snapshot = session.run_stored(below, launch | goal, ranks, named, output_name=str(path))
        yield snapshot
        below = path


def run_all(
    system: System, all_series: list[list[Settings]], folder: Path, ranks: Ranks, watch: Watch
) -> list[Snapshot]:
    """Up to the first rung that stops short. An interrupt costs none that has ended."""
    rungs: list[Snapshot] = []
    try:
        for series in all_series:
            for rung in run_series(system, series, folder, ranks, watch):
                rungs.append(rung)
                if rung.facts.status not in ENDED:
                    return rungs
    except KeyboardInterrupt:
        if ranks.size > 1 or not rungs:
            raise
    return rungs
