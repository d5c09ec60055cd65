"""Steers the replicas through growth, the choice of subspaces, and sampling.

Nothing here knows when the run will end, so a run that stops and resumes takes the same path.
"""

import numpy as np

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.density import DensitySampler
from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.shift import next_shift
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.subspaces import Subspaces, choose_subspaces, install, most_populated
from gpuqmc._dynamics.time_step import TimeStep
from gpuqmc._dynamics.totals import Totals
from gpuqmc._errors import RunError
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._settings import Settings
from gpuqmc._statistics.history import ROW, History
from gpuqmc._systems.system import Determinant
from gpuqmc._tables import ordering
from gpuqmc._tables.model import Determinants, Model

# With S = 0 a population grows at the correlation energy, which may be tiny. After this much
# imaginary time it is also scaled up, at this rate.
SLOW_GROWTH, GAIN_RATE = 40.0, 0.25
LARGEST_DEFAULT_CORE = 10_000
OVERTAKING, OVERTAKING_WALKERS = 1.5, 50
EXPLOSION, LARGEST_POPULATION = 30, 2.0**40
UNSTABLE = "The time step was unstable for the highest determinants: use a shorter one."


def subspace_sizes(settings: Settings) -> list[int]:
    """The most determinants in the core, and in the trial function."""
    core = min(max(settings.walkers // 100, 10), LARGEST_DEFAULT_CORE)
    return [core if settings.core_size is None else settings.core_size, settings.trial_size or 10]


class Simulation:
    def __init__(self, model: Model, settings: Settings, ranks: Ranks) -> None:
        """With no walkers yet: call `start`, or restore a checkpoint."""
        self.model, self.settings, self.ranks = model, settings, ranks
        count = 2 if settings.density_matrices else 1
        self.replicas = [Replica(model, settings, ranks, number) for number in range(count)]
        self.history = History(np.zeros(0, ROW))
        self.density = DensitySampler(self.replicas, settings.seed) if count == 2 else None
        singles, doubles = model.generator.ratios
        time_step = TimeStep(
            typical_ratio=singles + doubles, single_ratio=singles, double_ratio=doubles
        )
        time_step.tune(settings)
        self.state = State(time_step, shifts=[0.0] * count, populations=[0.0] * count)

    def start(self, share: int = 10_000) -> None:
        """Puts the first walkers on the reference: 100, unless the target is small or large."""
        walkers = self.settings.walkers
        first = max(min(100, walkers // 20 + 4), walkers // share)
        reference = self.model.from_determinant(self.model.system.reference)
        for replica in self.replicas:
            replica.populate(reference, np.array([first]))
        self.state.populations = [float(first)] * len(self.replicas)
        self.adopt(Subspaces.of_reference(reference))

    def adopt(self, subspaces: Subspaces) -> None:
        """Brings the replicas into line with these subspaces and the state."""
        self.subspaces = subspaces
        (reference,) = self.model.determinants(subspaces.trial[:1])
        self.reference_energy = self.model.system.integrals.diagonal_energy(reference)
        self.reference: Determinant = ordering.in_given_order(reference, self.model.order)[0]
        install(self.replicas, subspaces, every_pair=self.settings.density_matrices)
        self._set_spawning()

    def grow_to(self, settings: Settings) -> None:
        """Takes a new target population or time step. Growth, and the analysis, begin again."""
        self.settings, state = settings, self.state
        state.growth_from, state.steady_from, state.sampling_from = state.step, None, None
        state.shifts = [0.0] * len(self.replicas)
        state.time_step.tune(settings)
        self._set_spawning()
        if self.density:
            self.density.clear(state)

    def advance(self) -> None:
        state, target = self.state, self.settings.walkers
        tau, growing = state.time_step.tau, state.steady_from is None
        slow = growing and (state.step - state.growth_from) * tau >= SLOW_GROWTH
        gain = 1 + GAIN_RATE * tau if slow else 1.0
        results = []
        for number, replica in enumerate(self.replicas):
            totals = replica.step(state.step, tau, state.shifts[number], gain)
            population = totals.population * WEIGHT_UNIT
            self._check(totals, population, state.shifts[number])
            if not growing:
                previous = state.populations[number]
                state.shifts[number] = next_shift(
                    state.shifts[number], tau, population, previous, target
                )
            state.populations[number] = population
            results.append(totals)
        state.step += 1
        self._record(results)
        if state.sampling_from is None:
            self._prepare(results)
        elif self.density and self.density.is_due(state):
            heaviest = [totals.weight * WEIGHT_UNIT for totals in results]
            self.density.sample(state, heaviest, self.reference_energy)

    def _record(self, results: list[Totals]) -> None:
        state, count = self.state, len(results)
        totals = results[0] if count == 1 else Totals._make(map(sum, zip(*results, strict=True)))
        trial, reference = totals.trial_denominator, totals.reference_denominator
        self.history.append(
            state.step,
            totals.population * WEIGHT_UNIT / count,
            totals.rows // count,
            totals.initiators // count,
            totals.blooms,
            state.time_step.tau,
            sum(state.shifts) / count,
            (totals.trial_numerator + self.reference_energy * trial) * WEIGHT_UNIT,
            trial * WEIGHT_UNIT,
            (totals.reference_numerator + self.reference_energy * reference) * WEIGHT_UNIT,
            reference * WEIGHT_UNIT,
        )

    def _prepare(self, results: list[Totals]) -> None:
        """Everything that changes before sampling, and never after."""
        state, first = self.state, results[0]
        if not state.subspace_sizes:
            heaviest = first.weight * WEIGHT_UNIT
            on_reference = abs(first.reference_denominator) * WEIGHT_UNIT
            if heaviest > max(OVERTAKING * on_reference, OVERTAKING_WALKERS):
                self._change_reference(most_populated(self.replicas[0], 1)[0])
        if state.steady_from is None:
            self._tune(results)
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
        initiators = int(self.history.rows["initiators"][-1])
        state, old_core = self.state, len(self.subspaces.core)
        # The core's determinants are initiators. Many that were not would each open their
        # neighbours, and draw the walkers away from the reference.
        if self.settings.core_size is None:
            sizes[0] = min(sizes[0], initiators)
        elif sizes[0] > 10 * initiators and not old_core:
            state.notes.append(
                f"The core was to hold {sizes[0]} determinants when only {initiators} were "
                "initiators. That can starve the reference; the default core does not."
            )
        self.adopt(choose_subspaces(self.replicas[0], self.subspaces.trial[:1], *sizes))
        state.subspace_sizes, state.sampling_from = sizes, state.step

    def _first_shift(self, totals: Totals) -> float:
        """The projected energy, which the shift would otherwise reach by an overshoot."""
        if abs(totals.trial_denominator) * WEIGHT_UNIT < 10:
            return 0.0
        return min(totals.trial_numerator / totals.trial_denominator, 0.0)

    def _tune(self, results: list[Totals]) -> None:
        time_step = self.state.time_step
        before = time_step.singles_share, time_step.effort
        if time_step.observe(
            max(totals.single_spawn for totals in results) * WEIGHT_UNIT,
            max(totals.double_spawn for totals in results) * WEIGHT_UNIT,
            max(totals.energy for totals in results) * self.model.energy_unit,
        ):
            time_step.tune(self.settings)
            if (time_step.singles_share, time_step.effort) != before:
                self._set_spawning()

    def _set_spawning(self) -> None:
        table = self.model.generator.electron_table(self.state.time_step.singles_share)
        for replica in self.replicas:
            replica.context.upload("generator", **table)
            replica.context["step.effort"] = self.state.time_step.effort

    def _change_reference(self, reference: Determinants) -> None:
        state, old_energy = self.state, self.reference_energy
        self.adopt(Subspaces.of_reference(reference))
        if state.steady_from is not None:  # E_ref + S stays as it is
            state.shifts = [shift + old_energy - self.reference_energy for shift in state.shifts]
        state.notes.append(
            f"At step {state.step} another determinant overtook the reference, and took its place."
        )

    def _check(self, totals: Totals, population: float, shift: float) -> None:
        step, tau = self.state.step + 1, self.state.time_step.tau
        # Past 2, death multiplies a weight by less than -1.
        gap = totals.energy * self.model.energy_unit - min(shift, 0.0)
        exploded = population > min(
            EXPLOSION * max(self.settings.walkers, 1000), LARGEST_POPULATION
        )
        if totals.overflow or exploded or totals.whole_walkers > LARGEST_POPULATION:
            if tau * gap > 2:
                raise RunError(
                    f"the time step {tau:.3g} is unstable, and the population exploded at step "
                    f"{step}: a determinant {gap:.3g} Ha above the shift needs tau < {1 / gap:.2g}"
                )
            raise RunError(
                f"the population exploded at step {step}, to {population:.3g} walkers: try a "
                f"time step below {tau:.3g}"
            )
        if tau * gap > 2 and UNSTABLE not in self.state.notes:
            self.state.notes.append(UNSTABLE)
        if population == 0:
            raise RunError(f"the population died out at step {step}: use more walkers")
