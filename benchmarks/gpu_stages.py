"""One molecule's record for gpu_answer.py: the host's CPU seconds for each stage of a default run,
and the executor's counts for its kernels. No GPU is used."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from gpu_counts import on_device

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.control.linked_core import LinkedCore
from gpuqmc._dynamics.ladder.linked_rungs import FIRST_SIZE
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import session
from gpuqmc._runs.plan import guided, make_plan
from gpuqmc._selftest.trace import wrapped
from gpuqmc._tables.model import Model

STEPS = 8  # of the first rung, after which its non-initiators have been born
COUNTED_WALKERS = 8000
TIMED_CORE = 22_000
REVIEWS = 2  # of a rung
SET_UP = ("expand", "sort", "cluster_coefficients", "encode", "hamiltonian_row")

T = TypeVar("T")


class HostClock:
    """CPU seconds, without those of the work that a GPU would take."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._on_device, cpu = 0.0, CpuBackend(threads=1)
        self.backend = wrapped(cpu, lambda _name, _context, *launch: self._leave_out(*launch))
        for name in ("sort", "zeros"):
            setattr(self.backend, name, partial(self._leave_out, getattr(cpu, name)))

    def _leave_out(self, work: Callable[..., T], *arguments: Any) -> T:
        started = time.process_time()
        result = work(*arguments)
        self._on_device += time.process_time() - started
        return result

    def time(self, stage: str, work: Callable[..., T], *arguments: Any) -> T:
        started = time.process_time() - self._on_device
        result = work(*arguments)
        spent = time.process_time() - self._on_device - started
        self.seconds[stage] = round(self.seconds.get(stage, 0.0) + spent, 3)
        return result


def _start_up_seconds() -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-c", "import gpuqmc._api, cupy, pyscf.cc"], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return round(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, 3)


def _first_rung(clock: HostClock, source: str, options: dict[str, Any]) -> Run:
    source, of_system, settings = session.read_request(source, options)
    system = clock.time("load", session.load_system, source, of_system)
    plan = clock.time("survey", make_plan, system, of_system, settings)
    plan = clock.time("CCSD(T)", guided, plan, Ranks())
    model = clock.time("tables", Model, plan.system, clock.backend, settings.generator)
    run = Run(model, plan.settings, Ranks(), plan.scheme, plan.guide)
    clock.time("tables", starts.start, run)
    return run


def _core_of(run: Run) -> LinkedCore:
    core = run.first.samplers["linked"]
    assert isinstance(core, LinkedCore)
    return core


def _thin(run: Run) -> float:
    """Keeps a random share of the rows, as the executor is slow. Returns their walkers."""
    walkers = run.first.replicas[0].walkers
    rows = {name: walkers.column(name).copy() for name in walkers.stored}
    share = COUNTED_WALKERS / np.abs(rows["weights"]).sum()
    rows["weights"] *= np.random.default_rng(0).random(walkers.count) < share
    # The reference has next to none of a last rung's walkers, but would have a large share here.
    rows["weights"][np.abs(walkers.column("weights")).argmax()] = 0
    stays = (rows["weights"] != 0) | np.isin(rows["hashes"], run.first.subspaces.core.hashes)
    walkers.count = 0
    walkers.append({name: column[stays] for name, column in rows.items()})
    walkers.reindex(walkers.count)
    return float(np.abs(rows["weights"]).sum())


def host_record(source: str, options: dict[str, Any]) -> dict[str, float]:
    """`rung` is for one of the first size, and `rows` what one of TIMED_CORE takes beyond that."""
    clock = HostClock()
    clock.seconds["start"] = _start_up_seconds()
    core = _core_of(_first_rung(clock, source, options))
    for stage, size in (("rung", FIRST_SIZE), ("rows", TIMED_CORE)):
        clock.time(stage, core.install, *clock.time(stage, core.ranked, size), 1000.0)
        for _ in range(REVIEWS):
            clock.time(stage, core.variational_energy)
    return clock.seconds | {"rows": round(clock.seconds["rows"] - clock.seconds["rung"], 3)}


def device_record(source: str, options: dict[str, Any], trial_size: int) -> dict[str, Any]:
    """A step of the first rung is counted with a trial function of this size: the last rung's."""
    run = _first_rung(HostClock(), source, options)
    for _ in range(STEPS):
        run.advance()
    first, (rows, values) = run.first.subspaces.core, _core_of(run).ranked(trial_size)
    found: dict[str, Any] = {"walkers": round(_thin(run)), "core": len(first)}
    run.first.adopt(Subspaces(first, rows, values.astype(np.float32)))
    found["couplings"] = len(run.first.replicas[0].context["core.columns"])
    with on_device(run) as tally:
        _core_of(tally.run).ranked(len(first))
        found["set_up"] = {name: tally.kernels[name] for name in SET_UP if name in tally.kernels}
        tally.kernels = found["step"] = {}
        tally.run.first.replicas[0].spawns.reserve(20 * COUNTED_WALKERS)  # so none is repeated
        tally.run.advance()
        tally.kernels = {}
    return found
