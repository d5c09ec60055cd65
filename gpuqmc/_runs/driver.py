"""Steps a run until it should stop, saving and reporting on the way."""

import math
from copy import deepcopy
from time import perf_counter

from gpuqmc._deadline import time_left, time_limit, unlimited
from gpuqmc._dynamics.exact import full_space
from gpuqmc._dynamics.run import Run
from gpuqmc._errors import OutOfTimeError, RunError
from gpuqmc._runs import run_file
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.goal import GIVES_WAY, Goal
from gpuqmc._runs.interrupts import deferred_interrupts
from gpuqmc._runs.snapshot import Clock, Snapshot, take_snapshot
from gpuqmc._runs.watcher import Watcher

CHECKPOINT_SECONDS = 60.0
CHECKPOINT_SHARE = 0.03  # of the run's time, at most, unless the user sets the interval


class SlowLadderError(Exception):
    """It was on trial, and the whole space is to be diagonalised after all."""


class Driver:
    def __init__(self, run: Run, clock: Clock, output: Output | None, watcher: Watcher) -> None:
        """Only rank 0 has the output."""
        self._run, self._clock = run, clock
        self._output, self._watcher = output, watcher
        self._saved_step: int | None = None
        self._next_save = 0.0
        self._exact: full_space.Diagonalisation | None = None

    def drive(self, saved: bool) -> Snapshot:
        """If the file has this step `saved`, it is left alone until the next checkpoint."""
        run = self._run
        try:
            with deferred_interrupts() as interrupt, time_limit(run.settings.max_time):
                goal, started = Goal(run), perf_counter()
                self._next_save = started if run.settings.output else float("inf")
                if saved:
                    self._note_saved(started)
                while not (status := goal.reached()):
                    now = perf_counter()
                    interrupted, late, save = self._agree(
                        interrupt.is_set(), time_left() <= 0, now >= self._next_save
                    )
                    if interrupted or late:
                        status = "interrupted" if interrupted else "out of time"
                        break
                    if save:
                        self.save("running")
                    if cut := self._climb_in_time():
                        return cut
                    self._step()
                    self._watcher.update(goal, now)
                if status == GIVES_WAY:
                    raise SlowLadderError
                return self.save(status)
        except (RunError, MemoryError) as error:
            cause = str(error)
            if isinstance(error, MemoryError):
                cause = f"memory ran out at step {run.first.state.step + 1}"
            if self._saved_step is not None:
                cause += f". {run.settings.output} holds the run at step {self._saved_step}"
            raise RunError(cause) from None

    def _agree(self, *wishes: bool) -> tuple[bool, ...]:
        """Ranks have their own clocks and signals. What one wishes, all do."""
        ranks = self._run.ranks
        if ranks.size == 1:
            return wishes
        return tuple(map(any, zip(*ranks.gather_numbers(list(wishes)), strict=True)))

    def _climb_in_time(self) -> Snapshot | None:
        """Builds any rung that is due. That spoils the last one, so if the time limit ends the
        building, the run is returned and left in its file as it was just before."""
        run = self._run
        if not run.due or time_left() == math.inf or run.ranks.size > 1:
            return None  # the step builds it, as ranks could not agree on where to stop
        before, started = deepcopy(self.save("running")), perf_counter()
        try:
            for ladder in run.due:
                ladder.climb_on()
        except OutOfTimeError:
            before = before.with_status("out of time")
            if self._output:
                self._output.amend(before)
            return before
        self._clock.seconds += perf_counter() - started
        return None

    def _step(self) -> None:
        state, clock = self._run.leader.state, self._clock
        steady, started = state.steady_from is not None, perf_counter()
        with unlimited():
            if full_space.is_pending(self._run):
                self._exact = self._exact or full_space.Diagonalisation(self._run)
                self._exact.advance()
            else:
                self._run.advance()
        seconds = perf_counter() - started
        clock.seconds += seconds
        # A step that sets up a rung or the subspaces does not count.
        if steady and state.steady_from is not None and state.step != state.sampling_from:
            clock.steady_seconds += seconds
            clock.steady_walker_steps += sum(
                sum(each.state.populations) for each in self._run.states
            )

    def save(self, status: str) -> Snapshot:
        run, started = self._run, perf_counter()
        if self._exact:
            self._exact.keep()
        snapshot = take_snapshot(run, self._clock, status)
        if run.settings.output is None:
            return snapshot
        if self._output is None:
            run_file.write(None, run, snapshot)
        else:
            self._output.save(run, snapshot)
        self._note_saved(started)
        return snapshot

    def _note_saved(self, started: float) -> None:
        run = self._run
        self._saved_step, now = run.first.state.step, perf_counter()
        interval = run.settings.checkpoint_seconds
        if interval is None:
            interval = max(CHECKPOINT_SECONDS, (now - started) / CHECKPOINT_SHARE)
        self._next_save = now + interval
