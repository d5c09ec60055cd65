"""The pictures of a run and of a scan. They use no pyplot, and so leave its state alone."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from gpuqmc._errors import InputError, printable
from gpuqmc._options.settings import METHODS
from gpuqmc._report.accuracy import millihartree
from gpuqmc._report.formats import with_error
from gpuqmc._runs.snapshot import LEADING, Snapshot
from gpuqmc._statistics.bound import Bound
from gpuqmc._statistics.estimate import Estimate
from gpuqmc._statistics.linked_rung import LinkedRung

POINTS = 500  # of a trace


class Drawn(Protocol):
    """What a picture reads of a `Result`, which draws itself by this module."""

    energy: float
    error: float
    uncertainty: float | None
    excitation_energy: float
    excitation_error: float
    multiplicity: int | None
    irrep: str | int | None
    status: str
    history: np.ndarray
    _snapshot: Snapshot
    _estimate: Estimate

    @property
    def states(self) -> Sequence["Drawn"]: ...

    def _ccsd_t(self, may_be_slow: bool) -> float | None: ...

    def leading_determinants(self, count: int) -> Sequence[tuple[Any, Any, float]]: ...


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only after pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def set_title(figure: Figure, text: str) -> None:
    """A user's text. A character that the fonts lack is written as its escape."""
    families = FontProperties().get_family()
    fonts = [get_font(findfont(FontProperties(family=[family]))) for family in families]
    shown = (
        c if any(font.get_char_index(ord(c)) for font in fonts) else ascii(c)[1:-1]
        for c in printable(text)
    )
    figure.suptitle("".join(shown), parse_math=False)


def _binned(history: np.ndarray, column: str) -> np.ndarray:
    length = len(history) // POINTS + 1
    return history[column][len(history) % length :].reshape(-1, length).mean(axis=1)


def _energies(history: np.ndarray) -> np.ndarray:
    denominator = _binned(history, "denominator")
    return _binned(history, "numerator") / np.where(denominator == 0, np.nan, denominator)


def _energy(axes: Axes, result: Drawn) -> None:
    """The trace is of the projected energy. The line is the result, which may be corrected."""
    history, sampled = result.history, result._estimate.rows["step"]
    steps, energies = _binned(history, "step"), _energies(history)
    mean, bound, start, end = result.energy, result.uncertainty, sampled[0], sampled[-1]
    axes.axvspan(0, start, color="0.92", label="equilibration")
    axes.plot(steps, energies, linewidth=0.8, label="projected")
    label = with_error(mean, result.error) + (f", within {millihartree(bound)}" if bound else "")
    axes.plot([start, end], [mean, mean], "C3", label=label)
    if bound:
        axes.fill_between([start, end], mean - bound, mean + bound, color="C3", alpha=0.2, lw=0)
    kept = energies[(steps >= start) & np.isfinite(energies)]
    if len(kept) and (spread := max(np.abs(kept - mean).max(), (bound or 0) / 2)) > 0:
        axes.set_ylim(mean - 3 * spread, mean + 4 * spread)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="step", ylabel="energy / Ha", xlim=(0, history["step"][-1]))
    axes.legend(loc="upper right")


def _population(axes: Axes, history: np.ndarray, replicas: int) -> None:
    steps, shift = _binned(history, "step"), axes.twinx()
    on_reference = np.abs(_binned(history, "reference_denominator")) / replicas
    lines = [
        *axes.plot(steps, _binned(history, "walkers"), label="walkers"),
        *axes.plot(steps, _binned(history, "determinants"), "C2", label="determinants"),
        *axes.plot(steps, on_reference, "C4", label="reference"),
        *shift.plot(steps, _binned(history, "shift"), "C1", linewidth=0.8, label="shift"),
    ]
    axes.set(xlabel="step", ylabel="population", yscale="log")
    shift.set_ylabel("shift / Ha", color="C1")
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    shift.legend(handles=lines, ncols=4, fontsize="small", columnspacing=1, **above)


def _reblocking(axes: Axes, estimate: Estimate) -> None:
    levels, plateau = estimate.energy.levels, estimate.energy.plateau
    lengths = [level.block_length for level in levels]
    errors = 1e3 * np.array([(level.error, level.error_of_error) for level in levels]).reshape(
        -1, 2
    )
    axes.errorbar(lengths, errors[:, 0], errors[:, 1], fmt="o-", markersize=4, capsize=2)
    if plateau:
        axes.axvline(plateau.block_length, color="0.6", linestyle=":", label="plateau")
    if math.isfinite(error := estimate.energy.error):
        label = "reported, but not sound" if estimate.doubt else "reported"
        axes.axhline(1e3 * error, color="C3", label=label)
        axes.set_xscale("log", base=2)
        axes.legend(loc="lower right")
    axes.set(xlabel="block length / steps", ylabel="error bar / mHa", ylim=(0, None))


def _ticks_at(axes: Axes, walkers: Sequence[float]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(walkers, [f"{count:,.0f}" for count in walkers])
    axes.set_xticks([], minor=True)


def _ladder(axes: Axes, found: Sequence[Bound], ccsd_t: float | None) -> None:
    rungs = [bound.rung for bound in found]
    walkers, energies = [rung.walkers for rung in rungs], [rung.energy for rung in rungs]
    if not isinstance(rungs[0], LinkedRung):  # whose energy is the projected one
        variational = [rung.variational for rung in rungs]
        axes.plot(walkers, variational, "v:", color="0.5", label="variational")
        axes.plot(walkers, [rung.projected for rung in rungs], "s:", label="projected")
    if ccsd_t is not None:
        axes.axhline(ccsd_t, color="0.5", linestyle="--", label="CCSD(T)")
    axes.errorbar(
        walkers, energies, [bound.uncertainty or np.nan for bound in found], fmt="none",
        color="C3", alpha=0.25, elinewidth=9, label="uncertainty (95%, with bias)",
    )  # fmt: skip
    errors = [rung.error for rung in rungs]
    axes.errorbar(walkers, energies, errors, fmt="o-C3", capsize=3, label="energy, error bar")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="walkers on each rung", ylabel="energy / Ha")
    _ticks_at(axes, walkers)
    axes.margins(0.15)
    axes.legend(fontsize="small")


