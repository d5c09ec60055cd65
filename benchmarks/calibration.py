"""How often the bound of a run to an accuracy holds, over every bound that it states on its way.

    python benchmarks/calibration.py first --folder calibration

The runs are kept off the exact route. Each is stored as it ends, and is not run again, so use a
new folder for a new rule. Fix the rule on the first half, and then run the second half once. A
record also has every measurement of its rungs, from which fit.py fits the rule.
"""

import argparse
import json
import math
import statistics
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

from calibration_set import FAMILIES, Problem

from gpuqmc._hamiltonian.system import System
from gpuqmc._options.outline import Outline
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.arrays import draft_from_arrays
from gpuqmc._report.result import Result
from gpuqmc._runs.cost import second_order
from gpuqmc._runs.goal import Goal
from gpuqmc._runs.session import run_new
from gpuqmc._runs.snapshot import Clock, Snapshot, take_snapshot
from gpuqmc._runs.watcher import Watcher
from gpuqmc._states.assemble import assemble

HALVES = ("first", "second")
Record = dict[str, Any]


class Statements(Watcher):
    """What a user would be told, if the run were stopped after each measurement of a rung."""

    def __init__(self) -> None:
        self.bounds: list[tuple[float, float]] = []  # energies and uncertainties
        self.measurements: list[Record] = []
        self._last: object = None

    def note(self, snapshot: Snapshot) -> None:
        result, climb = Result(snapshot), snapshot.state.climb
        if climb and climb.rungs:
            measured = {"number": len(climb.rungs), "size": climb.size, **asdict(climb.rungs[-1])}
            if measured["last_step"] != (self.measurements or [{}])[-1].get("last_step"):
                self.measurements.append(measured)
        stated = result.energy, result.uncertainty
        if result.uncertainty is not None and stated not in self.bounds:
            self.bounds.append((result.energy, result.uncertainty))

    def update(self, goal: Goal, now: float) -> None:
        climb = goal.run.first.state.climb
        if climb and climb.rungs and climb.rungs[-1] is not self._last:
            self._last = climb.rungs[-1]
            self.note(take_snapshot(goal.run, Clock(), "running"))


def loaded(name: str, problem: Problem) -> System:
    orbitals = len(problem.one_body)
    arrays = problem.one_body, problem.two_body, orbitals, problem.spins, problem.constant
    options = SystemOptions(multiplicity=problem.multiplicity if problem.is_named else None)
    return assemble(draft_from_arrays(name, *arrays), options)


def runs_of(name: str, build: Any, arguments: argparse.Namespace) -> list[Record]:
    """Energies are in hartree, whatever the problem's unit."""
    problem, records = cache(build), []
    system = cache(lambda: loaded(name, problem()))
    for seed in range(1, arguments.seeds + 1):
        path = arguments.folder / f"{name}-{seed}.json"
        if not path.exists():
            if arguments.stored_only:
                continue
            unit, kept = problem().unit, arguments.exact_folder / f"{name}-exact.json"
            if not kept.exists():
                kept.write_text(json.dumps(problem().exact()))
            exact, heard = json.loads(kept.read_text()), Statements()
            accuracy = min(max(arguments.accuracy * unit, 1e-5), 1.0)  # the option's range
            options = {"accuracy": accuracy, "max_time": arguments.seconds, "seed": seed}
            options |= {"threads": arguments.threads, "_plan": Outline(full_space=False)}
            snapshot = run_new(system(), options, Ranks(), lambda *_, h=heard: nullcontext(h))
            heard.note(snapshot)
            result, clock, known = Result(snapshot), snapshot.clock, second_order(system())
            record = {
                "name": name,
                "status": result.status,
                "seconds": snapshot.clock.seconds,
                "error": (result.energy - exact) / unit,
                "doubt": problem().doubt / unit,
                "is_wrong_spin": result.multiplicity not in (None, problem().multiplicity),
                "bounds": [[(e - exact) / unit, bound / unit] for e, bound in heard.bounds],
                "seed": seed,
                "reason": snapshot.state.scheme.reason,
                "exact": exact,
                "unit": unit,
                "second_order": known and asdict(known),
                "walker_seconds": clock.steady_seconds / (clock.steady_walker_steps or 1),
                "measurements": heard.measurements,
            }
            path.write_text(json.dumps(record))
        records.append(record := json.loads(path.read_text()))
        stated = " ".join(f"{1e3 * e:+.2f}/{1e3 * bound:.2f}" for e, bound in record["bounds"])
        stated = stated or f"{1e3 * record['error']:+.2f}/none"
        spin = ", WRONG SPIN" * record["is_wrong_spin"]
        print(
            f"{name}, seed {seed}, {record['status']}{spin}: error/bound, mHa: {stated}", flush=True
        )
    return records


