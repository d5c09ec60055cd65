"""`gpuqmc selftest`: compares a GPU with the CPU and times both, or only compiles the kernels."""

import json
import platform
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from typing import Any

from gpuqmc._backends import machine
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.cache import source_digest
from gpuqmc._backends.cuda.compiler import Compiler, resources
from gpuqmc._errors import InputError, RunError
from gpuqmc._options.settings import DEFAULT_ACCURACY, Settings
from gpuqmc._selftest import model, speed
from gpuqmc._selftest.comparison import (
    FIRST_USE,
    LADDER,
    LINKED,
    Case,
    Comparison,
    WholeRun,
    compare,
)
from gpuqmc._versions import versions

Report = tuple[dict[str, Any], str]

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
# The sizes of N2, on spin pairs, and of butadiene, and one whose ranks don't fit in a word.
COMPILED = (
    Codec("NarrowCodec", 26, (5, 5), parity=1),
    Codec("RankCodec", 82, (11, 11)),
    Codec("WideCodec", 140, (16, 16)),
)
_MOST_WORK = 3e7  # walker-steps
_SHORT = Settings(walkers=100_000, steps=16, core_size=200, core_delay=7)
CASES = (
    WholeRun(COMPILED[0], replace(LINKED, accuracy=DEFAULT_ACCURACY, work_limit=_MOST_WORK)),
    replace(FIRST_USE, settings=replace(_SHORT, density_matrices=True)),
    replace(FIRST_USE, settings=replace(_SHORT, method="full", core_size=0)),
    # Long enough for the population to settle.
    replace(FIRST_USE, settings=replace(_SHORT, walkers=10_000, steps=200)),
    LADDER,
    Case(Codec("RankCodec", 66, (8, 2)), replace(_SHORT, generator="compact")),
    Case(
        Codec("RankCodec", 66, (8, 2)),
        replace(LINKED, walkers=20_000, steps=10, properties=True),
        has_two_references=True,
    ),
    Case(Codec("WideCodec", 66, (8, 2)), replace(_SHORT, generator="compact", method="initiator")),
)
TIMED = (
    WholeRun(COMPILED[0], replace(LINKED, accuracy=1e-5, work_limit=_MOST_WORK)),
    # Butadiene's keys and electrons. Launches bound one population, and the device the other.
    *(
        Case(Codec("RankCodec", 40, (11, 11)), Settings(walkers=walkers, steps=40, core_delay=20))
        for walkers in (100_000, 3_000_000)
    ),
)
TIMED_STEPS = 20


def selftest(compile_only: bool = False, report: str | None = None) -> Report:
    """The result as JSON values and as text. The first is also written to a new file, `report`."""
    test = _compile_all if compile_only else _compare_all
    if report is None:
        return test()
    path = Path(report)
    try:
        file = path.open("x")  # before minutes of work
    except OSError as error:
        raise InputError(f"cannot write the report {path}: {error.strerror}") from None
    try:
        with file:
            found, text = test()
            print(json.dumps(found, indent=1), file=file)
    except BaseException:
        path.unlink()
        raise
    return found, text


def _compile_all() -> Report:
    compiler = Compiler()
    release = ".".join(map(str, compiler.version))
    if unknown := sorted(set(ARCHITECTURES) - set(compiler.architectures())):
        raise InputError(
            f"NVRTC {release} cannot compile for sm_{unknown[0]}: it takes 12.8 or later"
        )
    targets = list(product(COMPILED, ARCHITECTURES))
    with ThreadPoolExecutor(machine.usable_cores()) as pool:
        modules = list(pool.map(lambda target: compiler.compile(*target), targets))

    kernels: list[dict[str, Any]] = []
    lines = [f"NVRTC {release}", "Codec        Target   Kernels  Most registers  Spilled bytes"]
    for (codec, architecture), module in zip(targets, modules, strict=True):
        used, target = resources(module.log), f"sm_{architecture}"
        labels = {"codec": codec.name, "architecture": target}
        kernels += [{"name": name, **labels, **asdict(uses)} for name, uses in used.items()]
        registers = max(uses.registers for uses in used.values())
        spilled = sum(uses.spill_bytes for uses in used.values())
        lines.append(f"{codec.name:<13}{target:<9}{len(used):>7}{registers:>16}{spilled:>15}")
    passed = not any(kernel["spill_bytes"] for kernel in kernels)
    lines.append("Passed. No kernel was run." if passed else "FAILED: some kernels spill.")
    return {"passed": passed, "nvrtc": release, "kernels": kernels}, "\n".join(lines)


