"""A model of a step's time on a GPU, from the counts of gpu_counts.py. Nothing here is measured.

    python benchmarks/gpu_model.py [counts.json]

With the self-test's counts, the default, it prints the tables of docs/gpu.md.
"""

import argparse
import json
from pathlib import Path

from gpuqmc._selftest.model import COUNTS, Card, Counts

CARDS = {"RTX 4090": Card(128, 2.52e9, 1.008e12), "H100 SXM": Card(132, 1.755e9, 3.35e12)}
POPULATIONS = (1e5, 1e6, 1e7)
FIELDS = ("instructions", "wavefronts", "uncached")


def rate(counts: Counts, card: Card, walkers: float) -> float:
    scale = walkers / counts["walkers"]
    work = {name: (k["calls"], k["items"] * scale) for name, k in counts["kernels"].items()}
    steps = counts["steps"]
    return walkers * steps / card.seconds_of_steps(counts["kernels"], work, steps)


def occupancy(uses: Counts) -> float:
    """On sm_89: 48 warps, four files of 2^14 registers in units of 256, and 100 KiB, of which each
    block costs one more than it uses."""
    warps = uses["threads"] // 32
    by_registers = 4 * (2**14 // (-(-uses["registers"] // 8) * 256))
    blocks = min(min(by_registers, 48) // warps, 100 * 1024 // (uses["shared_bytes"] + 1024))
    return blocks * warps / 48


def print_table(heading: list[str], rows: list[list[str]]) -> None:
    lines = ["| " + " | ".join(row) + " |" for row in (heading, *rows)]
    print(lines[0], "|---" * len(heading) + "|", *lines[1:], "", sep="\n")


def print_launches(counts: Counts) -> None:
    rows, walker_steps = [], counts["walkers"] * counts["steps"]
    for kernel in counts["kernels"].values():
        for name, part in kernel["parts"].items():
            uses, limits = counts["resources"][name], [c.limits(part) for c in CARDS.values()]
            rows.append(
                [
                    *(f"`{name}`", str(uses["registers"]), f"{occupancy(uses):.0%}"),
                    *(f"{part[field] / walker_steps:.1f}" for field in FIELDS),
                    ", ".join(max(limit, key=limit.__getitem__) for limit in limits),
                ]
            )
    print_table(["kernel", "registers", "occupancy", *FIELDS, "limit"], rows)


def print_rates(counts: Counts) -> None:
    rows = [
        [name, *(f"{rate(counts, card, n):.1e}" for n in POPULATIONS)]
        for name, card in CARDS.items()
    ]
    print_table(["modelled walker-steps a second", *(f"{n:.0e}" for n in POPULATIONS)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path, nargs="?", default=COUNTS)
    for run, counted in json.loads(parser.parse_args().counts.read_text()).items():
        print(run, {name: counted[name] for name in ("walkers", "determinants", "core")}, "\n")
        print_launches(counted)
        print_rates(counted)
