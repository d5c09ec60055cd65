"""How a ladder's rungs are built, measured and bounded."""

import math
from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.control.holds import Hold, OverlapHold, overlap_for
from gpuqmc._dynamics.estimators.relaxation import RelaxationSampler
from gpuqmc._dynamics.estimators.residual import ResidualSampler, bins_for, steps_between_passes
from gpuqmc._dynamics.first_states import SMALL_GAP, first_wave_function, gap_among
from gpuqmc._dynamics.ladder.rung_spaces import (
    core_energy,
    is_hidden_sector,
    reuse_of_core_product,
    subspaces_for,
)
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Climb
from gpuqmc._dynamics.step.saved import Arrays, Saved
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._errors import InputError
from gpuqmc._statistics.bound import Rung, dressing_of, rounding
from gpuqmc._statistics.linked_rung import LinkedRung
from gpuqmc._statistics.short_series import short_series_error
from gpuqmc._tables.model import Determinants

AnyRung = TypeVar("AnyRung", Rung, LinkedRung)

FIRST_SIZE, LARGEST_CORE = 1000, 100_000
LEAST_GROWTH, MOST_GROWTH = 2, 4  # of the size, from rung to rung
SHORTEST_LEAP, LONGEST_LEAP = 5, 16  # growths that leave a rung out
SETTLING_TIME, SAMPLING_TIME = 1.2, 2.0  # scaled
LEAST_PLANNED_GAP, LONGEST_SAMPLE = 0.01, 40.0  # scaled
LARGEST_GAP_SEARCH = 20_000  # a small gap is found again in cores up to this size
DENSITY_STEPS = 300
REVIEW_SPACING, MOST_REVIEWS = 1.4, 4  # by then a higher rung would have cost no more
FEWEST_STRIDES = 4  # of a sample that gives any error bar
SHUT_IN = (
    "The core has stopped growing, far short of the whole space: H conserves something that the "
    "survey does not know of. The energy is that of one sector, and another may be lower."
)


class Rungs(Saved, ABC):
    hold: Hold = OverlapHold()

    def __init__(self, simulation: Simulation) -> None:
        assert simulation.settings.accuracy is not None
        self.simulation, self.accuracy = simulation, simulation.settings.accuracy
        self.aim = 0  # the size that a similar system has needed, if one is known

    @property
    def climb(self) -> Climb:
        assert self.simulation.state.climb is not None
        return self.simulation.state.climb

    def require_reachable(self) -> None:
        if self.accuracy < (least := rounding(self.simulation.state.energy_scale)):
            raise InputError(
                f"an accuracy of {self.accuracy:g} is lost in rounding: "
                f"the least for this Hamiltonian is {1.1 * least:.2g}"
            )

    def has_solved(self) -> bool:
        """For the energy, and for any property that has an accuracy."""
        is_met = self.climb.has_solved(self.accuracy, self.simulation.settings.target_error)
        return is_met and self.simulation.property_excess().now <= 1

    def leap(self, least_growth: float) -> int | None:
        """The aim, if it is well past the usual next size, and this rung does not speak against it.

        Its bias asks for no less than `least_growth`, but is about as noisy as its energy. And it
        must check the next rung: its noise, as the trend extrapolates that, may hide little.
        `ResidualRungs` never leap: their slow states would then decay on the costly rung.
        """
        climb, bound = self.climb, self.climb.bounds()[-1]
        to_aim, error = self.aim / climb.size, bound.rung.error
        growth = min(to_aim, least_growth * (1 + 2 * error / (bound.bias or math.inf)))
        is_called_for = least_growth <= to_aim and SHORTEST_LEAP <= growth <= LONGEST_LEAP
        is_clear = error <= max(bound.bias, self.accuracy * math.sqrt(growth))
        return round(climb.size * growth) if is_called_for and is_clear else None

    @abstractmethod
    def build_first(self, size: int | None) -> None:
        """Sets the walkers, subspaces and shifts, and a `Climb`."""

    @abstractmethod
    def build_next(self) -> None: ...

    @abstractmethod
    def next_demand(self) -> tuple[float, int]:
        """About how many walkers each replica will have on the next rung, and its core's size."""

    def after_step(self) -> None:
        pass

    @abstractmethod
    def has_settled(self, steady_from: int) -> bool: ...

    @abstractmethod
    def begin_sample(self) -> float:
        """Returns the steps until its first review."""

    def stride(self) -> int:
        """A sample is a whole number of these steps."""
        return 1

    def measure_so_far(self, sampling_from: int) -> Rung | LinkedRung | None:
        """At any step, and without changing what the run does next. None if it is too soon."""
        steps = self.simulation.state.step - sampling_from
        is_ready = steps >= FEWEST_STRIDES * self.stride() and self.is_followed(sampling_from)
        return self._measured(sampling_from) if is_ready else None

    @abstractmethod
    def is_followed(self, sampling_from: int) -> bool:
        """False if the sample began in a release that did not follow the core through it."""

    @abstractmethod
    def _measured(self, sampling_from: int) -> Rung | LinkedRung: ...

    @abstractmethod
    def measure(self, sampling_from: int) -> Rung | LinkedRung | None:
        """None if the sample began too early, and must be taken again."""

    def _lower_rungs(self) -> list[Rung | LinkedRung]:
        began = self.simulation.state.growth_from
        return [each for each in self.climb.rungs if each.last_step <= began]

    def _unless_early(self, rung: AnyRung, is_early: bool) -> AnyRung | None:
        """A sample that began too early still counts, until the next takes its place."""
        climb = self.climb
        climb.rungs[:] = [*self._lower_rungs(), rung]
        if is_early and not climb.has_solved(self.accuracy):
            return None
        if climb.reviews == 0:
            climb.rungs.pop()
        return rung

    def longer_sample(self, steps: int, reviews: int) -> float | None:
        """The length at its next review of a sample of so many steps, or None if it is to end."""
        return REVIEW_SPACING * steps if reviews < MOST_REVIEWS else None

    @abstractmethod
    def needs_higher(self) -> bool:
        """Whether no longer sample of the last rung could reach the accuracy."""

    def end_sample(self) -> None:
        pass


