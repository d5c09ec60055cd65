"""Tensors of four spin orbitals, as matrices [pq, rs] with a block for each spin and irrep of pq.

A contraction over a pair is then a few matrix products, and one between other indices is first
re-sorted by a single gather. So Python's work does not grow with the number of irreps cubed.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline

Numbers = NDArray[np.int64]
Reals = NDArray[Any]
Elements = Callable[[Numbers, Numbers, Numbers, Numbers], NDArray[Any]]  # of broadcast p, q, r, s
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # as `map`

LABELS = 24  # of a pair: 8 times its spin, which is 0, 1 or 2, plus its irrep
ABSENT = 1 << 40  # a place past every tensor's end, which is read as the 0 that is kept there
CHUNK = 1 << 16  # elements that are looked up at once
MOST_KEPT_PLACES = 1 << 22  # a larger gather finds its places anew, which its products dwarf
PANEL = 512  # columns of a product that make one task
LEAST_SPREAD = 3e7  # multiplications that are worth the waking of threads


@contextmanager
def spread_over(threads: int) -> Iterator[Spread]:
    """Tasks never depend on the number of threads, and so neither do the bits of a result."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool.map if threads > 1 else map
    finally:
        pool.shutdown(cancel_futures=True)


def at(table: NDArray[Any], p: Numbers, q: Numbers) -> NDArray[Any]:
    """table[p, q], several times as fast."""
    return table.take(p * table.shape[1] + q)


def read(data: Reals, places: Numbers) -> Reals:
    return data.take(places, mode="clip")


class Pairs:
    """Pairs of orbitals, sorted by label and otherwise as given."""

    def __init__(self, p: Numbers, q: Numbers, labels: Numbers, antisymmetric: bool = False):
        self.labels = labels  # [p, q]
        self.given = np.argsort(labels[p, q], kind="stable")
        self.p, self.q = p, q = p[self.given], q[self.given]
        self.counts = np.bincount(labels[p, q], minlength=LABELS)
        starts = np.cumsum(self.counts) - self.counts
        self.spans = [slice(*ends) for ends in zip(starts, starts + self.counts, strict=True)]
        self.place = np.full(labels.shape, ABSENT)  # [p, q] -> among those of its label
        self.place[p, q] = np.arange(len(p)) - starts[labels[p, q]]
        self.sign = np.zeros(labels.shape, np.int8)
        self.sign[p, q] = 1
        self.antisymmetric = antisymmetric
        if antisymmetric:
            self.place[q, p], self.sign[q, p] = self.place[p, q], -1

    @classmethod
    def product(cls, first: Numbers, second: Numbers, labels: Numbers) -> "Pairs":
        return cls(np.repeat(first, len(second)), np.tile(second, len(first)), labels)

    @classmethod
    def among(cls, members: Numbers, labels: Numbers) -> "Pairs":
        high, low = np.tril_indices(len(members), -1)
        return cls(members[low], members[high], labels, antisymmetric=True)

    def of(self, label: int) -> tuple[Numbers, Numbers]:
        return self.p[self.spans[label]], self.q[self.spans[label]]


class Layout:
    """Where each element [pq, rs] lies in a flat array. Both pairs must have one label."""

    def __init__(self, rows: Pairs, columns: Pairs, dtype: type) -> None:
        self.rows, self.columns, self.dtype = rows, columns, dtype
        sizes = rows.counts * columns.counts
        self.size, self.labels = int(sizes.sum()), np.flatnonzero(sizes).tolist()
        self._starts = np.cumsum(sizes) - sizes
        shapes = zip(rows.counts.tolist(), columns.counts.tolist(), strict=True)
        self._blocks = list(zip(self._starts.tolist(), shapes, strict=True))

    @cached_property
    def _row_starts(self) -> Numbers:
        labels = self.rows.labels
        lengths = np.maximum(self.columns.counts, 1)
        return self._starts[labels] + self.rows.place * lengths[labels]

    def places(self, p: Numbers, q: Numbers, r: Numbers, s: Numbers) -> Numbers:
        return at(self._row_starts, p, q) + at(self.columns.place, r, s)

    def signs(self, p: Numbers, q: Numbers, r: Numbers, s: Numbers) -> NDArray[np.int8]:
        return at(self.rows.sign, p, q) * at(self.columns.sign, r, s)

    def elements(self, data: Reals) -> Elements:
        return lambda *pqrs: read(data, self.places(*pqrs)) * self.signs(*pqrs)

    def blocks(self, data: Reals) -> list[Reals]:
        """Views, by label."""
        return [data[start : start + m * n].reshape(m, n) for start, (m, n) in self._blocks]

    def zeros(self) -> Reals:
        return np.zeros(self.size + 1, self.dtype)

    def filled(self, elements: Elements, dtype: type | None = None, last: int = 0) -> Reals:
        data: Reals = np.empty(self.size + 1, dtype or self.dtype)
        data[-1], blocks = last, self.blocks(data)
        for label in self.labels:
            (p, q), (r, s) = self.rows.of(label), self.columns.of(label)
            step = 1 + CHUNK // len(r)
            for start in range(0, len(p), step):
                deadline.check("CCSD")
                rows = slice(start, start + step)
                blocks[label][rows] = elements(p[rows, None], q[rows, None], r, s)
        return data


