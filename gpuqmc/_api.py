"""The functions of the package."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gpuqmc._backends.codec import Codec
from gpuqmc._deadline import time_limit
from gpuqmc._dynamics.exact import in_core
from gpuqmc._errors import InputError, naming_memory
from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._options.calls import InfoCall, ResumeCall, RunCall, ScanCall
from gpuqmc._options.option import takes
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.curve_result import Curve
from gpuqmc._report.loading import loads_shown
from gpuqmc._report.progress import watch_for
from gpuqmc._report.reaction_result import Reaction
from gpuqmc._report.result import Result
from gpuqmc._report.scan_result import Scan
from gpuqmc._runs import scan as scans
from gpuqmc._runs import session
from gpuqmc._runs.interrupts import interruptible
from gpuqmc._runs.plan import make_plan
from gpuqmc._runs.run_file import RunFile, is_run_file, read_snapshot
from gpuqmc._studies.index import kind_of
from gpuqmc._studies.reaction import run_reaction
from gpuqmc._studies.stored import read_study, resume_study
from gpuqmc._tables.generator import generator_kind


@contextmanager
def _calling(progress: bool) -> Iterator[Ranks]:
    """What surrounds every call that computes."""
    ranks = find_ranks()
    with interruptible(), ranks.failing_together(), naming_memory(), loads_shown(progress):
        yield ranks


@takes(RunCall)
def run(system: Any, *, progress: bool = True, **options: Any) -> Result:
    """Runs FCIQMC.

    `system` is a file of integrals, a geometry, a TOML job file, a built-in name (n2, butadiene,
    benzene), the arrays (h1, eri) or a PySCF object.
    Nothing is saved unless `output` names a run file.
    """
    with _calling(progress) as ranks:
        return Result(session.run_new(system, options, ranks, watch_for(progress)))


# To a type checker these two give a Result, as they do for a run file.
@takes(ResumeCall)
def resume(path: str | os.PathLike[str], *, progress: bool = True, **options: Any) -> Result | Any:
    """Goes on from a run file: to its planned end, a tighter `accuracy`, or more `walkers`.

    Given the folder of a reaction or a curve, it goes on with that, and returns it.
    """
    path = Path(path).expanduser()
    with _calling(progress) as ranks:
        if kind := kind_of(path):
            return resume_study(path, kind, options, ranks, progress)
        return Result(session.run_stored(path, options, ranks, watch_for(progress)))


def analyse(path: str | os.PathLike[str]) -> Result | Any:
    """The result in a run file, at its last checkpoint if the run is still going.

    Given the folder of a reaction or a curve, it returns that.
    """
    if kind := kind_of(path := Path(path).expanduser()):
        return read_study(path, kind)
    return Result(read_snapshot(path))


@takes(RunCall)
def reaction(system: Any, *, progress: bool = True, **options: Any) -> Reaction:
    """Runs several species until their weighted sum has the accuracy.

    `system` is a TOML job file with a `[[species]]` table for each, or a list of dicts. Each has
    a `system`, a `weight`, perhaps a `name`, and its own options. The options here hold for all.
    With `output`, a folder, the same call resumes the reaction.
    """
    with _calling(progress) as ranks:
        return run_reaction(system, options, ranks, progress)


@takes(RunCall)
def curve(system: Any, *, progress: bool = True, **options: Any) -> Curve:
    """Runs each frame of a path of geometries, in the state of the first.

    `system` is an .xyz file of several frames, its text, a job file that names one, or a list of
    anything that `run` takes. The options hold for each frame, but `max_time` is for all. With
    `output`, a folder, the same call resumes the curve.
    """
    from gpuqmc._studies.curve import run_curve  # PySCF is slow to import

    with _calling(progress) as ranks:
        return run_curve(system, options, ranks, progress)


@takes(ScanCall)
def scan(system: Any, *, progress: bool = True, **options: Any) -> Scan:
    """Runs a series of populations, each grown from the last, to see if the energy has converged.

    `walkers`, `method` and `initiator_threshold` may be lists. The other options are those of
    `run`, for each rung, but `max_time` is for all. With `output`, a folder, the same call resumes
    the scan.
    """
    tolerance = ScanCall(system, tolerance=options.pop("tolerance", None)).tolerance
    source, system_options, all_series = scans.all_series(system, options)
    name = all_series[0][0].output
    limit = time_limit(all_series[0][0].max_time)
    with _calling(progress) as ranks, TemporaryDirectory() as scratch, limit:
        if name is None and ranks.size > 1:
            raise InputError("a scan on several ranks needs an output folder that all can read")
        loaded = session.shared_system(source, system_options, ranks)
        folder = Path(name or scratch).expanduser()
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        rungs = []
        for rung in scans.run_all(loaded, all_series, folder, ranks, watch_for(progress)):
            rungs.append(
                rung if name else replace(rung, settings=replace(rung.settings, output=None))
            )
    return Scan(rungs, tolerance)


@takes(InfoCall)
@naming_memory()
def info(system: Any, **options: Any) -> dict[str, Any]:
    """The sizes, reference and memory of the run that `run` would make of the same arguments.

    For a run file they are those of its run, with any options in place of its own.
    """
    if isinstance(system, str | os.PathLike) and is_run_file(Path(system)):
        with RunFile.open(Path(system)) as file:
            system, stored = file.system(), file.snapshot()
        kept = ("generator", "density_matrices", "states")
        own = {name: getattr(stored.settings, name) for name in kept}
        own["walkers"] = max(round(stored.state.populations[0]), 10)
        if stored.settings.accuracy is None:
            own |= {name: getattr(stored.settings, name) for name in ("walkers", "method")}
        options = own | options
    source, system_options, settings = session.read_request(system, options)
    ranks = find_ranks()
    with ranks.failing_together():
        loaded = session.shared_system(source, system_options, ranks)
    plan = make_plan(loaded, system_options, settings)
    on_host, on_gpu = (plan.memory_bytes(device, ranks.size) for device in ("cpu", "cuda"))
    cost = plan.forecast()
    return {
        "system": loaded.name,
        "orbitals": loaded.orbitals,
        "electrons": sum(loaded.electrons),
        "spin": loaded.electrons[0] - loaded.electrons[1],
        "dimension": in_core.dimension(loaded),
        "reference": format_reference(loaded),
        "reference_energy": loaded.energy_of(loaded.reference),
        "key_bits": 64 * Codec.narrowest(loaded.orbitals, loaded.electrons).key_words,
        "generator": generator_kind(loaded, settings.generator),
        "accuracy": settings.accuracy,
        "exact": bool(plan.scheme.exact),
        "forecast": cost and asdict(cost),
        "walkers": settings.walkers,
        "memory_bytes": on_host + loaded.integrals.two_body.nbytes,
        "gpu_memory_bytes": on_gpu,
        "warnings": list(loaded.warnings),
    }
