"""The rungs of a ladder with the linked shift: one replica, and ever larger cores."""

import math

from gpuqmc._dynamics.control.guide_check import check_guide
from gpuqmc._dynamics.control.holds import LEAST_COUPLING, OverlapHold
from gpuqmc._dynamics.control.linked_core import LinkedCore
from gpuqmc._dynamics.ladder.rungs import Rungs
from gpuqmc._dynamics.ladder.settling import Settling
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Climb
from gpuqmc._dynamics.step.linked_shift import NEXT_ORDER
from gpuqmc._statistics.linked_bound import began_too_early
from gpuqmc._statistics.linked_rung import FULL_SAMPLE, LinkedRung, long_step_error
from gpuqmc._tables.lookup import most_inflow_rows

FIRST_SIZE, LARGEST_CORE = 1000, 2_000_000
LEAST_GROWTH, MOST_GROWTH = 2, 10  # of the size, from rung to rung
MOST_FOR_DENSITY = 8  # as a property's bound has its whole change from the rung below
STRETCH = 1.5  # of the most growth, if that saves a rung
BIAS_SHARE = 0.7  # of the accuracy, for the last rung. The noise has the rest, in quadrature
# A core with this many walkers for each row costs little to build, and so aims for less bias.
WALKERS_FOR_CHEAP_ROW, CHEAP_BIAS_SHARE = 2.5, 0.55
MOST_WALKER_GROWTH = 16  # on the reference, that the noise may ask for
# Walkers on the core's last row. With fewer, its noise would fill the list. A density matrix feels
# that noise more than the energy does.
LIGHTEST_ROW, LIGHTEST_FOR_DENSITY = 0.03, 0.5
# Walkers on the reference: the fewest, and the most for the root of the size.
FEWEST_ON_REFERENCE, MOST_ON_REFERENCE = 160, 15
# The leading coefficients leave CCSD's on the first rung, where steps are cheap.
FIRST_SETTLING_STEPS, SETTLING_STEPS = 16, 9
# A core of this size is dear, and seldom needs a full sample. It settles for one step more, as the
# first steps of a short sample count for more.
LARGE_CORE, SHORT_SAMPLE = 30_000, 12
# Slow states are slower as more of the wave function is off the reference. Each unit of the
# doubles' weight, beyond the first number, adds the second to the steps of settling.
LIGHT_DOUBLES, STEPS_FOR_WEIGHT = 0.2, 25
PLANNED_STEPS = 45  # of the last rung's sample
DENSITY_SETTLING_STEPS = 30  # a property feels what has not settled at first order
DENSITY_SAMPLING_STEPS = 32  # and its noise lasts longer than the energy's
CHECKING_STEPS = 100  # of the first sample, whose noise would count in a property's next bound
MOST_SETTLING_STEPS = 200  # until then, a sample that still drifts is taken again
LONGEST_SAMPLE = 400  # steps
# The work of a higher rung, in steps of this one: the least, and over that of its sample alone.
LEAST_OF_NEXT, OVERHEAD = 55, 1.4
LEAST_SPACING, MOST_SPACING = 1.15, 2.0  # of the reviews of a sample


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

    def _largest_core(self) -> int:
        return min(LARGEST_CORE, most_inflow_rows(self.simulation.model.codec.electrons))

    def _build(self, least_overlap: float = 0.0) -> None:
        """Past the largest core, or a whole space, only the walkers grow."""
        size = self.climb.size
        rows, values = self._core.ranked(min(size, self._largest_core()))
        lightest = LIGHTEST_FOR_DENSITY if self.simulation.density else LIGHTEST_ROW
        wanted = min(lightest / abs(values[-1]), MOST_ON_REFERENCE * math.sqrt(len(rows)))
        on_reference = max(wanted, FEWEST_ON_REFERENCE) * size / len(rows)
        on_reference = max(on_reference, least_overlap / math.fsum(values**2))
        self.climb.overlap = self._core.install(rows, values, on_reference)

    def _next_size(self) -> int:
        """The bias falls about as the cube root of the size. A rung that cannot be the last is
        only as large as the step from it to the last one needs. Where the noise asks for many
        walkers, a larger core costs little beside them, and leaves the noise more room. A density
        matrix, whose bias is of the first order, gains most from that."""
        bias = self.climb.bounds()[-1].bias / (BIAS_SHARE * self.accuracy)
        properties = self.simulation.property_excess().at_best / 0.8
        noise = self._noise_after(PLANNED_STEPS) / self.accuracy
        growth = max(bias * bias * bias, properties * properties * math.sqrt(properties))
        excess = max(bias, properties)
        if leap := self.leap(max(excess * math.sqrt(excess), noise)):
            return leap
        most = MOST_FOR_DENSITY if self.simulation.density else MOST_GROWTH
        if growth > STRETCH * most:
            growth = min(max(growth / most, most / 2), most)
        if self.simulation.density:
            spare = 2 * most * noise * noise
        else:
            share = bias * BIAS_SHARE / CHEAP_BIAS_SHARE
            cheap = self.climb.rungs[-1].walkers / (WALKERS_FOR_CHEAP_ROW * self.climb.size)
            spare = max(min(share * share * share, cheap), noise * noise)
        growth = max(growth, min(spare, most), LEAST_GROWTH)
        return round(self.climb.size * growth)

    def _walker_growth(self, growth: float) -> float:
        """On the reference, for a core that is so many times as large: enough for the noise to fit
        beside the bias, if that rung can be the last. The variance falls as those walkers, and
        about as the root of the core."""
        root = math.sqrt(growth)
        fall = math.sqrt(root * math.sqrt(math.sqrt(root)))  # about the cube root
        bias = self.climb.bounds()[-1].bias / fall / self.accuracy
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
        growth = max(growth, self._walker_growth(growth) * math.sqrt(growth))
        return self.climb.rungs[-1].walkers * growth, min(size, self._largest_core())

    def _is_own(self, rung: object) -> bool:
        """A stored run may have begun on another ladder, or with a shorter step."""
        return isinstance(rung, LinkedRung) and rung.scale == self.simulation.state.energy_scale

    def _own_rungs(self) -> int:
        return sum(map(self._is_own, self.climb.rungs))

    def after_step(self) -> None:
        check_guide(self.simulation, self._core, self._core.foretold_population(self.climb.overlap))

    def has_settled(self, steady_from: int) -> bool:
        state = self.simulation.state
        steps = SETTLING_STEPS if self._own_rungs() else FIRST_SETTLING_STEPS
        steps += self.climb.size >= LARGE_CORE
        weight = self._core.guide.references[0].amplitudes.doubles_weight
        steps += round(STEPS_FOR_WEIGHT * min(max(weight - LIGHT_DOUBLES, 0.0), 0.5))
        steps = DENSITY_SETTLING_STEPS if self.simulation.density else steps
        return state.step >= state.growth_from + steps * self._core.shift.slowness(state.tau)

    def begin_sample(self) -> float:
        is_check = self.simulation.settings.bounds_properties and not self._own_rungs()
        if self.simulation.density:
            return CHECKING_STEPS if is_check else DENSITY_SAMPLING_STEPS
        # In its own orbitals a state may have low neighbours, whose drift takes longer to see.
        is_short = self.climb.size >= LARGE_CORE and not self.simulation.own
        return SHORT_SAMPLE if is_short else FULL_SAMPLE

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

    def _steps_needed(self, bias: float) -> float:
        """In the last rung's sample, for its noise to fit beside this share of the accuracy."""
        noise = self._noise_after(1) / self.accuracy
        return noise * noise / (1 - bias * bias) if bias < 1 else math.inf

    def longer_sample(self, steps: int, reviews: int) -> float | None:
        if self.simulation.property_excess().now > 1:
            return super().longer_sample(steps, reviews)
        needed = self._steps_needed(self.climb.bounds()[-1].bias / self.accuracy)
        wanted = min(max(needed, LEAST_SPACING * steps), MOST_SPACING * steps)
        return wanted if steps < LONGEST_SAMPLE else None

    def needs_higher(self) -> bool:
        """Or if that would be sooner than a longer sample."""
        bound = self.climb.bounds()[-1]
        bias = bound.bias / self.accuracy
        left = self._steps_needed(bias) - (bound.rung.last_step - bound.rung.first_step)
        of_next = max(OVERHEAD * self._steps_needed(min(bias, BIAS_SHARE)), LEAST_OF_NEXT)
        return self._own_rungs() == 1 or left > min(of_next, LONGEST_SAMPLE)
