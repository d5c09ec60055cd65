"""The rungs of a ladder with the linked shift: one replica, and ever larger cores."""

import math

from gpuqmc._dynamics.control.guide_check import GuideError, check_guide
from gpuqmc._dynamics.control.holds import LEAST_COUPLING, OverlapHold
from gpuqmc._dynamics.control.linked_core import LinkedCore
from gpuqmc._dynamics.control.linked_population import LEAST_WEIGHT
from gpuqmc._dynamics.ladder.rungs import Rungs
from gpuqmc._dynamics.ladder.settling import Settling
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Climb
from gpuqmc._dynamics.step.linked_shift import NEXT_ORDER
from gpuqmc._statistics.linked_bound import began_too_early
from gpuqmc._statistics.linked_rung import LinkedRung, long_step_error

FIRST_SIZE, LARGEST_CORE = 1000, 500_000
LEAST_GROWTH, MOST_GROWTH = 2, 8  # of the size, from rung to rung
STRETCH = 1.5  # of the most growth, if that saves a rung
BIAS_SHARE = 0.7  # of the accuracy, for the last rung. The noise has the rest, in quadrature
MOST_WALKER_GROWTH = 4  # on the reference, that the noise may ask for
# Walkers on the core's last row: the fewest, and over the noise of a row's weight. With fewer, most
# of the list would be born of that noise.
LIGHTEST_ROW, OVER_NOISE = 0.3, 0.6
# Walkers on the reference: the fewest, and the most for the root of the size.
FEWEST_ON_REFERENCE, MOST_ON_REFERENCE = 200, 15
# The leading coefficients leave CCSD's on the first rung, where steps are cheap.
FIRST_SETTLING_STEPS, SETTLING_STEPS, SAMPLING_STEPS = 24, 11, 20
PLANNED_STEPS = 32  # of the last rung's sample
DENSITY_SETTLING_STEPS = 30  # a property feels what has not settled at first order
CHECKING_STEPS = 100  # of the first sample, whose noise would count in a property's next bound
MOST_SETTLING_STEPS = 200  # until then, a sample that still drifts is taken again
CROWDED = 10  # times the population that the guide foretells, which a sound run hardly passes
LONGEST_SAMPLE = 70  # steps: more than the ladder's last review, as an error bar may fall by chance


class LinkedHold(OverlapHold):
    def usual_population(self, simulation: Simulation) -> float:
        state = simulation.state
        assert state.climb is not None
        coupling = max(state.time_step.typical_ratio / state.energy_scale, LEAST_COUPLING)
        return 30 * coupling * state.climb.overlap


