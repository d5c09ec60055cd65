"""Steps a simulation until it should stop, saving and reporting on the way."""

from time import perf_counter

from gpuqmc._dynamics.excited_states import ExcitedStates
from gpuqmc._dynamics.ladder import Ladder
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.steering import Steering
from gpuqmc._errors import RunError
from gpuqmc._runs import run_file
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.goal import Goal
from gpuqmc._runs.interrupts import deferred_interrupts
from gpuqmc._runs.snapshot import Clock, Snapshot, take_snapshot
from gpuqmc._runs.watcher import Watcher

CHECKPOINT_SECONDS = 60.0
CHECKPOINT_SHARE = 0.03  # of the run's time, at most, unless the user sets the interval


def steering_of(simulation: Simulation) -> ExcitedStates | Ladder | Steering:
    if simulation.excited:
        return ExcitedStates(simulation)
    return Ladder(simulation) if simulation.settings.accuracy else Steering(simulation)


class Driver:
    def __init__(
        self, simulation: Simulation, clock: Clock, output: Output | None, watcher: Watcher
    ) -> None:
        """Only rank 0 has the output."""
        self._simulation, self._clock = simulation, clock
        self._output, self._watcher = output, watcher
        self._steering = steering_of(simulation)
        self._saved_step: int | None = None
        self._next_save = 0.0

    def run(self, saved: bool) -> Snapshot:
        """If the file has this step `saved`, it is left alone until the next checkpoint."""
        simulation = self._simulation
        try:
            with deferred_interrupts() as interrupt:
                goal, started = Goal(simulation), perf_counter()
                deadline = started + (simulation.settings.max_time or float("inf"))
                self._next_save = started if simulation.settings.output else float("inf")
                if saved:
                    self._note_saved(started)
                while not (status := goal.reached()):
                    now = perf_counter()
                    interrupted, late, save = self._agree(
                        interrupt.is_set(), now >= deadline, now >= self._next_save
                    )
                    if interrupted or late:
                        status = "interrupted" if interrupted else "out of time"
                        break
                    if save:
                        self._save("running")
                    self._step()
                    self._watcher.update(goal, now)
                return self._save(status)
        except (RunError, MemoryError) as error:
            cause = str(error)
            if isinstance(error, MemoryError):
                cause = f"memory ran out at step {simulation.state.step + 1}"
            if self._saved_step is not None:
                cause += f". {simulation.settings.output} holds the run at step {self._saved_step}"
            raise RunError(cause) from None

    def _agree(self, *wishes: bool) -> tuple[bool, ...]:
        """Ranks have their own clocks and signals. What one wishes, all do."""
        ranks = self._simulation.ranks
        if ranks.size == 1:
            return wishes
        return tuple(map(any, zip(*ranks.gather_numbers(list(wishes)), strict=True)))

    def _step(self) -> None:
        state, clock = self._simulation.state, self._clock
        steady, started = state.steady_from is not None, perf_counter()
        self._steering.advance()
        seconds = perf_counter() - started
        clock.seconds += seconds
        if (
            steady and state.steady_from is not None and state.step != state.sampling_from
        ):  # no set-up
            clock.steady_seconds += seconds
            clock.steady_walker_steps += sum(
                sum(each.state.populations) for each in self._simulation.states
            )

    def _save(self, status: str) -> Snapshot:
        simulation, started = self._simulation, perf_counter()
        snapshot = take_snapshot(simulation, self._clock, status)
        if simulation.settings.output is None:
            return snapshot
        if self._output is None:
            run_file.write(None, simulation, snapshot)
        else:
            self._output.save(simulation, snapshot)
        self._note_saved(started)
        return snapshot

    def _note_saved(self, started: float) -> None:
        simulation = self._simulation
        self._saved_step, now = simulation.state.step, perf_counter()
        interval = simulation.settings.checkpoint_seconds
        if interval is None:
            interval = max(CHECKPOINT_SECONDS, (now - started) / CHECKPOINT_SHARE)
        self._next_save = now + interval
