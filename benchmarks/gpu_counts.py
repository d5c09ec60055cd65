"""Counts each kernel's instructions and traffic, by running its PTX on the host. No GPU is used.

    python benchmarks/gpu_counts.py RUN.h5 > counts.json    # the next steps of a stored run
    python benchmarks/gpu_counts.py > gpuqmc/_selftest/counts.json    # for the self-test's model

See docs/gpu.md.
"""

import argparse
import importlib
import json
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from gpuqmc._backends.base import Context, Kernel
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.compiler import PREFIX
from gpuqmc._dynamics.run import Run
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import session
from gpuqmc._runs.moving import copy_into
from gpuqmc._runs.run_file import RunFile
from gpuqmc._selftest import report
from gpuqmc._selftest.trace import items_of, wrapped
from gpuqmc._tables.model import Model

sys.path.append(str(Path(__file__).parents[1] / "tests/cuda"))
emulation, memory, executor = map(
    importlib.import_module, ("emulation", "emulation.memory", "ptx.executor")
)

CACHE_BYTES = 2**19  # to a list of 1e6 walkers about as an L2 cache is to one of 1e8
TABLE_CACHE_BYTES = 2**24  # the generator's table does not grow with the list: a third of a real L2
RTX_4090 = {"architecture": 89, "multiprocessors": 128, "most_shared_bytes": 99 * 1024}
SUMMED = ("instructions", "active_lanes", "wavefronts", "requested", "uncached")


class Tally:
    """A copy of a run on the emulated device, and the counts of each kernel that it has called."""

    def __init__(self, gpu: Any, run: Run) -> None:
        self._gpu, self.kernels = gpu, dict[str, Any]()
        backend, model = wrapped(CudaBackend(), self._count), run.model
        model = Model(model.given, backend, model.generator_kind, model.codec)
        self.run = Run(model, run.settings, run.ranks, run.scheme, run.first.guide)

    def _count(self, name: str, context: Context, kernel: Kernel, count: int) -> None:
        gpu = self._gpu
        gpu.executor.counts.clear()
        gpu.launches.clear()
        table = context[
            "generator.entries" if context.record.generator.entries else "moves.targets"
        ]
        if table is not None:
            offset = table.data.ptr - gpu.memory.first_address
            gpu.executor.cached_table = offset, table.nbytes, TABLE_CACHE_BYTES
        kernel(count)
        if not gpu.launches:
            return
        ours = self.kernels.setdefault(name, {"calls": 0, "items": 0, "parts": {}})
        ours["calls"] += 1
        ours["items"] += items_of(name, context, count)
        for part, launches in gpu.launches.items():
            counted = gpu.executor.counts[PREFIX + part].tolist()
            counts = dict(zip(executor.COUNTS, counted, strict=True))
            sums = ours["parts"].setdefault(part, Counter())
            sums.update({field: counts[field] for field in SUMMED}, launches=launches)
            sums["longest_warp"] = max(sums["longest_warp"], counts["longest_warp"])

    def resources(self) -> dict[str, dict[str, int]]:
        return {
            name: {"threads": function.kernel.most_threads, **asdict(function.uses)}
            for name, function in self._gpu.functions.items()
        }


@contextmanager
def on_device(run: Run) -> Iterator[Tally]:
    """At the end, the CPU takes the same steps."""
    pages = memory.Memory(addresses=2**34, finds_races=False)
    with emulation.emulated_gpu(memory=pages, capacity=2**34, **RTX_4090) as gpu:
        gpu.executor.cache_bytes = CACHE_BYTES
        tally = Tally(gpu, run)
        copy_into(tally.run, run)
        yield tally
        while run.first.state.step < tally.run.first.state.step:
            run.advance()
        if run.first.replicas[0].digests() != tally.run.first.replicas[0].digests():
            raise SystemExit("the PTX has not given the CPU's bits")


def counted(run: Run, steps: int, further: int = 0) -> dict[str, Any]:
    """`kernels` are those of some steps. `set_up` has the others, to the end of `further` steps."""
    with on_device(run) as tally:
        tally.run.advance()  # only a first step finds its buffers too small
        set_up, tally.kernels = tally.kernels, {}
        for _ in range(steps):
            tally.run.advance()
        kernels, tally.kernels = tally.kernels, set_up
        rows = tally.run.first.history.rows[-steps:]
        sizes = {name: round(rows[name].mean()) for name in ("walkers", "determinants")}
        sizes |= {"core": len(run.first.subspaces.core), "steps": steps * run.scheme.replicas}
        for _ in range(further):
            tally.run.advance()
        resources = tally.resources()
    set_up = {name: counts for name, counts in set_up.items() if name not in kernels}
    return sizes | {"kernels": kernels, "set_up": set_up, "resources": resources}


def of_stored_run(path: Path, steps: int) -> dict[str, Any]:
    with RunFile.open(path) as file:
        stored = file.snapshot()
        settings = replace(stored.settings, backend="cpu", threads=1)
        run = session.build(
            file.plan(settings, stored.state.scheme),
            Ranks(),
        )
        file.restore(run, stored)
    return {path.stem: counted(run, steps)}


def of_selftest() -> dict[str, Any]:
    """The runs that it times, while they are small: the end of a first rung, and the start of a
    second; and the least of its set populations."""
    whole, at_population = report.TIMED[:2]
    first_step = replace(whole, settings=replace(whole.settings, work_limit=1))
    ladder = first_step.run(CpuBackend(), Ranks())
    state, climb = ladder.first.state, ladder.ladders[0].rungs.climb
    while state.sampling_from is None or state.step < climb.next_review - 3:
        ladder.advance()
    return {
        whole.mode: counted(ladder, steps=2, further=1),
        at_population.mode: counted(at_population.run(CpuBackend(), Ranks()), steps=1),
    }


def as_json(counts: dict[str, Any]) -> str:
    """A kernel to a line."""
    return json.dumps(counts, separators=(",", ":")).replace('}}},"', '}}},\n"')


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, nargs="?")
    parser.add_argument("--steps", type=int, default=1)
    arguments = parser.parse_args()
    counts = of_stored_run(arguments.run, arguments.steps) if arguments.run else of_selftest()
    print(as_json(counts))
