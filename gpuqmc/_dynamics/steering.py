"""The decisions of a run at a set population: growth, the reference, and the subspaces.

Nothing here knows when the run will end, so a run that stops and resumes takes the same path.
"""

import math

import numpy as np

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.shift import next_shift
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.subspaces import Subspaces, choose_subspaces, most_populated, trial_size_for
from gpuqmc._dynamics.time_step import TimeStep
from gpuqmc._dynamics.totals import Totals
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._options.settings import Settings
from gpuqmc._tables.model import Determinants

# With S = 0 a population grows at the correlation energy, which may be tiny. After this much
# imaginary time it is also scaled up, at this rate.
SLOW_GROWTH, GAIN_RATE = 40.0, 0.25
# The shift reaches most walkers late. Until it has, the weights are scaled down to this ceiling.
CEILING, CEILING_TIME = 1.02, 2.5
LARGEST_DEFAULT_CORE = 10_000
OVERTAKING, OVERTAKING_WALKERS = 1.5, 50


def subspace_sizes(settings: Settings) -> list[int]:
    """The most determinants in the core, and in the trial function."""
    core = min(settings.states * max(settings.walkers // 100, 10), LARGEST_DEFAULT_CORE)
    core = core if settings.core_size is None else settings.core_size
    # An excited state has no one leading determinant, and needs more to be told from the others.
    trial = 10 if settings.states == 1 else min(trial_size_for(core), core)
    return [core, settings.trial_size or trial]


class Steering:
    """All that it remembers is in the simulation's state."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation

    @property
    def state(self) -> State:
        return self.simulation.state

    @property
    def settings(self) -> Settings:
        return self.simulation.settings

    def start(self, share: int = 10_000, guess: Guess | None = None) -> None:
        """Puts the first walkers on the reference: 100, unless the target is small or large.

        A guess has instead the share of the target population that each determinant is to hold.
        """
        walkers = self.settings.walkers
        first = max(min(100, walkers // 20 + 4), walkers // share)
        model = self.simulation.model
        self.state.time_step = TimeStep.first(model.generator.ratios, self.settings)
        self.state.has_ceiling = True
        reference = model.from_determinant(model.system.reference)
        rows, weights = reference, np.array([float(first)])
        if guess:
            rows, shares = model.from_guess(guess)
            weights = walkers * shares
        for replica in self.simulation.replicas:
            replica.populate(rows, weights)
        self.state.populations = [math.fsum(np.abs(weights))] * len(self.simulation.replicas)
        self.simulation.adopt(Subspaces.of_reference(reference))

    def grow_to(self, settings: Settings) -> None:
        """Takes a new target population or time step. Growth, and the analysis, begin again."""
        self.simulation.settings, state = settings, self.state
        state.growth_from, state.steady_from, state.sampling_from = state.step, None, None
        state.shifts = [0.0] * len(self.simulation.replicas)
        state.time_step.tune(settings)
        self.simulation.set_spawning()
        if self.simulation.density:
            self.simulation.density.clear(state)

    def advance(self) -> None:
        results = self.step()
        if self.state.sampling_from is None:
            self._prepare(results)

    def step(self, new_core_product: bool = True) -> list[Totals]:
        """One step, after which the shifts answer to the populations."""
        state = self.state
        target, gain = self.settings.walkers, self._gain()
        results = self.simulation.step(target, gain, new_core_product)
        if state.steady_from is not None:
            state.shifts = [
                next_shift(shift, state.tau, totals.population * WEIGHT_UNIT, gain * last, target)
                for shift, totals, last in zip(
                    state.shifts, results, state.populations, strict=True
                )
            ]
        self.simulation.record(results)
        return results

    def _gain(self) -> float:
        state = self.state
        if state.steady_from is None:
            slow = (state.step - state.growth_from) * state.tau >= SLOW_GROWTH
            return 1 + GAIN_RATE * state.tau if slow else 1.0
        if state.has_ceiling and (state.step - state.steady_from) * state.tau < CEILING_TIME:
            return min(CEILING * self.settings.walkers / min(state.populations), 1.0)
        return 1.0

    def _prepare(self, results: list[Totals]) -> None:
        """Everything that changes before sampling, and never after."""
        state, first = self.state, results[0]
        if not state.subspace_sizes:
            heaviest = first.weight * WEIGHT_UNIT
            on_reference = abs(first.reference_denominator) * WEIGHT_UNIT
            if heaviest > max(OVERTAKING * on_reference, OVERTAKING_WALKERS):
                self._change_reference(most_populated(self.simulation.replicas[0], 1)[0])
        if state.steady_from is None:
            self.simulation.tune(results, self.settings)
            if max(state.populations) >= self.settings.walkers:
                state.steady_from = state.step
                state.shifts = [self._first_shift(totals) for totals in results]
        if state.steady_from is None:
            return
        if subspace_sizes(self.settings) == state.subspace_sizes:
            state.sampling_from = state.step
        elif state.step >= state.steady_from + self.settings.core_delay:
            self.choose_subspaces()

    def choose_subspaces(self) -> None:
        """Fixes the core and trial function, and begins the sampling."""
        sizes = subspace_sizes(self.settings)
        initiators = int(self.simulation.history.rows["initiators"][-1])
        state, old_core = self.state, len(self.simulation.subspaces.core)
        # The core's determinants are initiators. Many that were not would each open their
        # neighbours, and draw the walkers away from the reference.
        if self.settings.core_size is None:
            sizes[0] = min(sizes[0], initiators)
        elif sizes[0] > 10 * initiators and not old_core:
            state.notes.append(
                f"The core was to hold {sizes[0]} determinants when only {initiators} were "
                "initiators. That can starve the reference; the default core does not."
            )
        self.simulation.adopt(
            choose_subspaces(
                self.simulation.replicas[0], self.simulation.subspaces.trial[:1], *sizes
            )
        )
        state.subspace_sizes, state.sampling_from = sizes, state.step

    def _first_shift(self, totals: Totals) -> float:
        """The projected energy, which the shift would otherwise reach by an overshoot."""
        if abs(totals.trial_denominator) * WEIGHT_UNIT < 10:
            return 0.0
        return min(totals.trial_numerator / totals.trial_denominator, 0.0)

    def _change_reference(self, reference: Determinants) -> None:
        state, old_energy = self.state, self.simulation.reference_energy
        self.simulation.adopt(Subspaces.of_reference(reference))
        if state.steady_from is not None:  # E_ref + S stays as it is
            state.shifts = [
                shift + old_energy - self.simulation.reference_energy for shift in state.shifts
            ]
        state.notes.append(
            f"At step {state.step} another determinant overtook the reference, and took its place."
        )
