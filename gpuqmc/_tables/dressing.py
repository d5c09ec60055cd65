"""Dresses the integrals that make the guide's triples with the doubles, as in CCSDT-3, at N^6.

Write I(l; qr; p) for <pl||qr>, where l is a hole and p, q and r are particles, or the reverse. With
u and w of the kind of l, and v of the other kind, its change is

    P(qr) I(u; pv; q) t(lu; rv) - I(p; uw; l) t(uw; qr) / 2,

and f_up t(lu; qr) more if l is a hole. Without it, the triples of a metal oxide are far too large.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._hamiltonian.one_thread import one_blas_thread

Numbers = NDArray[np.int64]
Pairs = tuple[Numbers, Numbers]
CHUNK = 1 << 18  # elements that are looked up at once


class _Table:
    """`Cluster::two_holes` or `two_particles`, and a copy of it as it was."""

    def __init__(self, rows: NDArray[np.float32], lone: Numbers, paired: Numbers, places: Numbers):
        """`places` are the spin orbitals' own, in a row."""
        self.lone, self.paired, self._places = lone, paired, places
        self._flat, self._bare = rows.reshape(-1), rows.flatten()
        count, self._has_lone_hole = len(places), lone[0] == 0
        of_lone, of_pair = np.array(rows.strides[:2])[:: 1 if self._has_lone_hole else -1] // 4
        self._starts = (np.arange(count) - lone[0]) * of_lone
        high, low = (paired[k] for k in np.tril_indices(len(paired), -1))
        self._pairs, self._signs = (
            np.zeros((count, count), np.int64),
            np.zeros((count, count), "i1"),
        )
        self._pairs[low, high] = self._pairs[high, low] = np.arange(len(low)) * of_pair
        self._signs[low, high], self._signs[high, low] = 1, -1

    def _find(self, lone: Numbers, q: Numbers, r: Numbers, p: Numbers) -> tuple[Numbers, Numbers]:
        qr = q * len(self._places) + r
        return self._pairs.take(qr) + self._starts[lone] + self._places[p], self._signs.take(qr)

    def integrals(self, lone: Numbers, q: Numbers, r: Numbers, p: Numbers) -> NDArray[np.float64]:
        places, signs = self._find(lone, q, r, p)
        return (self._bare.take(places) * signs).astype(np.float64)

    def amplitudes(self, lone: Numbers, u: Numbers, q: Numbers, r: Numbers) -> NDArray[np.float64]:
        return self.integrals(lone, q, r, u) * (-1 if self._has_lone_hole else 1)

    def add(
        self, lone: Numbers, q: Numbers, r: Numbers, p: Numbers, values: NDArray[np.float64]
    ) -> None:
        """To I(lone; qr; p), and so from I(lone; rq; p)."""
        places, signs = self._find(lone, q, r, p)
        np.add.at(self._flat, places.ravel(), (values * signs).astype(np.float32).ravel())


def _grouped(first: Numbers, second: Numbers, labels: Numbers) -> dict[int, Pairs]:
    """The pairs that have each label, other than -1."""
    own = labels[first[:, None], second]
    found = {label: np.nonzero(own == label) for label in np.unique(own[own >= 0]).tolist()}
    return {label: (first[p], second[q]) for label, (p, q) in found.items()}


def _blocks(*groups: dict[int, Pairs]) -> Iterator[tuple[Pairs, Pairs, list[Pairs]]]:
    """For a product of matrices: its rows, what it sums over, and its columns in pieces."""
    for label in sorted(set.intersection(*map(set, groups))):
        deadline.check("the guide's tables")
        rows, summed, (p, q) = (each[label] for each in groups)
        step = 1 + CHUNK // max(len(rows[0]), len(summed[0]))
        pieces = [(p[k : k + step], q[k : k + step]) for k in range(0, len(p), step)]
        yield (rows[0][:, None], rows[1][:, None]), summed, pieces


def dress(
    two_holes: NDArray[np.float32],
    two_particles: NDArray[np.float32],
    labels: Numbers,
    places: Numbers,
    fock: NDArray[np.float64],
) -> None:
    """In place. The other arrays run over the holes, and then the particles."""
    holes, particles = np.split(np.arange(len(labels)), [len(two_particles)])
    tables = (
        _Table(two_particles, holes, particles, places),
        _Table(two_holes, particles, holes, places),
    )
    spins, irreps = labels & 8, (labels[:, None] ^ labels) & 7
    moved, joint = 8 + spins[:, None] - spins + irreps, spins[:, None] + spins + irreps
    ordered = np.where(np.tri(len(labels), dtype=bool), -1, joint)
    with one_blas_thread():
        for table, other in tables, tables[::-1]:
            ours, theirs = table.lone, table.paired
            rings = (_grouped(theirs, ours, moved), _grouped(ours, theirs, moved))
            for (r, lone), (u, v), pieces in _blocks(*rings, _grouped(theirs, theirs, moved)):
                left = table.amplitudes(lone, u, r, v)
                for p, q in pieces:
                    table.add(lone, q, r, p, left @ table.integrals(u[:, None], p, v[:, None], q))
            ladders = (_grouped(theirs, ours, joint), _grouped(ours, ours, ordered))
            for (p, lone), (u, w), pieces in _blocks(*ladders, _grouped(theirs, theirs, ordered)):
                left = -other.integrals(p, u, w, lone)
                for q, r in pieces:
                    table.add(lone, q, r, p, left @ table.amplitudes(u[:, None], w[:, None], q, r))
        _add_fock(tables[0], labels, _grouped(particles, particles, ordered), joint, fock)


def _add_fock(
    table: _Table,
    labels: Numbers,
    pairs: dict[int, Pairs],
    joint: Numbers,
    fock: NDArray[np.float64],
) -> None:
    for label in np.unique(labels).tolist():
        u, p = (each[labels[each] == label] for each in (table.lone, table.paired))
        if np.abs(block := fock[p[:, None], u]).max(initial=0) < 1e-6:
            continue
        for lone in table.lone:
            if (qr := pairs.get(joint[lone, u[0]])) is not None:
                table.add(lone, *qr, p[:, None], block @ table.amplitudes(lone, u[:, None], *qr))
