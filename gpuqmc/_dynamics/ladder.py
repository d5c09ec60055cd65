"""The decisions of a run to a set accuracy: a ladder of ever larger cores and populations.

On each rung, two replicas grow, settle, and are sampled until the energy is bounded well enough,
or until only a higher rung could do better. See docs/accuracy.md.
"""

import math

import numpy as np

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.residual import ResidualSampler, bins_for
from gpuqmc._dynamics.rung_spaces import (
    SMALL_GAP,
    distance_between,
    first_wave_function,
    gap_among,
    reuse_of_core_product,
    subspaces_for,
)
from gpuqmc._dynamics.shift import logarithm
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Climb
from gpuqmc._dynamics.subspaces import Subspaces
from gpuqmc._dynamics.time_step import MOST_BLOOM, TimeStep
from gpuqmc._dynamics.totals import Totals
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import Settings
from gpuqmc._states.spin_pairs import with_pairs_if_possible
from gpuqmc._statistics.bound import Decay, Rung, bounds
from gpuqmc._statistics.short_series import short_series_error

FIRST_SIZE, LARGEST_CORE = 1000, 100_000
LEAST_GROWTH, MOST_GROWTH = 2, 4  # of the size, from rung to rung
OVERLAP_FACTOR = 7  # walkers on the trial function, for the root of the size
# Each of those has about sum_j |H_ij| walkers in tow. At this many times that, the sign problem is
# winning, and the population is held instead.
CROWDING, LEAST_COUPLING = 10, 100
OFFSET = 0.5  # D / S
SPIN_PENALTY = 0.02
# Imaginary times, and the rate of growth.
GROWTH_RATE, RESTORING_TIME = 2.0, 2.0
SETTLING_TIME, SAMPLING_TIME = 1.2, 2.0
FIRST_WAIT = 5e7  # the most walker-steps that the first rung spends on excited states
LARGEST_GAP_SEARCH = 20_000  # a small gap is found again in cores up to this size
LOOK_SPACING, MOST_LOOKS = 1.4, 4  # by then a higher rung would have cost no more
DENSITY_STEPS = 300


def for_ladder(system: System, pairs: bool) -> System:
    """The same state, on spin pairs, and further from those of higher spin, which decay slowly."""
    alpha, beta = system.electrons
    integrals = system.integrals
    if system.term.multiplicity == abs(alpha - beta) + 1 and not integrals.unrestricted:
        system = system.with_spin_penalty(max(integrals.spin_penalty, SPIN_PENALTY))
    return with_pairs_if_possible(system) if pairs else system


def overlap_for(size: float) -> float:
    return OVERLAP_FACTOR * math.sqrt(size)


def next_size(climb: Climb, accuracy: float) -> int:
    """The bias falls about as the size to the power 2/3. Leave room in the accuracy for noise."""
    excess = bounds(climb.rungs)[-1].bias / (0.7 * accuracy)
    return round(climb.size * min(max(excess * math.sqrt(excess), LEAST_GROWTH), MOST_GROWTH))


