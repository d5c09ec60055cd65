"""The initiator method beside NECI's, with spin pairs (its HPHF) and without.

See docs/validation.md. Nothing is timed.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from peer_programs import Job, job_for, run_neci

import gpuqmc
from gpuqmc._statistics.reblocking import reblock


@dataclass(frozen=True)
class Case:
    walkers: int
    tau: float
    steps: tuple[int, int]  # NECI's, and ours
    transient: int  # steps


CASES = {
    "n2": Case(10_000, 0.005, (14_000, 60_000), 2500),
    "butadiene": Case(100_000, 0.001, (14_000, 30_000), 7000),
}
THRESHOLD = 10
COLUMNS = "walkers", "determinants", "initiators", "numerator", "denominator"


def summary(columns: list[np.ndarray], transient: int) -> str:
    walkers, rows, initiators, numerator, on_reference = (column[transient:] for column in columns)
    energy, reference = reblock(numerator, on_reference), reblock(on_reference, walkers)
    held = walkers.mean()
    return (
        f"{held:.0f} walkers on {rows.mean():.0f} rows, {initiators.mean():.1f} initiators, "
        f"{held * reference.value:.1f} +- {held * reference.error:.1f} on the reference; "
        f"energy {energy.value:.4f} +- {energy.error:.4f}; sound error bar: {energy.sound}"
    )


def our_run(job: Job) -> gpuqmc.Result:
    return gpuqmc.run(
        job.fcidump,
        method="initiator",
        walkers=job.walkers,
        initiator_threshold=job.threshold,
        tau=job.tau,
        core_size=0,
        trial_size=1,
        steps=job.steps,
        spin_pairs=job.spin_pairs,
        progress=False,
    )


def compare(name: str, pairs: bool, neci: Path, folder: Path) -> None:
    case, label = CASES[name], f"{name}-{'pairs' if pairs else 'determinants'}"
    job = job_for(name, folder, case.walkers, 100, case.steps[0], case.tau)
    job = replace(job, threshold=THRESHOLD, adaptive_shift=False, spin_pairs=pairs)
    trace = run_neci(neci, folder / label, job)
    # NECI's shift does not restore the target, so ours is set to what it really held.
    held = round(trace.walkers[case.transient :].mean())
    result = our_run(replace(job, walkers=held, steps=case.steps[1]))
    trace = replace(trace, numerator=trace.numerator + result.reference_energy * trace.denominator)
    theirs = summary([getattr(trace, column) for column in COLUMNS], case.transient)
    ours = summary([result.history[column] for column in COLUMNS], case.transient)
    print(f"{label}\n  NECI:   {theirs}\n  gpuqmc: {ours}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--neci", type=Path, required=True, help="its executable")
    parser.add_argument("--folder", type=Path, required=True, help="for inputs and outputs")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for pairs in (True, False):
        compare(arguments.case, pairs, arguments.neci, arguments.folder)


if __name__ == "__main__":
    main()
