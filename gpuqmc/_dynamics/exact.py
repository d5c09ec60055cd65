"""A space that fits in the core needs no walkers: H is diagonalised in it."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.steering import LARGEST_DEFAULT_CORE
from gpuqmc._dynamics.subspaces import Subspaces
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import Settings
from gpuqmc._tables.eigenstates import lowest_state


def _string_counts(irreps: NDArray[np.uint8], electrons: int) -> list[int]:
    """How many strings there are of each irrep."""
    counts = [[1] + [0] * 7] + [[0] * 8 for _ in range(electrons)]
    for label in irreps.tolist():
        for k in range(electrons, 0, -1):
            counts[k] = [counts[k][irrep] + counts[k - 1][irrep ^ label] for irrep in range(8)]
    return counts[electrons]


def dimension(system: System) -> int:
    """The determinants with the reference's electrons and irrep."""
    alpha, beta = map(_string_counts, system.irreps, system.electrons)
    return sum(alpha[irrep] * beta[irrep ^ system.irrep] for irrep in range(8))


def fits_in_core(system: System, settings: Settings) -> bool:
    limit = LARGEST_DEFAULT_CORE if settings.core_size is None else settings.core_size
    return dimension(system) <= limit


def all_occupations(system: System) -> NDArray[np.bool_]:
    """[determinant, spin, orbital] for the whole space."""
    strings, labels = [], []
    for irreps, electrons in zip(system.irreps, system.electrons, strict=True):
        chosen = np.array(list(combinations(range(system.orbitals), electrons)), np.int64)
        occupied = np.zeros((len(chosen), system.orbitals), bool)
        np.put_along_axis(occupied, chosen, True, axis=1)
        strings.append(occupied)
        labels.append(np.bitwise_xor.reduce(irreps[chosen], axis=1))
    alpha, beta = np.nonzero(labels[0][:, None] ^ labels[1] == system.irrep)
    return np.stack([strings[0][alpha], strings[1][beta]], axis=1)


def solve_exactly(simulation: Simulation) -> None:
    """Leaves the eigenvector in the replicas, scaled to the target population."""
    model, state = simulation.model, simulation.state
    space = model.rows_of(all_occupations(model.system))
    matrix = model.hamiltonian(space)
    matrix.eliminate_zeros()
    energy, vector = lowest_state(matrix)
    del matrix
    solution = simulation.ranks.broadcast(np.append(vector, energy))
    vector, state.exact_energy = (
        solution[:-1],
        float(solution[-1]) + model.system.integrals.constant,
    )

    weights = vector * np.sign(vector[np.abs(vector).argmax()]) / np.abs(vector).sum()
    weights *= simulation.settings.walkers
    for replica in simulation.replicas:
        replica.populate(space, weights)
    state.populations = [float(simulation.settings.walkers)] * len(simulation.replicas)
    reference = model.from_determinant(model.system.reference)
    core = space if simulation.density else space[:0]
    simulation.adopt(Subspaces(core, reference, np.ones(1, np.float32)))
    if simulation.density:
        simulation.density.sample(state, [np.abs(weights).max()] * 2, simulation.reference_energy)
