"""Writes a run's trajectory, from the step at which its population reached the target, as CSV."""

import argparse
from pathlib import Path

import numpy as np

from gpuqmc._runs.run_file import read_snapshot

COLUMNS = {
    "step": "%d",
    "walkers": "%.0f",
    "shift": "%.5f",
    "numerator": "%.4f",
    "denominator": "%.6f",
}
MOST_ROWS = 10_000  # under 500 kB; beyond this, a row is the mean of several steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_file", type=Path)
    parser.add_argument("csv", type=Path)
    arguments = parser.parse_args()
    run = read_snapshot(arguments.run_file)
    if run.state.steady_from is None:
        parser.error("the population has not reached its target")
    rows = run.history[run.state.steady_from - 1 :]
    length = -(-len(rows) // MOST_ROWS)
    groups = rows[: len(rows) // length * length].reshape(-1, length)
    table = np.column_stack([groups[name].mean(axis=1) for name in COLUMNS])
    np.savetxt(
        arguments.csv, table, list(COLUMNS.values()), ",", header=",".join(COLUMNS), comments=""
    )


if __name__ == "__main__":
    main()
