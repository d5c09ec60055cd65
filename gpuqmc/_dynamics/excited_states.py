"""The decisions of a run of several states, each kept orthogonal to those before it.

After Blunt, Smart, Booth and Alavi (2015). The overlap <m|n> is taken over all the walkers, and
removed by taking a multiple of m from n within the core alone. H keeps a function orthogonal to
an eigenstate, so that multiple averages to 0, and the choice of where to take it adds no bias.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.density import Product, scale_for
from gpuqmc._dynamics.first_states import first_states
from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.steering import Steering, subspace_sizes
from gpuqmc._dynamics.subspaces import Subspaces
from gpuqmc._dynamics.time_step import TimeStep
from gpuqmc._dynamics.totals import Totals
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import irrep_of
from gpuqmc._options.settings import Settings

# Imaginary times. In the first, a lower state grows by a tenth for each hartree of the gap.
ORTHOGONALISING_TIME, WATCHING_TIME = 0.1, 1.0
GROWTH_RATE = 1.0
FIRST_SHARE, FEWEST_FIRST = 0.05, 2000  # of the walkers: too few would round a state's shape away
LEAST_CORE_EACH = 2
LOST = 0.5  # of the first squared overlap with the trial function

Vector = NDArray[np.float64]


def _dot(left: Vector, right: Vector) -> float:
    """The same on every machine, which BLAS is not."""
    return math.fsum((left * right).tolist())


def _core_weights(replica: Replica) -> Vector:
    replica.gather_core()
    return replica.model.backend.download(replica.context["core.weights"]).astype(np.float64)


class _OneState(Steering):
    """It has the right shape from the start, and grows by scaling, with S at its energy."""

    def _gain(self) -> float:
        if self.state.steady_from is None:
            return 1 + GROWTH_RATE * self.state.tau
        return super()._gain()

    def grow(self, results: list[Totals]) -> None:
        state = self.state
        for number, totals in enumerate(results):
            if abs(totals.trial_denominator) * WEIGHT_UNIT >= 1:
                state.shifts[number] = totals.trial_numerator / totals.trial_denominator
        if max(state.populations) >= self.settings.walkers:
            state.steady_from = state.step


class ExcitedStates:
    """All that it remembers is in the simulations. They share a core and a time step."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self._states = simulation, simulation.states
        self._steerings = [_OneState(each) for each in self._states]
        self._overlaps = {
            (upper, lower): list(map(Product, upper.replicas, lower.replicas))
            for number, upper in enumerate(self._states)
            for lower in self._states[:number]
        }
        for each in self._states:
            each.state.time_step = simulation.state.time_step

    def start(self) -> None:
        simulation, settings = self.simulation, self.simulation.settings
        core_size, trial_size = subspace_sizes(settings)
        if core_size < (least := LEAST_CORE_EACH * settings.states):
            raise InputError(
                f"states are kept orthogonal in the core: {settings.states} need a core_size of "
                f"at least {least}"
            )
        found = first_states(simulation, max(core_size, trial_size))
        # Each state has its turn, so that a diffuse one gets as many of the core's rows.
        leading = np.argsort(-np.abs(found.vectors), axis=1, kind="stable")
        turns = np.sort(np.unique(leading.T, return_index=True)[1])
        in_core = np.sort(leading.T.ravel()[turns][:core_size])

        time_step = TimeStep.first(simulation.model.generator.ratios, settings)
        walkers = max(FIRST_SHARE * settings.walkers, min(FEWEST_FIRST, settings.walkers / 2))
        for each, vector, order, energy in zip(
            self._states, found.vectors, leading, found.energies, strict=True
        ):
            state = each.state
            state.time_step, state.has_ceiling = time_step, True
            state.subspace_sizes = [core_size, trial_size]
            weights = walkers * vector / math.fsum(np.abs(vector))
            held = np.union1d(np.flatnonzero(vector), in_core)
            for replica in each.replicas:
                replica.populate(found.rows[held], weights[held])
            trial = order[: min(trial_size, np.count_nonzero(vector))]
            each.adopt(
                Subspaces(found.rows[in_core], found.rows[trial], vector[trial].astype(np.float32)),
                core_of=None if each is simulation else simulation,
            )
            state.populations = [walkers] * len(each.replicas)
            state.shifts = [energy - each.reference_energy] * len(each.replicas)
            state.likeness = self._likeness(each, vector[in_core])

    def grow_to(self, settings: Settings) -> None:
        for each, steering in zip(self._states, self._steerings, strict=True):
            shifts = each.state.shifts
            steering.grow_to(settings)
            each.state.shifts = shifts
            for transition in each.transitions:
                transition.clear()

    def advance(self) -> None:
        simulation, state = self.simulation, self.simulation.state
        if self._is_due(WATCHING_TIME):
            self._watch()
        corrected = self._is_due(ORTHOGONALISING_TIME)
        if corrected:
            self._orthogonalise()
        results = [steering.step(new_core_product=not corrected) for steering in self._steerings]
        if state.sampling_from is None:
            self._prepare(results)
        elif simulation.density and all(self._has_sampled(each) for each in self._states):
            simulation.sample_transitions()

    def _is_due(self, interval: float) -> bool:
        state = self.simulation.state
        return state.step % max(round(interval / state.tau), 1) == 0

    @staticmethod
    def _has_sampled(each: Simulation) -> bool:
        assert each.density is not None
        return each.state.step in each.density.history.rows["step"][-1:]

    def _orthogonalise(self) -> None:
        """Makes the core's product for the coming step, and takes the lower states out of it.

        Each replica is held to the same one of the other states, so the two stay independent.
        """
        model = self.simulation.model
        irreps = {each: irrep_of(model.given.irreps, each.reference) for each in self._states}
        for k in range(len(self.simulation.replicas)):
            cores = {each: _core_weights(each.replicas[k]) for each in self._states}
            for number, upper in enumerate(self._states):
                replica = upper.replicas[k]
                replica.context["step.tau"] = upper.state.tau
                replica.kernels.project_core(replica.core_size)
                parts = [
                    self._overlaps[upper, lower][k].overlap(
                        scale_for([np.abs(cores[each]).max() for each in (upper, lower)])
                    )
                    / (_dot(cores[lower], cores[lower]) or math.inf)
                    * cores[lower]
                    for lower in self._states[:number]
                    if irreps[lower] == irreps[upper]
                ]
                if parts:
                    changes = replica.context["core.changes"]
                    less = (model.backend.download(changes) - sum(parts)).astype(np.float32)
                    changes[:] = model.backend.upload(less)

    def _prepare(self, results: list[list[Totals]]) -> None:
        simulation, state = self.simulation, self.simulation.state
        simulation.tune(
            [totals for of_state in results for totals in of_state], simulation.settings
        )
        for steering, of_state in zip(self._steerings, results, strict=True):
            if steering.state.steady_from is None:
                steering.grow(of_state)
        steady = [each.state.steady_from for each in self._states]
        delay = simulation.settings.core_delay
        if all(step is not None and state.step >= step + delay for step in steady):
            for each in self._states:
                each.state.sampling_from = state.step

    @staticmethod
    def _likeness(each: Simulation, core_weights: Vector) -> float:
        """The squared overlap of normalised core weights with this state's trial function."""
        core, trial = each.subspaces.core, each.subspaces.trial
        _, in_core, in_trial = np.intersect1d(core.hashes, trial.hashes, return_indices=True)
        coefficients = each.subspaces.coefficients[in_trial].astype(np.float64)
        overlap = _dot(coefficients, core_weights[in_core])
        return overlap**2 / (_dot(core_weights, core_weights) or math.inf)

    def _watch(self) -> None:
        """Notes, once, a state that is no longer the one that it began as."""
        for each in self._states:
            state, weights = each.state, _core_weights(each.replicas[0])
            if self._likeness(each, weights) >= LOST * state.likeness:
                continue
            state.likeness = 0.0
            others = (other for other in self._states if other is not each)
            fate = (
                "swapped with another, or collapsed onto it"
                if any(
                    self._likeness(other, weights) > self._likeness(each, weights)
                    for other in others
                )
                else "lost its shape, to noise or to a state that the survey missed"
            )
            state.doubts.append(
                f"By step {state.step} it had {fate}. Its trial function no longer fits it, so its "
                "energy is in doubt: use more walkers, a larger core, or more states."
            )