def _compare_all() -> Report:
    try:
        gpu = CudaBackend(threads=machine.usable_cores())
    except InputError as missing:
        raise InputError(f"there is no GPU to test: {missing}. --compile-only needs none") from None
    software = versions() | gpu.device.versions | {"kernels": source_digest()[:12]}
    card, free = model.Card(*gpu.device.peaks()), gpu.free_bytes()
    lines = [
        f"Device    {gpu.description}, {free / 1e9:.1f} GB free",
        f"Host      {platform.platform()}",
        f"Software  {', '.join(f'{name} {version}' for name, version in software.items())}",
    ]
    runs = [_compare(gpu, case) for case in CASES]
    for run in runs:
        lines += ["", f"{run['case']}: {run['failure'] or 'every bit agrees'}"]
        lines += [f"  {backend:<5} ends at {digest}" for backend, digest in run["digests"].items()]
        agreed = ", ".join(f"{name} {count}" for name, count in sorted(run["agreed"].items()))
        lines.append(f"  launches that agree: {agreed or 'none'}")
    # A fault may have left the device unusable.
    passed = not any(run["failure"] for run in runs)
    timings, failure = _time(gpu) if passed else ([], None)
    passed = passed and not failure and all(timing["agrees"] for timing in timings)
    if timings:
        lines += ["", f"Speed, beside {gpu.threads} CPU threads and the model", speed.HEADING]
        lines += [*map(speed.line, timings), "", "The first of those", speed.KERNEL_HEADING]
        lines += map(speed.kernel_line, timings[0]["kernels"])
    if failure:
        lines += ["", f"The timing failed: {failure}"]
    lines += ["", "Passed." if passed else "FAILED. Please report all of this."]
    found = {
        "passed": passed,
        "device": gpu.description,
        "card": asdict(card) | {"free_bytes": free},
        "host": {"platform": platform.platform(), "threads": gpu.threads},
        "versions": software,
        "runs": runs,
        "speed": timings,
        "speed_failure": failure,
    }
    return found, "\n".join(lines)


def _time(gpu: CudaBackend) -> tuple[list[dict[str, Any]], str | None]:
    timings = []
    try:
        for case in TIMED:
            timings.append(speed.time_both(gpu, case, TIMED_STEPS))
    except (RunError, MemoryError) as error:
        return timings, str(error) or "out of memory"
    return timings, None


def _name(case: Case) -> str:
    settings, codec = case.settings, case.codec.name
    if isinstance(case, WholeRun):
        return "A whole default run"
    if settings.accuracy:
        return f"{codec}, a rung of a ladder, on spin pairs"
    return f"{codec}, {settings.method}, core {settings.core_size}, {settings.steps} steps"


def _compare(gpu: CudaBackend, case: Case) -> dict[str, Any]:
    try:
        result, failure = compare(gpu, case), None
    except (RunError, MemoryError) as error:
        result, failure = Comparison({}, None, {}), str(error) or "out of memory"
    if result.difference:
        failure = f"the first difference is in '{result.difference}', at step {result.step}"
    found: dict[str, Any] = {"case": _name(case), "failure": failure}
    found |= {"kernel": result.difference, "step": result.step}
    return found | {"agreed": result.agreed, "digests": result.digests}
