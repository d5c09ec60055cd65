"""CPU time to an answer with its bound, beside the peers. See docs/performance.md."""

import argparse
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from accuracy import Bench
from accuracy_set import FCI
from mid_size import source_of, timed_run

Arguments = argparse.Namespace
SMALL = ["n2", "water", "c2", "n2-3.0", "water-stretched", "f2", "o2", "n2-4.2"]


def _beside_dice(bench: Bench, name: str) -> tuple[float, str]:
    threshold, theirs = bench.loosest(name, timed=True)
    ours = bench.ours(name, seed=1, timed=True)
    ratio = ours["seconds"] / theirs.seconds
    return ratio, (
        f"| {name} | {1e3 * (ours['energy'] - FCI[name]):+.2f} | {1e3 * ours['uncertainty']:.2f} | "
        f"{ours['seconds']:.1f} | {threshold:g} | {1e3 * (theirs.energy - FCI[name]):+.2f} | "
        f"{theirs.seconds:.1f} | {ratio:.2f} |"
    )


def dice(arguments: Arguments) -> Iterator[str]:
    """To 1 mHa. Dice has the loosest threshold that is accurate enough."""
    yield "| molecule | error, mHa | bound | seconds | Dice's eps1 | error | seconds | ratio |"
    ratios = []
    for name in SMALL:
        ratio, line = _beside_dice(Bench(arguments.folder, arguments.dice), name)
        ratios.append(ratio)
        yield line
    yield f"Geometric mean of our time over Dice's: {statistics.geometric_mean(ratios):.2f}"
    yield _beside_dice(Bench(arguments.folder, arguments.dice, loosest=5e-4), "ethene")[1]


def _ours(name: str, arguments: Arguments, accuracy: float, threads: int = 1) -> dict[str, Any]:
    options = f"--accuracy={accuracy}", f"--threads={threads}", "--max-time=1200"
    return timed_run(source_of(name, arguments.folder), arguments.folder / "timed.h5", *options)


def threads(arguments: Arguments) -> Iterator[str]:
    """In rounds, as a shared machine's speed drifts."""
    for _ in range(3):
        one, two = (_ours("o3", arguments, 2e-3, count)["wall_seconds"] for count in (1, 2))
        yield f"Ozone to 2 mHa: {one:.1f} s on one thread, and {two:.1f} on two: {one / two:.2f} x"


def walkers(arguments: Arguments) -> Iterator[str]:
    """The linked step on ozone. Memory is the whole process's, at its peak."""
    yield "| walkers | determinants | core | ns a walker-step | MB |"
    command = [sys.executable, "-m", "gpuqmc", "bench", source_of("o3", arguments.folder)]
    options = ["--method=linked", "--spin-pairs", "--threads=1", "--backend=cpu", "--json"]
    for count, steps in (1e5, 30), (1e6, 6), (1e7, 2):
        sizes = [f"--walkers={count:g}", f"--steps={steps}"]
        with subprocess.Popen([*command, *options, *sizes], stdout=subprocess.PIPE) as process:
            assert process.stdout
            found, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
        yield (
            f"| {count:g} | {found['determinants']:,} | {found['core_size']:,} | "
            f"{found['ns_per_walker_step']:.0f} | {usage.ru_maxrss * 1024 / 1e6:.0f} |"
        )


def main() -> None:
    cases = {case.__name__: case for case in (dice, threads, walkers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(cases)} (default: all)")
    parser.add_argument("--dice", type=Path, help="its executable")
    parser.add_argument("--folder", type=Path, required=True, help="for inputs and outputs")
    arguments = parser.parse_args()
    if others := set(arguments.cases) - set(cases):
        parser.error(f"unknown case {others.pop()}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases or cases:
        for line in cases[name](arguments):
            print(line, flush=True)


if __name__ == "__main__":
    main()
