"""Folding occupied orbitals into the constant and the one-electron integrals."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.mean_field import fock_matrix, orbital_energies
from gpuqmc._hamiltonian.system import Determinant, Integrals, System, triangle


def restrict(integrals: Integrals, core: Determinant, active: NDArray[np.int64]) -> Integrals:
    """The Hamiltonian of the `active` [spin, p] orbitals, with `core` filled and the rest empty."""
    fock = fock_matrix(integrals, core)
    one_body = np.array([fock[spin][np.ix_(active[spin], active[spin])] for spin in range(2)])
    kept = Integrals.zeros(active.shape[1], integrals.unrestricted, integrals.fourfold)
    spin, p, q = kept.pair_members.T
    old = integrals.pair_index[spin, active[spin, p], active[spin, q]]
    for row, values in kept.rows():
        values[:] = integrals.two_body[triangle(old[row], old[: row + 1])]
    constant = integrals.diagonal_energy(core)
    return Integrals(constant, one_body, kept.two_body, kept.unrestricted, kept.fourfold)


def _deepest(system: System, count: int) -> Determinant:
    levels = orbital_energies(system.integrals, system.reference)
    candidates = list(system.reference)
    if not system.integrals.unrestricted:
        levels[:] = levels.mean(axis=0)
        candidates = [tuple(sorted(set(candidates[0]) & set(candidates[1])))] * 2
    if count > (most := min(map(len, candidates))):
        raise InputError(
            f"{system.name}: cannot freeze {count} orbitals; {most} are doubly occupied"
        )
    alpha, beta = (
        tuple(sorted(sorted(candidates[spin], key=levels[spin].__getitem__)[:count]))
        for spin in range(2)
    )
    return alpha, beta


def freeze(system: System, count: int) -> System:
    """Freezes the doubly occupied orbitals of lowest energy, wherever the source lists them."""
    core = _deepest(system, count)
    active = np.array([np.delete(np.arange(system.orbitals), string) for string in core])
    alpha, beta = (
        tuple(np.flatnonzero(np.isin(active[spin], system.reference[spin])).tolist())
        for spin in range(2)
    )
    return System(
        system.name,
        restrict(system.integrals, core, active),
        np.take_along_axis(system.irreps, active, axis=1),
        (alpha, beta),
        system.warnings,
        frozen=core,
        irrep_names=system.irrep_names,
    )
