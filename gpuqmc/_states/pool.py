"""The low determinants of every irrep, from which the survey starts."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.mean_field import occupations
from gpuqmc._hamiltonian.symmetry import Irreps
from gpuqmc._hamiltonian.system import Determinant, Integrals

Occupations = NDArray[np.bool_]  # [determinant, spin, orbital]

_SIZE = 400  # shared among the irreps
_PARENTS = 48
_GENERATIONS = 4


def irreps_of(irreps: Irreps, listed: Occupations) -> NDArray[np.uint8]:
    return np.bitwise_xor.reduce((listed * irreps).reshape(len(listed), -1), axis=1)


def _lowest_of_each(energies: NDArray[np.float64], labels: Irreps, total: int) -> NDArray[np.int64]:
    """The places of the lowest in each irrep, in order of energy."""
    order, kinds = np.argsort(energies.round(9), kind="stable"), np.unique(labels)
    ranks = np.empty(len(order), np.int64)
    for kind in kinds:
        members = labels[order] == kind
        ranks[members] = np.arange(members.sum())
    return order[ranks < total // len(kinds)]


def low_determinants(
    integrals: Integrals,
    irreps: Irreps,
    electrons: tuple[int, int],
    starts: Sequence[Determinant],
    scale: float,
) -> Occupations:
    """A beam search by single excitations, which cross every symmetry, labelled or not.

    The starts, which may have another M_s, come first.
    """
    n, labels = integrals.orbitals, irreps.ravel()
    h = np.einsum("spp->sp", integrals.one_body).ravel() / scale
    v = integrals.pair_energies.reshape(2 * n, 2 * n) / scale
    spins = np.repeat([0, 1], n)
    words = np.random.default_rng(0).integers(0, 2**64, 2 * n, dtype=np.uint64)

    def levels(filled: NDArray[np.bool_]) -> NDArray[np.float64]:
        return h + np.einsum("...q,pq->...p", filled.astype(float), v)

    def with_our_spin(start: Determinant) -> NDArray[np.bool_]:
        filled = occupations(start, n) > 0
        while excess := int(filled[:n].sum()) - electrons[0]:
            source = spins == (excess < 0)
            filled[np.where(filled & source, levels(filled), -np.inf).argmax()] = False
            filled[np.where(~filled & ~source, levels(filled), np.inf).argmin()] = True
        return filled

    first = pool = np.array([with_our_spin(start) for start in starts])
    for _ in range(_GENERATIONS):
        fock = levels(pool)
        energies = (pool * (h + fock)).sum(axis=1) / 2
        kinds, hashes = (np.bitwise_xor.reduce(pool * of, axis=1) for of in (labels, words))
        parents = _lowest_of_each(energies, kinds, _PARENTS)
        moves = pool[parents, :, None] & ~pool[parents, None, :] & (spins[:, None] == spins)
        parent, i, a = np.nonzero(moves)
        # A move from orbital 0 to itself stands for a determinant that is in the pool already.
        stay = np.zeros(len(pool), np.int64)
        parent = np.append(np.arange(len(pool)), parents[parent])
        i, a = np.append(stay, i), np.append(stay, a)
        distinct = np.unique(hashes[parent] ^ words[i] ^ words[a], return_index=True)[1]
        parent, i, a = parent[distinct], i[distinct], a[distinct]
        energies = energies[parent] + fock[parent, a] - fock[parent, i] - v[i, a]
        kept = _lowest_of_each(energies, kinds[parent] ^ labels[i] ^ labels[a], _SIZE)
        pool = pool[parent[kept]]
        for orbital in (i, a):
            pool[np.arange(len(kept)), orbital[kept]] ^= True
    return np.concatenate([first, pool]).reshape(-1, 2, n)
