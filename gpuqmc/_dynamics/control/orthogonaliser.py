"""Keeps each of several states orthogonal to those before it.

After Blunt, Smart, Booth and Alavi (2015). The overlap <m|n> is taken over all the walkers, and
removed by taking a multiple of m from n within the core alone. H keeps a function orthogonal to
an eigenstate, so that multiple averages to 0, and the choice of where to take it adds no bias.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.estimators.density import Product, scale_for
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.dot import dot
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._hamiltonian.system import irrep_of

# Scaled times. In the first, a lower state grows by a tenth for each unit of the gap.
ORTHOGONALISING_TIME, WATCHING_TIME = 0.1, 1.0
LOST = 0.5  # of the first squared overlap with the trial function

Vector = NDArray[np.float64]


def _core_weights(replica: Replica) -> Vector:
    replica.gather_core()
    return replica.model.backend.download(replica.context["core.weights"]).astype(np.float64)


def likeness(subspaces: Subspaces, core_weights: Vector) -> float:
    """The squared overlap of normalised core weights with the trial function."""
    overlap = dot(subspaces.core.values_from(subspaces.trial, subspaces.coefficients), core_weights)
    return overlap**2 / (dot(core_weights, core_weights) or math.inf)


class Orthogonaliser:
    """The states share a core and a time step."""

    def __init__(self, states: list[Simulation]) -> None:
        self._states = states
        self._overlaps = {
            (upper, lower): list(map(Product, upper.replicas, lower.replicas))
            for number, upper in enumerate(self._states)
            for lower in self._states[:number]
        }

    def before_step(self) -> bool:
        """Says whether it has made the core's product for the coming step."""
        state = self._states[0].state
        # On a ladder one product serves several steps, which are counted from the rung's first.
        reuse, origin = (state.climb.core_reuse, state.growth_from) if state.climb else (1, 0)

        def is_due(interval: float) -> bool:
            products = max(round(interval / (reuse * state.scaled_tau)), 1)
            return (state.step - origin) % (reuse * products) == 0

        if is_due(WATCHING_TIME) and not state.climb:  # a ladder watches each rung's mean
            self._watch()
        if has_product := is_due(ORTHOGONALISING_TIME):
            self._orthogonalise(reuse)
        return has_product

    def _orthogonalise(self, steps: int) -> None:
        """Makes the core's product for so many steps, and takes the lower states out in it.

        Each replica is held to the same one of the other states, so the two stay independent.
        """
        model = self._states[0].model
        irreps = {each: irrep_of(model.given.irreps, each.reference) for each in self._states}
        own = self._states[0].ranks.own(self._states[0].subspaces.core.hashes)
        ours = slice(own.start, own.stop)
        for k in range(len(self._states[0].replicas)):
            cores = {each: _core_weights(each.replicas[k]) for each in self._states}
            for number, upper in enumerate(self._states):
                replica = upper.replicas[k]
                replica.context["step.tau"] = upper.state.tau
                replica.kernels.project_core(replica.core_size)
                parts = [
                    self._overlaps[upper, lower][k].overlap(
                        scale_for([np.abs(cores[each]).max() for each in (upper, lower)])
                    )
                    / (dot(cores[lower], cores[lower]) or math.inf)
                    * cores[lower]
                    for lower in self._states[:number]
                    if irreps[lower] == irreps[upper]
                ]
                if parts:
                    changes = replica.context["core.changes"]
                    less = model.backend.download(changes) - sum(parts) / steps
                    changes[ours] = model.backend.upload(less[ours].astype(np.float32))

    def _watch(self) -> None:
        """Notes, once, a state that is no longer the one that it began as."""
        for each in self._states:
            state, weights = each.state, _core_weights(each.replicas[0])
            if likeness(each.subspaces, weights) >= LOST * state.likeness:
                continue
            state.likeness = 0.0
            others = (other for other in self._states if other is not each)
            fate = (
                "swapped with another, or collapsed onto it"
                if any(
                    likeness(other.subspaces, weights) > likeness(each.subspaces, weights)
                    for other in others
                )
                else "lost its shape, to noise or to a state that the survey missed"
            )
            state.doubts.append(
                f"By step {state.step} it had {fate}. Its trial function no longer fits it, so its "
                "energy is in doubt: use more walkers, a larger core, or more states."
            )
