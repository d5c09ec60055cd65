"""The field of one determinant."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Determinant, Integrals


def occupations(determinant: Determinant, orbitals: int) -> NDArray[np.float64]:
    """Over spin orbitals, the alpha ones first."""
    filled = np.zeros((2, orbitals))
    for spin, occupied in enumerate(determinant):
        filled[spin, list(occupied)] = 1
    return filled.ravel()


def orbital_energies(integrals: Integrals, determinant: Determinant) -> NDArray[np.float64]:
    """[spin, p] -> the diagonal of the determinant's Fock matrix."""
    filled = occupations(determinant, integrals.orbitals).reshape(2, -1)
    return np.einsum("spp->sp", integrals.one_body) + np.einsum(
        "sptq,tq->sp", integrals.pair_energies, filled
    )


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


def is_stationary(integrals: Integrals, determinant: Determinant, tolerance: float = 1e-3) -> bool:
    """Brillouin's theorem: whether the orbitals are the SCF orbitals of this determinant."""
    filled = occupations(determinant, integrals.orbitals).reshape(2, -1)
    change = filled[:, :, None] - filled[:, None, :]
    gradient = (fock_matrix(integrals, determinant) * change).sum(axis=0)
    return bool(np.abs(gradient).max() < tolerance)
