"""A model of a default run's time on a GPU, from the command to the answer. No GPU is used.

    python benchmarks/gpu_answer.py                       # the tables of docs/gpu.md
    python benchmarks/gpu_answer.py --time o3 butadiene   # first times the host's stages again
    python benchmarks/gpu_answer.py --count o3 butadiene  # first counts the kernels again

The run's size is its own forecast, and gpu_stages.py makes the records that are scaled to it.
"""

import argparse
import json
import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gpu_stages
from gpu_counts import as_json
from gpu_model import CARDS, print_table
from mid_size_set import MOLECULES

from gpuqmc._backends.codec import Codec
from gpuqmc._backends.columns import row_columns
from gpuqmc._dynamics.control.linked_core import TRIAL_FACTOR
from gpuqmc._dynamics.ladder.linked_rungs import FIRST_SIZE, LARGEST_CORE, MOST_GROWTH
from gpuqmc._dynamics.state import Scheme
from gpuqmc._runs import memory, session
from gpuqmc._runs.driver import CHECKPOINT_SECONDS, CHECKPOINT_SHARE
from gpuqmc._runs.plan import make_plan
from gpuqmc._selftest.model import Card

RECORDS = Path(__file__).with_suffix(".json")
ACCURACIES = {"o3": 1e-3, "butadiene": 1e-3, "benzene": 2e-3}
STAND_IN = "butadiene"  # for what a molecule's own record lacks
CARD_BYTES = {"RTX 4090": 24e9, "H100 SXM": 80e9}
DRIVER_BYTES = 0.6e9
ROUNDS = 3  # of timing, as a shared machine's speed drifts
SAVED_BYTES_PER_SECOND = 0.5e9  # assumed, from the device to the disk
SORTED_PER_SECOND = 1e9  # assumed, of 64-bit words, by CuPy

Record = dict[str, Any]


class Forecast:
    def __init__(self, name: str, folder: Path) -> None:
        path = folder / f"{name}.FCIDUMP"
        self.source = str(MOLECULES[name].written(path)) if name in MOLECULES else name
        self.options = {"accuracy": ACCURACIES[name], "backend": "cpu", "threads": 1}
        source, options, self.settings = session.read_request(self.source, self.options)
        plan = make_plan(session.load_system(source, options), options, self.settings)
        system, expected = plan.system, plan.forecast()
        assert expected is not None
        self.system, self.cost = system, expected
        self.core = min(expected.size, LARGEST_CORE)

    def cores(self) -> Iterator[float]:
        """Of each rung, from the last one down."""
        size = self.cost.size
        while size > FIRST_SIZE:
            yield min(size, LARGEST_CORE)
            size /= MOST_GROWTH
        yield FIRST_SIZE

    def measures(self) -> dict[str, float]:
        """By which one molecule's record is scaled to another."""
        filled, n = sum(self.system.electrons) / 2, self.system.orbitals
        return {
            "start": 1,
            "CCSD(T)": filled**3 * (n - filled) ** 4,
            **dict.fromkeys(("load", "survey", "tables"), n**4),
            **dict.fromkeys(("rung", "rows", "set_up"), filled * n),
            "step": self.cost.core_seconds / self.cost.walkers,
        }

    def couplings(self, core: float) -> float:
        return self.cost.couplings * (core / self.core) ** 1.5

    def device_bytes(self) -> int:
        system, scheme = self.system, Scheme("linked", 1, "linked")
        fixed = memory.plan(system, self.settings, "cuda", scheme=scheme).fixed_bytes
        sizes = self.cost.walkers, round(self.core), self.cost.couplings
        return fixed + memory.rung_bytes(system, scheme, *sizes, "cuda")

    def saved_bytes(self) -> float:
        codec = Codec.narrowest(self.system.orbitals, self.system.electrons)
        row = sum(c.row_bytes for c in row_columns(codec.key_words, ()) if c.is_stored)
        return row * memory.LINKED_DETERMINANTS * self.cost.walkers


