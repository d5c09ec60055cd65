"""When a run is done. It depends on the history, so a resumed run ends at the same step."""

from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._runs.memory import next_rung_fits
from gpuqmc._statistics.estimate import estimate
from gpuqmc._statistics.reblocking import reblock

DEFAULT_ERROR = 5e-4
DEFAULT_PATIENCE = 200_000  # steps, for a run that was given no end
FEWEST_DENSITY_SAMPLES = 100
GIVES_WAY = "gives way"  # to an exact solution. No run ends with this status
WORK_SECONDS, WORK_OF_A_STEP = 2.5e-7, 2000  # a model: of a unit of `_work`, and of the overhead
THREADS_OF_A_GPU = 100  # that it is worth, by the model of docs/gpu.md


def _meets(simulation: Simulation, target_error: float) -> bool:
    if simulation.density:
        rows = simulation.density.history.rows
        energy = reblock(rows["numerator"], rows["denominator"])
        if len(rows) < FEWEST_DENSITY_SAMPLES or not energy.sound:
            return False
    return estimate(simulation.history.rows, simulation.state).meets(target_error)


def work_of_a_walker(run: Run) -> float:
    """In one step. A long step costs about as many attempts as that many short ones."""
    return max(0.3 * run.first.state.time_step.effort * run.first.shift_kind.has_long_step, 1.0)


def _work(run: Run) -> float:
    """So far, in short steps of one walker."""
    walkers = sum(float(each.history.rows["walkers"].sum()) for each in run.states)
    return walkers * (run.scheme.replicas * work_of_a_walker(run))


def seconds_spent(run: Run) -> float:
    """Of one core, by the model."""
    overhead = WORK_OF_A_STEP * run.scheme.replicas * len(run.first.history.rows)
    return WORK_SECONDS * (_work(run) + overhead)


def _pace(run: Run) -> float:
    """A work limit is for two CPU threads. A faster machine does more in about that time."""
    backend = run.model.backend
    threads = THREADS_OF_A_GPU if backend.name == "cuda" else backend.threads
    return max(threads * run.ranks.size / 2, 1)


class Goal:
    def __init__(self, run: Run) -> None:
        self.run, settings = run, run.settings
        self.last_step, self.target_error = settings.steps, settings.target_error
        self._first_step = run.first.state.step
        self.is_paused = False  # by its watcher, for another run to take a turn
        if not (settings.steps or settings.target_error or settings.accuracy):
            self.last_step = run.first.state.growth_from + DEFAULT_PATIENCE
            self.target_error = DEFAULT_ERROR

    def reached(self) -> str | None:
        """The run's final status, or None to go on."""
        run, state = self.run, self.run.first.state
        if self.is_paused:
            return "running"
        if state.exact_energy is not None:
            return "exact"
        if not state.has_begun:
            return None
        if self.last_step is not None and state.step >= self.last_step:
            return "finished" if run.settings.steps else "gave up"
        if run.ladders:
            status = self._on_ladders()
            return GIVES_WAY if self._has_failed_its_trial(status) else status
        # Each check is a chance to stop on a lucky error bar, so they thin out as the run goes on.
        if self.target_error is None or state.sampling_from is None:
            return None
        sampled = state.step - state.sampling_from
        if sampled == 0 or sampled % max(256, 1 << max(sampled.bit_length() - 3, 0)):
            return None
        is_met = all(_meets(each, self.target_error) for each in run.states)
        return "finished" if is_met else None

    def _has_failed_its_trial(self, status: str | None) -> bool:
        """By a model, and not a clock, so that every machine takes one route."""
        run, settings = self.run, self.run.settings
        if run.scheme.trial_seconds is None or settings.steps:
            return False
        if status:
            climb = run.ladders[0].rungs.climb
            is_met = climb.meets(settings.accuracy or 0.0, settings.target_error)
            return not is_met or run.first.property_excess().now > 1
        return seconds_spent(run) > run.scheme.trial_seconds

    def _on_ladders(self) -> str | None:
        run, settings = self.run, self.run.settings
        assert settings.accuracy is not None
        climbs = [ladder.rungs.climb for ladder in run.ladders]
        if all(climb.ended for climb in climbs):
            # Steps that are asked of a run that has converged already are taken.
            more = settings.steps and climbs[0].rungs[-1].last_step <= self._first_step
            if not more and all(ladder.rungs.has_solved() for ladder in run.ladders):
                return "finished"
        if run.due and not next_rung_fits(run):
            return "out of memory"
        stride = 1 if run.first.shift_kind.has_long_step else 64
        is_due = run.first.state.step % stride == 0
        if settings.work_limit and is_due and _work(run) >= settings.work_limit * _pace(run):
            return "gave up"
        return None
