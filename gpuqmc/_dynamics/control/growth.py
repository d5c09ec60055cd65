"""How a population reaches its target. All that a growth remembers is in the state."""

import math
from abc import ABC, abstractmethod
from types import MappingProxyType

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.control.shift import projected_shift
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.totals import Totals

# With S = 0 a population grows at the correlation energy, which may be tiny. After this much
# imaginary time it is also scaled up, at this rate.
SLOW_GROWTH, SLOW_RATE = 40.0, 0.25
# Rates of scaling, slow enough that single walkers stay under n_a.
SCALING_RATE, QUICK_RATE = 1.0, 2.0
PINNED_TIME, LONGEST_RUNG_GROWTH = 0.6, 1.2  # scaled times
FEWEST_PROJECTING = 10  # walkers on the trial function, for a projected energy to steer by


class Growth(ABC):
    @abstractmethod
    def gain(self, simulation: Simulation) -> float:
        """The factor on every weight in the coming step."""

    @abstractmethod
    def after_step(self, simulation: Simulation, results: list[Totals]) -> bool:
        """May set the shifts. Says whether growth has ended."""


class FreeGrowth(Growth):
    """At S = 0, for walkers that have yet to find their shape."""

    def gain(self, simulation: Simulation) -> float:
        state = simulation.state
        slow = state.time_since(state.growth_from) >= SLOW_GROWTH
        return 1 + SLOW_RATE * state.scaled_tau if slow else 1.0

    def after_step(self, simulation: Simulation, results: list[Totals]) -> bool:
        state = simulation.state
        if has_grown := max(state.populations) >= simulation.settings.walkers:
            # The shift would otherwise reach the projected energy by an overshoot.
            state.shifts = [min(projected_shift(t, 0.0, FEWEST_PROJECTING), 0.0) for t in results]
        return has_grown


class ScaledGrowth(Growth):
    """For walkers that have their shape: S stays at their energy, and all are scaled up."""

    rate = SCALING_RATE

    def gain(self, simulation: Simulation) -> float:
        return min(self._lacking(simulation), 1 + self.rate * simulation.state.scaled_tau)

    def _lacking(self, simulation: Simulation) -> float:
        return math.inf

    def after_step(self, simulation: Simulation, results: list[Totals]) -> bool:
        simulation.state.shifts = list(map(projected_shift, results, simulation.state.shifts))
        return max(simulation.state.populations) >= simulation.settings.walkers


class Regrowth(ScaledGrowth):
    """Of a stored run. Scaling then pins it at its target, while the new walkers spread."""

    rate = QUICK_RATE

    @staticmethod
    def suits(simulation: Simulation) -> bool:
        state, rows = simulation.state, simulation.history.rows
        return (
            (state.steady_from is not None or state.growth != "free")
            and simulation.settings.walkers > 1.1 * max(state.populations)
            and abs(rows["denominator"][-1:].sum()) >= FEWEST_PROJECTING * len(simulation.replicas)
        )

    def _lacking(self, simulation: Simulation) -> float:
        return simulation.settings.walkers / max(simulation.state.populations)

    def after_step(self, simulation: Simulation, results: list[Totals]) -> bool:
        super().after_step(simulation, results)
        state = simulation.state
        if state.pinned_from is None and self._lacking(simulation) <= self.gain(simulation):
            state.pinned_from = state.step
        return state.pinned_from is not None and state.time_since(state.pinned_from) >= PINNED_TIME


class RungGrowth(ScaledGrowth):
    """To a rung's overlap with the trial function. Its hold sets the shifts throughout."""

    rate = QUICK_RATE

    def _lacking(self, simulation: Simulation) -> float:
        state, rows = simulation.state, simulation.history.rows
        assert state.climb is not None
        if state.step == state.growth_from:
            return 1.0
        wanted = len(simulation.replicas) * state.climb.overlap
        return max(wanted / max(rows["denominator"][-1], 1.0), 1.0)

    def after_step(self, simulation: Simulation, results: list[Totals]) -> bool:
        state = simulation.state
        assert state.climb is not None
        overlap = sum(totals.trial_denominator for totals in results) * WEIGHT_UNIT / len(results)
        overdue = state.time_since(state.growth_from) > LONGEST_RUNG_GROWTH
        return overlap >= 0.99 * state.climb.overlap or overdue


GROWTHS = MappingProxyType(
    {"free": FreeGrowth(), "scaled": ScaledGrowth(), "regrowth": Regrowth(), "rung": RungGrowth()}
)
