"""The linked shift on distant copies, and beside the other shifts. See docs/linked-shift.md."""

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import calibration_set as fragments
import numpy as np
from calibration import loaded
from matplotlib.figure import Figure
from mid_size_set import FCI, MOLECULES
from paper.figure import TRAJECTORIES, mean_of, trajectory

import gpuqmc

Arguments = argparse.Namespace
Point = tuple[float, float, float]  # walkers, energy and error bar


def source_of(name: str, folder: Path) -> str:
    path = folder / f"{name}.FCIDUMP"
    return str(MOLECULES[name].written(path)) if name in MOLECULES else name


def timed_run(source: str, output: Path, *options: str) -> dict[str, Any]:
    """The command's JSON, with its seconds from start to end: by the clock, and of the CPU."""
    command = [sys.executable, "-m", "gpuqmc", "run", source, "--json", *options]
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    printed = subprocess.run(
        [*command, "--overwrite", f"--output={output}"], capture_output=True, check=True
    ).stdout
    after, wall = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter() - started
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return json.loads(printed) | {"seconds": seconds, "wall_seconds": wall}


def copies(arguments: Arguments) -> Iterator[str]:
    """The error for each fragment, with about 500 walkers on the reference."""
    yield "| fragment | copies | on the reference | error for each, mHa |"
    for name, part in ("water", fragments.water()), ("Be", fragments.beryllium()):
        for count in 2, 4, 8:
            whole = fragments.local(part, count)
            system, walkers = loaded(name, whole), 2e4
            options: dict[str, Any] = {"method": "linked", "core_size": 20 * count}
            options["backend"] = arguments.backend
            for steps in 30, 30, 300:  # the first two find the population
                result = gpuqmc.run(system, walkers=walkers, steps=steps, progress=False, **options)
                on_reference = result.history["reference_denominator"][-steps // 2 :].mean()
                walkers = round(walkers * 500 / on_reference)
            each = [1e3 * value / count for value in (result.energy - whole.exact(), result.error)]
            yield f"| {name} | {count} | {on_reference:.0f} | {each[0]:+.3f} +- {each[1]:.3f} |"


def _at_population(name: str, method: str, walkers: float, arguments: Arguments) -> Point:
    """A finished run is kept in the folder."""
    kept = arguments.folder / f"{name}-{method}-{walkers:g}.json"
    if not kept.exists():
        options = f"--method={method}", f"--walkers={walkers:g}", "--spin-pairs"
        limits = f"--max-time={arguments.max_time}", "--core-delay=300"
        backend = f"--backend={arguments.backend}"
        source, output = source_of(name, arguments.folder), kept.with_suffix(".h5")
        kept.write_text(json.dumps(timed_run(source, output, *options, *limits, backend)))
    run = json.loads(kept.read_text())
    return walkers, run["energy"], run["error"]


def _long_runs(method: str) -> Iterator[Point]:
    """Of butadiene, from their stored trajectories."""
    for name, _, before_core, _ in TRAJECTORIES:
        if name.endswith(method):
            energy = mean_of(trajectory(name), before_core).energy
            yield float(name.split("-")[0]), energy.value, energy.error


def shifts(arguments: Arguments) -> Iterator[str]:
    """Error against walkers for each shift, as shifts.png. Each run has --max-time."""
    figure = Figure((5 * len(arguments.names), 3.6), layout="constrained")
    panels = figure.subplots(1, len(arguments.names), squeeze=False)[0]
    for name, axes in zip(arguments.names, panels, strict=True):
        for method in "initiator", "adaptive-shift", "linked":
            points = [_at_population(name, method, count, arguments) for count in arguments.walkers]
            points += _long_runs(method) if name == "butadiene" else []
            walkers, energies, errors = np.transpose(points)
            errors, bars = 1e3 * (energies - FCI[name]), 1e3 * errors
            for count, error, bar in zip(walkers, errors, bars, strict=True):
                yield f"| {name} | {method} | {count:g} | {error:+.1f} +- {bar:.1f} |"
            axes.errorbar(walkers, errors, bars, fmt="o-", capsize=3, label=method)
        axes.axhline(0, color="0.5", linewidth=0.8)
        axes.set(xscale="log", xlabel="walkers", ylabel="energy - FCI / mHa", title=name)
        axes.tick_params("x", which="minor", labelbottom=False)
        axes.legend()
    figure.savefig(arguments.folder / "shifts.png", dpi=110)


def main() -> None:
    cases = {case.__name__: case for case in (copies, shifts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(FCI)}")
    parser.add_argument("--folder", type=Path, required=True, help="for inputs and outputs")
    parser.add_argument("--backend", choices=("auto", "cpu", "cuda"), default="auto")
    parser.add_argument("--max-time", type=float, default=120, help="of each run, in seconds")
    parser.add_argument("--walkers", type=float, nargs="+", default=[3e4, 1e5, 3e5], help="shifts'")
    arguments = parser.parse_intermixed_args()
    if others := set(arguments.names) - set(FCI):
        parser.error(f"unknown molecule {others.pop()}")
    if not arguments.names and arguments.case != "copies":
        parser.error("name a molecule")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for line in cases[arguments.case](arguments):
        print(line, flush=True)


if __name__ == "__main__":
    main()
