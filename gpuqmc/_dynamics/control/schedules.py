"""When a state's subspaces change, and when its sampling begins and ends.

Nothing here knows when the run will end, so a run that stops and resumes takes the same path.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.control.holds import Hold, PopulationHold
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.saved import Saved
from gpuqmc._dynamics.step.subspaces import (
    Subspaces,
    choose_subspaces,
    most_populated,
    subspace_sizes,
)
from gpuqmc._dynamics.step.totals import Totals

OVERTAKING, OVERTAKING_WALKERS = 1.5, 50


class Schedule(Saved, ABC):
    hold: Hold = PopulationHold()

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation

    def may_tune(self) -> bool:
        """Whether the time step may still change."""
        return self.simulation.state.sampling_from is None

    def before_step(self) -> bool:
        """Says whether the step needs a new product of the core's couplings and weights."""
        return True

    @abstractmethod
    def after_step(self, results: list[Totals]) -> None: ...


class OneState(Schedule):
    """At a set population. The walkers choose the reference, and then the subspaces."""

    def may_tune(self) -> bool:
        return self.simulation.state.steady_from is None

    def after_step(self, results: list[Totals]) -> None:
        state, settings = self.simulation.state, self.simulation.settings
        if state.sampling_from is not None:
            return
        heaviest = results[0].weight * WEIGHT_UNIT
        on_reference = abs(results[0].reference_denominator) * WEIGHT_UNIT
        overtaken = heaviest > max(OVERTAKING * on_reference, OVERTAKING_WALKERS)
        if overtaken and not state.subspace_sizes:
            self._change_reference()
        if state.steady_from is None:
            return
        if subspace_sizes(settings) == state.subspace_sizes:
            state.sampling_from = state.step
        elif state.step >= state.steady_from + settings.core_delay:
            self.choose_subspaces()

    def choose_subspaces(self) -> None:
        """Fixes the core and trial function, and begins the sampling."""
        simulation, state, old = self.simulation, self.simulation.state, self.simulation.subspaces
        sizes = subspace_sizes(simulation.settings)
        initiators = int(simulation.history.rows["initiators"][-1])
        # The core's determinants are initiators. Many that were not would each open their
        # neighbours, and draw the walkers away from the reference.
        if simulation.settings.core_size is None:
            sizes[0] = min(sizes[0], initiators)
        elif sizes[0] > 10 * initiators and not len(old.core):
            state.notes.append(
                f"The core was to hold {sizes[0]} determinants when only {initiators} were "
                "initiators. That can starve the reference; the default core does not."
            )
        simulation.adopt(choose_subspaces(simulation.replicas[0], old.trial[:1], *sizes))
        state.subspace_sizes, state.sampling_from = sizes, state.step

    def _change_reference(self) -> None:
        simulation, state = self.simulation, self.simulation.state
        old_energy = simulation.reference_energy
        simulation.adopt(Subspaces.of_reference(most_populated(simulation.replicas[0], 1)[0]))
        if state.steady_from is not None or state.growth != "free":  # E_ref + S stays as it is
            state.shifts = [s + old_energy - simulation.reference_energy for s in state.shifts]
        state.notes.append(
            f"At step {state.step} another determinant overtook the reference, and took its place."
        )


class Together(Schedule):
    """For one of several states at a set population. They keep their first subspaces."""

    def __init__(self, simulation: Simulation, states: Sequence[Simulation]) -> None:
        super().__init__(simulation)
        self._states = states

    def after_step(self, results: list[Totals]) -> None:
        state, delay = self.simulation.state, self.simulation.settings.core_delay
        steady = (each.state.steady_from for each in self._states)
        if state.sampling_from is None and all(s and state.step >= s + delay for s in steady):
            state.sampling_from = state.step
