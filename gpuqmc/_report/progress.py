"""Shows a run as it goes: a live bar in a terminal or notebook, and plain lines elsewhere."""

import html
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from gpuqmc._deadline import time_left
from gpuqmc._dynamics.exact.in_core import dimension
from gpuqmc._dynamics.run import Run
from gpuqmc._errors import printable
from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._report.accuracy import millihartree, work_factor
from gpuqmc._report.forecast import Forecast
from gpuqmc._report.formats import duration, with_error
from gpuqmc._report.loading import LINE_SECONDS
from gpuqmc._runs.goal import Goal
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.watcher import Place, Watch, Watcher, unwatched
from gpuqmc._statistics.estimate import Estimate, estimate

LIVE_SECONDS = 0.5
_BAR_WIDTH = 8


@dataclass(frozen=True)
class Line:
    heading: str
    walkers: str
    step: str = ""
    energy: str = ""
    outlook: str = ""

    def within(self, columns: float = math.inf) -> str:
        """Where there is no room, the step is left out, and then the walkers."""
        for counts in ((self.step, self.walkers), (self.walkers,), ()):
            parts = filter(None, (*counts, self.energy, self.outlook))
            if len(text := f"{self.heading}: {', '.join(parts)}") <= columns:
                break
        return text


def watch_for(progress: bool) -> Watch:
    return _on_stderr if progress else unwatched


@contextmanager
def _on_stderr(run: Run, place: Place | None = None) -> Iterator[Watcher]:
    if run.ranks.rank != 0:
        yield Watcher()
        return
    console = Console(stderr=True, markup=False, highlight=False)
    if console.is_jupyter:
        yield (cell := _Cell(run, place))
        cell.clear()
        return
    if not console.is_terminal:
        yield _Lines(run, place)
        return
    with Live(console=console, auto_refresh=False, transient=True) as live:
        yield _Bar(run, place, live)


class _Lines(Watcher):
    interval = LINE_SECONDS

    def __init__(self, run: Run, place: Place | None) -> None:
        settings = run.settings
        self._place, self._reference = place, run.first.reference
        if place is None or place[0] == 1:
            self._introduce(run)
        if place:
            threshold = f", n_a = {settings.initiator_threshold:g}" * (settings.method != "full")
            self.say(
                f"Rung {place[0]} of {place[1]}: {settings.walkers:,} walkers, "
                f"{settings.method}{threshold}"
            )
        self._notes, self._phase = len(run.first.state.notes), ""
        self._started = self._shown = 0.0
        self._paces: deque[tuple[float, int]] = deque(maxlen=60)  # times, and their steps
        self._forecast: Forecast | None = None
        # Of a ladder: the steps at which we began and of its last review, and when it should end.
        self._first_step, self._reviewed, self._end = run.first.state.step, 0, 0.0

    def _introduce(self, run: Run) -> None:
        system = run.system
        ranks = f" on each of {run.ranks.size} ranks" * (run.ranks.size > 1)
        self.say(f"{system.name}: {sum(system.electrons)} electrons in {system.orbitals} orbitals")
        self._say_reference(run)
        self.say(f"Backend: {run.model.backend.description}{ranks}")
        scheme = run.first.state.scheme
        if scheme.exact:
            size = f"{dimension(system):,} determinants"
            self.say(f"Exact solution: of {size}{f', as {scheme.reason}' * bool(scheme.reason)}")
        elif scheme.reason:
            self.say(f"Ladder: {scheme.ladder_name}, as {scheme.reason}")
        if counts := [str(len(each.own.guide.references)) for each in run.states if each.own]:
            self.say(f"References: {', '.join(counts)}")
        if (ccsd_t := run.first.state.ccsd_t) is not None:
            self.say(f"CCSD(T): {ccsd_t:.5f}")
        if seconds := Plan.of(run).expected_seconds():
            self.say(f"Forecast: very roughly {duration(seconds)} of one CPU core")
        for warning in system.warnings:
            self.say(f"Warning: {warning}")

    def say(self, text: str) -> None:
        with suppress(OSError):  # a closed pipe must not end a run
            print(printable(text), file=sys.stderr, flush=True)

    def show(self, line: Line, done: float | None) -> None:
        self.say(line.within())

    def _say_reference(self, run: Run) -> None:
        self._reference = run.first.reference
        occupied = format_reference(run.system, run.first.reference)
        energy = run.system.energy_of(run.first.reference)
        self.say(f"Reference: orbitals {occupied}, energy {energy:.8f}")

    def update(self, goal: Goal, now: float) -> None:
        run, state = goal.run, goal.run.leader.state
        phase = "equilibrating" if state.sampling_from is None else "sampling"
        phase = "growing" if state.steady_from is None else phase
        if run.scheme.exact:
            if state.upper_bound is None:
                return
            phase = "diagonalising"
        if phase != self._phase:  # each has its own pace, and starts with a step that sets it up
            self._paces.clear()
            self._started = self._started or now
        elif now - self._shown < self.interval:
            return
        else:
            self._paces.append((now, state.step))
        self._phase, self._shown = phase, now
        for note in run.first.state.notes[self._notes :]:
            self.say(note)
        self._notes = len(run.first.state.notes)
        if run.first.reference != self._reference:
            self._say_reference(run)

        if state.upper_bound is not None:
            self.show(Line(phase, "", energy=f"E is at most {state.upper_bound:.8f}"), None)
            return
        population = state.populations[0]
        walkers = f"{population:,.0f} walkers" if population < 1e6 else f"{population:.3g} walkers"
        if climb := state.climb:
            rung = 1 + sum(each.last_step <= state.growth_from for each in climb.rungs)
            is_one = run.are_apart and len(run.states) > 1
            of_state = f"state {run.states.index(run.leader)}, " * is_one
            line = Line(f"{of_state}rung {rung}, {phase}", walkers)
            self.show(self._with_bound(line, run, now), None)
            return
        so_far = estimate(run.first.history.rows, state)
        energy = f"E = {with_error(so_far.energy.value, so_far.energy.error)}"
        outlook, done = self._outlook(goal, so_far, now)
        heading = f"rung {self._place[0]}/{self._place[1]}, {phase}" if self._place else phase
        self.show(Line(heading, walkers, f"step {state.step:,}", energy, outlook), done)

    def _with_bound(self, line: Line, run: Run, now: float) -> Line:
        """The first state's energy, and the bound and time of the state that is furthest off."""
        climbs = [each.state.climb for each in run.states]
        found = [bound for climb in climbs if climb and (bound := climb.best_bound())]
        if not found or run.settings.accuracy is None:
            return line
        worst = max(found, key=lambda bound: bound.uncertainty or math.inf)
        parts = [f"within {millihartree(worst.uncertainty)}"] if worst.uncertainty else []
        if worst.rung.last_step != self._reviewed:
            self._reviewed, spent = worst.rung.last_step, now - self._started
            self._end = now + spent * (work_factor(worst, run.settings.accuracy) - 1)
        if self._end > now + 1 and self._reviewed > self._first_step:
            parts.append(f"roughly {duration(self._end - now)} left")
        energy = f"E = {with_error(found[0].rung.energy, found[0].rung.error)}"
        return replace(line, energy=energy, outlook=", ".join(parts))

    def _outlook(self, goal: Goal, so_far: Estimate, now: float) -> tuple[str, float | None]:
        """The time left, and the share of the steps that is done."""
        settings, state = goal.run.settings, goal.run.first.state
        likely = None
        if goal.target_error:
            self._forecast = self._forecast or Forecast(goal.target_error)
            likely = self._forecast.last_step(state.step, so_far)
        last = min(filter(None, (settings.steps, likely)), default=None)
        done = last and (state.step - state.growth_from) / (last - state.growth_from)
        seconds = math.inf
        if last and self._phase != "growing" and len(self._paces) > 1:
            then, step_then = self._paces[0]
            seconds = (last - state.step) * (now - then) / (state.step - step_then)
        if (least := min(seconds, time_left())) == math.inf:
            return "", done
        is_known = seconds < math.inf and (likely or not goal.target_error)
        hedge = "at most " if not is_known else "about " if last == likely else ""
        return f"{hedge}{duration(max(least, 0))} left", done


