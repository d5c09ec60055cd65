"""How a ladder's rungs are built, measured and bounded."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.first_states import SMALL_GAP, first_wave_function, gap_among
from gpuqmc._dynamics.holds import Hold, OverlapHold, overlap_for
from gpuqmc._dynamics.residual import ResidualSampler, bins_for, steps_between_passes
from gpuqmc._dynamics.rung_spaces import distance_between, reuse_of_core_product, subspaces_for
from gpuqmc._dynamics.sampler import Arrays, Saved
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Climb
from gpuqmc._dynamics.subspaces import Subspaces
from gpuqmc._errors import InputError
from gpuqmc._statistics.bound import ROUNDING, Decay, Rung
from gpuqmc._statistics.linked_rung import LinkedRung
from gpuqmc._statistics.short_series import short_series_error
from gpuqmc._tables.model import Determinants

FIRST_SIZE, LARGEST_CORE = 1000, 100_000
LEAST_GROWTH, MOST_GROWTH = 2, 4  # of the size, from rung to rung
SETTLING_TIME, SAMPLING_TIME = 1.2, 2.0  # scaled
FIRST_WAIT = 5e7  # the most walker-steps that the first rung spends on excited states
LARGEST_GAP_SEARCH = 20_000  # a small gap is found again in cores up to this size
DENSITY_STEPS = 300


class Rungs(Saved, ABC):
    hold: Hold = OverlapHold()

    def __init__(self, simulation: Simulation) -> None:
        assert simulation.settings.accuracy is not None
        self.simulation, self.accuracy = simulation, simulation.settings.accuracy

    @property
    def climb(self) -> Climb:
        assert self.simulation.state.climb is not None
        return self.simulation.state.climb

    def require_reachable(self) -> None:
        if self.accuracy < (least := ROUNDING * self.simulation.state.energy_scale):
            raise InputError(
                f"an accuracy of {self.accuracy:g} is lost in the rounding of the weights: "
                f"the least for this Hamiltonian is {1.1 * least:.2g}"
            )

    @abstractmethod
    def build_first(self, size: int | None) -> None:
        """Sets the walkers, subspaces and shifts, and a `Climb` that names the bound's rule."""

    @abstractmethod
    def build_next(self) -> None: ...

    @abstractmethod
    def next_demand(self) -> tuple[float, int]:
        """About how many walkers each replica will have on the next rung, and its core's size."""

    @abstractmethod
    def has_settled(self, steady_from: int) -> bool: ...

    @abstractmethod
    def begin_sample(self) -> float:
        """Returns the steps until its first review."""

    def stride(self) -> int:
        """A sample is a whole number of these steps."""
        return 1

    @abstractmethod
    def measure(self, sampling_from: int) -> Rung | LinkedRung | None:
        """None if the sample began too early, and must be taken again."""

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
        simulation.samplers["residual"] = self._residual
        self._first = np.zeros(0, np.uint64), np.zeros(0)  # hashes and amplitudes
        self._amplitudes = np.zeros(0)  # the last rung's mean wave function, on its core

    def build_first(self, size: int | None) -> None:
        simulation, model, size = self.simulation, self.simulation.model, size or FIRST_SIZE
        scale = simulation.state.energy_scale
        rows, amplitudes, energy, gap, limit = self._first_wave_function(size)
        simulation.state.climb = Climb("residual", size, overlap_for(size), energy, gap, limit)
        self._first = rows.hashes, amplitudes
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
        for replica in simulation.replicas:
            replica.enlist(subspaces.core)
        self._adopt(subspaces)

    def _adopt(self, subspaces: Subspaces) -> None:
        simulation = self.simulation
        simulation.adopt(subspaces)
        self.climb.core_reuse = reuse_of_core_product(simulation.replicas[0], simulation.state.tau)

    def has_settled(self, steady_from: int) -> bool:
        state = self.simulation.state
        return (
            state.time_since(steady_from) >= SETTLING_TIME
            and (state.step - steady_from) % 4 == 0
            and self._has_decayed(self._time() + SAMPLING_TIME / 2 / state.energy_scale)
        )

    def _time(self) -> float:
        return math.fsum(self.simulation.history.rows["tau"])

    def _decay(self, time: float) -> Decay:
        """The excess is the fall of the projected energy so far."""
        state, climb = self.simulation.state, self.climb
        rows = self.simulation.history.rows[max(state.growth_from, state.step - 64) :]
        energy = math.fsum(rows["numerator"]) / math.fsum(rows["denominator"])
        excess = abs(climb.first_energy - energy)
        return Decay(excess, climb.gap, climb.gap_limit, climb.distance, time)

    def _has_decayed(self, time: float) -> bool:
        """For a sample at this time, if the wave function moves no further than it has.

        Excited states get most of their time on the first rung, where it is cheapest.
        """
        rungs, allowed = self.climb.rungs, 0.4 * self.accuracy
        if rungs:
            allowed, below = max(1.25 * allowed, rungs[-1].bias / 4), rungs[-1].time
        elif 2 * self.simulation.history.rows["walkers"].sum() > FIRST_WAIT:
            return True
        else:  # the second rung's is the first bound
            below, time = (
                time,
                time + (SETTLING_TIME + SAMPLING_TIME) / self.simulation.state.energy_scale,
            )
        return self._decay(time).left((below + time) / 2) <= allowed

    def begin_sample(self) -> float:
        state = self.simulation.state
        self._residual.open(bins_for(max(state.populations)))
        return max(
            SAMPLING_TIME / state.scaled_tau, DENSITY_STEPS if self.simulation.density else 32
        )

    def stride(self) -> int:
        return steps_between_passes(self.simulation.state.scaled_tau)

    def measure(self, sampling_from: int) -> Rung | None:
        simulation, state, core = (
            self.simulation,
            self.simulation.state,
            self.simulation.subspaces.core,
        )
        time = self._time() - (state.step - sampling_from) * state.tau / 2
        mean = core.hashes, self._residual.core_amplitudes()
        self.climb.distance = distance_between(self._first, mean)
        if not self.climb.rungs and not self._has_decayed(time):
            return None
        rows = simulation.history.rows[sampling_from:]
        numerator, denominator = rows["numerator"], rows["denominator"]
        projected = math.fsum(numerator) / math.fsum(denominator)
        first_order, second_order, error = self._residual.corrections()
        return Rung(
            core_size=len(core),
            walkers=float(rows["walkers"].mean()),
            overlap=float(denominator.mean()) / 2,
            first_step=sampling_from + 1,
            last_step=state.step,
            time=time,
            decay=self._decay(time),
            projected=projected,
            projected_error=short_series_error(numerator, denominator, state.scaled_tau),
            variational=projected + first_order,
            second_order=second_order,
            correction_error=error,
            scale=state.energy_scale,
        )

    def needs_higher(self) -> bool:
        """The first rung has no bound. Noise makes the truncation look larger than it is."""
        *below, bound = self.climb.bounds()
        return (
            not below
            or bound.bias - self.climb.rungs[-1].correction_error / 2 > 0.85 * self.accuracy
        )

    def end_sample(self) -> None:
        self._amplitudes = self._residual.core_amplitudes()
        self._residual.clear(self.simulation)

    def arrays(self) -> Arrays:
        hashes, first = self._first
        return {"amplitudes": self._amplitudes, "first_hashes": hashes, "first_amplitudes": first}

    def restore(self, arrays: Arrays) -> None:
        self._amplitudes = arrays["amplitudes"]
        self._first = arrays["first_hashes"], arrays["first_amplitudes"]
