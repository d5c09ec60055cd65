"""How cost follows threads, ranks and walkers, as ratios in one run. See docs/performance.md."""

import argparse
import json
import resource
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil

import gpuqmc
from gpuqmc._dynamics import starts
from gpuqmc._hamiltonian.system import Integrals, System
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._runs import bench, session
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.run_file import RunFile

COST = "ns_per_walker_step"
ROUNDS = 5  # of the cases in turn, as a shared machine's speed drifts


def grow(folder: Path, walkers: int) -> Path:
    """Butadiene once it has its core, kept so that every case starts from the same walkers."""
    path = folder / f"butadiene-{walkers}.h5"
    if not path.exists():
        options: dict[str, Any] = {"initiator_threshold": 10, "core_size": 1000, "core_delay": 250}
        gpuqmc.run("butadiene", walkers=walkers, tau=0.004, steps=1000, output=path, **options)
    while gpuqmc.analyse(path).to_dict()["core_size"] == 0:
        gpuqmc.resume(path, steps=100)
    return path


def measure(path: Path, threads: int, steps: int) -> None:
    """What one process, or each rank, does. It prints its figures."""
    ranks = find_ranks()
    with RunFile.open(path) as file:
        stored = file.snapshot()
        settings = replace(stored.settings, threads=threads, backend="cpu")
        run = session.build(Plan.plain(file.system(), settings), ranks)
        before = psutil.Process().memory_info().rss
        # The paper's time step, at which there is one attempt for each walker.
        stored.state.time_step.tune(replace(stored.settings, tau=0.001))
        file.restore(run, stored)
    run.advance()
    found = bench.time_steps(run, steps)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    sizes = max(ranks.gather_numbers([1024 * peak, psutil.Process().memory_info().rss - before]))
    if ranks.rank == 0:
        print(json.dumps(found | {"peak_bytes": sizes[0], "walker_bytes": sizes[1]}))


def launch(path: Path, steps: int, threads: int = 1, ranks: int = 1, copies: int = 1) -> list[Any]:
    line = [sys.executable, __file__, "--measure", str(path), str(threads), str(steps)]
    if ranks > 1:
        line = [shutil.which("mpiexec") or "mpiexec", "-n", str(ranks), *line]
    processes = [subprocess.Popen(line, stdout=subprocess.PIPE) for _ in range(copies)]
    return [json.loads(process.communicate()[0]) for process in processes]


def cores(folder: Path) -> Iterator[str]:
    path, steps, rounds = grow(folder, 10**6), 15, []
    for _ in range(ROUNDS):
        (one,), (threads,) = launch(path, steps), launch(path, steps, threads=2)
        (ranks,), separate = launch(path, steps, ranks=2), launch(path, steps, copies=2)
        rates = [sum(1 / each[COST] for each in case) for case in ([threads], [ranks], separate)]
        crowded = max(each[COST] for each in launch(path, steps, threads=2, copies=2))
        rounds.append([*(np.array(rates) * one[COST]), crowded / threads[COST]])
    cases = ["two threads", "two ranks", "two separate processes"]
    cases.append("the time of each of two runs on the same two cores")
    for case, gains in zip(cases, np.transpose(rounds), strict=True):
        yield f"{case}: {np.median(gains):.2f} x, from {min(gains):.2f} to {max(gains):.2f}"
    yield f"one of two ranks: {ranks['walker_bytes'] / one['walker_bytes']:.2f} of the memory"
    for found in (ranks, *launch(path, 3, ranks=8)):
        yield (
            f"{found['ranks']} ranks: {found['bytes_sent_per_walker_step']:.1f} bytes sent a "
            f"walker-step; the fullest has {found['row_imbalance']:.3f} of the mean rows"
        )
    yield f"2 ranks: the busiest has {ranks['load_imbalance']:.3f} of the mean time in kernels"


def walkers(folder: Path) -> Iterator[str]:
    (small,), (large,) = launch(grow(folder, 10**6), 30), launch(grow(folder, 10**7), 3)
    for found in (small, large):
        phases = ", ".join(f"{name} {cost:.1f}" for name, cost in found["phases"].items())
        yield f"{found['walkers']:.3g} walkers: {found[COST]:.0f} ns a walker-step ({phases})"
    yield f"cost: {large[COST] / small[COST] - 1:+.0%}"
    further = [large[name] - small[name] for name in ("peak_bytes", "determinants")]
    yield f"peak memory: {further[0] / further[1]:.1f} bytes for each further determinant"


def overheads(_: Path) -> Iterator[str]:
    options = {"threads": 1, "backend": "cpu"}
    phases = bench.bench("n2", {"walkers": 1000, **options}, find_ranks())["phases"]
    yield f"N2 at 1e3 walkers: {phases['python'] / sum(phases.values()):.0%} of a step in Python"
    gpuqmc.info("benzene")
    found = bench.bench("benzene", {"core_size": 10_000, "steps": 1, **options}, find_ranks())
    yield (
        f"benzene: {found['setup_seconds']:.1f} s to the first step, and "
        f"{found['subspace_seconds']:.1f} s for a core of {found['core_size']} and its trial space"
    )


def pairs(_: Path) -> Iterator[str]:
    """N2 at 1e5 walkers, with and without spin pairs in turn."""
    runs = []
    for paired in (False, True):
        options = {"walkers": 1e5, "threads": 1, "backend": "cpu", "spin_pairs": paired}
        source, of_system, settings = session.read_request("n2", options)
        system = session.shared_system(source, of_system, find_ranks())
        runs.append(session.build(Plan.plain(system, settings), find_ranks()))
        starts.on_reference(runs[-1], share=100)
        bench.settle(runs[-1])
        bench.time_steps(runs[-1], 75)  # to a steady state
    rounds = [[bench.time_steps(each, 4) for each in runs] for _ in range(4 * ROUNDS)]
    ratios = [paired[COST] / plain[COST] for plain, paired in rounds]
    low, median, high = np.percentile(ratios, [25, 50, 75])
    yield f"A walker-step on pairs: {median:.2f} x, with quartiles {low:.2f} and {high:.2f}"
    for phase in rounds[0][0]["phases"]:
        costs = np.median([[found["phases"][phase] for found in both] for both in rounds], axis=0)
        yield f"  {phase}: {costs[0]:.1f} ns, and {costs[1]:.1f} on pairs"


def large(_: Path) -> Iterator[str]:
    """200 orbitals with no symmetry. The integrals are random: only their number matters here."""
    n, random = 200, np.random.default_rng(0)
    pairs, filled = n * (n + 1) // 2, tuple(range(10))
    two_body = random.random(pairs * (pairs + 1) // 2)
    two_body *= 1e-3
    integrals = Integrals(0.0, np.array([np.diag(np.linspace(-1, 4, n))] * 2), two_body)
    system = System("random", integrals, np.zeros((2, n), np.uint8), (filled, filled))
    found = bench.bench(system, {"steps": 10, "threads": 1, "backend": "cpu"}, find_ranks())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    yield (
        f"200 orbitals, {gpuqmc.info(system)['generator']} generator: {peak / 1e9:.1f} GB, "
        f"{found['setup_seconds']:.0f} s to the first step, {found[COST]:.0f} ns a walker-step"
    )


def main() -> None:
    if sys.argv[1:2] == ["--measure"]:
        measure(Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
        return
    cases = {case.__name__: case for case in (cores, walkers, overheads, pairs, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--folder", type=Path, help="keeps the grown walkers for another time")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        for name in arguments.cases:
            for line in cases[name](arguments.folder or Path(scratch)):
                print(line, flush=True)


if __name__ == "__main__":
    main()
