"""The commands. Each returns what `--json` prints, and the same for a reader."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from gpuqmc import _api
from gpuqmc._errors import InputError
from gpuqmc._options.calls import ScanCall
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._report.accuracy import millihartree
from gpuqmc._report.batch_result import Batch
from gpuqmc._report.curve_result import Curve
from gpuqmc._report.formats import duration
from gpuqmc._report.progress import watch_for
from gpuqmc._report.reaction_result import Reaction
from gpuqmc._report.result import Result
from gpuqmc._report.scan_result import Scan
from gpuqmc._runs import bench as benchmark
from gpuqmc._runs import session
from gpuqmc._runs.memory import gigabytes
from gpuqmc._runs.run_file import read_snapshot
from gpuqmc._studies.batch import run_batch
from gpuqmc._studies.index import kind_of
from gpuqmc._studies.reaction import run_reaction
from gpuqmc._studies.stored import Study, read_study

Outcome = tuple[dict[str, Any], str]


def _reported(result: Result | Scan | Study) -> Outcome:
    return result.to_dict(), repr(result)


def _stored(folder: Path) -> Scan | Study:
    if kind := kind_of(folder):
        return read_study(folder, kind)
    rungs, unread = [], []
    for path in sorted(folder.glob("*.h5")):
        try:
            rungs.append(read_snapshot(path))
        except InputError as error:
            unread.append(str(error))
    if not rungs:
        raise InputError(": ".join([f"{folder} holds no run files", *unread[:1]]))
    return Scan(rungs, ScanCall(None).tolerance, unread)


def _results_in(found: Result | Scan | Study) -> Iterable[Result]:
    if isinstance(found, Scan):
        return [result for rungs in found.results.values() for result in rungs.values()]
    if isinstance(found, Reaction):
        return found.species.values()
    if isinstance(found, Batch):
        return found.results.values()
    return found.points if isinstance(found, Curve) else [found]


def run(system: list[str], **options: Any) -> Outcome:
    ranks = find_ranks()
    with ranks.failing_together():
        if len(system) > 1:
            return _reported(run_batch(system, options, ranks, True, always_save=True))
        snapshot = session.run_new(system[0], options, ranks, watch_for(True), always_save=True)
    return _reported(Result(snapshot))


def reaction(job: str, **options: Any) -> Outcome:
    ranks = find_ranks()
    with ranks.failing_together():
        return _reported(run_reaction(job, options, ranks, True, f"{Path(job).stem}-reaction"))


def curve(frames: str, **options: Any) -> Outcome:
    from gpuqmc._studies.curve import run_curve  # PySCF is slow to import

    ranks = find_ranks()
    with ranks.failing_together():
        return _reported(run_curve(frames, options, ranks, True, f"{Path(frames).stem}-curve"))


def resume(file: str, **options: Any) -> Outcome:
    return _reported(_api.resume(file, **options))


def analyse(
    file: str,
    csv: str | None = None,
    wave_function: str | None = None,
    trexio: str | None = None,
    ccsd_t: bool = False,
    overwrite: bool = False,
) -> Outcome:
    result = _stored(Path(file)) if Path(file).is_dir() else _api.analyse(file)
    for each in _results_in(result) if ccsd_t else ():
        each._ccsd_t(may_be_slow=True)  # which the report then has
    if not isinstance(result, Result):
        if csv and isinstance(result, Curve | Batch) and not (wave_function or trexio):
            result.to_csv(csv, overwrite)
        elif csv or wave_function or trexio:
            flag = "--wave-function" if wave_function else "--trexio" if trexio else "--csv"
            raise InputError(f"{file} is a folder: {flag} needs one of its run files")
        return _reported(result)
    if csv:
        result.to_csv(csv, overwrite)
    if wave_function:
        result.wave_function().save(wave_function, overwrite)
    if trexio:
        result.to_trexio(trexio, overwrite=overwrite)
    return _reported(result)


def _route(found: dict[str, Any]) -> list[str]:
    if found["exact"]:
        size = gigabytes(found["memory_bytes"])
        return [f"Method       exact: H will be diagonalised, with no walkers, in {size}"]
    if cost := found["forecast"]:
        return [
            f"Forecast     to {millihartree(found['accuracy'])}, very roughly "
            f"{duration(cost['core_seconds'])} of one CPU core, {cost['walkers']:.0e} walkers and "
            f"{gigabytes(cost['memory_bytes'])}: the ladder decides as it goes"
        ]
    said = "Method       to an accuracy: the ladder decides the walkers, and so the memory"
    return [said] if found["accuracy"] else []


def info(system: str, **options: Any) -> Outcome:
    found = _api.info(system, **options)
    memory = f"{gigabytes(found['memory_bytes'])}, or {gigabytes(found['gpu_memory_bytes'])}"
    lines = [
        f"System       {found['system']}",
        f"Space        {found['electrons']} electrons in {found['orbitals']} orbitals, "
        f"spin {found['spin']}: {found['dimension']:.3g} determinants",
        f"Reference    {found['reference_energy']:.8f} Ha, orbitals {found['reference']}",
        f"Tables       {found['key_bits']}-bit keys, {found['generator']} generator",
        *[f"Memory       {memory} on a GPU, for {found['walkers']:.3g} walkers"]
        * (not found["forecast"] and not found["exact"]),
        *_route(found),
        *(f"Warning      {warning}" for warning in found["warnings"]),
    ]
    return found, "\n".join(lines)


def scan(system: str, output: str = "scan", **options: Any) -> Outcome:
    found = _api.scan(system, output=output, **options)
    return found.to_dict(), repr(found)


def plot(file: str, output: str | None = None, overwrite: bool = False) -> Outcome:
    path = Path(file)
    subject = _stored(path) if path.is_dir() else _api.analyse(path)
    if isinstance(subject, Reaction | Batch):
        raise InputError(
            f"{file} is a {kind_of(path)}, which has no picture: plot one of its run files"
        )
    name = "curve.png" if isinstance(subject, Curve) else "scan.png"
    output = output or str(path / name if path.is_dir() else path.with_suffix(".png"))
    subject.plot(output, overwrite)
    return {"output": output}, f"Wrote {output}"


def bench(system: str, **options: Any) -> Outcome:
    ranks = find_ranks()
    with ranks.failing_together():
        found = benchmark.bench(system, options, ranks)
    return found, benchmark.table(found)


def selftest(compile_only: bool, report: str | None = None) -> Outcome:
    from gpuqmc._selftest.report import selftest

    return selftest(compile_only, report)


COMMANDS: Mapping[str, Callable[..., Outcome]] = MappingProxyType(
    {
        command.__name__: command
        for command in (run, reaction, curve, resume, analyse, info, scan, plot, bench, selftest)
    }
)