class LinkedRungs(Rungs):
    hold = LinkedHold()

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        self._core = simulation.samplers["linked"] = LinkedCore(simulation)
        self._settling = simulation.samplers["settling"] = Settling(self._core)

    def build_first(self, size: int | None) -> None:
        """A stored run of another ladder keeps its rungs."""
        state = self.simulation.state
        earlier, doubt = (state.climb.rungs, state.climb.doubt) if state.climb else ([], 0.0)
        state.climb = Climb(size or FIRST_SIZE, 0.0, rungs=earlier, doubt=doubt)
        self._build()

    def build_next(self) -> None:
        size = self._next_size()
        least_overlap = self.climb.overlap * self._walker_growth(size / self.climb.size)
        self.climb.size = size
        self._build(least_overlap)

    def _build(self, least_overlap: float = 0.0) -> None:
        """Past the largest core, or a whole space, only the walkers grow."""
        size = self.climb.size
        rows, values = self._core.ranked(min(size, LARGEST_CORE))
        wanted = min(
            self._lightest_row() / abs(values[-1]), MOST_ON_REFERENCE * math.sqrt(len(rows))
        )
        on_reference = max(wanted, FEWEST_ON_REFERENCE) * size / len(rows)
        on_reference = max(on_reference, least_overlap / math.fsum(values**2))
        self.climb.overlap = self._core.install(rows, values, on_reference)

    def _lightest_row(self) -> float:
        """Before the new core is installed. A density matrix feels the core's noise more."""
        noise = self._settling.noise_of_a_row()
        if self.simulation.density or noise is None:
            return LEAST_WEIGHT / (1 if self.simulation.density else 2)
        return min(max(OVER_NOISE * noise * self.climb.overlap, LIGHTEST_ROW), LEAST_WEIGHT)

    def _next_size(self) -> int:
        """The bias falls about as the cube root of the size. A rung that cannot be the last is
        only as large as the step from it to the last one needs. Where the noise asks for many
        walkers, the core that they can hold up costs little more."""
        bias = self.climb.bounds()[-1].bias / (BIAS_SHARE * self.accuracy)
        properties = self.simulation.property_excess().at_best / 0.8
        noise = self._noise_after(PLANNED_STEPS) / self.accuracy
        growth = max(bias * bias * bias, properties * properties * math.sqrt(properties))
        excess = max(bias, properties)
        if leap := self.leap(max(excess * math.sqrt(excess), noise)):
            return leap
        if growth > STRETCH * MOST_GROWTH:
            growth = min(max(growth / MOST_GROWTH, MOST_GROWTH / 2), MOST_GROWTH)
        growth = max(growth, min(2 * noise * noise, MOST_GROWTH), LEAST_GROWTH)
        return round(self.climb.size * growth)

    def _walker_growth(self, growth: float) -> float:
        """On the reference, for a core that is so many times as large: enough for the noise to fit
        beside the bias, if that rung can be the last. The variance falls as those walkers, and
        about as the fourth root of the core."""
        root = math.sqrt(math.sqrt(growth))
        bias = self.climb.bounds()[-1].bias / (root * math.sqrt(math.sqrt(root))) / self.accuracy
        if bias > 0.95:
            return 1.0
        noise = self._noise_after(PLANNED_STEPS) / self.accuracy
        return min(noise * noise / (root * (1 - min(bias * bias, 0.65))), MOST_WALKER_GROWTH)

    def _noise_after(self, steps: float) -> float:
        """Its part of the bound, had the last rung been sampled for so long."""
        rung = self.climb.rungs[-1]
        return float(rung.noise_after(steps)) if isinstance(rung, LinkedRung) else 0.0

    def next_demand(self) -> tuple[float, int]:
        size = self._next_size()
        growth = size / self.climb.size
        growth = max(growth, self._walker_growth(growth) * math.sqrt(math.sqrt(growth)))
        return self.climb.rungs[-1].walkers * growth, min(size, LARGEST_CORE)

    def _is_own(self, rung: object) -> bool:
        """A stored run may have begun on another ladder, or with a shorter step."""
        return isinstance(rung, LinkedRung) and rung.scale == self.simulation.state.energy_scale

    def _own_rungs(self) -> int:
        return sum(map(self._is_own, self.climb.rungs))

    def after_step(self) -> None:
        (population,) = self.simulation.state.populations
        if population > CROWDED * self._core.foretold_population(self.climb.overlap):
            raise GuideError("the population exploded")
        check_guide(self.simulation, self._core)

    def has_settled(self, steady_from: int) -> bool:
        state = self.simulation.state
        steps = SETTLING_STEPS if self._own_rungs() else FIRST_SETTLING_STEPS
        steps = DENSITY_SETTLING_STEPS if self.simulation.density else steps
        return state.step >= state.growth_from + steps * self._core.shift.slowness(state.tau)

    def begin_sample(self) -> float:
        is_check = self.simulation.settings.bounds_properties and not self._own_rungs()
        return CHECKING_STEPS if is_check else SAMPLING_STEPS

    def is_followed(self, sampling_from: int) -> bool:
        return self._settling.steps >= self.simulation.state.step - sampling_from

    def measure(self, sampling_from: int) -> LinkedRung | None:
        state = self.simulation.state
        if not self.is_followed(sampling_from):
            return None
        rung = self._measured(sampling_from)
        is_checked = any(map(self._is_own, self._lower_rungs()))
        has_time = state.step - state.growth_from < MOST_SETTLING_STEPS
        is_early = is_checked and has_time and began_too_early(rung, self.accuracy)
        return self._unless_early(rung, is_early)

    def _measured(self, sampling_from: int) -> LinkedRung:
        simulation, state = self.simulation, self.simulation.state
        rows, links = simulation.history.rows[sampling_from:], self._core.mean_links
        numerator, denominator = rows["numerator"], rows["denominator"]
        projected, guided = (
            math.fsum(numerator) / math.fsum(denominator),
            self._core.guide.correlation,
        )
        return LinkedRung(
            core_size=len(simulation.subspaces.core),
            walkers=float(rows["walkers"].mean()),
            first_step=sampling_from + 1,
            last_step=state.step,
            scale=state.energy_scale,
            projected=projected,
            error=long_step_error(numerator, denominator, self._settling.of_links(len(rows))),
            variational=self._core.variational_energy(),
            beyond_ccsd_t=abs((projected - simulation.reference_energy) / guided - 1),
            likeness=self._core.likeness(),
            links=links[2:].tolist(),
            next_order=float(links[NEXT_ORDER]),
            unsettled=self._settling.unsettled(state.tau),
            singles=self._core.guide.singles_ratio,
        )

    def needs_higher(self) -> bool:
        at_best = math.hypot(self.climb.bounds()[-1].bias, self._noise_after(LONGEST_SAMPLE))
        return self._own_rungs() == 1 or at_best > self.accuracy
