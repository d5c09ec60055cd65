"""Times gpuqmc beside NECI and HANDE, one after another on one core. See docs/performance.md."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from peer_programs import Job, Trace, run_hande, run_neci

import gpuqmc
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system, write_fcidump
from gpuqmc._runs.bench import bench
from gpuqmc._statistics.reblocking import reblock

# System, walkers, time step, and the peers' first walkers and steps. At these time steps gpuqmc
# makes one attempt for each walker. The peers start with enough walkers to grow in minutes.
THROUGHPUT = {
    "n2-1e5": ("n2", 100_000, 0.005, 5_000, 130),
    "butadiene-1e5": ("butadiene", 100_000, 0.0015, 2_000, 55),
    "butadiene-1e6": ("butadiene", 1_000_000, 0.0015, 30_000, 23),
}
HANDE_GENERATOR = {"n2": "renorm", "butadiene": "heat_bath_power_pitzer_ref"}
N2_FCI = -109.278339


def job_for(
    name: str, folder: Path, walkers: int, first: int, steps: int, tau: float | None
) -> Job:
    system, fcidump = load_system(name, SystemOptions()), folder / f"{name}.FCIDUMP"
    if not fcidump.exists():
        write_fcidump(system, fcidump)
    return Job(fcidump, sum(system.electrons), walkers, first, steps, tau)


def throughput(case: str, neci: Path, hande: Path, folder: Path) -> Iterator[str]:
    name, walkers, tau, first, steps = THROUGHPUT[case]
    job = job_for(name, folder, walkers, first, steps, tau)
    options = {"walkers": walkers, "tau": tau, "core_size": 0, "trial_size": 1, "threads": 1}
    ours = bench(job.fcidump, options | {"backend": "cpu"}, Ranks())
    cost = ours["ns_per_walker_step"]
    yield f"{case}: gpuqmc {cost:.0f} ns a walker-step, at {ours['walkers']:.3g} walkers"
    yield "  " + ", ".join(f"{phase} {time:.1f}" for phase, time in ours["phases"].items())
    traces = {
        "NECI": lambda: run_neci(neci, folder / f"{case}-neci", job),
        "HANDE": lambda: run_hande(hande, folder / f"{case}-hande", job, HANDE_GENERATOR[name]),
    }
    for peer, run in traces.items():
        trace = run()
        theirs = trace.ns_per_walker_step(walkers)
        yield f"  {peer} {theirs:.0f} ns, at {trace.walkers[-1]:.3g}: {theirs / cost:.1f} x"


def neci_noise(neci: Path, folder: Path, steps: int) -> tuple[Job, Trace]:
    """The long run that gives NECI's error bar. It is not timed, and is kept for `efficiency`."""
    job = job_for("n2", folder, 100_000, 300, steps, None)
    job = replace(job, core_size=1000, trial_size=10, core_delay=100)
    return job, run_neci(neci, folder / "noise-neci", job)


def efficiency(neci: Path, folder: Path, steps: int) -> Iterator[str]:
    """1 / (error^2 x time), over the steps that follow equilibration."""
    job, trace = neci_noise(neci, folder, steps)
    walkers, equilibration = job.walkers, 250
    short = replace(job, first_walkers=2500, steps=50, core_delay=2, tau=trace.tau)
    timed = run_neci(neci, folder / "efficiency-neci", short)
    neci_seconds = trace.walkers * np.median((timed.seconds_per_step / timed.walkers)[-15:])
    names = ("walkers", "core_size", "trial_size", "core_delay")
    options: dict[str, Any] = {name: getattr(job, name) for name in names} | {
        "threads": 1,
        "backend": "cpu",
    }
    result = gpuqmc.run(job.fcidump, steps=3500, progress=False, **options)
    history = result.history
    seconds = history["walkers"] / result.walker_steps_per_second
    runs = {
        "NECI": (trace.walkers, trace.numerator, trace.denominator, neci_seconds),
        "gpuqmc": (history["walkers"], history["numerator"], history["denominator"], seconds),
    }
    scores = []
    for program, (population, numerator, denominator, times) in runs.items():
        kept = slice(int(np.argmax(population >= walkers)) + equilibration, None)
        energy, time = reblock(numerator[kept], denominator[kept]), times[kept].sum()
        scores.append(1 / (energy.error**2 * time))
        yield (
            f"{program}: {1e3 * (energy.value - N2_FCI):+.2f} +- {1e3 * energy.error:.2f} mHa from "
            f"FCI in {time:.0f} s, {len(times[kept])} steps; sound error bar: {energy.sound}"
        )
    yield f"{scores[1] / scores[0]:.0f} x NECI; tau {result.tau:.3g}, and NECI's {trace.tau:.3g}"


def spin_pairs(neci: Path, folder: Path) -> Iterator[str]:
    """The initiator energy of N2 on spin pairs, which NECI calls HPHF. See docs/validation.md."""
    walkers, threshold, tau = 10_000, 10, 0.005
    job = job_for("n2", folder, walkers, 100, 14_000, tau)
    job = replace(job, threshold=threshold, adaptive_shift=False, spin_pairs=True)
    trace, kept = run_neci(neci, folder / "spin-pairs-neci", job), slice(2500, None)
    # NECI's shift does not restore the target, so its pairs are set against what it really held.
    held = float(np.mean(trace.walkers[kept]))
    for population, pairs in ((walkers, False), (walkers, True), (round(2 * held), False)):
        result = gpuqmc.run(
            job.fcidump,
            method="initiator",
            walkers=population,
            initiator_threshold=threshold,
            tau=tau,
            core_size=0,
            trial_size=1,
            steps=60_000,
            spin_pairs=pairs,
            progress=False,
        )
        held_as = f"{population} walkers{' on pairs' * pairs}"
        yield f"gpuqmc, {held_as}: {result.energy:.4f} +- {result.error:.4f}"
    correlation = reblock(trace.numerator[kept], trace.denominator[kept])
    energy = result.reference_energy + correlation.value
    yield f"NECI, {held:.0f} walkers on pairs: {energy:.4f} +- {correlation.error:.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="+", choices=[*THROUGHPUT, "noise", "efficiency", "spin-pairs"]
    )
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
        elif case == "spin-pairs":
            lines = spin_pairs(arguments.neci, arguments.folder)
        else:
            lines = throughput(case, arguments.neci, arguments.hande, arguments.folder)
        for line in lines:
            print(line, flush=True)


if __name__ == "__main__":
    main()
