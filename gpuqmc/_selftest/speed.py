"""Times the same steps on a GPU and on the CPU."""

from dataclasses import replace
from time import perf_counter
from typing import Any

from gpuqmc._backends.base import Backend
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._selftest.comparison import Case

HEADING = "    Walkers  Determinants      CPU      GPU   Ratio   (walker-steps a second)"


def time_both(gpu: Backend, case: Case, timed_steps: int) -> dict[str, Any]:
    """The case's own steps spread the walkers, and are not timed."""
    case, found = replace(case, given=case.system()), dict[str, Any]()
    digests = set()
    for backend in (CpuBackend(gpu.threads), gpu):
        run = case.run(backend, Ranks())
        started = perf_counter()
        for _ in range(timed_steps):  # each ends by waiting for its totals
            run.advance()
        seconds, timed = perf_counter() - started, run.first.history.rows[-timed_steps:]
        found[f"{backend.name}_walker_steps_per_second"] = float(timed["walkers"].sum() / seconds)
        digests.add(run.first.replicas[0].digests())
    sizes = {name: round(timed[name].mean()) for name in ("walkers", "determinants")}
    return {**sizes, "steps": timed_steps, **found, "agrees": len(digests) == 1}


def line(timing: dict[str, Any]) -> str:
    cpu, gpu = (timing[f"{name}_walker_steps_per_second"] for name in ("cpu", "cuda"))
    sizes = f"{timing['walkers']:>11,}{timing['determinants']:>14,}"
    verdict = "" if timing["agrees"] else "   the walkers differ at the end"
    return f"{sizes}{cpu:>9.1e}{gpu:>9.1e}{gpu / cpu:>8.3g}{verdict}"
