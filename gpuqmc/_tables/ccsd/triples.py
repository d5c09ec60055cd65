"""Second-order triples, for one triple of holes at a time:

    W_ijk^abc = P(i/jk) P(a/bc) [t_jk^ae <ei||bc> + <ma||jk> t_mi^bc]
    t_ijk^abc = W_ijk^abc / (f_i + f_j + f_k - f_a - f_b - f_c)

What they add to the residuals in CCSDT-1 is <singles and doubles| H T3 |0>. The energy of (T) is
that source times the amplitudes.
"""

from collections import defaultdict
from functools import partial
from itertools import combinations

import numpy as np

from gpuqmc import _deadline as deadline
from gpuqmc._tables.ccsd.blocks import (
    Elements,
    Layout,
    Numbers,
    Pairs,
    Reals,
    Spread,
    Turn,
    at,
    read,
)
from gpuqmc._tables.ccsd.excitations import Excitations

WAVE = 16  # triples of holes whose results may wait to be added
LEAST_SPREAD = 30_000  # triples of particles, under which threads only wait for Python
Update = tuple[Reals, Reals]  # a view, and what is to be added to it


class _Particles:
    """The triples of particles with one spin and irrep: as a < b < c, and as blocks [a, b < c]."""

    def __init__(self, x: Excitations, spin: int, irrep: int, levels: Reals) -> None:
        pairs, size = x.doubles.columns, 0
        self.blocks: list[tuple[int, int, slice, Numbers]] = []  # a's label, bc's, the span, the a
        starts, found = np.zeros(len(x.all), np.int64), [np.zeros((3, 0), np.int64)]
        for label in np.unique(x.labels[x.particles]).tolist():
            of_pair = 8 * spin - (label & 8) + (irrep ^ label & 7)
            if not 0 <= of_pair < len(pairs.counts) or not pairs.counts[of_pair]:
                continue
            a, (b, c) = x.particles[x.labels[x.particles] == label], pairs.of(of_pair)
            starts[a] = size + len(b) * np.arange(len(a))
            self.blocks.append((label, of_pair, slice(size, size := size + len(a) * len(b)), a))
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
        self._two_holes = Layout(x.doubles.rows, ap, x.dtype)  # [jk, ap]
        self._two_particles = Layout(ip, x.doubles.columns, x.dtype)  # [ip, bc]
        self._filled = np.bincount(x.labels[x.holes], minlength=16).tolist()
        self._couplings = x.parted(x.turned(x.joined(0 * fock, x.couplings), turn))[1]

    def correct(self, vector: Reals, with_source: bool, spread: Spread) -> tuple[float, Reals]:
        """(T), and the source, which without `with_source` lacks most of its terms."""
        x = self._x
        tables = self._tables(x.parted(vector)[1])
        vector = x.turned(vector, self._turn)
        self._holes, self._particles = self._views(*tables)
        singles, doubles = np.zeros(x.summed.shape), x.doubles.zeros()
        self._singles, self._doubles = singles, x.doubles.blocks(doubles)
        self._coupling_blocks, self._with_source = x.doubles.blocks(self._couplings), with_source
        if with_source:  # the derivatives of t3 W by the amplitudes in the tables
            slopes = self._two_holes.zeros(), self._two_particles.zeros()
            self._hole_slopes, self._particle_slopes = self._views(*slopes)
        energy = 0.0
        for (spin, irrep), triples in self._hole_triples().items():
            particles = _Particles(x, spin, irrep, self._levels)
            run = spread if len(particles.levels) > LEAST_SPREAD else map
            for start in range(0, len(triples) if len(particles.levels) else 0, WAVE):
                for part, updates in run(partial(self._one, particles), triples[start:][:WAVE]):
                    deadline.check("the triples of CCSD(T)")
                    energy += part
                    for view, change in updates:
                        view += change
        source = x.joined(singles, doubles)
        energy += float(np.multiply(source, vector).sum(dtype=float))
        if with_source:
            source += x.joined(0 * singles, self._by_doubles(*slopes))
        if self._mirrored:
            energy, source = 2 * energy, source + source[x.mirror]
        return energy, x.turned(source, self._turn, back=True) if with_source else source

    def _tables(self, t2: Reals) -> tuple[Reals, Reals]:
        x, count = self._x, len(self._x.holes)
        t = x.doubles.elements(t2)  # which is 0 unless given two holes and two particles

        def two_holes(j: Numbers, k: Numbers, a: Numbers, p: Numbers) -> Reals:
            return np.where(p < count, x.integral(j, k, p, a), t(j, k, a, p))

        def two_particles(i: Numbers, p: Numbers, b: Numbers, c: Numbers) -> Reals:
            found, filled = x.integral(i, p, c, b), p[:, 0] < count
            found[filled] = t(p[filled], i[filled], b, c)
            return found

        return self._table(self._two_holes, two_holes), self._table(
            self._two_particles, two_particles
        )

    def _table(self, layout: Layout, elements: Elements) -> Reals:
        data = layout.filled(elements)
        if self._turn:
            self._turn.apply(layout, data)
        return data

    def _views(self, two_holes: Reals, two_particles: Reals) -> tuple[dict, dict]:
        """[label of jk, label of a] -> [jk, a, p], and [i, label of bc] -> [p, bc]."""
        labels, of_holes, of_particles = self._x.labels, {}, {}
        for label, block in enumerate(self._two_holes.blocks(two_holes)):
            a = self._two_holes.columns.of(label)[0]
            for of_a, span in _runs(labels[a]) if len(block) else ():
                count = len(np.unique(a[span]))
                of_holes[label, of_a] = block[:, span].reshape(len(block), count, -1)
        for label, block in enumerate(self._two_particles.blocks(two_particles)):
            for i, span in _runs(self._two_particles.rows.of(label)[0]):
                of_particles[i, label] = block[span]
        return of_holes, of_particles

    def _by_doubles(self, hole_slopes: Reals, particle_slopes: Reals) -> Reals:
        first, second = self._two_holes.places, self._two_particles.places
        return self._x.doubles.filled(
            lambda i, j, a, b: (
                (read(hole_slopes, first(i, j, a, b)) - read(hole_slopes, first(i, j, b, a)))
                + (read(particle_slopes, second(j, i, a, b)))
                - (read(particle_slopes, second(i, j, a, b)))
            )
        )

    def _hole_triples(self) -> dict[tuple[int, int], list[tuple[int, int, int]]]:
        labels, found = self._x.labels.tolist(), defaultdict(list)
        for i, j, k in combinations(range(len(self._x.holes)), 3):
            spin = (labels[i] >> 3) + (labels[j] >> 3) + (labels[k] >> 3)
            if spin < 2 or not self._mirrored:
                found[spin, (labels[i] ^ labels[j] ^ labels[k]) & 7].append((i, j, k))
        return found

    def _one(self, particles: _Particles, ijk: tuple[int, int, int]) -> tuple[float, list[Update]]:
        x, (i, j, k) = self._x, ijk
        partings = [
            (lone, int(x.summed[pair]), int(x.doubles.rows.place[pair]), sign)
            for lone, pair, sign in ((i, (j, k), 1), (j, (i, k), -1), (k, (i, j), 1))
        ]
        parted = np.empty(particles.size, x.dtype)
        for of_a, of_bc, span, a in particles.blocks:
            out, is_first = parted[span].reshape(len(a), -1), True
            for lone, of_pair, pair, sign in partings:
                if (right := self._particles.get((lone, of_bc))) is not None:
                    left = self._holes[of_pair, of_a][pair]
                    left = left if sign > 0 else -left
                    if is_first:
                        np.matmul(left, right, out=out)
                    else:
                        out += left @ right
                    is_first = False
            if is_first:
                out[:] = 0
        w = read(parted, particles.partings[0])
        w -= read(parted, particles.partings[1])
        w += read(parted, particles.partings[2])
        gaps = self._levels[i] + self._levels[j] + self._levels[k] - particles.levels
        signed = np.empty(2 * len(w) + 1, x.dtype)
        t3 = np.divide(w, np.minimum(gaps, -self._floor, out=gaps), out=signed[: len(w)])
        np.negative(t3, out=signed[len(w) : -1])
        signed[-1] = 0

        updates, own = [], x.labels[list(ijk)].tolist()
        for of_a, of_bc, span, a in particles.blocks:
            if of_a not in own and not self._with_source:
                continue
            t = read(signed, particles.unpacking[span]).reshape(len(a), -1)
            for lone, of_pair, pair, sign in partings:
                if of_pair == of_bc:
                    singles = np.zeros(len(x.all))
                    singles[a] = sign * (t @ self._coupling_blocks[of_pair][pair])
                    updates.append((self._singles[lone], singles))
                    updates.append((self._doubles[of_pair][pair], sign * self._fock[lone, a] @ t))
                if self._with_source and (right := self._particles.get((lone, of_bc))) is not None:
                    left = self._holes[of_pair, of_a][pair]
                    m = self._filled[(of_pair & 24) - (of_a & 8) + ((of_pair ^ of_a) & 7)]
                    slope = self._hole_slopes[of_pair, of_a][pair, :, m:]
                    updates.append((slope, sign * (t @ right[m:].T)))
                    updates.append(
                        (self._particle_slopes[lone, of_bc][:m], sign * left[:, :m].T @ t)
                    )
        return float(t3 @ w), updates


def _runs(values: Numbers) -> list[tuple[int, slice]]:
    """Each value, and the span that it fills."""
    starts = np.flatnonzero(np.diff(values, prepend=-1)).tolist()
    ends = [*starts[1:], len(values)]
    return [
        (int(values[start]), slice(start, end)) for start, end in zip(starts, ends, strict=False)
    ]
