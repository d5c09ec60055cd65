"""The singles and doubles of one determinant that spin and irrep allow, as one vector."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._tables.ccsd.blocks import Layout, Numbers, Pairs, Reals, Turn, at, read
from gpuqmc._tables.ccsd.integrals import Slabs, summed_labels
from gpuqmc._tables.ordering import occupations_of


class Excitations:
    """Here the holes are numbered first, and then the particles. i, j, k, m and n are holes, a, b,
    c, e and f are particles, and p, q, r and s are either. Matrices run over all of them."""

    def __init__(self, slabs: Slabs, determinant: Determinant) -> None:
        filled = occupations_of(determinant, len(slabs.labels) // 2).ravel()
        self.order = np.argsort(~filled, kind="stable")  # the number that the integrals give each
        self.position = np.argsort(self.order)
        self.all = np.arange(len(filled))
        self.holes, self.particles = np.split(self.all, [filled.sum()])
        self.labels = slabs.labels[self.order]
        self.summed = summed_labels(self.labels)
        self.dtype, self._slabs = slabs.data.dtype.type, slabs
        self.singles = self.alike(self.holes, self.particles)
        pairs = (Pairs.among(members, self.summed) for members in (self.holes, self.particles))
        self.doubles = Layout(next(pairs), next(pairs), self.dtype)
        self.flipped = self.position[(self.order + len(filled) // 2) % len(filled)]  # in spin

    def alike(self, first: Numbers, second: Numbers) -> tuple[Numbers, Numbers]:
        """The pairs of one spin and irrep."""
        p, q = np.nonzero(self.labels[first, None] == self.labels[second])
        return first[p], second[q]

    def own(self, matrix: NDArray[np.generic]) -> Reals:
        """From the integrals' numbering."""
        return matrix[self.order][:, self.order]

    @cached_property
    def _lookup(self) -> tuple[Numbers, Numbers]:
        return self.own(self._slabs.rows), self.own(self._slabs.column)

    def integral(self, p: Numbers, q: Numbers, r: Numbers, s: Numbers) -> Reals:
        """<pq||rs>."""
        (rows, columns), data = self._lookup, self._slabs.data
        direct = read(data, at(rows, p, r) + at(columns, q, s))
        return direct - read(data, at(rows, p, s) + at(columns, q, r))

    @cached_property
    def couplings(self) -> Reals:
        """<ij||ab>."""
        return self.doubles.filled(self.integral)

    def joined(self, singles: Reals, doubles: Reals) -> Reals:
        """The vector. It ends with the doubles' 0."""
        return np.concatenate([singles[self.singles], doubles], dtype=self.dtype)

    def parted(self, vector: Reals) -> tuple[NDArray[np.float64], Reals]:
        """The singles as a matrix, and a view of the doubles."""
        singles, count = np.zeros(self.summed.shape), len(self.singles[0])
        singles[self.singles] = vector[:count]
        return singles, vector[count:]

    def products(self, vector: Reals) -> Reals:
        """t_i^a t_j^b - t_i^b t_j^a, as a vector with no singles."""
        t = self.parted(vector)[0].astype(self.dtype)
        return self.joined(0 * t, self.doubles.filled(lambda *ijab: minors(t, *ijab)))

    def differences(self, levels: Reals) -> Reals:
        """The orbital energies of the particles, less those of the holes."""
        f = levels.astype(self.dtype)
        doubles = self.doubles.filled(lambda i, j, a, b: (f[a] + f[b]) - (f[i] + f[j]), last=1)
        return self.joined(f - f[:, None], doubles)

    def turned(self, vector: Reals, turn: Turn | None, back: bool = False) -> Reals:
        if turn is None:
            return vector
        singles, doubles = self.parted(vector.copy())
        matrix = turn.matrix.T if back else turn.matrix
        turn.apply(self.doubles, doubles, back)
        return self.joined(matrix.T @ singles @ matrix, doubles)

    @cached_property
    def mirror(self) -> Numbers:
        """Of a closed shell: the place of each amplitude with all its spins flipped."""
        flip, count = self.flipped, len(self.singles[0])
        singles = np.zeros(self.summed.shape, np.int64)
        singles[self.singles] = np.arange(count)
        doubles = self.doubles.filled(
            lambda *ijab: self.doubles.places(*(flip[p] for p in ijab)), np.int64, self.doubles.size
        )
        return np.append(singles[flip][:, flip][self.singles], count + doubles)

    def packed(self, singles: Reals, doubles: Reals) -> Reals:
        """From the layout of `Amplitudes`."""
        (i, a), data = self.singles, self.doubles.zeros()
        for label, block in enumerate(self.doubles.blocks(data)):
            block[:] = doubles[self._given(label)]
        return np.concatenate([singles[i, a - len(self.holes)], data], dtype=self.dtype)

    def unpacked(
        self, vector: Reals, forbidden: float = 0.0
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """To the layout of `Amplitudes`."""
        (i, a), layout = self.singles, self.doubles
        singles = np.full((len(self.holes), len(self.particles)), forbidden, np.float32)
        singles[i, a - len(self.holes)] = vector[: len(i)]
        doubles = np.full((len(layout.rows.p), len(layout.columns.p)), forbidden, np.float32)
        for label, block in enumerate(layout.blocks(vector[len(i) :])):
            doubles[self._given(label)] = block
        return singles, doubles

    def _given(self, label: int) -> tuple[Numbers, Numbers]:
        rows, columns = self.doubles.rows, self.doubles.columns
        return rows.given[rows.spans[label], None], columns.given[columns.spans[label]]


def minors(matrix: Reals, i: Numbers, j: Numbers, r: Numbers, s: Numbers) -> Reals:
    """m_ir m_js - m_is m_jr, for a column of pairs ij and a row of pairs rs."""
    first, second = matrix[i[:, 0]], matrix[j[:, 0]]
    return first.take(r, 1) * second.take(s, 1) - first.take(s, 1) * second.take(r, 1)