def device_seconds(run: Forecast, record: Record, scale: dict[str, float], card: Card) -> float:
    """A step's work grows with the walkers, the core's H with its couplings, and the rest of a
    rung's set-up with its core."""
    step, steps = record["step"], run.cost.steps
    growth = scale["step"] * run.cost.walkers / record["walkers"]
    work = {name: (steps * k["calls"], steps * k["items"] * growth) for name, k in step.items()}
    work["project_core"] = steps, steps * run.cost.couplings
    seconds = card.seconds_of_steps(step, work, steps)
    for core in run.cores():
        for name, k in record["set_up"].items():
            growth = scale["set_up"] * core / record["core"]
            if name == "hamiltonian_row":
                growth = run.couplings(core) / record["couplings"]
            seconds += card.seconds(k, k["calls"], k["items"] * growth)
        seconds += core * math.perm(sum(run.system.electrons), 2) / SORTED_PER_SECOND
    return seconds


def host_seconds(
    run: Forecast, record: Record, scale: dict[str, float], device: float
) -> dict[str, float]:
    """By stage, on one core, while the device waits. A rung's have a fixed part, and one that
    grows as n log n of its core."""
    stages = {name: seconds * scale[name] for name, seconds in record["host"].items()}
    timed = gpu_stages.TIMED_CORE
    rows = sum(core * math.log(core, timed) / timed for core in run.cores())
    stages["rung"] = stages["rung"] * len([*run.cores()]) + stages.pop("rows") * rows
    save = run.saved_bytes() / SAVED_BYTES_PER_SECOND
    interval = max(CHECKPOINT_SECONDS, save / CHECKPOINT_SHARE)
    checkpoints = max(math.ceil((device + stages["rung"] - CHECKPOINT_SECONDS) / interval), 0)
    stages["save"] = (1 + checkpoints) * save
    return stages


def print_tables(runs: dict[str, Forecast], records: dict[str, Record]) -> None:
    sizes, times, by_stage = [], [], []
    for name, run in runs.items():
        record, scale = records[STAND_IN] | records.get(name, {}), {}
        for measure, ours in run.measures().items():
            is_own = ("step" if measure in ("step", "set_up") else "host") in records.get(name, {})
            scale[measure] = 1.0 if is_own else ours / runs[STAND_IN].measures()[measure]
        needed = run.device_bytes()
        sizes.append(
            [
                *(name, f"{1e3 * ACCURACIES[name]:g}", f"{run.cost.walkers:.1e}"),
                *(f"{run.core:.1e}", f"{needed / 1e9:.0f}", f"{run.cost.core_seconds / 3600:.2g}"),
            ]
        )
        for label, card in CARDS.items():
            device = device_seconds(run, record, scale, card)
            stages = host_seconds(run, record, scale, device)
            host, cards = sum(stages.values()), needed / (CARD_BYTES[label] - DRIVER_BYTES)
            times.append(
                [
                    *(name, label, *(f"{t:.0f}" for t in (host, device, host + device))),
                    f"{host / (host + device):.0%}",
                    "yes" if cards <= 1 else f"no, {math.ceil(cards)} cards or more",
                ]
            )
        by_stage.append([name, *(f"{seconds:.1f}" for seconds in stages.values())])
    print_table(["molecule", "mHa", "walkers", "core", "GPU memory, GB", "CPU core-hours"], sizes)
    print_table(["molecule", "card", "host, s", "device, s", "sum", "host's share", "fits"], times)
    print_table(["host, s", *stages], by_stage)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option in ("--time", "--count"):
        parser.add_argument(option, nargs="+", choices=ACCURACIES, default=[])
    parser.add_argument("--folder", type=Path, help="keeps ozone's FCIDUMP")
    arguments = parser.parse_args()
    stored = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        forecasts = {name: Forecast(name, folder) for name in ACCURACIES}
        for molecule in arguments.time:
            ours = forecasts[molecule]
            rounds = [gpu_stages.host_record(ours.source, ours.options) for _ in range(ROUNDS)]
            stored.setdefault(molecule, {})["host"] = {
                stage: statistics.median(each[stage] for each in rounds) for stage in rounds[0]
            }
        for molecule in arguments.count:
            ours = forecasts[molecule]
            trial = round(TRIAL_FACTOR * math.sqrt(ours.core))
            counts = gpu_stages.device_record(ours.source, ours.options, trial)
            stored.setdefault(molecule, {}).update(counts)
    if arguments.time or arguments.count:
        RECORDS.write_text(as_json(stored) + "\n")
    print_tables(forecasts, stored)
