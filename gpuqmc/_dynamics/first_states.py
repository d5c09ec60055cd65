"""The survey's wave functions, from which a run of several states starts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._states.spectrum import spectrum, term_of
from gpuqmc._tables.model import Determinants


@dataclass(frozen=True, eq=False)
class FirstStates:
    rows: Determinants  # of all the states, in order of hash
    vectors: NDArray[np.float64]  # [state, row], each with its largest coefficient positive
    energies: list[float]


def first_states(simulation: Simulation, size: int | None) -> FirstStates:
    """In at least `size` rows, or exactly. It also gives each state its term.

    Rank 0's count, as another machine's BLAS might round otherwise.
    """
    model, ranks = simulation.model, simulation.ranks
    found = spectrum(model.given, len(simulation.states), size)
    simulation.state.notes += found.notes()
    for each, level in zip(simulation.states, found.levels, strict=True):
        each.state.term = term_of(level, model.given)

    # The survey has the same reference, and so the same order of orbitals.
    listed = [level.expansion.rows.keys for level in found.levels]
    keys, places = np.unique(np.concatenate(listed), axis=0, return_inverse=True)
    by_state = np.split(places.ravel(), np.cumsum([len(part) for part in listed])[:-1])
    vectors = np.zeros((len(listed), len(keys)))
    for vector, level, rows in zip(vectors, found.levels, by_state, strict=True):
        vector[rows] = level.expansion.coefficients[:, level.state]
        vector *= np.sign(vector[np.abs(vector).argmax()])
    energies = np.array([level.energy for level in found.levels])

    keys, columns, energies = (ranks.gather(part)[0] for part in (keys, vectors.T, energies))
    all_rows = model.from_keys(keys)
    order = np.argsort(all_rows.hashes, kind="stable")
    return FirstStates(all_rows[order], columns[order].T, energies.tolist())
