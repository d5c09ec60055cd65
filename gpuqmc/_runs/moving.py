"""With `auto`, a run to an accuracy begins on the CPU, and moves to the GPU once that gains.

The bits are the same on both, so the choice of the moment changes nothing but the time.
"""

from collections.abc import Callable
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import h5py

from gpuqmc._backends.base import Backend
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.device import sees_a_gpu
from gpuqmc._dynamics.run import Run
from gpuqmc._errors import InputError, OutOfTimeError
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import run_file
from gpuqmc._runs.choose_backend import choose_backend
from gpuqmc._runs.goal import Goal, work_of_a_walker
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.snapshot import Clock, take_snapshot
from gpuqmc._runs.watcher import Watcher

Build = Callable[[Plan, Ranks], Run]

# For each CPU thread. A rung of MANY walkers takes about as long as the kernels do to compile.
# With FEW, a step takes about as long as a GPU's launches. Between them, LONG walker-steps decide.
# A walker that takes long steps counts as several.
MANY_WALKERS, FEW_WALKERS, LONG_WORK = 1e5, 1e4, 2e8
MOST_THREADS = 16  # that count: more gain little at these sizes


class CpuForNow(CpuBackend):
    """Of a run that has a GPU to move to."""

    waits = True


def _gains(walkers: float, work: float, threads: int) -> bool:
    threads = min(threads, MOST_THREADS)
    is_long = walkers >= FEW_WALKERS * threads and work >= LONG_WORK * threads
    return is_long or walkers >= MANY_WALKERS * threads


def first_backend(settings: Settings, ranks: Ranks, walkers: float = 0) -> Backend:
    """`walkers` are all those of a stored run."""
    threads = settings.threads or ranks.threads()
    may_wait = settings.backend == "auto" and settings.accuracy and ranks.size == 1
    if not may_wait or _gains(walkers, 0, threads) or not sees_a_gpu():
        return choose_backend(settings, ranks)
    cpu = CpuForNow(threads)
    cpu.description += ", until a rung is large enough for the GPU"
    return cpu


def copy_into(empty: Run, run: Run) -> None:
    """By way of a checkpoint in memory, which holds all that a run needs to go on."""
    with h5py.File(BytesIO(), "w") as file:
        run_file.write(file, run, take_snapshot(run, Clock(), "running"))
        stored = run_file.RunFile(Path("the copy in memory"), file)
        stored.restore(empty, stored.snapshot())


class Mover(Watcher):
    """Stands between a driver and its watcher, and moves the run between two steps."""

    def __init__(self, watcher: Watcher, build: Build) -> None:
        self._watcher, self._build, self._work = watcher, build, 0.0

    def update(self, goal: Goal, now: float) -> None:
        run, cpu = goal.run, goal.run.model.backend
        if isinstance(cpu, CpuForNow) and cpu.waits and run.first.state.has_begun:
            walkers = sum(sum(one.state.populations) for one in run.states)
            each = work_of_a_walker(run)
            self._work += walkers * each
            ended = [ladder.rungs for ladder in run.due]
            if ended and not goal.reached():  # the GPU had better build the next rung too
                coming = sum(rungs.next_demand()[0] for rungs in ended) * run.scheme.replicas
                walkers = max(walkers, coming)
            if _gains(walkers * each, self._work, cpu.threads) and not goal.reached():
                cpu.waits = False
                self._move(run)
        self._watcher.update(goal, now)

    def _move(self, run: Run) -> None:
        """Whatever goes wrong on the GPU, the CPU still has the run."""
        on_gpu = replace(run.settings, backend="cuda")
        try:
            moved = self._build(replace(Plan.of(run), settings=on_gpu), run.ranks)
            copy_into(moved, run)
        except OutOfTimeError:  # the driver now stops, and saves it
            return
        except (InputError, RuntimeError, MemoryError) as error:  # CuPy's own, too
            cause = str(error) or "its memory ran out"
            run.first.state.notes.append(f"The run could not move to the GPU: {cause}")
            return
        moved.settings = run.settings
        moved.model.backend.description += f", from step {run.first.state.step:,}"
        vars(run).update(vars(moved))  # its driver, goal and caller all hold this object
