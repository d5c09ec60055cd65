"""Times the same run on a GPU and on the CPU, kernel by kernel, beside the model."""

import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

from gpuqmc._backends.base import Backend, Context, Kernel
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._dynamics.run import Run
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._selftest import model
from gpuqmc._selftest.comparison import Case
from gpuqmc._selftest.trace import WITHIN_RENEW, items_of, wrapped

HEADING = "    Walkers  Determinants      CPU      GPU    Model   Ratio   (walker-steps a second)"
KERNEL_HEADING = "Kernel                  Calls      CPU      GPU    Model   (seconds)"


@dataclass
class _Spent:
    calls: int = 0
    items: int = 0
    seconds: float = 0.0


class _Stopwatch:
    """While it runs, the host waits for each kernel."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.is_running = wrapped(backend, self._time), True
        self.spent: dict[str, _Spent] = defaultdict(_Spent)

    def _time(self, name: str, context: Context, kernel: Kernel, count: int) -> None:
        if not self.is_running or not count:
            kernel(count)
            return
        self.backend.synchronise()
        started = perf_counter()
        kernel(count)
        self.backend.synchronise()
        spent = self.spent["renew" if name in (*WITHIN_RENEW, "measure") else name]
        spent.seconds += perf_counter() - started
        spent.calls += 1
        spent.items += items_of(name, context, count)

    def work(self) -> dict[str, tuple[int, int]]:
        return {name: (spent.calls, spent.items) for name, spent in self.spent.items()}


def _stay_on_rung(run: Run) -> None:
    """Goes on to a sample that never ends, so that no rung is built within the timed steps."""
    for climb in (ladder.rungs.climb for ladder in run.ladders):
        while climb.ended or run.first.state.sampling_from is None:
            run.advance()
        climb.next_review = sys.maxsize


def _take_steps(run: Run, steps: int) -> tuple[float, float]:
    """Returns their walker-steps and seconds. Each ends by waiting for its totals."""
    started = perf_counter()
    for _ in range(steps):
        run.advance()
    seconds = perf_counter() - started
    return float(run.first.history.rows["walkers"][-steps:].sum()) * run.scheme.replicas, seconds


def time_both(gpu: CudaBackend, case: Case, timed_steps: int) -> dict[str, Any]:
    """Kernels are timed through the case's run and some more steps. The rate is then that of as
    many steps again, in which the host does not wait for each kernel."""
    case, found = replace(case, given=case.system()), dict[str, Any]()
    watches, digests = [_Stopwatch(CpuBackend(gpu.threads)), _Stopwatch(gpu)], set()
    for watch in watches:
        run = case.run(watch.backend, Ranks())
        _stay_on_rung(run)
        before = watch.work()
        modelled_work, _ = _take_steps(run, timed_steps)
        watch.is_running = False
        work, seconds = _take_steps(run, timed_steps)
        found[f"{watch.backend.name}_walker_steps_per_second"] = work / seconds
        digests.add(run.first.replicas[0].digests())

    card, counts = model.Card(*gpu.device.peaks()), model.stored_counts(case.mode)
    of_steps = {
        name: (calls - before.get(name, (0, 0))[0], items - before.get(name, (0, 0))[1])
        for name, (calls, items) in watch.work().items()
        if name in counts
    }
    modelled = card.seconds_of_steps(counts, of_steps, timed_steps * run.scheme.replicas)
    found["modelled_walker_steps_per_second"] = modelled_work / modelled
    kernels = [
        {
            "name": name,
            "calls": spent.calls,
            "items": spent.items,
            "cpu_seconds": watches[0].spent[name].seconds,
            "cuda_seconds": spent.seconds,
            "modelled_seconds": card.seconds(counts[name], spent.calls, spent.items)
            if name in counts
            else None,
        }
        for name, spent in sorted(watch.spent.items())
    ]
    timed = run.first.history.rows[-timed_steps:]
    sizes = {name: round(timed[name].mean()) for name in ("walkers", "determinants")}
    found |= {"agrees": len(digests) == 1, "kernels": kernels}
    return {"mode": case.mode, **sizes, "steps": timed_steps, **found}


def line(timing: dict[str, Any]) -> str:
    cpu, gpu, modelled = (
        timing[f"{name}_walker_steps_per_second"] for name in ("cpu", "cuda", "modelled")
    )
    sizes = f"{timing['walkers']:>11,}{timing['determinants']:>14,}"
    verdict = "" if timing["agrees"] else ": the walkers differ at the end"
    rates = f"{cpu:>9.1e}{gpu:>9.1e}{modelled:>9.1e}{gpu / cpu:>8.3g}"
    return f"{sizes}{rates}   {timing['mode']}{verdict}"


def kernel_line(kernel: dict[str, Any]) -> str:
    seconds = (kernel[f"{name}_seconds"] for name in ("cpu", "cuda", "modelled"))
    figures = "".join(" " * 9 if value is None else f"{value:>9.1e}" for value in seconds)
    return f"{kernel['name']:<21}{kernel['calls']:>8,}{figures}"
