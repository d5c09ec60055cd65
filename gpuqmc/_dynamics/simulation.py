"""One state of a run: its replicas, stepped together, with their shifts and their samplers."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.estimators.density import DensitySampler
from gpuqmc._dynamics.estimators.energies import Energies
from gpuqmc._dynamics.estimators.mean_weights import MeanWeights
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.shift_names import SHIFT_KINDS
from gpuqmc._dynamics.state import Scheme, State
from gpuqmc._dynamics.step.subspaces import Subspaces, install
from gpuqmc._dynamics.step.time_step import TimeStep
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._dynamics.estimators.transitions import Transition
from gpuqmc._errors import RunError
from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._statistics.history import History
from gpuqmc._tables import ordering
from gpuqmc._tables.model import Determinants, Model

EXPLOSION, LARGEST_POPULATION = 30, 2.0**40
UNSTABLE = "The time step was unstable for the highest determinants: use a shorter one."


class Simulation:
    def __init__(
        self,
        model: Model,
        settings: Settings,
        ranks: Ranks,
        scheme: Scheme,
        lower: Sequence["Simulation"] = (),
    ) -> None:
        """With no walkers yet. `lower` are the states before this one."""
        self.model, self.settings, self.ranks = model, settings, ranks
        self.shift_kind, count = SHIFT_KINDS[scheme.shift](), scheme.replicas
        self.replicas = [
            Replica(model, settings, ranks, count * len(lower) + k, self.shift_kind)
            for k in range(count)
        ]
        unused = TimeStep(0.0, 0.0, 0.0)  # until a run starts: an exact solution takes no step
        unused.tune(settings)
        self.state = State(scheme, unused, shifts=[0.0] * count, populations=[0.0] * count)
        self.mean_weights = MeanWeights(self.replicas, settings.determinants)
        # By their groups in a run file, in the order in which they sample.
        self.samplers: dict[str, Sampler] = {".": Energies(), "mean_weights": self.mean_weights}
        self.density = None
        if settings.density_matrices:
            self.density = self.samplers["density"] = DensitySampler(self.replicas, settings.seed)
            for number, other in enumerate(lower):
                self.samplers[f"transitions/{number}"] = Transition(other, self.replicas)

    @property
    def history(self) -> History:
        return self.samplers["."].history

    def populate(self, rows: Determinants, weights: np.ndarray) -> None:
        for replica in self.replicas:
            replica.populate(rows, weights)
        self.state.populations = [math.fsum(np.abs(weights))] * len(self.replicas)

    def adopt(self, subspaces: Subspaces, core_of: "Simulation | None" = None) -> None:
        """Brings the replicas into line with these subspaces and the state.

        `core_of` has the same core, unless it is this one.
        """
        self.subspaces, system = subspaces, self.model.system
        (reference,) = self.model.determinants(subspaces.trial[:1])
        if system.parity and reference[::-1] == system.reference:
            reference = system.reference
        self.reference_energy = system.integrals.diagonal_energy(reference)
        self.reference: Determinant = ordering.in_given_order(reference, self.model.order)[0]
        sharing = core_of.replicas[0] if core_of and core_of is not self else None
        install(self.replicas, subspaces, self.settings.density_matrices, sharing)
        if self.state.exact_energy is None:
            self.equip()

    def equip(self) -> None:
        """Brings the replicas into line with the time step."""
        for replica in self.replicas:
            self.shift_kind.equip(replica, self.state.time_step)

    def step(
        self, usual_population: float, gain: float = 1.0, new_core_product: bool = True
    ) -> list[Totals]:
        """Steps each replica. The run then sets the shifts, and calls `record`."""
        state, results = self.state, []
        for sampler in self.samplers.values():
            sampler.before_step(self)
        for replica, shift in zip(self.replicas, state.shifts, strict=True):
            self.shift_kind.before_step(replica, shift)
            totals = replica.step(state.step, state.tau, shift, gain, new_core_product)
            self._check(totals, shift, usual_population)
            results.append(self.shift_kind.after_step(replica, totals))
        return results

    def record(self, results: list[Totals]) -> None:
        """Ends the step."""
        self.state.step += 1
        self.state.populations = [totals.population * WEIGHT_UNIT for totals in results]
        for sampler in self.samplers.values():
            sampler.after_step(self, results)

    def drop_sample(self) -> None:
        self.state.sampling_from = None
        for sampler in self.samplers.values():
            sampler.clear(self)

    def begin_growth(self, growth: str) -> None:
        state = self.state
        state.growth, state.growth_from = growth, state.step
        state.pinned_from = state.steady_from = None
        self.drop_sample()

    def _check(self, totals: Totals, shift: float, usual_population: float) -> None:
        population = totals.population * WEIGHT_UNIT
        step, tau = self.state.step + 1, self.state.tau
        # Past 2, death multiplies a weight by less than -1.
        rise = totals.energy * self.model.energy_unit - min(shift, 0.0)
        rise *= not self.shift_kind.has_long_step
        exploded = population > min(EXPLOSION * max(usual_population, 1000), LARGEST_POPULATION)
        if totals.overflow or exploded or totals.whole_walkers > LARGEST_POPULATION:
            if tau * rise > 2:
                raise RunError(
                    f"the time step {tau:.3g} is unstable, and the population exploded at step "
                    f"{step}: a determinant {rise:.3g} Ha above the shift needs "
                    f"tau < {1 / rise:.2g}"
                )
            raise RunError(
                f"the population exploded at step {step}, to {population:.3g} walkers: try a "
                f"time step below {tau:.3g}"
            )
        if tau * rise > 2 and UNSTABLE not in self.state.notes:
            self.state.notes.append(UNSTABLE)
        if population == 0:
            raise RunError(f"the population died out at step {step}: use more walkers")
