"""The integrals in the two orders that CCSD multiplies by. All determinants share them.

Spin orbitals are numbered orbital + spin times the number of orbitals, and H is over its scale.
"""

import numpy as np

from gpuqmc import _deadline as deadline
from gpuqmc._hamiltonian.system import System, triangle
from gpuqmc._tables.ccsd.blocks import (
    ABSENT,
    Layout,
    Numbers,
    Pairs,
    Reals,
    Spread,
    at,
    multiply,
    read,
)

NEGLIGIBLE = 1e-12  # products of smaller integrals underflow, which is slow


def summed_labels(labels: Numbers) -> Numbers:
    """[p, q] -> the label of two particles, or of two holes. An orbital's is 8 spin + irrep."""
    return (labels[:, None] & 8) + (labels & 8) + ((labels[:, None] ^ labels) & 7)


class Slabs:
    """(qp|rs), with a matrix [q, (p, r >= s)] for each label of q, so that q can be transformed."""

    def __init__(self, system: System, scale: float, dtype: type) -> None:
        integrals, n = system.integrals, system.orbitals
        irreps = system.irreps.astype(np.int64)
        self.labels = irreps.ravel() + np.repeat([0, 8], n)
        of_pairs = np.zeros(integrals.pairs, np.int64)
        of_pairs[integrals.pair_index] = irreps[:, :, None] ^ irreps[:, None]
        pairs = [np.flatnonzero(of_pairs == irrep) for irrep in range(8)]
        counts, among = np.bincount(of_pairs, minlength=8), np.empty_like(of_pairs)
        for members in pairs:
            among[members] = np.arange(len(members))
        # An element is at start[q] + within[q, p] + column[r, s].
        self.within, self.column = np.full((2, 2 * n, 2 * n), ABSENT)
        self.widths = np.empty(2 * n, np.int64)
        for spin, own in enumerate((slice(n), slice(n, None))):
            lengths = counts[irreps[spin, :, None] ^ irreps[spin]]
            self.within[own, own] = np.cumsum(lengths, axis=1) - lengths
            self.column[own, own] = among[integrals.pair_index[spin]]
            self.widths[own] = lengths.sum(axis=1)

        stored = np.arange(2 * n if integrals.unrestricted else n)
        start, size = self.starts(stored)
        self.start = start if integrals.unrestricted else start + np.roll(start, n)
        self.data: Reals = np.zeros(size + 1, dtype)
        for label in np.unique(self.labels[stored]):
            of_p = irreps[label >> 3] ^ label & 7
            rs = np.concatenate([pairs[irrep] for irrep in of_p])
            for q in np.flatnonzero(self.labels == label):
                deadline.check("CCSD")
                qp = np.repeat(integrals.pair_index[divmod(q, n)], counts[of_p])
                values = integrals.two_body.take(triangle(qp, rs)) / scale
                self.data[start[q] :][: len(rs)] = values * (np.abs(values) > NEGLIGIBLE)
        self.rows = self.start[:, None] + self.within

    def starts(self, orbitals: Numbers) -> tuple[Numbers, int]:
        """Of these orbitals' slabs, if they are stored by label, and the size of them all."""
        ordered = orbitals[np.argsort(self.labels[orbitals], kind="stable")]
        start, widths = np.zeros(len(self.labels), np.int64), self.widths[ordered]
        start[ordered] = np.cumsum(widths) - widths
        return start, int(widths.sum())

    def matrix(self, data: Reals, start: Numbers, group: Numbers) -> Reals:
        """The slabs of some orbitals of one label."""
        return data[start[group[0]] :][: len(group) * self.widths[group[0]]].reshape(len(group), -1)

    def coulomb(self, p: Numbers, q: Numbers, r: Numbers, s: Numbers) -> Reals:
        """(pq|rs), for orbitals whose irreps allow it."""
        return read(self.data, at(self.rows, p, q) + at(self.column, r, s))


class Ladder:
    """<pq||rs> as a matrix over all pairs p < q.

    Restricted orbitals need only its parts that are even and odd in r and s, which hold a third as
    many numbers. For that, the pairs of unlike spins are listed as r < s, then r > s, then r = s.
    """

    def __init__(self, slabs: Slabs, unrestricted: bool) -> None:
        n, labels, coulomb = len(slabs.labels) // 2, summed_labels(slabs.labels), slabs.coulomb
        (high, low), same = np.tril_indices(n, -1), np.arange(n)
        self.p = np.concatenate([low, low, high, same, low + n])
        self.q = np.concatenate([high, high + n, low + n, same + n, high + n])
        self._unrestricted = unrestricted

        def matrices(p: Numbers, q: Numbers, sign: int) -> list[Reals]:
            pairs = Pairs(p, q, labels)
            layout = Layout(pairs, pairs, slabs.data.dtype.type)
            combine = np.add if sign > 0 else np.subtract
            return layout.blocks(
                layout.filled(lambda p, q, r, s: combine(coulomb(p, r, q, s), coulomb(q, r, p, s)))
            )

        if unrestricted:
            self._odd = matrices(self.p, self.q, -1)
        else:
            self._odd = matrices(low, high, -1)
            self._even = matrices(np.append(low, same), np.append(high, same), 1)

    def apply(self, blocks: dict[int, Reals], spread: Spread) -> dict[int, Reals]:
        """By label, [row, rs] -> [row, pq] = sum over r < s of <pq||rs> [row, rs]."""
        found = {label: np.empty_like(block) for label, block in blocks.items()}
        products, parted = [], []
        for label, block in blocks.items():
            odd = self._odd[label if self._unrestricted else label & 7]
            if self._unrestricted or label >> 3 != 1:
                products.append((block, odd, found[label]))
                continue
            upper, lower, same = np.split(block, [len(odd), 2 * len(odd)], axis=1)
            parts = np.concatenate([upper + lower, same], axis=1) / 2, (upper - lower) / 2
            plus, minus = map(np.empty_like, parts)
            products += [(parts[0], self._even[label & 7], plus), (parts[1], odd, minus)]
            parted.append((found[label], plus, minus))
        multiply(products, spread, add=False)
        for out, plus, minus in parted:
            upper, same = np.split(plus, [minus.shape[1]], axis=1)
            np.concatenate([upper + minus, upper - minus, same], axis=1, out=out)
        return found
