"""The terms of the Slater-Condon rules, tabulated for the inner loop."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Determinant, Integrals, System


def table_spins(integrals: Integrals) -> range:
    return range(2 if integrals.unrestricted else 1)


def single_terms(integrals: Integrals) -> NDArray[np.float32]:
    """[spin, i, a] -> h_ai, then <ak||ik> for each k of equal spin, then of opposite spin."""
    n = integrals.orbitals
    a, k = np.indices((n, n))
    terms = np.empty((len(table_spins(integrals)), n, n, 2 * n + 1), np.float32)
    for spin in table_spins(integrals):
        terms[spin, :, :, 0] = integrals.one_body[spin].T
        for i in range(n):
            coulomb = integrals.eri(spin, a, i, spin, k, k)
            terms[spin, i, :, 1 : n + 1] = coulomb - integrals.eri(spin, a, k, spin, k, i)
            terms[spin, i, :, n + 1 :] = integrals.eri(spin, a, i, 1 - spin, k, k)
    return terms


def energy_unit(system: System) -> float:
    """The least power of two in which any two diagonal energies differ by less than 2^31."""

    def spread(values: NDArray[np.float64], count: int) -> float:
        ordered = np.sort(values, axis=None)
        return float(ordered[::-1][:count].sum() - ordered[:count].sum())

    integrals, electrons = system.integrals, sum(system.electrons)
    bound = spread(integrals.pair_energies, electrons * (electrons - 1)) / 2
    for spin, count in enumerate(system.electrons):
        bound += spread(integrals.one_body[spin].diagonal(), count)
    return math.ldexp(1.0, math.frexp(1.01 * bound + 1e-6)[1] - 31)


def _in_units(energies: NDArray[np.float64], unit: float) -> NDArray[np.uint32]:
    return np.rint(energies / unit).astype(np.int64).astype(np.uint32)


def hamiltonian_tables(system: System) -> dict[str, object]:
    """Fields of `Hamiltonian`, all but the one that depends on the reference."""
    integrals, unit = system.integrals, energy_unit(system)
    pairs = integrals.pair_energies
    # Exactly symmetric, so that a sum over pairs is the same whichever way it is taken.
    pairs = (pairs + pairs.transpose(2, 3, 0, 1)) / 2
    by_relative_spin = np.array([pairs[s][:, [s, 1 - s]] for s in table_spins(integrals)])
    pair_energies = _in_units(by_relative_spin, unit)
    orbital_energies = _in_units(integrals.one_body.diagonal(axis1=1, axis2=2), unit)
    fock_energies = orbital_energies.copy()
    for spin, other in np.ndindex(2, 2):
        filled = pair_energies[
            spin % len(pair_energies), :, spin ^ other, : system.electrons[other]
        ]
        fock_energies[spin] += filled.sum(axis=1, dtype=np.uint32)
    return {
        "one_body": integrals.one_body,
        "two_body": integrals.two_body,
        "pair_index": integrals.pair_index.astype(np.int32),
        "single_terms": single_terms(integrals),
        "orbital_energies": orbital_energies,
        "pair_energies": pair_energies,
        "fock_energies": fock_energies,
        "energy_unit": unit,
        "spin_penalty": integrals.spin_penalty,
    }


def energy_in_units(
    orbital_energies: NDArray[np.uint32], pair_energies: NDArray[np.uint32], occupied: Determinant
) -> int:
    """A diagonal energy as the kernels sum it from these tables, modulo 2^32."""
    spin = np.repeat([0, 1], [len(string) for string in occupied])
    p = np.array(occupied[0] + occupied[1], np.int64)
    k, m = np.tril_indices(len(p), -1)
    pairs = pair_energies[spin[k] % len(pair_energies), p[k], spin[k] ^ spin[m], p[m]]
    return int(orbital_energies[spin, p].sum(dtype=np.uint64) + pairs.sum(dtype=np.uint64)) % 2**32
