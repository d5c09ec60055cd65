"""The replicas of a state, stepped together, with their shifts and their history."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.density import DensitySampler
from gpuqmc._dynamics.mean_weights import MeanWeights
from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.residual import ResidualSampler
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.subspaces import Subspaces, install
from gpuqmc._dynamics.time_step import TimeStep
from gpuqmc._dynamics.totals import Totals
from gpuqmc._dynamics.transitions import Transition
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
    def __init__(
        self, model: Model, settings: Settings, ranks: Ranks, lower: Sequence["Simulation"] = ()
    ) -> None:
        """With no walkers yet: call `start`, or restore a checkpoint.

        That of the first state makes those of the others, and stands for the run.
        """
        self.model, self.settings, self.ranks = model, settings, ranks
        count = settings.replicas_of_a_state
        self.replicas = [
            Replica(model, settings, ranks, count * len(lower) + k) for k in range(count)
        ]
        self.mean_weights = MeanWeights(self.replicas, settings.determinants)
        self.history = History(np.zeros(0, ROW))
        self.density = (
            DensitySampler(self.replicas, settings.seed) if settings.density_matrices else None
        )
        # From each state before this one.
        self.transitions = [
            Transition(other.replicas, self.replicas) for other in lower if self.density
        ]
        # On a ladder: the sums of a rung's sample, and then its mean wave function on the core.
        self.residual: ResidualSampler | None = None
        self.amplitudes = np.zeros(0)
        self.first_hashes, self.first_amplitudes = np.zeros(0, np.uint64), np.zeros(0)
        unused = TimeStep(0.0, 0.0, 0.0)  # until a run starts: an exact solution takes no step
        unused.tune(settings)
        self.state = State(unused, shifts=[0.0] * count, populations=[0.0] * count)
        self.excited: list[Simulation] = []
        while not lower and len(self.states) < settings.states:
            self.excited.append(Simulation(model, settings, ranks, self.states))

    @property
    def states(self) -> list["Simulation"]:
        return [self, *self.excited]

    def adopt(self, subspaces: Subspaces, core_of: "Simulation | None" = None) -> None:
        """Brings the replicas into line with these subspaces and the state."""
        self.subspaces = subspaces
        (reference,) = self.model.determinants(subspaces.trial[:1])
        if self.model.system.parity and reference[::-1] == self.model.system.reference:
            reference = self.model.system.reference
        self.reference_energy = self.model.system.integrals.diagonal_energy(reference)
        self.reference: Determinant = ordering.in_given_order(reference, self.model.order)[0]
        sharing = core_of.replicas[0] if core_of else None
        install(self.replicas, subspaces, self.settings.density_matrices, sharing)
        if self.state.exact_energy is None:
            self.set_spawning()

    def step(
        self, usual_population: float, gain: float = 1.0, new_core_product: bool = True
    ) -> list[Totals]:
        """Steps each replica. Whoever steers then sets the shifts, and calls `record`."""
        results = []
        for replica, shift in zip(self.replicas, self.state.shifts, strict=True):
            results.append(
                replica.step(self.state.step, self.state.tau, shift, gain, new_core_product)
            )
            self._check(results[-1], shift, usual_population)
        return results

    def record(self, results: list[Totals]) -> None:
        """Ends the step."""
        state = self.state
        state.step += 1
        state.populations = [totals.population * WEIGHT_UNIT for totals in results]
        self._add_to_history(results)
        if self.mean_weights.is_due(state):
            self.mean_weights.sample(state, self.subspaces.core)
        if self.density and self.density.is_due(state):
            heaviest = [totals.weight * WEIGHT_UNIT for totals in results]
            self.density.sample(state, heaviest, self.reference_energy)

    def sample_transitions(self) -> None:
        """After every state has sampled its own density matrices at this step."""
        for upper in self.excited:
            for lower, transition in zip(self.states, upper.transitions, strict=False):
                transition.sample(lower.state, upper.state)

    def _add_to_history(self, results: list[Totals]) -> None:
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

    def tune(self, results: list[Totals], settings: Settings) -> None:
        """Fits the time step to the largest spawns and energy that have been met."""
        time_step = self.state.time_step
        before = time_step.singles_share, time_step.effort
        if time_step.observe(
            max(totals.single_spawn for totals in results) * WEIGHT_UNIT,
            max(totals.double_spawn for totals in results) * WEIGHT_UNIT,
            max(totals.energy for totals in results) * self.model.energy_unit,
        ):
            time_step.tune(settings)
            if (time_step.singles_share, time_step.effort) != before:
                for each in self.states:  # they share the time step
                    each.set_spawning()

    def set_spawning(self) -> None:
        """Brings the replicas into line with the time step."""
        time_step = self.state.time_step
        for replica in self.replicas:
            self.model.generator.equip(replica.context, time_step.singles_share)
            replica.context.update("step", effort=time_step.effort, rough_gaps=time_step.rough_gaps)

    def _check(self, totals: Totals, shift: float, usual_population: float) -> None:
        population = totals.population * WEIGHT_UNIT
        step, tau = self.state.step + 1, self.state.time_step.tau
        # Past 2, death multiplies a weight by less than -1.
        gap = totals.energy * self.model.energy_unit - min(shift, 0.0)
        exploded = population > min(EXPLOSION * max(usual_population, 1000), LARGEST_POPULATION)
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

    def ladder_arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint needs of a ladder, beside the walkers and the state."""
        if self.state.climb is None:
            return {}
        changes = np.array([replica.core_changes() for replica in self.replicas])
        sums = self.residual.arrays() if self.residual else {}
        first = {"first_hashes": self.first_hashes, "first_amplitudes": self.first_amplitudes}
        return {"amplitudes": self.amplitudes, "core_changes": changes, **first, **sums}

    def restore_ladder(self, arrays: Mapping[str, np.ndarray]) -> None:
        assert self.state.climb is not None
        self.amplitudes, ours = arrays["amplitudes"], self.ranks.own(self.subspaces.core.hashes)
        for replica, changes in zip(self.replicas, arrays["core_changes"], strict=True):
            rows = slice(ours.start, ours.stop)
            replica.context["core.changes"][rows] = self.model.backend.upload(changes[rows])
        if "first_hashes" in arrays:
            self.first_hashes = arrays["first_hashes"]
            self.first_amplitudes = arrays["first_amplitudes"]
        if "core_sums" in arrays:
            self.residual = ResidualSampler(
                self.replicas, self.settings.seed, self.state.climb.bins
            )
            self.residual.restore(arrays)
