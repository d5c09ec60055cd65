"""A space that fits in the core needs no walkers: H is diagonalised in it."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.estimators.transitions import Transition
from gpuqmc._dynamics.exact import full_space
from gpuqmc._dynamics.first_states import first_states
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.subspaces import LARGEST_DEFAULT_CORE
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import Settings
from gpuqmc._states.notes import with_exact_term
from gpuqmc._states.space import dimensions, whole_space
from gpuqmc._tables.eigenstates import connected_to, lowest_state
from gpuqmc._tables.model import Determinants


def dimension(system: System) -> int:
    """The determinants with the reference's electrons and irrep."""
    return dimensions(system.irreps, system.electrons)[system.irrep]


def fits_in_core(system: System, settings: Settings) -> bool:
    limit = LARGEST_DEFAULT_CORE if settings.core_size is None else settings.core_size
    return dimension(system) <= limit or not any(system.electrons)  # which no walker could move


def all_occupations(system: System) -> NDArray[np.bool_]:
    """[determinant, spin, orbital] for the whole space."""
    return whole_space(system.irreps, system.electrons, system.irrep)


def solve_exactly(run: Run) -> None:
    """Leaves each eigenvector in its replicas, scaled to the target population."""
    if len(run.states) > 1:
        _solve_for_several(run)
        return
    simulation, model = run.first, run.model
    run.system = with_exact_term(run.system, run.system.term)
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
    full_space.conclude(run, float(solution[-1]) + model.system.integrals.constant)
    _hold(simulation, space, solution[:-1], reference, core=space)


def _solve_for_several(run: Run) -> None:
    found = first_states(run.model, run.ranks, len(run.states), size=None)
    found.label([each.state for each in run.states])
    for each, vector, energy in zip(run.states, found.vectors, found.energies, strict=True):
        each.state.exact_energy = energy
        held, reference = vector != 0, found.rows[np.abs(vector).argmax(keepdims=True)]
        _hold(each, found.rows[held], vector[held], reference, found.rows, run.first)


def _hold(
    simulation: Simulation,
    rows: Determinants,
    vector: NDArray[np.float64],
    reference: Determinants,
    core: Determinants,
    core_of: Simulation | None = None,
) -> None:
    """Only density matrices need the core."""
    core = core if simulation.density else core[:0]
    heaviest = full_space.hold(simulation, rows, vector, reference, core, core_of)
    if simulation.density:
        simulation.density.sample(simulation, [heaviest] * 2)
        for sampler in simulation.samplers.values():
            if isinstance(sampler, Transition):
                sampler.after_step(simulation, [])