def _guessed(axes: Axes, rungs: Sequence[LinkedRung]) -> None:
    walkers = [rung.walkers for rung in rungs]
    axes.plot(walkers, [1e3 * rung.guessed for rung in rungs], "o-")
    axes.set(xlabel="walkers on each rung", ylabel="energy that the shift guesses / mHa")
    _ticks_at(axes, walkers)
    axes.margins(0.15)
    axes.set_ylim(0, None)


def _acceptance(axes: Axes, counts: Sequence[int]) -> None:
    if not any(counts):
        axes.text(0.5, 0.5, "no non-initiator keeps tallies", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    axes.stairs(np.divide(counts, sum(counts)), np.linspace(0, 1, len(counts) + 1), fill=True)
    axes.set(
        xlabel=r"$p_\mathrm{acc}$", ylabel="share of non-initiators", yscale="log", xlim=(0, 1)
    )


def _states(traces: Axes, levels: Axes, states: Sequence[Drawn]) -> None:
    for number, state in enumerate(states):
        traces.plot(_binned(state.history, "step"), _energies(state.history), linewidth=0.8)
        gap, error = state.excitation_energy, state.excitation_error
        term = f"{state.multiplicity or ''}{state.irrep}" if isinstance(state.irrep, str) else ""
        text = "\n".join(filter(None, [term, with_error(gap, error) if number else ""]))
        levels.hlines(gap, number - 0.4, number + 0.4, f"C{number}")
        levels.annotate(text, (number, gap), ha="center", va="bottom", fontsize="small")
    traces.ticklabel_format(axis="y", useOffset=False)
    traces.set(xlabel="step", ylabel="energy of each state / Ha")
    levels.set(xlabel="state", ylabel="excitation energy / eV", xticks=range(len(states)))
    levels.margins(y=0.18)


def _exact_figure(result: Drawn) -> Figure:
    """An exact solution has no steps to draw, so its leading determinants stand in."""
    figure = Picture(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for state in result.states:
        sizes = np.abs([weight for *_, weight in state.leading_determinants(LEADING)])
        sizes = sizes[sizes > 0] / sizes.max()
        axes.plot(np.arange(len(sizes)) + 1, sizes, ".-", label=f"{state.energy:.8f} Ha")
    axes.set(xlabel="determinant, by rank", ylabel="|coefficient| / the largest", yscale="log")
    axes.legend(fontsize="small")
    set_title(figure, f"{result._snapshot.facts.system}: solved exactly")
    return figure


def run_figure(result: Drawn) -> Figure:
    """One state in full, and then all of them, if there are several."""
    states, snapshot, estimate = result.states, result._snapshot, result._estimate
    if result.status == "exact":
        return _exact_figure(result)
    if len(estimate.rows) == 0:
        raise InputError("there is nothing to plot: the run has taken no step")
    rows = 2 + (len(states) > 1)
    figure = Picture(figsize=(10, 3.25 * rows), layout="constrained")
    (energy, population), (reblocking, acceptance), *more = figure.subplots(rows, 2)
    for traces, levels in more:
        _states(traces, levels, states)
    _energy(energy, result)
    _population(population, snapshot.history, snapshot.state.scheme.replicas)
    bounds = climb.bounds() if (climb := snapshot.state.climb) else []
    if bounds:
        _ladder(reblocking, bounds, result._ccsd_t(may_be_slow=False))
    else:
        _reblocking(reblocking, estimate)
    if linked := [bound.rung for bound in bounds if isinstance(bound.rung, LinkedRung)]:
        _guessed(acceptance, linked)
    else:
        _acceptance(acceptance, snapshot.facts.acceptance)
    settings = snapshot.settings
    aim = (
        f"to {1e3 * settings.accuracy:.3g} mHa"
        if settings.accuracy
        else f"{settings.walkers:,} walkers"
    )
    title = f"{snapshot.facts.system}: {settings.method}, {aim}"
    set_title(figure, title)
    return figure


def scan_figure(curves: Mapping[tuple[str, float], Sequence[tuple[int, float, float]]]) -> Figure:
    """A colour for each method, and a marker for each n_a."""
    figure = Picture(figsize=(7, 4.5), layout="constrained")
    axes, thresholds = figure.subplots(), sorted({threshold for _, threshold in curves})
    for (method, threshold), points in curves.items():
        walkers, energies, errors = zip(*points, strict=True)
        style = "os^Dv"[thresholds.index(threshold) % 5] + "-"
        label = method if method == "full" else f"{method}, $n_a$ = {threshold:g}"
        colour = f"C{METHODS.index(method)}"
        axes.errorbar(walkers, energies, errors, fmt=style, color=colour, capsize=3, label=label)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="walkers", ylabel="energy / Ha", title="Energy against population")
    _ticks_at(axes, sorted({point[0] for points in curves.values() for point in points}))
    axes.legend(fontsize="small")
    return figure