class Ladder:
    """All that it remembers is in the simulation."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        # The core's determinants are initiators already, so that a bloom does little harm.
        self._tuning = Settings(initiator_threshold=MOST_BLOOM)

    @property
    def climb(self) -> Climb:
        assert self.simulation.state.climb is not None
        return self.simulation.state.climb

    def start(self, size: int = FIRST_SIZE) -> None:
        simulation, model = self.simulation, self.simulation.model
        state = simulation.state
        rows, amplitudes, energy, gap, limit = first_wave_function(model, simulation.ranks, size)
        state.climb = Climb(size, overlap_for(size), energy, gap, limit)
        state.time_step = TimeStep.first(model.generator.ratios, self._tuning)
        simulation.first_hashes, simulation.first_amplitudes = rows.hashes, amplitudes
        weights = self.climb.overlap * amplitudes
        for replica in simulation.replicas:
            replica.populate(rows, weights)
        self._adopt(subspaces_for(model, rows, amplitudes, energy, len(rows), gap))
        state.shifts = [energy - simulation.reference_energy] * 2
        state.populations = [math.fsum(np.abs(weights))] * 2

    def advance(self) -> None:
        simulation, state, climb = self.simulation, self.simulation.state, self.climb
        if climb.ended:
            self._step_up()
        if simulation.residual:
            assert state.sampling_from is not None
            simulation.residual.before_step(state.step - state.sampling_from, state.tau)
        for replica, shift in zip(simulation.replicas, state.shifts, strict=True):
            replica.context["step.shift_offset"] = OFFSET * shift
        results = simulation.step(
            gain=self._gain(),
            new_core_product=(state.step - state.growth_from) % climb.core_reuse == 0,
            usual_population=self._most_walkers(),
        )
        self._hold_overlaps(results)
        simulation.record(results)
        if state.sampling_from is None:
            self._prepare(results)
        elif state.step >= climb.next_look:
            self.look()

    def _most_walkers(self) -> float:
        coupling = max(self.simulation.state.time_step.typical_ratio, LEAST_COUPLING)
        return CROWDING * coupling * overlap_for(self.climb.size)

    def _gain(self) -> float:
        """Growth scales all weights, slowly enough that single walkers stay under n_a."""
        state, rows = self.simulation.state, self.simulation.history.rows
        if state.steady_from is not None or state.step == state.growth_from:
            return 1.0
        lacking = 2 * self.climb.overlap / max(rows["denominator"][-1], 1.0)
        return min(max(lacking, 1.0), 1 + GROWTH_RATE * state.tau)

    def _hold_overlaps(self, results: list[Totals]) -> None:
        """With S at the projected energy, <trial|psi> stays as it is, and nothing overshoots."""
        state, climb = self.simulation.state, self.climb
        crowding = max(state.populations) / self._most_walkers()
        if crowding > 1:
            climb.overlap /= 1 + min(state.tau * crowding, 0.1)
        for number, totals in enumerate(results):
            overlap = totals.trial_denominator * WEIGHT_UNIT
            if overlap >= 1:
                state.shifts[number] = totals.trial_numerator / totals.trial_denominator
            if state.steady_from is not None or crowding > 1:
                excess = logarithm(max(overlap, 1.0) / climb.overlap)
                state.shifts[number] -= excess / RESTORING_TIME * (overlap >= 1)

    def _prepare(self, results: list[Totals]) -> None:
        simulation, state, climb = self.simulation, self.simulation.state, self.climb
        simulation.tune(results, self._tuning)
        if state.steady_from is None:
            overlap = sum(totals.trial_denominator for totals in results) * WEIGHT_UNIT / 2
            overdue = (state.step - state.growth_from) * state.tau > SETTLING_TIME
            if overlap >= 0.99 * climb.overlap or overdue:
                state.steady_from = state.step
            return
        steady_steps = state.step - state.steady_from
        if (
            steady_steps * state.tau >= SETTLING_TIME
            and steady_steps % 4 == 0
            and self._has_decayed(self._time() + SAMPLING_TIME / 2)
        ):
            self.begin_sample()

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
        simulation, rungs = self.simulation, self.climb.rungs
        assert simulation.settings.accuracy is not None
        allowed = 0.4 * simulation.settings.accuracy
        if rungs:
            allowed, below = max(1.25 * allowed, rungs[-1].bias / 4), rungs[-1].time
        elif 2 * simulation.history.rows["walkers"].sum() > FIRST_WAIT:
            return True
        else:  # the second rung's is the first bound
            below, time = time, time + SETTLING_TIME + SAMPLING_TIME
        return self._decay(time).left((below + time) / 2) <= allowed

    def begin_sample(self) -> None:
        simulation, state, climb = self.simulation, self.simulation.state, self.climb
        state.sampling_from, climb.looks = state.step, 0
        climb.bins = bins_for(max(state.populations))
        seed = simulation.settings.seed
        simulation.residual = ResidualSampler(simulation.replicas, seed, climb.bins)
        steps = SAMPLING_TIME / state.tau
        self._look_after(max(steps, DENSITY_STEPS if simulation.density else 32))

    def _look_after(self, steps: float) -> None:
        """From the start of the sample, in whole passes."""
        state = self.simulation.state
        assert state.sampling_from is not None
        between = ResidualSampler.steps_between_passes(state.tau)
        self.climb.next_look = state.sampling_from + between * math.ceil(steps / between)

    def look(self) -> None:
        """Measures the rung so far, and ends it unless more of the same is the best way on."""
        simulation, state, climb = self.simulation, self.simulation.state, self.climb
        assert simulation.residual and state.sampling_from is not None
        accuracy, target_error = simulation.settings.accuracy, simulation.settings.target_error
        assert accuracy is not None
        amplitudes = simulation.residual.core_amplitudes()
        time = self._time() - (state.step - state.sampling_from) * state.tau / 2
        climb.distance = distance_between(
            (simulation.first_hashes, simulation.first_amplitudes),
            (simulation.subspaces.core.hashes, amplitudes),
        )
        if not climb.rungs and not self._has_decayed(time):
            self._end_sample()
            self._settle_again()
            return
        climb.rungs[len(climb.rungs) - (climb.looks > 0) :] = [self._measure(time)]
        climb.looks += 1
        bound = bounds(climb.rungs)[-1]
        reached = climb.meets(accuracy, target_error)
        # Noise makes the truncation look larger than it is.
        hopeless = bound.bias - bound.rung.correction_error / 2 > 0.85 * accuracy
        if reached or hopeless or len(climb.rungs) == 1 or climb.looks == MOST_LOOKS:
            climb.ended, simulation.amplitudes = True, amplitudes
            self._end_sample()
        else:
            self._look_after(LOOK_SPACING * (state.step - state.sampling_from))

    def _end_sample(self) -> None:
        assert self.simulation.residual
        self.simulation.residual.close()
        self.simulation.residual = None

    def _settle_again(self) -> None:
        simulation = self.simulation
        simulation.state.sampling_from = None
        if simulation.density:
            simulation.density.clear(simulation.state)

    def _measure(self, time: float) -> Rung:
        simulation, state = self.simulation, self.simulation.state
        assert simulation.residual and state.sampling_from is not None
        rows = simulation.history.rows[state.sampling_from :]
        numerator, denominator = rows["numerator"], rows["denominator"]
        projected = math.fsum(numerator) / math.fsum(denominator)
        first_order, second_order, error = simulation.residual.corrections()
        return Rung(
            core_size=len(simulation.subspaces.core),
            walkers=float(rows["walkers"].mean()),
            overlap=float(denominator.mean()) / 2,
            first_step=state.sampling_from + 1,
            last_step=state.step,
            time=time,
            decay=self._decay(time),
            projected=projected,
            projected_error=short_series_error(numerator, denominator, state.tau),
            variational=projected + first_order,
            second_order=second_order,
            correction_error=error,
        )

    def _step_up(self) -> None:
        """The walkers stay, and the mean wave function of the last rung picks the subspaces."""
        simulation, state, climb = self.simulation, self.simulation.state, self.climb
        assert simulation.settings.accuracy is not None
        climb.size = next_size(climb, simulation.settings.accuracy)
        climb.overlap, climb.ended = overlap_for(climb.size), False
        subspaces = subspaces_for(
            simulation.model,
            simulation.subspaces.core,
            simulation.amplitudes,
            climb.rungs[-1].projected,
            min(climb.size, LARGEST_CORE),
            climb.gap,
        )
        if climb.gap < SMALL_GAP and len(subspaces.core) <= LARGEST_GAP_SEARCH:
            climb.gap = min(
                climb.gap, gap_among(simulation.model, simulation.ranks, subspaces.core)
            )
        for replica in simulation.replicas:
            replica.enlist(subspaces.core)
        state.growth_from, state.steady_from = state.step, None
        self._adopt(subspaces)
        self._settle_again()

    def _adopt(self, subspaces: Subspaces) -> None:
        simulation = self.simulation
        simulation.adopt(subspaces)
        self.climb.core_reuse = reuse_of_core_product(simulation.replicas[0], simulation.state.tau)
