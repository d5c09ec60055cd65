"""One state of a run: its ensemble, stepped and sampled."""

from collections.abc import Sequence

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.density import DensitySampler, ReplicaDensity
from gpuqmc._dynamics.estimators.energies import Energies
from gpuqmc._dynamics.estimators.guided_density import GuidedDensity
from gpuqmc._dynamics.estimators.left_state import LeftState
from gpuqmc._dynamics.estimators.mean_weights import MeanWeights
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.estimators.state_density import StateDensity
from gpuqmc._dynamics.estimators.transitions import Transition
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.own_state import OwnState
from gpuqmc._dynamics.state import Scheme
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._errors import RunError
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._statistics.history import History
from gpuqmc._statistics.property_bound import Excess
from gpuqmc._tables.model import Model

EXPLOSION, LARGEST_POPULATION = 30, 2.0**40
UNSTABLE = "The time step was unstable for the highest determinants: use a shorter one."


class Simulation(Ensemble):
    def __init__(
        self,
        model: Model,
        settings: Settings,
        ranks: Ranks,
        scheme: Scheme,
        lower: Sequence["Simulation"] = (),
        guide: Guide | None = None,
        own: OwnState | None = None,
    ) -> None:
        """With no walkers yet. `lower` are the states before this one."""
        super().__init__(model, settings, ranks, scheme, len(lower), guide, own)
        self.mean_weights = MeanWeights(self.replicas, settings.determinants)
        # By their groups in a run file, in the order in which they sample.
        self.samplers: dict[str, Sampler] = {".": Energies(), "mean_weights": self.mean_weights}
        self.density: DensitySampler | None = None
        if settings.samples_density and scheme.replicas == 1:
            left = self.samplers["left"] = LeftState(self)
            kind = StateDensity if settings.states > 1 else GuidedDensity
            self.density = self.samplers["density"] = kind(self, left)
        elif settings.samples_density:
            self.density = self.samplers["density"] = ReplicaDensity(self)
            for number, other in enumerate(lower):
                assert other.density is not None
                transition = Transition(other, self, (other.density, self.density))
                self.samplers[f"transitions/{number}"] = transition

    @property
    def history(self) -> History:
        return self.samplers["."].history

    def property_excess(self) -> Excess:
        return self.density.excess() if self.density else Excess()

    def step(
        self, usual_population: float, gain: float = 1.0, new_core_product: bool = True
    ) -> list[Totals]:
        """Steps each replica. The run then sets the shifts, and calls `record`."""
        state, results = self.state, []
        for sampler in self.samplers.values():
            sampler.before_step(self)
        for replica, shift in zip(self.replicas, state.shifts, strict=True):
            replica.shift_kind.before_step(replica, shift)
            if self.deflation:
                self.deflation.project_core(replica, state.tau)
                new_core_product = False
            totals = replica.step(state.step, state.tau, shift, gain, new_core_product)
            self._check(totals, shift, usual_population)
            results.append(replica.shift_kind.after_step(replica, totals))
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
