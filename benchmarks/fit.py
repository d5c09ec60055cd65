"""Fits the empirical constants of the bounds and the forecast to the stored rungs in rungs.jsonl.

    python benchmarks/fit.py                      # prints each fit beside the constant in use
    python benchmarks/fit.py --store calibration  # first takes the runs of calibration.py's folder

It fits to the first half of the calibration set, and tests on the second. It runs no walkers, so a
new rule can be tried in seconds.
"""

import argparse
import json
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares, nnls

from gpuqmc._runs import cost
from gpuqmc._statistics import convergence
from gpuqmc._statistics.bound import Bound, Rung, best_of, bounds
from gpuqmc._statistics.decay import Decay
from gpuqmc._statistics.linked_bound import linked_bounds
from gpuqmc._statistics.linked_rung import STUDENT, LinkedRung, Shares

STORE = Path(__file__).with_name("rungs.jsonl")
COVERAGE = 0.95
DOUBTS = (
    "second_order_doubt",
    "series_doubt",
    "higher_orders_doubt",
    "singles_doubt",
    "doubles_doubt",
    "failure_doubt",
)
Record = dict[str, Any]


@dataclass(frozen=True)
class Statement:
    """The rungs that a run had when it could have been stopped. The exact energy is 0."""

    run: Record
    measurements: list[Record]

    @property
    def is_linked(self) -> bool:
        return "links" in self.measurements[-1]

    @property
    def doubt(self) -> float:
        return float(self.run["doubt"] * self.run["unit"])

    def bound(self, shares: Shares = LinkedRung.shares) -> Bound:
        fields = [
            {name: value for name, value in each.items() if name not in ("number", "size")}
            for each in self.measurements
        ]
        if self.is_linked:
            kind = type("Refitted", (LinkedRung,), {"shares": shares})
            found = best_of(linked_bounds([kind(**each) for each in fields]))
        else:
            rungs = [replace(Rung(**each), decay=Decay(**each["decay"])) for each in fields]
            found = best_of(bounds(rungs))
        assert found is not None
        return found

    def miss(self, shares: Shares = LinkedRung.shares) -> float:
        """The error, beyond the doubt of the known energy, over the bound."""
        bound = self.bound(shares)
        return max(abs(bound.rung.energy) - self.doubt, 0.0) / (bound.uncertainty or math.inf)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(each) for name, each in value.items() if each is not None}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def store(folder: Path) -> None:
    """Energies are kept as errors, so that four digits are enough. A system that is not in the
    folder keeps its stored runs."""
    from calibration_set import FAMILIES  # PySCF is slow to import

    lines, stored = [], STORE.read_text().splitlines(keepends=True)
    for family, halves in FAMILIES.items():
        for half, names in enumerate(halves):
            paths = {name: sorted(folder.glob(f"{name}-[0-9].json")) for name in names}
            lines += [line for line in stored if paths.get(json.loads(line)["name"]) == []]
            for path in chain(*paths.values()):
                run = json.loads(path.read_text())
                for each in run["measurements"]:
                    for name in "projected", "variational":
                        each[name] -= run["exact"]
                kept = "name", "seed", "unit", "doubt", "second_order", "walker_seconds"
                record = {name: run[name] for name in (*kept, "measurements")}
                record = _rounded({"family": family, "half": half, **record})
                lines.append(json.dumps(record, separators=(",", ":")) + "\n")
    STORE.write_text("".join(lines))


def statements(half: int) -> Iterator[Statement]:
    """Those that had a bound. A rung's later measurement takes the place of its earlier ones."""
    for run in map(json.loads, STORE.read_text().splitlines()):
        rungs: list[Record] = []
        for each in run["measurements"] * (run["half"] == half):
            rungs = [*rungs[: each["number"] - 1], each]
            if (statement := Statement(run, rungs)).bound().uncertainty is not None:
                yield statement


def held(stated: Sequence[Statement], shares: Shares = LinkedRung.shares) -> int:
    return sum(each.miss(shares) <= 1 for each in stated)


