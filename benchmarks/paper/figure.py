"""Draws the trajectories in this folder beside the paper's energies, and prints their means."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gpuqmc._statistics.reblocking import reblock

PAPER = {"initiator": -155.5194, "adaptive-shift": -155.5523}  # Table I: 1e7 walkers, n_a = 10
BEST_ESTIMATE = -155.5582


def main() -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for method, published in PAPER.items():
        path = Path(__file__).with_name(f"butadiene-1e7-{method}.csv")
        rows = np.genfromtxt(path, delimiter=",", names=True)
        (line,) = axes.plot(rows["step"], rows["numerator"] / rows["denominator"], label=method)
        axes.axhline(published, color=line.get_color(), linestyle="--", label="in the paper")
        half = rows[len(rows) // 2 :]
        energy = reblock(half["numerator"], half["denominator"])
        print(
            f"{method}: {energy.value:.4f} +- {energy.error:.4f}, from step {half['step'][0]:.0f}"
        )
    axes.axhline(BEST_ESTIMATE, color="black", linewidth=0.8, label="heat-bath CI, extrapolated")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="step", ylabel="energy / Ha", title="Butadiene, 1e7 walkers, $n_a$ = 10")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
