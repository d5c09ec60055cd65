"""`gpuqmc selftest`: compares a GPU with the CPU and times both, or only compiles the kernels."""

import platform
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from itertools import product
from typing import Any

from gpuqmc._backends import machine
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.cache import source_digest
from gpuqmc._backends.cuda.compiler import Compiler, resources
from gpuqmc._errors import InputError, RunError
from gpuqmc._options.settings import Settings
from gpuqmc._selftest import speed
from gpuqmc._selftest.comparison import FIRST_USE, LADDER, Case, compare
from gpuqmc._versions import versions

Report = tuple[dict[str, Any], str]

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
# The sizes of N2, on spin pairs, and of butadiene, and one whose ranks don't fit in a word.
COMPILED = (
    Codec("NarrowCodec", 26, (5, 5), parity=1),
    Codec("RankCodec", 82, (11, 11)),
    Codec("WideCodec", 140, (16, 16)),
)
_SHORT = Settings(walkers=100_000, steps=16, core_size=200, core_delay=7)
CASES = (
    replace(FIRST_USE, settings=replace(_SHORT, density_matrices=True)),
    replace(FIRST_USE, settings=replace(_SHORT, method="full", core_size=0)),
    # Long enough for the population to settle.
    replace(FIRST_USE, settings=replace(_SHORT, walkers=10_000, steps=200)),
    LADDER,
    Case(Codec("RankCodec", 66, (8, 2)), replace(_SHORT, generator="compact")),
    Case(Codec("WideCodec", 66, (8, 2)), replace(_SHORT, generator="compact", method="initiator")),
)
# Butadiene's keys and electrons. One population is bound by launches, and the other by the device.
TIMED = tuple(
    Case(Codec("RankCodec", 40, (11, 11)), Settings(walkers=walkers, steps=40, core_delay=20))
    for walkers in (100_000, 3_000_000)
)
TIMED_STEPS = 20


def selftest(compile_only: bool = False) -> Report:
    """The result as JSON values and as text."""
    return _compile_all() if compile_only else _compare_all()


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
    lines = [
        f"Device    {gpu.description}, {gpu.free_bytes() / 1e9:.1f} GB free",
        f"Host      {platform.platform()}",
        f"Software  {', '.join(f'{name} {version}' for name, version in software.items())}",
    ]
    runs = [_compare(gpu, case) for case in CASES]
    for run in runs:
        lines += ["", f"{run['case']}: {run['failure'] or 'every bit agrees'}"]
        lines += [f"  {backend:<5} ends at {digest}" for backend, digest in run["digests"].items()]
        agreed = ", ".join(f"{name} {count}" for name, count in sorted(run["agreed"].items()))
        lines.append(f"  launches that agree: {agreed or 'none'}")
    passed = not any(run["failure"] for run in runs)
    timings = []
    if passed:  # a fault may have left the device unusable
        lines += ["", f"Speed on a random system, beside {gpu.threads} CPU threads", speed.HEADING]
        try:
            for case in TIMED:
                timings.append(speed.time_both(gpu, case, TIMED_STEPS))
                lines.append(speed.line(timings[-1]))
        except (RunError, MemoryError) as error:
            lines.append(f"The timing failed: {str(error) or 'out of memory'}")
        passed = sum(timing["agrees"] for timing in timings) == len(TIMED)
    lines += ["", "Passed." if passed else "FAILED. Please report all of this."]
    found = {"passed": passed, "device": gpu.description, "versions": software, "runs": runs}
    return found | {"speed": timings}, "\n".join(lines)


def _compare(gpu: CudaBackend, case: Case) -> dict[str, Any]:
    settings = case.settings
    name = (
        f"{case.codec.name}, {settings.method}, core {settings.core_size}, {settings.steps} steps"
    )
    if settings.accuracy:
        name = f"{case.codec.name}, a rung of a ladder, on spin pairs"
    try:
        result = compare(gpu, case)
    except (RunError, MemoryError) as error:
        return {"case": name, "failure": str(error) or "out of memory", "agreed": {}, "digests": {}}
    failure = result.difference and f"the first difference is in '{result.difference}'"
    return {"case": name, "failure": failure, "agreed": result.agreed, "digests": result.digests}
