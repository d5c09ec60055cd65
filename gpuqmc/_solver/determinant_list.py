"""Operators on a fixed list of determinants, as linear maps of the integrals.

Each term passes through a residue K, which is a determinant less one or two electrons:
<I|p+ q+ s r|J> = sum_K <I|p+ q+|K> <K|s r|J>. The terms are listed once, and H for new integrals
or the density matrices of a new vector are then one sparse product.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gpuqmc._report.density_matrices import Matrix, antisymmetrised
from gpuqmc._solver.matrices import BySpin

Indices = NDArray[np.int64]
_BLOCKS = (0,), (1,), (0, 0), (0, 1), (1, 1)  # the spins that are removed, in a BySpin's order


@dataclass(frozen=True, eq=False)
class _Residues:
    hashes: NDArray[np.uint64]
    rows: Indices
    orbitals: list[Indices]  # of each electron that is removed
    signs: Matrix

    @classmethod
    def of(cls, occupations: NDArray[np.bool_], spins: tuple[int, ...]) -> "_Residues":
        count, _, n = occupations.shape
        words = np.random.default_rng(0).integers(0, 2**64, (2, n), dtype=np.uint64)
        held = [np.nonzero(occupations[:, spin])[1].reshape(count, -1) for spin in range(2)]
        places = np.indices([held[spin].shape[1] for spin in spins]).reshape(len(spins), -1)
        if len(set(spins)) < len(spins):
            places = places[:, places[0] < places[1]]
        rows = np.arange(count).repeat(places.shape[1])
        orbitals = [held[spin][:, k].ravel() for spin, k in zip(spins, places, strict=True)]
        hashes = np.bitwise_xor.reduce((occupations * words).reshape(count, -1), axis=1)[rows]
        for spin, removed in zip(spins, orbitals, strict=True):
            hashes ^= words[spin, removed]
        return cls(hashes, rows, orbitals, np.tile((-1.0) ** places.sum(axis=0), count))

    def pairs(self) -> tuple[Indices, Indices]:
        """Of entries with the same residue, each in one order only, and each entry with itself."""
        order = np.argsort(self.hashes, kind="stable")
        hashes, places = self.hashes[order], np.arange(len(order))
        partners = places - np.searchsorted(hashes, hashes) + 1
        later = places.repeat(partners)
        back = np.arange(len(later)) - (partners.cumsum() - partners).repeat(partners)
        return order[later], order[later - back]


class DeterminantList:
    """`occupations` is [determinant, spin, orbital], and vectors over it have PySCF's signs."""

    def __init__(self, occupations: NDArray[np.bool_]) -> None:
        self._count, self._orbitals = count, n = len(occupations), occupations.shape[-1]
        terms, offset = [], 0
        for spins in _BLOCKS:
            found = _Residues.of(occupations, spins)
            bra, ket = found.pairs()
            indices = [removed[side] for removed in found.orbitals for side in (bra, ket)]
            element = offset + np.ravel_multi_index(indices, (n,) * len(indices))
            # The transpose adds the other order of each pair, and so the diagonal again.
            factor = found.signs[bra] * found.signs[ket] / (1 + (bra == ket))
            terms.append((found.rows[bra] * count + found.rows[ket], element, factor))
            offset += n ** len(indices)
        places, elements, factors = map(np.concatenate, zip(*terms, strict=True))
        places, entries = np.unique(places, return_inverse=True)
        self._bra, self._ket = np.divmod(places, count)
        self._terms = csr_array((factors, (entries, elements)), shape=(len(places), offset))

    def hamiltonian(self, integrals: BySpin) -> csr_array:
        """Less its constant."""
        two = integrals.two.copy()
        two[::2] -= integrals.two[::2].transpose(0, 1, 4, 3, 2)
        values = self._terms @ np.append(integrals.one, two)
        half = csr_array((values, (self._bra, self._ket)), shape=(self._count,) * 2)
        return half + half.T

    def density_matrices(self, vector: Matrix) -> BySpin:
        n = self._orbitals
        sums = (vector[self._bra] * vector[self._ket]) @ self._terms
        one, two = sums[: 2 * n * n].reshape(2, n, n), sums[2 * n * n :].reshape(3, n, n, n, n)
        two = two + two.transpose(0, 2, 1, 4, 3)
        two[0], two[2] = antisymmetrised(two[0]), antisymmetrised(two[2])
        return BySpin(one + one.swapaxes(1, 2), two)