class ResidualRungs(Rungs):
    """Two replicas from a selected CI, whose energy is corrected by their residual."""

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        self._residual = ResidualSampler(simulation.replicas, simulation.settings.seed)
        self._relaxation = RelaxationSampler(simulation.replicas)
        simulation.samplers |= {"residual": self._residual, "relaxation": self._relaxation}
        self._amplitudes = np.zeros(0)  # the last rung's mean wave function, on its core

    def build_first(self, size: int | None) -> None:
        simulation, model, size = self.simulation, self.simulation.model, size or FIRST_SIZE
        scale = simulation.state.energy_scale
        rows, amplitudes, energy, gap, limit = self._first_wave_function(size)
        simulation.state.climb = Climb(size, overlap_for(size), energy, gap, limit)
        simulation.populate(rows, self.climb.overlap * amplitudes)
        self._adopt(subspaces_for(model, rows, amplitudes, energy, len(rows), gap / scale))
        simulation.state.shifts = [energy - simulation.reference_energy] * len(simulation.replicas)

    def _first_wave_function(
        self, size: int
    ) -> tuple[Determinants, NDArray[np.float64], float, float, float]:
        each = self.simulation
        return first_wave_function(each.model, each.ranks, size, each.state.energy_scale)

    def _last_wave_function(self) -> tuple[Determinants, NDArray[np.float64]]:
        return self.simulation.subspaces.core, self._amplitudes

    def _gap_among(self, rows: Determinants) -> float:
        each = self.simulation
        return gap_among(each.model, each.ranks, rows, each.state.energy_scale)

    def _next_size(self) -> int:
        """The bias falls about as the size to the power 2/3. Leave room for noise."""
        excess = self.climb.bounds()[-1].bias / (0.7 * self.accuracy)
        excess = max(excess, self.simulation.property_excess().at_best / 0.9)
        growth = min(max(excess * math.sqrt(excess), LEAST_GROWTH), MOST_GROWTH)
        return round(self.climb.size * growth)

    def next_demand(self) -> tuple[float, int]:
        """The walkers grow a little more slowly than the size."""
        size = self._next_size()
        return self.climb.rungs[-1].walkers * size / self.climb.size, min(size, LARGEST_CORE)

    def build_next(self) -> None:
        """The walkers stay, and the mean wave function of the last rung picks the subspaces."""
        simulation, model, climb = self.simulation, self.simulation.model, self.climb
        climb.size = self._next_size()
        climb.overlap = overlap_for(climb.size)
        last = *self._last_wave_function(), climb.rungs[-1].projected
        scale = simulation.state.energy_scale
        subspaces = subspaces_for(model, *last, min(climb.size, LARGEST_CORE), climb.gap / scale)
        if climb.gap < SMALL_GAP * scale and len(subspaces.core) <= LARGEST_GAP_SEARCH:
            climb.gap = min(climb.gap, self._gap_among(subspaces.core))
        has_stopped = len(subspaces.core) < min(climb.size, LARGEST_CORE)
        if has_stopped and simulation.settings.states == 1 and climb.doubt is not None:
            self._doubt_closed_core(len(subspaces.core))
        for replica in simulation.replicas:
            replica.enlist(subspaces.core)
        self._adopt(subspaces)

    def _doubt_closed_core(self, rows: int) -> None:
        simulation = self.simulation
        if is_hidden_sector(simulation.model.given, rows, simulation.state.energy_scale):
            self.climb.doubt = None
            simulation.state.notes.append(SHUT_IN)

    def _adopt(self, subspaces: Subspaces) -> None:
        simulation = self.simulation
        simulation.adopt(subspaces)
        self.climb.core_reuse = reuse_of_core_product(simulation.replicas[0], simulation.state.tau)

    def has_settled(self, steady_from: int) -> bool:
        state = self.simulation.state
        return (
            state.time_since(steady_from) >= SETTLING_TIME and (state.step - steady_from) % 4 == 0
        )

    def begin_sample(self) -> float:
        state = self.simulation.state
        self._residual.open(bins_for(max(state.populations)))
        self._relaxation.open()
        steps = self._sampling_time() / state.scaled_tau
        return max(steps, DENSITY_STEPS if self.simulation.density else 32)

    def _sampling_time(self) -> float:
        """Noise hides a slow state's energy as 1 / (gap time^2). A second try is twice as long."""
        state, rungs = self.simulation.state, self.climb.rungs
        scale, last = state.energy_scale, rungs[-1].decay if rungs else None
        gap = max((last.rate if last else self.climb.gap) / scale, LEAST_PLANNED_GAP)
        time = max(SAMPLING_TIME, 1 / math.sqrt(gap))
        if last and rungs[-1].last_step > state.growth_from:
            time = max(time, min(2 * last.length * scale, 1 / gap, LONGEST_SAMPLE))
        return time

    def stride(self) -> int:
        return steps_between_passes(self.simulation.state.scaled_tau)

    def is_followed(self, sampling_from: int) -> bool:
        return self._relaxation.is_open

    def measure(self, sampling_from: int) -> Rung | None:
        state = self.simulation.state
        if not self.is_followed(sampling_from):
            return None
        rung = self._measured(sampling_from)
        is_whole = state.time_since(sampling_from) > SAMPLING_TIME / 2
        return self._unless_early(rung, is_whole and rung.began_too_early(self.accuracy))

    def _measured(self, sampling_from: int) -> Rung:
        simulation, state = self.simulation, self.simulation.state
        rows = simulation.history.rows[sampling_from:]
        numerator, denominator = rows["numerator"], rows["denominator"]
        length, scale = len(rows) * state.tau, state.energy_scale
        projected = math.fsum(numerator) / math.fsum(denominator)
        drifts = self._relaxation.drifts(len(rows), self.stride(), state.tau)
        drift = math.fsum(drifts) / len(rows)
        projected_error = short_series_error(numerator, denominator, state.scaled_tau, drifts)
        first_order, second_order, outside_diagonal, error = self._residual.corrections()
        of_core = core_energy(simulation.replicas[0], self._residual.core_sums / length)
        # As (H - E)(core + outside) is about 0, the two parts have the same <H - E>.
        outside = simulation.reference_energy + of_core - projected - drift
        decay = self._relaxation.decay(length, self._least_gap(projected))
        unsure = 2 * projected_error + decay.energy() + rounding(scale)
        overrating = (max(outside_diagonal, 0.0) + unsure) / (max(outside, 0.0) + unsure)
        return Rung(
            core_size=len(simulation.subspaces.core),
            walkers=float(rows["walkers"].mean()),
            overlap=float(denominator.mean()) / 2,
            first_step=sampling_from + 1,
            last_step=state.step,
            time=math.fsum(simulation.history.rows["tau"]) - length / 2,
            projected=projected,
            projected_error=projected_error,
            variational=projected + drift + first_order,
            second_order=second_order,
            correction_error=error,
            scale=scale,
            drift=drift,
            decay=decay,
            overrating=overrating,
            dressing=dressing_of(second_order, overrating),
        )

    def _least_gap(self, energy: float) -> float:
        """A selected CI describes an excited state worse, and so overrates the gap."""
        climb = self.climb
        lowered = max(climb.gap - abs(climb.first_energy - energy) / 2, climb.gap / 4)
        return min(lowered, climb.gap_limit)

    def needs_higher(self) -> bool:
        """The first rung has no bound. Noise makes the truncation look larger than it is."""
        *below, bound = self.climb.bounds()
        noise = self.climb.rungs[-1].correction_error
        return not below or bound.bias - noise / 2 > 0.85 * self.accuracy

    def end_sample(self) -> None:
        self._amplitudes = self._residual.core_amplitudes()
        self._residual.clear(self.simulation)
        self._relaxation.clear(self.simulation)

    def arrays(self) -> Arrays:
        return {"amplitudes": self._amplitudes}

    def restore(self, arrays: Arrays) -> None:
        self._amplitudes = arrays["amplitudes"]
