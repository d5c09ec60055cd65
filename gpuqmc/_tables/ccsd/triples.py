"""Second-order triples, for a few triples of holes at a time:

    W_ijk^abc = P(i/jk) P(a/bc) [t_jk^ae <ei||bc> + <ma||jk> t_mi^bc]
    t_ijk^abc = W_ijk^abc / (f_i + f_j + f_k - f_a - f_b - f_c)

Their source is what they add to the residuals in CCSDT-1, <singles and doubles| H T3 |0>. The
energy of (T) is that source times the amplitudes.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from gpuqmc import _deadline as deadline
from gpuqmc._tables.ccsd.blocks import LABELS, Layout, Numbers, Pairs, Reals, Spread, Turn, at, read
from gpuqmc._tables.ccsd.excitations import Excitations

MOST_HOLE_TRIPLES, MOST_ELEMENTS = 32, 1 << 20  # in a batch
WAVE = 16  # batches whose results may wait to be added
LEAST_SPREAD = 30_000  # triples of particles, under which threads only wait for Python
Update = tuple[Reals, Any, Reals]  # array[index] += change


def _less(total: int, label: int) -> int:
    """What is left of a label without one orbital's. It is out of range if the spin is."""
    return (total & ~7) - (label & 8) + ((total ^ label) & 7)


def _runs(values: Numbers) -> list[tuple[int, slice]]:
    """Each value, and the span that it fills."""
    edges = [*np.flatnonzero(np.diff(values, prepend=-1)).tolist(), len(values)]
    return [(int(values[start]), slice(start, end)) for start, end in pairwise(edges)]


class _Particles:
    """The triples of particles with one label: as a < b < c, and as blocks [a, b < c]."""

    def __init__(self, x: Excitations, total: int, levels: Reals) -> None:
        pairs, size = x.doubles.columns, 0
        self.blocks: list[tuple[int, int, slice, Numbers]] = []  # a's label, bc's, the span, the a
        starts, found = np.zeros(len(x.all), np.int64), [np.zeros((3, 0), np.int64)]
        for label in np.unique(x.labels[x.particles]).tolist():
            if 0 <= (of_bc := _less(total, label)) < LABELS and pairs.counts[of_bc]:
                a, (b, c) = x.particles[x.labels[x.particles] == label], pairs.of(of_bc)
                starts[a] = size + len(b) * np.arange(len(a))
                self.blocks.append((label, of_bc, slice(size, size := size + len(a) * len(b)), a))
                row, column = np.nonzero(a[:, None] < b)
                found.append(np.stack([a[row], b[column], c[column]]))
        a, b, c = np.concatenate(found, axis=1)
        self.size, self.levels = size, levels[a] + levels[b] + levels[c]
        self.partings = [
            starts[p] + at(pairs.place, q, r) for p, q, r in ((a, b, c), (b, a, c), (c, a, b))
        ]
        self.unpacking = np.full(size, 2 * len(a))  # places in t, then -t, then 0
        for places, start in zip(self.partings, (0, len(a), 0), strict=True):
            self.unpacking[places] = start + np.arange(len(a))