class Told(_Lines):
    """Hands its lines to a function."""

    def __init__(self, run: Run, tell: Callable[[str], None]) -> None:
        self._tell = tell
        super().__init__(run, None)

    def say(self, text: str) -> None:
        self._tell(printable(text))


class _Bar(_Lines):
    interval = LIVE_SECONDS

    def __init__(self, run: Run, place: Place | None, live: Live) -> None:
        self._live = live
        super().__init__(run, place)

    def say(self, text: str) -> None:
        self._live.console.print(printable(text), soft_wrap=True)

    def show(self, line: Line, done: float | None) -> None:
        """One row of the terminal. The bar gives way before the walkers do."""
        columns = self._live.console.width
        text = line.within(columns - _BAR_WIDTH - 1)
        row = Table.grid(padding=(0, 1))
        if line.walkers in text:
            bar = ProgressBar(None if done is None else 1, done or 0, _BAR_WIDTH)
            row.add_row(bar, Text(text, no_wrap=True))
        else:
            row.add_row(Text(line.within(columns), no_wrap=True, overflow="ellipsis"))
        self._live.update(row, refresh=True)


class _Cell(_Lines):
    """Updates one output of a notebook's cell, which needs no widgets."""

    interval = LIVE_SECONDS

    def __init__(self, run: Run, place: Place | None) -> None:
        super().__init__(run, place)
        display = import_module("IPython.display").display
        self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def say(self, text: str) -> None:
        print(printable(text), flush=True)  # a notebook shows standard error as a fault

    def show(self, line: Line, done: float | None) -> None:
        bar = "<progress></progress>" if done is None else f'<progress value="{done}"></progress>'
        text = line.within()
        self._output.update(
            {"text/html": f"{bar} {html.escape(text)}", "text/plain": text}, raw=True
        )

    def clear(self) -> None:
        self._output.update({"text/html": "", "text/plain": ""}, raw=True)
