"""How the shifts hold a population. All that a hold remembers is in the state."""

import math
from abc import ABC, abstractmethod

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.control.shift import next_shift, projected_shift
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.logarithm import logarithm
from gpuqmc._dynamics.step.totals import Totals

# The shift reaches most walkers late. Until it has, the weights are scaled down to this ceiling.
CEILING, CEILING_TIME = 1.02, 2.5
OVERLAP_FACTOR = 7  # walkers on the trial function, for the root of a rung's size
# Each of those has about sum_j |H_ij| walkers in tow. At this many times that, the sign problem is
# winning, and the population is held instead.
CROWDING, LEAST_COUPLING = 10, 100
RESTORING_TIME = 2.0


def overlap_for(size: float) -> float:
    return OVERLAP_FACTOR * math.sqrt(size)


class Hold(ABC):
    @abstractmethod
    def usual_population(self, simulation: Simulation) -> float:
        """Far more than this is an explosion."""

    def gain(self, simulation: Simulation) -> float:
        """The factor on every weight in the coming step, once growth has ended."""
        return 1.0

    @abstractmethod
    def set_shifts(self, simulation: Simulation, results: list[Totals], gain: float) -> None:
        """After each step, in growth too, and before it is recorded."""


class PopulationHold(Hold):
    def usual_population(self, simulation: Simulation) -> float:
        return simulation.settings.walkers

    def gain(self, simulation: Simulation) -> float:
        state = simulation.state
        # Walkers that were carried over from another run are steady from step 0.
        if state.steady_from and state.time_since(state.steady_from) < CEILING_TIME:
            return min(CEILING * simulation.settings.walkers / min(state.populations), 1.0)
        return 1.0

    def set_shifts(self, simulation: Simulation, results: list[Totals], gain: float) -> None:
        state, target = simulation.state, simulation.settings.walkers
        if state.steady_from is None:
            return
        scale, tau = state.energy_scale, state.scaled_tau
        state.shifts = [
            scale
            * next_shift(shift / scale, tau, totals.population * WEIGHT_UNIT, gain * last, target)
            for shift, totals, last in zip(state.shifts, results, state.populations, strict=True)
        ]


class OverlapHold(Hold):
    """With S at the projected energy, <trial|psi> stays as it is, and nothing overshoots."""

    def usual_population(self, simulation: Simulation) -> float:
        state = simulation.state
        assert state.climb is not None
        coupling = max(state.time_step.typical_ratio / state.energy_scale, LEAST_COUPLING)
        return CROWDING * coupling * overlap_for(state.climb.size)

    def set_shifts(self, simulation: Simulation, results: list[Totals], gain: float) -> None:
        state, climb = simulation.state, simulation.state.climb
        assert climb is not None
        crowding = max(state.populations) / self.usual_population(simulation)
        if crowding > 1:
            climb.overlap /= 1 + min(state.scaled_tau * crowding, 0.1)
        for number, totals in enumerate(results):
            if (overlap := totals.trial_denominator * WEIGHT_UNIT) < 1:
                continue
            state.shifts[number] = projected_shift(totals, 0.0)
            if state.steady_from is not None or crowding > 1:
                excess = logarithm(overlap / climb.overlap)
                state.shifts[number] -= state.energy_scale * excess / RESTORING_TIME