class _Holes:
    """A batch of triples i < j < k of one label, and their partings into i and jk, sorted by i."""

    def __init__(self, x: Excitations, ijk: Numbers, total: int) -> None:
        lone, j, k = (ijk[:, places].ravel() for places in ([0, 1, 2], [1, 0, 0], [2, 2, 1]))
        order = np.argsort(lone, kind="stable")
        pairs = x.doubles.rows.place[j, k][order]
        self.signs = np.zeros((len(order), len(ijk)), x.dtype)  # [parting, triple]: P(i/jk)
        self.signs[np.arange(len(order)), order // 3] = 1 - 2 * (order % 3 == 1)
        # Each i, the label of its jk, the span of its partings, and the places of their jk.
        self.partings = [
            (i, _less(total, int(x.labels[i])), span, pairs[span]) for i, span in _runs(lone[order])
        ]


class _Factors(NamedTuple):
    """Views of the two tables whose product over p, a hole or a particle, is W's bracket."""

    two_holes: dict[tuple[int, int], Reals]  # by the labels of jk and of a: [jk, a, p]
    two_particles: dict[tuple[int, int], Reals]  # by i and the label of bc: [p, bc]


class _Sums(NamedTuple):
    singles: Reals
    doubles: list[Reals]  # the term in f_ia alone
    slopes: _Factors | None  # of t3 W, by the amplitudes in its factors: the doubles' other terms


class Triples:
    """`turn` leads to the orbitals in which the Fock matrix is taken as diagonal. No denominator
    is under `floor`. If `mirrored`, flipping all spins changes nothing."""

    def __init__(
        self, x: Excitations, fock: Reals, turn: Turn | None, floor: float, mirrored: bool
    ) -> None:
        self._x, self._turn, self._floor, self._mirrored = x, turn, floor, mirrored
        fock = fock if turn is None else turn.matrix.T @ fock @ turn.matrix
        self._fock = fock.astype(x.dtype)
        self._levels = (np.diag(fock) - np.diag(fock)[x.holes].mean()).astype(x.dtype)
        by_label = x.particles[np.argsort(x.labels[x.particles], kind="stable")]
        ap, ip = (Pairs.product(first, x.all, x.summed) for first in (by_label, x.holes))
        self._layouts = Layout(x.doubles.rows, ap, x.dtype), Layout(ip, x.doubles.columns, x.dtype)
        self._filled = np.bincount(x.labels[x.holes], minlength=16).tolist()
        couplings = x.turned(x.joined(0 * fock, x.couplings), turn)
        self._couplings = x.doubles.blocks(x.parted(couplings)[1])

    def energy(self, vector: Reals, spread: Spread) -> float:
        """(T)."""
        return self._summed(vector, None, spread)[0]

    def energy_and_source(self, vector: Reals, spread: Spread) -> tuple[float, Reals]:
        x, slopes = self._x, [layout.zeros() for layout in self._layouts]
        energy, source = self._summed(vector, self._views(*slopes), spread)
        two_holes, two_particles = (of.places for of in self._layouts)
        x.parted(source)[1][:] += x.doubles.filled(
            lambda i, j, a, b: (
                (read(slopes[0], two_holes(i, j, a, b)) - read(slopes[0], two_holes(i, j, b, a)))
                + read(slopes[1], two_particles(j, i, a, b))
                - read(slopes[1], two_particles(i, j, a, b))
            )
        )
        source = x.turned(source, self._turn, back=True)
        return energy, source + source[x.mirror] if self._mirrored else source

    def _summed(
        self, vector: Reals, slopes: _Factors | None, spread: Spread
    ) -> tuple[float, Reals]:
        """(T), and the source but for what goes into `slopes`."""
        x, energy = self._x, 0.0
        factors = self._views(*self._tables(x.parted(vector)[1]))
        singles, doubles = np.zeros(x.summed.shape), x.doubles.zeros()
        sums = _Sums(singles, x.doubles.blocks(doubles), slopes)
        for total, ijk in self._hole_triples():
            particles = _Particles(x, total, self._levels)
            if not len(particles.levels):
                continue
            count = min(MOST_HOLE_TRIPLES, 1 << (MOST_ELEMENTS // 2 // particles.size).bit_length())
            batches = np.split(ijk, range(count, len(ijk), count))
            one = partial(self._batch, factors, sums, particles, total)
            run = spread if len(particles.levels) > LEAST_SPREAD else map
            for start in range(0, len(batches), WAVE):
                for part, updates in run(one, batches[start : start + WAVE]):
                    deadline.check("the triples of CCSD(T)")
                    energy += part
                    for array, index, change in updates:
                        array[index] += change
        source = x.joined(singles, doubles)
        energy += float((source * x.turned(vector, self._turn)).sum(dtype=float))
        return (1 + self._mirrored) * energy, source

    def _tables(self, t2: Reals) -> list[Reals]:
        x, count = self._x, len(self._x.holes)
        t = x.doubles.elements(t2)

        def two_holes(j: Numbers, k: Numbers, a: Numbers, p: Numbers) -> Reals:
            found, filled = t(j, k, a, p), p < count
            found[:, filled] = x.integral(j, k, p[filled], a[filled])
            return found

        def two_particles(i: Numbers, p: Numbers, b: Numbers, c: Numbers) -> Reals:
            found, filled = x.integral(i, p, c, b), p[:, 0] < count
            found[filled] = t(p[filled], i[filled], b, c)
            return found

        tables = [self._layouts[0].filled(two_holes), self._layouts[1].filled(two_particles)]
        for layout, table in zip(self._layouts, tables, strict=True):
            if self._turn:
                self._turn.apply(layout, table)
        return tables

    def _views(self, two_holes: Reals, two_particles: Reals) -> _Factors:
        (first, second), views = self._layouts, _Factors({}, {})
        for label, block in enumerate(first.blocks(two_holes)):
            a = first.columns.of(label)[0]
            for of_a, span in _runs(self._x.labels[a]) if len(block) else ():
                shape = len(block), -1, np.count_nonzero(a == a[span.start])
                views.two_holes[label, of_a] = block[:, span].reshape(shape)
        for label, block in enumerate(second.blocks(two_particles)):
            for i, span in _runs(second.rows.of(label)[0]):
                views.two_particles[i, label] = block[span]
        return views

    def _hole_triples(self) -> Iterator[tuple[int, Numbers]]:
        """By label. Of two mirror images, that with more alpha holes."""
        ijk = np.array(list(combinations(self._x.holes, 3)), np.int64).reshape(-1, 3)
        labels = self._x.labels[ijk]
        totals = (labels & 8).sum(axis=1) + np.bitwise_xor.reduce(labels & 7, axis=1)
        for total in np.unique(totals).tolist():
            if total < 16 or not self._mirrored:
                yield total, ijk[totals == total]

    def _batch(
        self, factors: _Factors, sums: _Sums, particles: _Particles, total: int, ijk: Numbers
    ) -> tuple[float, list[Update]]:
        """Its share of t3 W, and what it adds to the sums."""
        holes = _Holes(self._x, ijk, total)
        w = _driven(factors, holes, particles)
        gaps = self._levels[ijk].sum(axis=1) - particles.levels[:, None]
        signed = np.empty((2 * len(w) + 1, len(ijk)), w.dtype)
        t3 = np.divide(w, np.minimum(gaps, -self._floor, out=gaps), out=signed[: len(w)])
        np.negative(t3, out=signed[len(w) : -1])
        signed[-1] = 0
        updates = list(self._contracted(factors, sums, holes, particles, signed))
        return float(np.vdot(t3, w)), updates

    def _contracted(
        self, factors: _Factors, sums: _Sums, holes: _Holes, particles: _Particles, signed: Reals
    ) -> Iterator[Update]:
        for of_a, of_bc, span, a in particles.blocks:
            wanted = [of for of in holes.partings if sums.slopes or of[1] == of_bc]
            if not wanted:
                continue
            unpacked = signed.take(particles.unpacking[span], axis=0)
            signs = np.concatenate([holes.signs[of[2]] for of in wanted])
            partings, done = (signs @ unpacked.T).reshape(len(signs), len(a), -1), 0
            for i, of_jk, _, jk in wanted:
                t = partings[done : (done := done + len(jk))]  # [jk, a, bc]
                if of_jk == of_bc:
                    yield (
                        sums.singles,
                        (i, a),
                        (t @ self._couplings[of_jk][jk, :, None]).sum((0, 2)),
                    )
                    yield sums.doubles[of_jk], jk, self._fock[i, a] @ t
                if sums.slopes and (right := factors.two_particles.get((i, of_bc))) is not None:
                    m, t = self._filled[_less(of_jk, of_a)], t.reshape(-1, t.shape[2])
                    by_particles = (t @ right[m:].T).reshape(len(jk), len(a), len(right) - m)
                    yield sums.slopes.two_holes[of_jk, of_a][:, :, m:], jk, by_particles
                    left = factors.two_holes[of_jk, of_a][jk, :, :m].reshape(len(t), m)
                    yield sums.slopes.two_particles[i, of_bc], slice(m), left.T @ t


def _driven(factors: _Factors, holes: _Holes, particles: _Particles) -> Reals:
    """W, as [a < b < c, triple of holes]."""
    signs = holes.signs
    parted = np.empty((particles.size, signs.shape[1]), signs.dtype)
    for of_a, of_bc, span, _ in particles.blocks:
        brackets = np.empty((len(signs), span.stop - span.start), signs.dtype)
        for i, of_jk, rows, jk in holes.partings:
            if (right := factors.two_particles.get((i, of_bc))) is None:
                brackets[rows] = 0
            else:
                left = factors.two_holes[of_jk, of_a][jk].reshape(-1, len(right))
                np.matmul(left, right, out=brackets[rows].reshape(len(left), -1))
        np.matmul(brackets.T, signs, out=parted[span])
    w = parted.take(particles.partings[0], axis=0)
    w -= parted.take(particles.partings[1], axis=0)
    w += parted.take(particles.partings[2], axis=0)
    return w
