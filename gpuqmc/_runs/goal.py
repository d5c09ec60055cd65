"""When a run is done. It depends on the history, so a resumed run ends at the same step."""

from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Climb
from gpuqmc._runs.memory import next_rung_fits
from gpuqmc._statistics.estimate import estimate
from gpuqmc._statistics.reblocking import reblock

DEFAULT_ERROR = 5e-4
DEFAULT_PATIENCE = 200_000  # steps, for a run that was given no end
FEWEST_DENSITY_SAMPLES = 100


def _meets(simulation: Simulation, target_error: float) -> bool:
    if simulation.density:
        rows = simulation.density.history.rows
        energy = reblock(rows["numerator"], rows["denominator"])
        if len(rows) < FEWEST_DENSITY_SAMPLES or not energy.sound:
            return False
    return estimate(simulation.history.rows, simulation.state).meets(target_error)


class Goal:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation, settings = simulation, simulation.settings
        self.last_step, self.target_error = settings.steps, settings.target_error
        self._first_step = simulation.state.step
        if not (settings.steps or settings.target_error or settings.accuracy):
            self.last_step = simulation.state.growth_from + DEFAULT_PATIENCE
            self.target_error = DEFAULT_ERROR

    def reached(self) -> str | None:
        """The run's final status, or None to go on."""
        simulation, state = self.simulation, self.simulation.state
        if state.exact_energy is not None:
            return "exact"
        if self.last_step is not None and state.step >= self.last_step:
            return "finished" if simulation.settings.steps else "gave up"
        if state.climb:
            return self._on_ladder(state.climb)
        # Each look is a chance to stop on a lucky error bar, so they thin out as the run goes on.
        if self.target_error is None or state.sampling_from is None:
            return None
        sampled = state.step - state.sampling_from
        if sampled == 0 or sampled % max(256, 1 << max(sampled.bit_length() - 3, 0)):
            return None
        is_met = all(_meets(each, self.target_error) for each in simulation.states)
        return "finished" if is_met else None

    def _on_ladder(self, climb: Climb) -> str | None:
        simulation, settings = self.simulation, self.simulation.settings
        assert settings.accuracy is not None
        if climb.ended:
            # Steps that are asked of a run that has converged already are taken.
            more = settings.steps and climb.rungs[-1].last_step <= self._first_step
            if climb.meets(settings.accuracy, settings.target_error) and not more:
                return "finished"
            if not next_rung_fits(simulation):
                return "out of memory"
        if settings.work_limit and simulation.state.step % 64 == 0:
            work = simulation.history.rows["walkers"].sum() * settings.replicas
            if work >= settings.work_limit:
                return "gave up"
        return None
