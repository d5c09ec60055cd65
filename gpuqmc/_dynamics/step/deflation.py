"""Keeps a state apart from its neighbours, by a penalty lambda |u><u| within the core.

Each u is a neighbour's leading determinants, made orthogonal to the trial function. The true state
is orthogonal to it too if the trial function is right, and then the penalty changes nothing. What
the walkers still hold of u measures V = <u|H|psi>, and so the error that is left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.guides.own_state import Neighbour
from gpuqmc._dynamics.step.dot import dot
from gpuqmc._dynamics.step.population import Population
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._tables.model import Determinants, Model

Vector = NDArray[np.float64]

# A neighbour is lifted this far above the state, scaled. Its leading determinants have at least
# this share of its weight.
CLEARANCE, LEAST_WEIGHT = 0.25, 0.75
COUPLING_DOUBT = 0.7  # of what the mixing adds to the energy
MOST_TURN = 0.3  # of the trial function towards a neighbour, from one rung to the next


def _share(coupling: float, gap: float) -> float:
    """Of the other level, beside 1 of our own, in the root that ours leads."""
    root = math.sqrt(gap * gap + 4 * coupling * coupling)
    return -2 * coupling / (gap + math.copysign(root, gap) or math.inf)


@dataclass(frozen=True, eq=False)
class Mixing:
    """With the neighbours, as it would be if the penalty were gone."""

    energy: float  # what that adds to the state's
    doubt: float
    change: Vector  # and to the wave function


class Deflation:
    def __init__(self, model: Model, neighbours: Sequence[Neighbour], scale: float) -> None:
        self._waves = [model.from_guess(each.wave) for each in neighbours]
        self._neighbours = neighbours
        self._penalties = [
            max(each.doubt - each.gap, 0) / LEAST_WEIGHT + CLEARANCE * scale for each in neighbours
        ]
        self._vectors: list[Vector] = []
        self._ours = slice(0)

    @property
    def rows(self) -> list[Determinants]:
        """Those that a core must hold."""
        return [rows for rows, _ in self._waves]

    def adopt(self, subspaces: Subspaces, ours: range) -> None:
        core, self._ours = subspaces.core, slice(ours.start, ours.stop)
        basis = [core.values_from(subspaces.trial, subspaces.coefficients)]
        for rows, values in self._waves:
            vector = core.values_from(rows, values)
            for other in basis:
                vector -= dot(other, vector) / (dot(other, other) or math.inf) * other
            basis.append(vector / (math.sqrt(dot(vector, vector)) or math.inf))
        self._vectors = basis[1:]

    def project_core(self, replica: Population, tau: float) -> None:
        """Makes the coming step's product of the core's couplings and weights, with the penalty."""
        backend, context = replica.model.backend, replica.context
        replica.gather_core()
        context["step.tau"] = tau
        replica.kernels.project_core(replica.core_size)
        weights = backend.download(context["core.weights"]).astype(np.float64)
        changes = backend.download(context["core.changes"]).astype(np.float64)
        for vector, penalty in zip(self._vectors, self._penalties, strict=True):
            changes -= tau * penalty * dot(vector, weights) * vector
        context["core.changes"][self._ours] = backend.upload(changes[self._ours].astype(np.float32))

    def mixing(self, weights: Vector) -> Mixing:
        """Of mean weights on the core."""
        norm, change = math.sqrt(dot(weights, weights)), np.zeros(len(weights))
        energy = variance = 0.0
        for vector, penalty, other in zip(
            self._vectors, self._penalties, self._neighbours, strict=True
        ):
            held = dot(vector, weights) / norm
            coupling = -held * (penalty + other.gap)
            free, *extremes = (_share(coupling, other.gap + k * other.doubt) for k in (0, -1, 1))
            energy += (free - held) * coupling
            doubt = COUPLING_DOUBT * abs(free - held) + max(abs(x - free) for x in extremes)
            variance += (doubt * coupling) ** 2
            change += min(max(free - held, -MOST_TURN), MOST_TURN) * norm * vector
        return Mixing(energy, math.sqrt(variance), change)
