"""The picture of a curve."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from gpuqmc._options.units import PER_HARTREE
from gpuqmc._report.place import Place
from gpuqmc._report.plots import Picture, set_title
from gpuqmc._report.result import Result
from gpuqmc._report.result_table import term_parts


def curve_figure(
    name: str, coordinate: str, points: Sequence[tuple[Place, Result]], accuracy: float | None
) -> Figure:
    """A bound is too small to see beside a bond's energy, so it has a panel of its own."""
    figure = Picture(figsize=(7, 5.5), layout="constrained")
    curve, bounds = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    ordered = sorted(points, key=lambda point: point[0].coordinate)
    x, count = [place.coordinate for place, _ in ordered], len(points[0][1].states)
    for number in range(count):
        states, colour = [result.states[number] for _, result in ordered], f"C{number}"
        energies, errors = np.array([(s.energy, s.error) for s in states]).T
        widths = np.array([math.nan if s.uncertainty is None else s.uncertainty for s in states])
        label = f"state {number}" if count > 1 else ", ".join(term_parts(states[0], False))
        curve.errorbar(x, energies, np.fmax(widths, errors), fmt="o-", color=colour, label=label)
        bounds.errorbar(
            x, np.zeros(len(x)), 1e3 * widths, fmt="none", color=colour, alpha=0.25, elinewidth=9,
            label=None if number else "uncertainty (95%, with bias)",
        )  # fmt: skip
        bounds.errorbar(
            x, np.zeros(len(x)), 1e3 * errors, fmt=".", color=colour, capsize=3,
            label=None if number else "error bar",
        )  # fmt: skip
    steps = [(a.coordinate + b.coordinate) / 2 for (a, _), (b, _) in pairwise(points) if b.changes]
    for number, step in enumerate(steps):
        curve.axvline(step, color="0.5", linestyle=":", label=None if number else "a change")
    if accuracy:
        for side, text in ((1e3, "accuracy"), (-1e3, None)):
            bounds.axhline(side * accuracy, color="0.5", linestyle="--", linewidth=0.8, label=text)
    lowest, factor = np.nanmin([result.energy for _, result in points]), PER_HARTREE["kcal/mol"]
    scales = (lambda energy: factor * (energy - lowest), lambda above: above / factor + lowest)
    curve.secondary_yaxis("right", functions=scales).set_ylabel("above the lowest point / kcal/mol")
    curve.ticklabel_format(axis="y", useOffset=False)
    curve.set_ylabel("energy / Ha")
    if curve.get_legend_handles_labels()[0]:
        curve.legend(fontsize="small")
    bounds.set(xlabel=coordinate, ylabel="bound / mHa")
    bounds.legend(ncols=3, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    set_title(figure, name)
    return figure
