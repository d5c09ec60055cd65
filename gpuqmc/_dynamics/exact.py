"""A space that fits in the core needs no walkers: H is diagonalised in it."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.steering import LARGEST_DEFAULT_CORE
from gpuqmc._dynamics.subspaces import Subspaces
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import Settings
from gpuqmc._states.space import dimensions, whole_space
from gpuqmc._tables.eigenstates import connected_to, lowest_state


def dimension(system: System) -> int:
    """The determinants with the reference's electrons and irrep."""
    return dimensions(system.irreps, system.electrons)[system.irrep]


def fits_in_core(system: System, settings: Settings) -> bool:
    limit = LARGEST_DEFAULT_CORE if settings.core_size is None else settings.core_size
    return dimension(system) <= limit


def all_occupations(system: System) -> NDArray[np.bool_]:
    """[determinant, spin, orbital] for the whole space."""
    return whole_space(system.irreps, system.electrons, system.irrep)


def solve_exactly(simulation: Simulation) -> None:
    """Leaves the eigenvector in the replicas, scaled to the target population."""
    model, state = simulation.model, simulation.state
    space = model.rows_of(all_occupations(model.system))
    matrix = model.hamiltonian(space)
    matrix.eliminate_zeros()
    # As walkers would, it keeps to any symmetry of the reference that the labels miss.
    reference = model.from_determinant(model.system.reference)
    reached = connected_to(matrix, int((space.keys == reference.keys).all(axis=1).argmax()))
    vector = np.zeros(len(space))
    energy, vector[reached] = lowest_state(matrix if reached.all() else matrix[reached][:, reached])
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
    core = space if simulation.density else space[:0]
    simulation.adopt(Subspaces(core, reference, np.ones(1, np.float32)))
    if simulation.density:
        simulation.density.sample(state, [np.abs(weights).max()] * 2, simulation.reference_energy)
