"""A model of a step's time on a GPU, from the counts of gpu_counts.py. Nothing here is measured.

    python benchmarks/gpu_model.py counts.json [counts-of-another-release.json]

It prints the tables of docs/gpu.md.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Counts = dict[str, Any]

# Assumed: the share of each peak that a kernel reaches, and the fixed costs in seconds.
OF_BANDWIDTH, OF_ISSUE, OF_WAVEFRONTS = 0.6, 0.5, 0.7
LEAST_KERNEL = 8e-6  # on the device, however little it does
HOST_CALL = 15e-6  # a launch or a fill from Python, beside which the device works
HOST_STEP = 150e-6  # the wait and the steering, in which it does not

# The default core stops growing at 1e6 walkers, and the trial function never grows.
OF_CORE = ("gather_core", "project_core", "overlap")
POPULATIONS = (1e5, 1e6, 1e7, 1e8)


@dataclass(frozen=True)
class Card:
    name: str
    multiprocessors: int  # each issues four warp instructions in a cycle, and serves one wavefront
    hertz: float
    bytes_per_second: float

    def limits(self, kernel: Counts) -> dict[str, float]:
        """The seconds that each resource would need alone."""
        cycles = self.multiprocessors * self.hertz
        return {
            "memory": kernel["uncached"] / (OF_BANDWIDTH * self.bytes_per_second),
            "issue": kernel["instructions"] / (OF_ISSUE * 4 * cycles),
            "L1": kernel["wavefronts"] / (OF_WAVEFRONTS * cycles),
        }


CARDS = (Card("RTX 4090", 128, 2.52e9, 1.008e12), Card("H100 SXM", 132, 1.755e9, 3.35e12))


def step_seconds(counts: Counts, card: Card, walkers: float) -> float:
    scale, device, calls = walkers / counts["walkers"], 0.0, counts["calls"].get("fills", 0)
    for name, kernel in counts["kernels"].items():
        work = max(card.limits(kernel).values()) * (min(scale, 1) if name in OF_CORE else scale)
        device += work + LEAST_KERNEL * kernel["launches"]
        calls += kernel["launches"]
    return max(device, HOST_CALL * calls) + HOST_STEP


def occupancy(kernel: Counts) -> float:
    """On sm_89: 48 warps, four files of 2^14 registers in units of 256, and 100 KiB, of which each
    block costs one more than it uses."""
    warps = kernel["threads"] // 32
    by_registers = 4 * (2**14 // (-(-kernel["registers"] // 8) * 256))
    blocks = min(min(by_registers, 48) // warps, 100 * 1024 // (kernel["shared_bytes"] + 1024))
    return blocks * warps / 48


def outside_kernels(counts: Counts) -> int:
    """The bytes that CuPy's copies, fills, sorts and scans move."""
    calls = counts["calls"]
    copied, filled, more = (calls.get(f"{k}_bytes", 0) for k in ("copied", "filled", "library"))
    return 2 * copied + filled + more


def summary(counts: Counts) -> dict[str, str]:
    kernels, walkers, calls = counts["kernels"], counts["walkers"], counts["calls"]

    def total(field: str) -> int:
        return sum(kernel[field] for kernel in kernels.values())

    spawn, outside = kernels["spawn"], outside_kernels(counts)
    return {
        "Global bytes requested": f"{(total('requested') + outside) / walkers:,.0f}",
        "Global bytes past the cache": f"{(total('uncached') + outside) / walkers:,.0f}",
        "Warp instructions of `spawn`": f"{spawn['instructions'] / walkers:.1f}",
        "Warp instructions of all": f"{total('instructions') / walkers:.1f}",
        "Active lanes in `spawn`": f"{spawn['active_lanes'] / spawn['instructions']:.1f}",
        "Occupancy of `spawn`": f"{occupancy(spawn):.0%}",
        "Launches": str(total("launches")),
        "CuPy's sorts, scans, copies and fills": str(
            sum(calls.get(name, 0) for name in ("sorts", "scans", "device_copies", "fills"))
        ),
        "Waits": str(calls["waits"]),
    }


def print_table(heading: list[str], rows: list[list[str]]) -> None:
    lines = ["| " + " | ".join(row) + " |" for row in (heading, *rows)]
    print(lines[0], "|---" * len(heading) + "|", *lines[1:], "", sep="\n")


def print_kernels(counts: Counts) -> None:
    fields, rows = ("instructions", "wavefronts", "requested", "uncached"), []
    for name, kernel in counts["kernels"].items():
        limits = [card.limits(kernel) for card in CARDS]
        rows.append(
            [
                *(f"`{name}`", str(kernel["registers"]), f"{occupancy(kernel):.0%}"),
                *(f"{kernel[field] / counts['walkers']:.1f}" for field in fields),
                ", ".join(max(limit, key=limit.__getitem__) for limit in limits),
            ]
        )
    print_table(["kernel", "registers", "occupancy", *fields, "limit"], rows)


def print_rates(counts: Counts) -> None:
    rows = [
        [card.name, *(f"{n / step_seconds(counts, card, n):.1e}" for n in POPULATIONS)]
        for card in CARDS
    ]
    print_table(["modelled walker-steps a second", *(f"{n:.0e}" for n in POPULATIONS)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path, nargs="+", help="the first is modelled")
    paths = parser.parse_args().counts
    counted = [json.loads(path.read_text()) for path in paths]
    columns = list(map(summary, counted))
    print_table(
        ["", *(path.stem for path in paths)],
        [[name, *(column[name] for column in columns)] for name in columns[0]],
    )
    print_kernels(counted[0])
    print_rates(counted[0])
