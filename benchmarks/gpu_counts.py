"""Counts the instructions and traffic of one step, by running its PTX on the host. No GPU is used.

    python benchmarks/gpu_counts.py RUN.h5 > counts.json

The run needs one replica. With release b4bb6d2 first on PYTHONPATH, it counts that release's step.
See docs/gpu.md.
"""

import argparse
import ctypes
import importlib
import json
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import session
from gpuqmc._runs.run_file import RunFile
from gpuqmc._tables.model import Model

sys.path.append(str(Path(__file__).parents[1] / "tests/cuda"))
emulation, memory, executor = map(
    importlib.import_module, ("emulation", "emulation.memory", "ptx.executor")
)

# It is to a list of 1e6 walkers about as an L2 cache is to one of 1e8.
CACHE_BYTES = 2**19
TABLE_CACHE_BYTES = 2**24  # the generator's table does not grow with the list: a third of a real L2
RTX_4090 = {"architecture": 89, "multiprocessors": 128, "most_shared_bytes": 99 * 1024}
SORT_BYTES = 8 * 2 * 16  # for an item: eight passes of a radix sort read and write key and index


def add_library_calls(gpu: Any) -> None:
    """The release's sort and scan are CuPy's, so their traffic is a model."""
    cupy = sys.modules["cupy"]

    def argsort(keys: Any) -> Any:
        order = cupy.empty(keys.shape, np.int64)
        with gpu.memory.unlocked():
            order._view[:] = np.argsort(keys._view, kind="stable")
        gpu.counts.update(sorts=1, library_bytes=SORT_BYTES * keys.shape[0])
        return order

    def cumsum(terms: Any, out: Any) -> None:
        with gpu.memory.unlocked():
            np.cumsum(terms._view, out=out._view)
        gpu.counts.update(scans=1, library_bytes=2 * terms.nbytes)

    vars(cupy).update(argsort=argsort, cumsum=cumsum)


def restored(path: Path, tau: float | None) -> Simulation:
    with RunFile.open(path) as file:
        stored = file.snapshot()
        settings = replace(stored.settings, backend="cpu", threads=1)
        run = session.build(file.system(), settings, Ranks(), stored.state.scheme)
        if tau:
            stored.state.time_step.tune(replace(settings, tau=tau))
        file.restore(run, stored)
    return run.first


def on_device(simulation: Simulation) -> Replica:
    """A copy of its replica. Building the core and the sites again would take the executor long."""
    source, backend = simulation.replicas[0], CudaBackend()
    replica = Replica(Model(simulation.model.given, backend), simulation.settings, Ranks())
    replica.walkers.reserve(source.walkers.capacity)
    replica.spawns.reserve(source.spawns.count)
    ours, theirs = replica.context, source.context
    for part in ("hamiltonian", "generator", "core", "trial", "step"):
        struct = getattr(ours.record, part)
        ctypes.pointer(struct)[0] = getattr(theirs.record, part)
    for path, array in theirs._arrays.items():
        if array is None or path.startswith(("spawns", "totals", "offsets")):
            continue
        if not path.endswith(("walkers.index.filter", "walkers.index.directory")):
            ours[path] = backend.upload(array)
    replica.core_size, replica.trial_size = source.core_size, source.trial_size
    replica.walkers.reindex(source.walkers.count)
    return replica


def leave_out_allocation(gpu: Any, replica: Replica) -> None:
    """Only a first step grows the list and clears new buffers."""
    backend: Any = replica.model.backend
    zeros = backend.zeros

    def uncounted(*arguments: Any) -> Any:
        counts, array = gpu.counts.copy(), zeros(*arguments)
        gpu.counts = counts
        return array

    backend.zeros = uncounted
    if hasattr(replica.walkers, "make_room"):
        replica.walkers.make_room(replica.spawns.capacity)


def count(path: Path, exact_gaps: bool, tau: float | None) -> dict[str, Any]:
    simulation = restored(path, tau)
    state, on_host = simulation.state, simulation.replicas[0]
    if hasattr(on_host.context.record.step, "rough_gaps"):
        on_host.context["step.rough_gaps"] = not exact_gaps

    def step(replica: Replica, later: int) -> Any:
        return replica.step(state.step + later, state.time_step.tau, state.shifts[0])

    step(on_host, 0)
    pages = memory.Memory(addresses=2**33, finds_races=False)
    with emulation.emulated_gpu(memory=pages, capacity=2**33, **RTX_4090) as gpu:
        add_library_calls(gpu)
        replica = on_device(simulation)
        leave_out_allocation(gpu, replica)
        for counter in (gpu.counts, gpu.launches, gpu.executor.counts):
            counter.clear()
        gpu.executor.cache_bytes, table = CACHE_BYTES, replica.context["generator.entries"]
        offset = table.data.ptr - pages.bytes.ctypes.data
        gpu.executor.cached_table = offset, table.nbytes, TABLE_CACHE_BYTES
        totals = step(replica, 1)
        calls, kernels = dict(gpu.counts), {}
        for name, launches in gpu.launches.items():
            function = gpu.functions[name]
            counted = gpu.executor.counts[function.kernel.name].tolist()
            kernels[name] = {"launches": launches, "threads": function.kernel.most_threads}
            kernels[name] |= asdict(function.uses) | dict(
                zip(executor.COUNTS, counted, strict=True)
            )
        gpu.executor.cache_bytes = 0
        if (step(on_host, 1), on_host.digests()) != (totals, replica.digests()):
            raise SystemExit("the PTX has not given the CPU's bits")
    kernels["spawn"]["shared_bytes"] += on_host.context["hamiltonian.pair_energies"].nbytes
    sizes = {"rows": totals.rows, "spawns": totals.spawns, "core": on_host.core_size}
    return {"walkers": round(state.populations[0]), **sizes, "calls": calls, "kernels": kernels}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--exact-gaps", action="store_true", help="as a run of format 1 resumes")
    parser.add_argument("--tau", type=float, help="in place of the run's")
    arguments = parser.parse_args()
    print(json.dumps(count(arguments.run, arguments.exact_gaps, arguments.tau), indent=1))
