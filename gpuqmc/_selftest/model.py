"""A model of a kernel's time on a GPU, from what its PTX does in an executor. Nothing is measured.

benchmarks/gpu_counts.py makes the counts. See docs/gpu.md.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

COUNTS = Path(__file__).with_name("counts.json")

# Assumed: the share of each peak that a kernel reaches, and the fixed costs in seconds.
OF_BANDWIDTH, OF_ISSUE, OF_WAVEFRONTS = 0.6, 0.5, 0.7
CYCLES_ALONE = 6  # for an instruction of a warp that has no others to take turns with
LEAST_LAUNCH = 8e-6  # on the device, however little it does
HOST_LAUNCH = 15e-6  # from Python, beside which the device works
HOST_STEP = 150e-6  # of a replica: the wait and the steering, in which it does not

# Of one kernel: its calls and their items, and by name the counts of the launches that it makes.
Counts = Mapping[str, Any]


def stored_counts(mode: str) -> dict[str, Counts]:
    """By kernel."""
    counts = json.loads(COUNTS.read_text())[mode]
    return counts["kernels"] | counts["set_up"]


def launches(counts: Counts) -> float:
    """In one call."""
    return sum(part["launches"] for part in counts["parts"].values()) / counts["calls"]


@dataclass(frozen=True)
class Card:
    multiprocessors: int  # each issues four warp instructions in a cycle, and serves one wavefront
    hertz: float
    bytes_per_second: float

    def limits(self, part: Counts) -> dict[str, float]:
        """The seconds that each resource would need alone."""
        cycles = self.multiprocessors * self.hertz
        return {
            "memory": part["uncached"] / (OF_BANDWIDTH * self.bytes_per_second),
            "issue": part["instructions"] / (OF_ISSUE * 4 * cycles),
            "L1": part["wavefronts"] / (OF_WAVEFRONTS * cycles),
        }

    def seconds(self, counts: Counts, calls: float, items: float) -> float:
        """No launch ends before its longest warp does."""
        total = 0.0
        for part in counts["parts"].values():
            work = max(self.limits(part).values()) * items / max(counts["items"], 1)
            times = part["launches"] * calls / counts["calls"]
            longest = part["longest_warp"] * CYCLES_ALONE / self.hertz
            total += max(work, longest * times) + LEAST_LAUNCH * times
        return total

    def seconds_of_steps(
        self, kernels: Mapping[str, Counts], work: Mapping[str, tuple[float, float]], steps: float
    ) -> float:
        """`work` has each kernel's calls and items, in this many steps of one replica."""
        device = sum(self.seconds(kernels[name], *work[name]) for name in work)
        host = HOST_LAUNCH * sum(launches(kernels[name]) * work[name][0] for name in work)
        return max(device, host) + HOST_STEP * steps
