"""Times gpuqmc beside NECI and HANDE, one after another on one core. See docs/performance.md."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from peer_programs import Job, Trace, hande_runner, job_for, neci_runner, run_neci
from turns import Runner

from gpuqmc._dynamics import starts
from gpuqmc._dynamics.ladder.rungs import MOST_GROWTH
from gpuqmc._options.outline import Outline
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system
from gpuqmc._runs import session
from gpuqmc._runs.plan import Plan, make_plan
from gpuqmc._statistics.bound import Rung
from gpuqmc._statistics.reblocking import reblock

# The time step, at which gpuqmc makes one attempt for each walker, and the peers' first walkers.
THROUGHPUT = {"n2": (0.005, 800), "butadiene": (0.0015, 400)}
WALKERS, SETTLING_TIME = 80_000, 1.0
ROUNDS, TURN = 7, 2.5  # seconds
HANDE_GENERATOR = {"n2": "renorm", "butadiene": "heat_bath_power_pitzer_ref"}
N2_FCI = -109.278339
RUNG_SIZE, SEEDS = 14_000, 10
ONE_CORE: dict[str, Any] = {"threads": 1, "backend": "cpu"}


def step_for_ever(fcidump: str, tau: str, walkers: str) -> None:
    """Our side of `throughput`."""
    options = {"walkers": int(walkers), "tau": float(tau), "core_size": 0, "trial_size": 1}
    _, of_system, settings = session.read_request(fcidump, options | ONE_CORE)
    run = session.build(Plan.plain(load_system(fcidump, of_system), settings), Ranks())
    starts.start(run)
    while True:
        run.advance()
        print(run.first.state.populations[0], flush=True)


def throughput(name: str, neci: Path, hande: Path, folder: Path) -> Iterator[str]:
    tau, first = THROUGHPUT[name]
    job = job_for(name, folder, WALKERS, first, 10**6, tau)
    steps = round(SETTLING_TIME / tau)
    with ExitStack() as stack:
        first_peer = stack.enter_context(neci_runner(neci, folder / f"{name}-neci", job).running())
        first_peer.settle(WALKERS, steps, tolerance=np.inf)
        job = replace(job, walkers=round(first_peer.populations[-1]))
        ours = [
            sys.executable,
            Path(__file__).resolve(),
            "--step",
            job.fcidump.resolve(),
            tau,
            job.walkers,
        ]
        runners = [
            first_peer,
            hande_runner(hande, folder / f"{name}-hande", job, HANDE_GENERATOR[name]),
            Runner("gpuqmc", list(map(str, ours)), folder, "output", float),
        ]
        for runner in runners[1:]:
            stack.enter_context(runner.running()).settle(job.walkers, steps)
        yield f"{name}: all have settled, and the timing begins"
        turns = np.array([[runner.take_turn(TURN) for runner in runners] for _ in range(ROUNDS)])
    for runner, (costs, walkers) in zip(runners, turns.transpose(1, 2, 0), strict=True):
        ratios = costs / turns[:, -1, 0]
        yield (
            f"  {runner.name}: {np.median(costs):.0f} ns a walker-step at {walkers.mean():.3g} "
            f"walkers; {np.median(ratios):.1f} x ours, from {min(ratios):.1f} to {max(ratios):.1f}"
        )


def neci_noise(neci: Path, folder: Path, steps: int) -> tuple[Job, Trace]:
    """The long run that gives NECI's error bar. It is not timed, and is kept for `efficiency`."""
    job = job_for("n2", folder, 100_000, 300, steps, None)
    job = replace(job, core_size=1000, trial_size=10, core_delay=100)
    return job, run_neci(neci, folder / "noise-neci", job)


def sample_rung(fcidump: Path, seed: int) -> tuple[Rung, float]:
    """A rung with about 1e5 walkers in its two replicas, and the seconds of its sample."""
    _, of_system, settings = session.read_request(
        fcidump, {"seed": seed, "accuracy": 1e-5, "_plan": Outline(linked=False)} | ONE_CORE
    )
    plan = make_plan(load_system(fcidump, of_system), of_system, settings)
    run = session.build(plan, Ranks())
    starts.on_first_rung(run, RUNG_SIZE // MOST_GROWTH)
    climb, seconds = run.ladders[0].rungs.climb, 0.0
    while len(climb.rungs) < 2:
        sampling = run.first.state.sampling_from is not None and not climb.ended
        started = perf_counter()
        run.advance()
        seconds += (perf_counter() - started) * (sampling and len(climb.rungs) > 0)
    return climb.rungs[1], seconds


def efficiency(neci: Path, folder: Path, steps: int) -> Iterator[str]:
    """1 / (error^2 x time), over the steps that follow equilibration.

    Our error is the spread over seeds, which owes nothing to our own error bars.
    """
    job, trace = neci_noise(neci, folder, steps)
    short = replace(job, first_walkers=2500, steps=50, core_delay=2, tau=trace.tau)
    timed = run_neci(neci, folder / "efficiency-neci", short)
    kept = slice(int(np.argmax(trace.walkers >= job.walkers)) + 250, None)
    time = trace.walkers[kept].sum() * np.median((timed.seconds_per_step / timed.walkers)[-15:])
    theirs = reblock(trace.numerator[kept], trace.denominator[kept])
    yield (
        f"NECI: {1e3 * (theirs.value - N2_FCI):+.2f} +- {1e3 * theirs.error:.2f} mHa from FCI in "
        f"{time:.0f} s; tau {trace.tau:.3g}; sound error bar: {theirs.sound}"
    )
    rungs, seconds = zip(*(sample_rung(job.fcidump, seed) for seed in range(SEEDS)), strict=True)
    errors = np.array([rung.energy for rung in rungs]) - N2_FCI
    spread = errors.std(ddof=1)
    yield (
        f"gpuqmc, two replicas of {rungs[0].walkers:.3g}: {1e3 * errors.mean():+.2f} mHa from FCI, "
        f"with a spread of {1e3 * spread:.3f} in {np.mean(seconds):.1f} s; "
        f"its error bars say {1e3 * np.mean([rung.error for rung in rungs]):.3f}"
    )
    yield f"{theirs.error**2 * time / (spread**2 * np.mean(seconds)):.0f} x NECI"


def main() -> None:
    if sys.argv[1:2] == ["--step"]:
        step_for_ever(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=[*THROUGHPUT, "noise", "efficiency"])
    parser.add_argument("--neci", type=Path, required=True, help="its executable")
    parser.add_argument("--hande", type=Path, help="its executable, for the cases of throughput")
    parser.add_argument("--folder", type=Path, required=True, help="for inputs and outputs")
    parser.add_argument("--steps", type=int, default=1400, help="of NECI's efficiency run")
    arguments = parser.parse_args()
    if arguments.hande is None and set(arguments.cases) & set(THROUGHPUT):
        parser.error("those cases need --hande")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for case in arguments.cases:
        if case == "noise":
            neci_noise(arguments.neci, arguments.folder, arguments.steps)
            continue
        if case == "efficiency":
            lines = efficiency(arguments.neci, arguments.folder, arguments.steps)
        else:
            lines = throughput(case, arguments.neci, arguments.hande, arguments.folder)
        for line in lines:
            print(line, flush=True)


if __name__ == "__main__":
    main()
