"""The replicas of a run, stepped together, with their shifts and their history."""

import numpy as np

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.density import DensitySampler
from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.shift import next_shift
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.subspaces import Subspaces, install
from gpuqmc._dynamics.time_step import TimeStep
from gpuqmc._dynamics.totals import Totals
from gpuqmc._errors import RunError
from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._statistics.history import ROW, History
from gpuqmc._tables import ordering
from gpuqmc._tables.model import Model

EXPLOSION, LARGEST_POPULATION = 30, 2.0**40
UNSTABLE = "The time step was unstable for the highest determinants: use a shorter one."


class Simulation:
    def __init__(self, model: Model, settings: Settings, ranks: Ranks) -> None:
        """With no walkers yet: call `start`, or restore a checkpoint."""
        self.model, self.settings, self.ranks = model, settings, ranks
        count = 2 if settings.density_matrices else 1
        self.replicas = [Replica(model, settings, ranks, number) for number in range(count)]
        self.history = History(np.zeros(0, ROW))
        self.density = DensitySampler(self.replicas, settings.seed) if count == 2 else None
        unused = TimeStep(0.0, 0.0, 0.0)  # until a run starts: an exact solution takes no step
        unused.tune(settings)
        self.state = State(unused, shifts=[0.0] * count, populations=[0.0] * count)

    def adopt(self, subspaces: Subspaces) -> None:
        """Brings the replicas into line with these subspaces and the state."""
        self.subspaces = subspaces
        (reference,) = self.model.determinants(subspaces.trial[:1])
        if self.model.system.parity and reference[::-1] == self.model.system.reference:
            reference = self.model.system.reference
        self.reference_energy = self.model.system.integrals.diagonal_energy(reference)
        self.reference: Determinant = ordering.in_given_order(reference, self.model.order)[0]
        install(self.replicas, subspaces, every_pair=self.settings.density_matrices)
        if self.state.exact_energy is None:
            self.set_spawning()

    def step(self, gain: float = 1.0) -> list[Totals]:
        """Steps each replica and, after growth, its shift."""
        state, target = self.state, self.settings.walkers
        tau, growing = state.tau, state.steady_from is None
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
        if self.density and self.density.is_due(state):
            heaviest = [totals.weight * WEIGHT_UNIT for totals in results]
            self.density.sample(state, heaviest, self.reference_energy)
        return results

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

    def set_spawning(self) -> None:
        """Brings the replicas into line with the time step."""
        time_step = self.state.time_step
        for replica in self.replicas:
            self.model.generator.equip(replica.context, time_step.singles_share)
            replica.context["step.effort"] = time_step.effort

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