def row(title: str, records: list[Record]) -> str:
    """An error counts by what it has beyond the doubt of the known energy."""
    stated = [
        (max(abs(error) - record["doubt"], 0.0), bound)
        for record in records
        for error, bound in record["bounds"]
    ]
    cells = [title, len(records), sum(not record["bounds"] for record in records)]
    cells += [sum(record["is_wrong_spin"] for record in records), len(stated)]
    if stated:
        errors, bounds = zip(*stated, strict=True)
        ratios = [error / bound for error, bound in stated]
        cells += [f"{statistics.fmean(ratio <= 1 for ratio in ratios):.1%}", f"{max(ratios):.2f}"]
        for top, values in (statistics.median(bounds), errors), (1.0, ratios):
            spread = math.sqrt(statistics.fmean(value**2 for value in values))
            cells.append(f"{top / spread:.1f}" if spread else "")
    return "| " + " | ".join(map(str, cells + [""] * (9 - len(cells)))) + " |"


def print_table(found: dict[str, list[Record]]) -> None:
    print(
        "\n| family | runs | with no bound | of a wrong spin | bounds | held | worst error / bound "
        "| median bound / rms error | 1 / rms (error / bound) |\n" + "|---" * 9 + "|"
    )
    for family, records in found.items():
        print(row(family, records))
    print(row("all", [record for records in found.values() for record in records]))


def calibrate(
    parser: argparse.ArgumentParser,
    families: Mapping[str, tuple[Mapping[str, Any], Mapping[str, Any]]],
    runs: Callable[[str, Any, argparse.Namespace], list[Record]],
    seconds: float,
) -> None:
    """Runs the systems that the command line names, and prints their table."""
    parser.add_argument("half", choices=HALVES)
    parser.add_argument("names", nargs="*", help="systems or families (default: all of the half)")
    parser.add_argument("--folder", type=Path, default=Path("calibration"))
    parser.add_argument("--exact-folder", type=Path, help="of PySCF's energies (default: --folder)")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=seconds, help="of each run")
    arguments = parser.parse_intermixed_args()
    half = {family: halves[HALVES.index(arguments.half)] for family, halves in families.items()}
    if unknown := set(arguments.names).difference(half, *half.values()):
        parser.error(f"not in the {arguments.half} half: {', '.join(sorted(unknown))}")
    arguments.exact_folder = arguments.exact_folder or arguments.folder
    for folder in arguments.folder, arguments.exact_folder:
        folder.mkdir(parents=True, exist_ok=True)

    found: dict[str, list[Record]] = {}
    for family, systems in half.items():
        for name, build in systems.items():
            if not arguments.names or {name, family} & set(arguments.names):
                found.setdefault(family, []).extend(runs(name, build, arguments))
    print_table(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", type=float, default=1e-3, help="in hartree")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--stored-only", action="store_true", help="report, and run nothing")
    calibrate(parser, FAMILIES, runs_of, seconds=60)


if __name__ == "__main__":
    main()
