"""Shows a run as it goes: a live bar in a terminal or notebook, and plain lines elsewhere."""

import html
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

import rich.progress
from rich.console import Console
from rich.table import Column

from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._errors import printable
from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._report.accuracy import millihartree
from gpuqmc._report.formats import duration, with_error
from gpuqmc._runs.goal import Goal
from gpuqmc._runs.watcher import Watch, Watcher, unwatched
from gpuqmc._statistics.bound import best_bound
from gpuqmc._statistics.estimate import Estimate, estimate
from gpuqmc._statistics.reblocking import FEWEST_BLOCKS

LIVE_SECONDS, LINE_SECONDS = 0.5, 10.0


def _steps_left(goal: Goal, so_far: Estimate) -> float | None:
    simulation, state = goal.simulation, goal.simulation.state
    left: list[float] = (
        [simulation.settings.steps - state.step] if simulation.settings.steps else []
    )
    error = so_far.energy.error
    if goal.target_error and state.steady_from is not None and math.isfinite(error):
        # The error falls as the root of the steps, but counts only with enough blocks.
        plateau = so_far.energy.plateau
        too_few = FEWEST_BLOCKS / (plateau.blocks if plateau else 2)
        needed = len(so_far.rows) * (max((error / goal.target_error) ** 2, too_few) - 1)
        waiting = state.steady_from + simulation.settings.core_delay - state.step
        left.append(max(needed, 0.2 * len(so_far.rows)) + max(waiting, 0))
    return min(left, default=None)


def watch_for(progress: bool) -> Watch:
    return _on_stderr if progress else unwatched


@contextmanager
def _on_stderr(simulation: Simulation) -> Iterator[Watcher]:
    if simulation.ranks.rank != 0:
        yield Watcher()
        return
    console = Console(stderr=True, markup=False, highlight=False)
    if console.is_jupyter:
        yield (cell := _Cell(simulation))
        cell.show("", 1)
        return
    if not console.is_terminal:
        yield _Lines(simulation)
        return
    bar = rich.progress.Progress(
        rich.progress.BarColumn(bar_width=12),
        rich.progress.TextColumn("{task.description}", markup=False, table_column=Column()),
        console=console,
        auto_refresh=False,
        transient=True,
    )
    with bar:
        yield _Bar(simulation, bar)


class _Lines(Watcher):
    interval = LINE_SECONDS

    def __init__(self, simulation: Simulation) -> None:
        system, state = simulation.model.given, simulation.state
        ranks = f" on each of {simulation.ranks.size} ranks" * (simulation.ranks.size > 1)
        self.say(f"{system.name}: {sum(system.electrons)} electrons in {system.orbitals} orbitals")
        self._say_reference(simulation)
        self.say(f"Backend: {simulation.model.backend.description}{ranks}")
        for warning in system.warnings:
            self.say(f"Warning: {warning}")
        self._notes, self._phase = len(state.notes), ""
        self._last: tuple[float, int] | None = None

    def say(self, text: str) -> None:
        with suppress(OSError):  # a closed pipe must not end a run
            print(printable(text), file=sys.stderr, flush=True)

    def show(self, text: str, done: float | None) -> None:
        self.say(text)

    def _say_reference(self, simulation: Simulation) -> None:
        self._reference = simulation.reference
        occupied = format_reference(simulation.model.given, simulation.reference)
        energy = simulation.model.given.energy_of(simulation.reference)
        self.say(f"Reference: orbitals {occupied}, energy {energy:.8f}")

    def update(self, goal: Goal, now: float) -> None:
        simulation, state = goal.simulation, goal.simulation.state
        phase = "equilibrating" if state.sampling_from is None else "sampling"
        phase = "growing" if state.steady_from is None else phase
        then, step_then = self._last = self._last or (now, state.step)
        if phase == self._phase and now - then < self.interval:
            return
        for note in state.notes[self._notes :]:
            self.say(note)
        if simulation.reference != self._reference:
            self._say_reference(simulation)
        self._notes, self._phase, self._last = len(state.notes), phase, (now, state.step)

        if climb := state.climb:
            rung = len(climb.rungs) + (state.sampling_from is None or climb.looks == 0)
            text = f"rung {rung}, {phase}: {state.populations[0]:.3g} walkers"
            if bound := best_bound(climb.rungs):
                text += f", E = {with_error(bound.rung.energy, bound.rung.error)}"
                text += f", within {millihartree(bound.uncertainty)}" if bound.uncertainty else ""
            self.show(text, None)
            return
        so_far = estimate(simulation.history.rows, state)
        energy = with_error(so_far.energy.value, so_far.energy.error)
        text = f"{phase}: step {state.step:,}, {state.populations[0]:.3g} walkers, E = {energy}"
        left = _steps_left(goal, so_far)
        if left is not None and state.step > step_then and phase != "growing":
            text += f", {duration(left * (now - then) / (state.step - step_then))} left"
        self.show(text, None if left is None else state.step / (state.step + left))


class _Bar(_Lines):
    interval = LIVE_SECONDS

    def __init__(self, simulation: Simulation, bar: rich.progress.Progress) -> None:
        self._bar, self._task = bar, bar.add_task("starting", total=None)
        super().__init__(simulation)

    def say(self, text: str) -> None:
        self._bar.console.print(printable(text))

    def show(self, text: str, done: float | None) -> None:
        total = None if done is None else 1
        self._bar.update(self._task, description=text, total=total, completed=done, refresh=True)


class _Cell(_Lines):
    """Updates one output of a notebook's cell, which needs no widgets."""

    interval = LIVE_SECONDS

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        display = import_module("IPython.display").display
        self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def say(self, text: str) -> None:
        print(printable(text), flush=True)  # a notebook shows standard error as a fault

    def show(self, text: str, done: float | None) -> None:
        bar = "<progress></progress>" if done is None else f'<progress value="{done}"></progress>'
        page = f"{bar} {html.escape(text)}" if text else ""
        self._output.update({"text/html": page, "text/plain": text}, raw=True)