def gather(
    target: Layout, places: Elements, signs: Elements | None = None
) -> Callable[[Reals], Reals]:
    """Re-sorts a tensor. `places` and `signs` say where it has each element of the target."""

    def signed(values: Reals, by: Reals | None) -> Reals:
        return values if by is None else np.multiply(values, by, out=values)

    if target.size > MOST_KEPT_PLACES:
        return lambda data: target.filled(
            lambda *pqrs: signed(read(data, places(*pqrs)), signs(*pqrs) if signs else None)
        )
    kept = target.filled(places, np.int64, last=ABSENT)
    kept_signs = target.filled(signs, np.int8) if signs else None
    return lambda data: signed(read(data, kept), kept_signs)


class Diagonal:
    """The elements of a tensor in which two indices are equal, for each [x, y] of the others."""

    def __init__(self, xy: tuple[Numbers, ...], places: Numbers, layout: Layout) -> None:
        self._xy, self._shape = xy, layout.rows.labels.shape
        self._places = np.minimum(places, layout.size)  # [xy, the equal ones]

    def trace(self, data: Reals, signs: Reals | int = 1) -> NDArray[np.float64]:
        matrix = np.zeros(self._shape)
        matrix[self._xy] = (data[self._places] * signs).sum(axis=1, dtype=float)
        return matrix

    def add(self, data: Reals, matrix: Reals) -> None:
        data[self._places] += matrix[self._xy].astype(data.dtype)[:, None]
        data[-1] = 0


def multiply(products: Iterable[tuple[Reals, Reals, Reals]], spread: Spread, add: bool) -> None:
    """For each (left, right, out), left @ right is put into out, or added to it."""

    def one(task: tuple[Reals, Reals, Reals]) -> None:
        left, right, out = task
        if add:
            out += left @ right
        else:
            np.matmul(left, right, out=out)

    tasks = [
        (left, right[:, start : start + PANEL], out[:, start : start + PANEL])
        for left, right, out in products
        if left.size
        for start in range(0, out.shape[1], PANEL)
    ]
    work = sum(left.size * out.shape[1] for left, _, out in tasks)
    for _ in (spread if work > LEAST_SPREAD else map)(one, tasks):
        deadline.check("CCSD")


class Turn:
    """A rotation [old, new] of the orbitals, within groups that share a spin and an irrep."""

    def __init__(self, matrix: Reals, labels: Numbers) -> None:
        self.matrix, self._labels = matrix, labels
        self._steps: dict[Pairs, list[list[tuple[Any, ...]]]] = {}

    def apply(self, layout: Layout, data: Reals, back: bool = False) -> None:
        """In place."""
        blocks = layout.blocks(data)
        for label in layout.labels:
            deadline.check("CCSD")
            self._turn_rows(layout.rows, label, blocks[label], back)
            transposed = blocks[label].T.copy()
            self._turn_rows(layout.columns, label, transposed, back)
            blocks[label][:] = transposed.T

    def _turn_rows(self, pairs: Pairs, label: int, block: Reals, back: bool) -> None:
        if pairs not in self._steps:
            self._steps[pairs] = self._planned(pairs)
        for places, signs, first, second in self._steps[pairs][label]:
            first, second = (first, second) if back else (first.T, second.T)
            part = block.take(places, axis=0, mode="clip")
            if signs is not None:
                part *= signs[:, :, None]
            part = second @ (first @ part.reshape(len(first), -1)).reshape(part.shape)
            if signs is None:
                block[places] = part
            else:  # within one group a pair is there in both orders, which agree
                block[places[signs != 0]] = (part * signs[:, :, None])[signs != 0]

    def _planned(self, pairs: Pairs) -> list[list[tuple[Any, ...]]]:
        """By label, for each two groups: their pairs' places and signs, and the two rotations."""
        firsts, seconds = (
            [
                (group, self.matrix[group[:, None], group])
                for label in np.unique(self._labels[members])
                for group in [members[self._labels[members] == label]]
            ]
            for members in (np.flatnonzero(pairs.sign.any(axis=axis)) for axis in (1, 0))
        )
        steps: list[list[tuple[Any, ...]]] = [[] for _ in range(LABELS)]
        for m, (p, first) in enumerate(firsts):
            for q, second in seconds[m if pairs.antisymmetric else 0 :]:
                signs = at(pairs.sign, p[:, None], q) if pairs.antisymmetric else None
                step = at(pairs.place, p[:, None], q), signs, first, second
                steps[pairs.labels[p[0], q[0]]].append(step)
        return steps
