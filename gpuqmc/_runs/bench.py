"""Times each phase of a step, on a population that has stopped growing."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from time import perf_counter
from typing import Any

from gpuqmc._backends.base import Kernel
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.control.schedules import OneState
from gpuqmc._dynamics.run import Run
from gpuqmc._errors import InputError
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system
from gpuqmc._runs import session
from gpuqmc._runs.plan import shared_plan

SETTLING_TIME = 0.4  # imaginary time after growth, in which non-initiators are renewed
WALKER_STEPS = 2e7  # that are timed by default


@contextmanager
def _timed_kernels(run: Run) -> Iterator[dict[str, float]]:
    """Waits for each kernel to end, which a run never does."""
    seconds: dict[str, float] = defaultdict(float)
    synchronise = run.model.backend.synchronise

    def timed(name: str, kernel: Kernel) -> Kernel:
        def launch(count: int) -> None:
            started = perf_counter()
            kernel(count)
            synchronise()
            seconds[name] += perf_counter() - started

        return launch

    tables = [vars(replica.kernels) for replica in run.first.replicas]
    plain = [dict(table) for table in tables]
    for table in tables:
        table.update({name: timed(name, kernel) for name, kernel in table.items()})
    try:
        yield seconds
    finally:
        for table, kernels in zip(tables, plain, strict=True):
            table.update(kernels)


def _advance(run: Run, steps: int) -> tuple[float, float]:
    """Seconds, and walker-steps."""
    started = perf_counter()
    for _ in range(steps):
        run.advance()
    seconds = perf_counter() - started
    return seconds, run.first.history.rows["walkers"][-steps:].sum() * len(run.first.replicas)


def time_steps(run: Run, steps: int) -> dict[str, Any]:
    """The whole is timed plainly, and then the phases in as many steps again."""
    sent = run.ranks.bytes_sent
    seconds, walker_steps = _advance(run, steps)
    sent = run.ranks.bytes_sent - sent
    with _timed_kernels(run) as phases:
        whole, timed_walker_steps = _advance(run, steps)
    in_kernels = sum(phases.values())
    phases["python"] = whole - in_kernels  # and MPI, if there are several ranks
    nanoseconds = {name: 1e9 * spent / timed_walker_steps for name, spent in phases.items()}
    by_rank = run.ranks.gather_numbers(
        [sent, round(1e9 * in_kernels), run.first.replicas[0].walkers.count]
    )
    sent_by, busy, rows = zip(*by_rank, strict=True)
    return {
        "steps": steps,
        "walkers": run.first.state.populations[0],
        "determinants": sum(rows),
        "tau": run.first.state.time_step.tau,
        "core_size": len(run.first.subspaces.core),
        "walker_steps_per_second": walker_steps / seconds,
        "ns_per_walker_step": 1e9 * seconds / walker_steps,
        "phases": nanoseconds,
        "ranks": len(by_rank),
        "bytes_sent_per_walker_step": sum(sent_by) / walker_steps,
        "row_imbalance": max(rows) * len(rows) / sum(rows),
        "load_imbalance": max(busy) * len(busy) / sum(busy),
    }


def settle(run: Run) -> float:
    """Grows the population and gives it its subspaces. Returns the seconds that those took."""
    state = run.first.state
    while state.steady_from is None:
        run.advance()
    _advance(run, min(round(SETTLING_TIME / state.time_step.tau) + 1, 50))
    started = perf_counter()
    OneState(run.first).choose_subspaces()
    return perf_counter() - started


def steady_run(
    source: Any, options: Mapping[str, Any], ranks: Ranks
) -> tuple[Run, dict[str, float]]:
    """With the seconds that its tables and its subspaces took."""
    source, system_options, settings = session.at_set_population(source, options)
    plan = shared_plan(
        partial(load_system, source, system_options), system_options, settings, ranks
    )
    system = plan.system
    if plan.scheme.exact:
        raise InputError(f"{system.name} fits in the core, and takes no steps: set --core-size 0")
    started = perf_counter()
    run = session.build(plan, ranks)
    if plan.is_guided:  # it starts with its subspaces
        setup = perf_counter() - started
        starts.start(run)
        subspaces = perf_counter() - started - setup
        _advance(run, 10)
    else:
        starts.on_reference(run, share=500)  # nearer the reference's final weight: a short growth
        setup = perf_counter() - started
        subspaces = settle(run)
    return run, {"setup_seconds": setup, "subspace_seconds": subspaces}


def bench(source: Any, options: Mapping[str, Any], ranks: Ranks) -> dict[str, Any]:
    run, seconds = steady_run(source, options, ranks)
    steps = run.settings.steps or min(max(round(WALKER_STEPS / run.settings.walkers), 5), 2000)
    return {
        "system": run.system.name,
        "backend": run.model.backend.description,
        **seconds,
        **time_steps(run, steps),
    }


def table(found: Mapping[str, Any]) -> str:
    whole = sum(found["phases"].values())
    rows = [*found["phases"].items(), ("step", whole)]
    return "\n".join(
        [
            f"{found['system']}: {found['walkers']:,.0f} walkers on {found['determinants']:,} "
            f"determinants, core {found['core_size']:,}; {found['backend']}",
            f"Tables took {found['setup_seconds']:.2f} s, "
            f"and the core and trial function {found['subspace_seconds']:.2f} s.",
            f"{'phase':<16}{'ns per walker-step':>19}{'share':>8}",
            *(f"{name:<16}{cost:>19.2f}{cost / whole:>8.0%}" for name, cost in rows),
            f"{found['walker_steps_per_second']:.3g} walker-steps a second, "
            f"or {found['ns_per_walker_step']:.0f} ns each, when the phases are not timed",
        ]
    )
