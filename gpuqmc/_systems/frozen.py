"""Folding occupied orbitals into the constant and the one-electron integrals."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._systems.search import orbital_energies
from gpuqmc._systems.system import Determinant, Integrals, System, triangle


def fock_matrix(integrals: Integrals, occupied: Determinant) -> NDArray[np.float64]:
    """[spin, p, q] -> h_pq + sum_i (pq|ii) - (pi|iq), the exchange for i of the same spin."""
    p, q = np.indices((integrals.orbitals,) * 2)
    fock = integrals.one_body.copy()
    for spin, string in enumerate(occupied):
        for i in string:
            fock[1 - spin] += integrals.eri(1 - spin, p, q, spin, i, i)
            fock[spin] += integrals.eri(spin, p, q, spin, i, i)
            fock[spin] -= integrals.eri(spin, p, i, spin, i, q)
    if not integrals.unrestricted and occupied[0] == occupied[1]:
        fock[1] = fock[0]  # they were summed in different orders
    return (fock + fock.transpose(0, 2, 1)) / 2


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
    if 2 * count == sum(system.electrons):
        raise InputError(f"{system.name}: freezing {count} orbitals leaves no electrons")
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
