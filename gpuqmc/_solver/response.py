"""How sampled states would change with the integrals, found with no new sample.

The leading determinants respond exactly, and the rest of each wave function is held as it is:
Gamma(H) = Gamma_sampled + Gamma_leading(H) - Gamma_leading(H_0). The energy has that as its
derivative, so the orbitals move on a smooth surface, whose gradient at H_0 is the sample's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import Guess, Integrals, System
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._report.wave_function import mean_determinants
from gpuqmc._solver.ci_vector import CiVector
from gpuqmc._solver.determinant_list import DeterminantList
from gpuqmc._solver.matrices import BySpin
from gpuqmc._solver.small_space import lowest
from gpuqmc._states.selected_ci import CANDIDATES, Expansion, SelectedCi
from gpuqmc._tables.model import Model

MOST_DETERMINANTS = 4000
_MOST_PAIRS = 1_000_000  # of electrons, in all the determinants
_LIFT = 0.01  # of the scale: it keeps noise from putting another state under the sampled one
_RESIDUAL = 1e-6  # of the scale


@dataclass(frozen=True, eq=False)
class Forecast:
    changes: Matrix  # of each energy
    vectors: list[CiVector]
    overlap: float  # the least that a state has with its sample


def _neighbours(model: Model, state: Guess, energy: float, count: int) -> NDArray[np.bool_]:
    """The determinants outside a state that have the largest coefficients, to first order."""
    rows, weights = model.from_guess(state)
    expansion = Expansion(rows, np.array([energy]), weights[:, None])
    found = SelectedCi(model, terms_each=20).candidates(expansion, CANDIDATES * count)
    leading = np.argsort(-np.abs(found.coefficients), kind="stable")
    rows = model.from_keys(found.keys[leading[: count // (2 if model.system.parity else 1)]])
    return model.unpaired(rows, np.ones(len(rows)))[0][:, :, np.argsort(model.order)]


def _responding(vectors: list[CiVector], system: System) -> tuple[NDArray[np.bool_], Matrix]:
    """Determinants, and the sampled states on them as orthonormal rows.

    Those that are small now must be there too: a nearly empty orbital that turns into a useful
    one does so by filling them, and that is the softest mode of the orbitals.
    """
    most = min(MOST_DETERMINANTS, 2 * _MOST_PAIRS // sum(system.electrons) ** 2) // len(vectors)
    model, states, others = Model(system, CpuBackend(1)), [], []
    for vector in vectors:
        occupations, weights = mean_determinants(vector._snapshot, most // 2 + 2)
        kept = np.abs(weights) >= np.abs(weights[: max(most // 2, 1)]).min()  # and its partner
        states.append(Guess(occupations[kept], weights[kept] / np.linalg.norm(weights[kept])))
        others.append(_neighbours(model, states[-1], vector.energy, max(most - kept.sum(), 2)))
    listed = np.concatenate([*(each.occupations for each in states), *others])
    packed = np.packbits(listed.reshape(len(listed), -1), axis=1)
    _, first, places = np.unique(packed, axis=0, return_index=True, return_inverse=True)
    rows = np.arange(len(states)).repeat([len(each.coefficients) for each in states])
    matrix = np.zeros((len(states), len(first)))
    matrix[rows, places.ravel()[: len(rows)]] = np.concatenate([s.coefficients for s in states])
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return listed[first], left @ right


class Response:
    """`system` is as the run solved it, with any penalties, and `integrals` are without them."""

    def __init__(self, vectors: list[CiVector], system: System, integrals: Integrals) -> None:
        self._vectors, self._integrals = vectors, integrals
        self._scale, self._constant = energy_scale(system), system.integrals.constant
        self._responds = all(each._snapshot.mean_weights for each in vectors)
        if self._responds:
            occupations, self._states = _responding(vectors, system)
            self._list = DeterminantList(occupations)
            self._hamiltonian = self._list.hamiltonian(BySpin.of(system.integrals)) / self._scale
            self._matrices = [self._list.density_matrices(each) for each in self._states]

    def _relaxed(self, root: int, change: np.ndarray) -> tuple[float, Matrix]:
        """The sampled state is made an eigenvector of H_0, with its sampled energy.

        Roots do not mix with each other, which leaves their mean energy as it is.
        """
        states, own = self._states, self._states[root]
        energy = (self._vectors[root].energy - self._constant) / self._scale

        def outside(vector: Matrix) -> Matrix:
            return vector - (states @ vector) @ states

        def product(vector: Matrix) -> Matrix:
            rest = outside(vector)
            return outside(self._hamiltonian @ rest + (_LIFT - energy) * rest) + change @ vector

        diagonal = self._hamiltonian.diagonal() + change.diagonal() - energy
        found = lowest(product, diagonal, own, lambda v: outside(v) + (own @ v) * own, _RESIDUAL)
        return self._scale * found.energy, found.vector

    def at(self, integrals: Integrals) -> Forecast:
        step = BySpin.of(integrals) - BySpin.of(self._integrals)
        changes = np.array([step @ each._matrices().by_spin for each in self._vectors])
        changes += integrals.constant - self._integrals.constant
        if not self._responds:
            return Forecast(changes, self._vectors, 1.0)
        if (turn := self._vectors[0].rotation) is not None:
            step = step.rotated(turn.T)
        change, vectors, overlap = self._list.hamiltonian(step) / self._scale, [], 1.0
        for root, (vector, before) in enumerate(zip(self._vectors, self._matrices, strict=True)):
            energy, state = self._relaxed(root, change)
            changes[root] += energy - step @ before
            vectors.append(vector._changed(self._list.density_matrices(state) - before))
            overlap = min(overlap, abs(state @ self._states[root]))
        return Forecast(changes, vectors, overlap)
