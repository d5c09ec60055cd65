"""The linked shift at a set population. It starts from CCSD, so it has no growth."""

import math

import numpy as np

from gpuqmc._dynamics.control.guide_check import check_guide
from gpuqmc._dynamics.control.holds import Hold
from gpuqmc._dynamics.control.linked_core import LinkedCore
from gpuqmc._dynamics.control.schedules import Schedule
from gpuqmc._dynamics.control.shift import projected_shift
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.linked_shift import BIRTH_STEPS
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._options.settings import MAX_CORE_SIZE, Settings

SETTLING_STEPS = 30
FEWEST_ROWS = 20
FEWEST_WALKERS = 1000  # a smaller population swings by many times its size
# Walkers for each row of the cores that are tried in turn, as ranking rows takes memory. And on
# the last row: with fewer, its noise would fill the list. Density matrices need all to be heavier.
FOR_EACH_ROW, LEAST_WEIGHT, FOR_DENSITY = (15, 4), 0.3, 3


def _heaviness(settings: Settings) -> int:
    return FOR_DENSITY if settings.samples_density else 1


def core_sizes(settings: Settings) -> list[int]:
    """Those that are tried, in turn."""
    if settings.core_size is not None:
        return [max(settings.core_size, 1)]
    walkers = settings.walkers // _heaviness(settings)
    return [min(max(walkers // n, FEWEST_ROWS), MAX_CORE_SIZE) for n in FOR_EACH_ROW]


class ScalingHold(Hold):
    """The non-initiators do not feel S, so it stays at the energy and all weights are scaled."""

    def usual_population(self, simulation: Simulation) -> float:
        return simulation.settings.walkers

    def gain(self, simulation: Simulation) -> float:
        state = simulation.state
        if state.step <= state.growth_from + BIRTH_STEPS:
            return 1.0
        lacking = simulation.settings.walkers * len(state.populations) / sum(state.populations)
        return math.sqrt(math.sqrt(lacking))

    def set_shifts(self, simulation: Simulation, results: list[Totals], gain: float) -> None:
        simulation.state.shifts = list(map(projected_shift, results, simulation.state.shifts))


class LinkedPopulation(Schedule):
    hold = ScalingHold()

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        self._core = simulation.samplers["linked"] = LinkedCore(simulation)

    def may_tune(self) -> bool:
        return False

    def fill(self) -> None:
        """With the largest core that the population can hold up."""
        settings, state = self.simulation.settings, self.simulation.state
        for tried in core_sizes(settings):
            rows, values = self._core.ranked(tried)
            each = self._core.walkers_for(values)
            least = LEAST_WEIGHT * _heaviness(settings)
            held = np.flatnonzero(settings.walkers * np.abs(values) >= least * each)
            size = max(held.max(initial=0) + 1, FEWEST_ROWS)
            if size < tried:
                break
        size = size if settings.core_size is None else tried
        on_reference = settings.walkers / each[:size][-1]
        self._core.install(rows[:size], values[:size], on_reference, settings.trial_size)
        state.steady_from = state.step

    def before_step(self) -> bool:
        if self.simulation.state.steady_from is None:  # it has a new population or time step
            self.fill()
        return True

    def after_step(self, results: list[Totals]) -> None:
        state = self.simulation.state
        check_guide(
            self.simulation, self._core, max(self.simulation.settings.walkers, FEWEST_WALKERS)
        )
        steps = SETTLING_STEPS * self._core.shift.slowness(state.tau)
        if state.sampling_from is None and state.step >= state.growth_from + steps:
            state.sampling_from = state.step