def fit_shares(stated: Sequence[Statement]) -> Shares:
    """By the likelihood of normal errors, whose 95% the bound is. The noise is as measured."""

    def shares_of(values: np.ndarray) -> Shares:
        return Shares(**dict(zip(DOUBTS, values.tolist(), strict=True)))

    def residuals(values: np.ndarray) -> list[float]:
        found = []
        for each in stated:
            rung = each.bound(shares_of(values)).rung
            assert isinstance(rung, LinkedRung)
            least = math.hypot(rung.error, rung.unsettled, each.doubt / 2, 1e-6 * rung.scale)
            sigma = math.hypot(rung.bias / 2, least)
            found += [rung.energy / sigma, math.sqrt(2 * math.log(sigma / least) + 1e-9)]
        return found

    first = [getattr(LinkedRung.shares, name) for name in DOUBTS]
    return shares_of(least_squares(residuals, first, bounds=(0, np.inf), x_scale=first).x)


def fit_forecast(stated: Sequence[Statement]) -> Iterator[tuple[str, float, float]]:
    """The law's powers and factors by straight lines in logarithms, and the time of a walker."""
    reaches, biases, noises, timings = [], [], [], {}
    for each in stated:
        known, rung = cost.SecondOrder(**each.run["second_order"]), each.bound().rung
        reaches.append(rung.core_size / known.rows_each / known.doubles)
        biases.append(rung.bias / (known.correlation * known.weight))
        noises.append(STUDENT * rung.error * math.sqrt(known.doubles) / known.correlation)
        timings[each.run["name"], each.run["seed"]] = known.coupling, each.run["walker_seconds"]
    for name, values in ("BIAS", biases), ("NOISE", noises):
        slope, offset = np.polyfit(np.log(reaches), np.log(values), 1)
        yield f"{name}_POWER", getattr(convergence, f"{name}_POWER"), -slope
        yield f"PRIOR_{name}", getattr(convergence, f"PRIOR_{name}"), math.exp(offset)
    couplings, seconds = np.array(list(timings.values())).T
    times, _ = nnls(np.array([1 / seconds, couplings / seconds]).T, np.ones(len(seconds)))
    yield "WALKER_SECONDS", cost.WALKER_SECONDS, times[0]
    yield "COUPLING_SECONDS", cost.COUPLING_SECONDS, times[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", type=Path, metavar="FOLDER", help="of calibration.py's runs")
    if folder := parser.parse_args().store:
        store(folder)
    halves = [list(statements(half)) for half in range(2)]
    linked = [[each for each in half if each.is_linked] for half in halves]
    selected = [[each for each in half if not each.is_linked] for half in halves]
    fitted, in_use = fit_shares(linked[0]), LinkedRung.shares
    molecules = [each for each in linked[0] if each.run["family"] in ("molecules", "radicals")]
    rows = [(name, getattr(in_use, name), getattr(fitted, name)) for name in DOUBTS]
    # Its terms are derived, and only their common factor is empirical.
    misses = [each.miss() for each in selected[0]]
    rows += [("the selected ladder's bound", 1.0, float(np.quantile(misses, COVERAGE)))]
    print("| constant | in use | fitted |\n|---|---|---|")
    for name, used, found in *rows, *fit_forecast(molecules):
        print(f"| {name} | {used:.3g} | {found:.3g} |")

    print("\n| bound | held, first half | second half | its median, mHa |\n|---|---|---|---|")
    for title, stated, shares in (
        ("linked, in use", linked, in_use),
        ("linked, fitted", linked, fitted),
        ("selected, in use", selected, in_use),
    ):
        counts = " | ".join(f"{held(half, shares)} of {len(half)}" for half in stated)
        sizes = [(each.bound(shares).uncertainty or 0) / each.run["unit"] for each in stated[1]]
        print(f"| {title} | {counts} | {1e3 * statistics.median(sizes):.2f} |")


if __name__ == "__main__":
    main()
