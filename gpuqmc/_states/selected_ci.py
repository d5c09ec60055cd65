"""A small selected CI, grown by first-order coefficients (Tubman et al., 2016)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._backends.records import PEAKS, SUMS
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._tables.eigenstates import refine_states
from gpuqmc._tables.model import Determinants, Model

STAGE = "a selected CI"
GROWTH = 4  # of the space, in each round
CANDIDATES = 3  # that are weighed for each place
# Energies here are multiples of the Hamiltonian's scale.
LEAST_GAP = 0.1  # in a perturbative denominator
NEGLIGIBLE_COUPLING = 1e-9
# A rough search begins with fewer terms, as very many lie just below those that it needs. It takes
# no coupling to be larger than the second.
ROUGH_START, ROUGH_COUPLING = 3.0, 0.25
USUAL_TERMS, ROUGH_TERMS = 4, 12  # for each candidate: the fewest that are sought, and the most
ROWS_PER_SAMPLE = 16  # by which they are counted
_FIXED = 2.0**40  # couplings are summed as integers, as their order is the backend's


@dataclass(frozen=True, eq=False)
class Expansion:
    """The lowest states among some rows."""

    rows: Determinants
    energies: NDArray[np.float64]  # [state], ascending and total
    coefficients: NDArray[np.float64]  # [row, state]

    def leading(self, count: int, state: int = 0) -> tuple[Determinants, NDArray[np.float64]]:
        order = np.argsort(-np.abs(self.coefficients[:, state]), kind="stable")[:count]
        return self.rows[order], self.coefficients[order, state]


@dataclass(frozen=True, eq=False)
class Candidates:
    """Rows outside an expansion, with <j|H|state> and H_jj - E."""

    keys: NDArray[np.uint64]
    couplings: NDArray[np.float64]
    gaps: NDArray[np.float64]

    @property
    def coefficients(self) -> NDArray[np.float64]:
        return -self.couplings / self.gaps

    @property
    def second_order(self) -> float:
        """Their Epstein-Nesbet correction to the energy."""
        return float((self.couplings * self.coefficients).sum())


class SelectedCi:
    """It keeps to the quantum numbers that its first rows have, whether labelled or not."""

    def __init__(
        self,
        model: Model,
        terms_each: float = math.inf,
        scale: float | None = None,
        is_rough: bool = False,
    ) -> None:
        """`terms_each` bounds the search for a candidate, which is long in a nearly full space. A
        search that `is_rough` is for very many rows, and may miss some candidates."""
        self._terms_each, self._is_rough = terms_each, is_rough
        self.model, system = model, model.system
        self.scale = scale or energy_scale(system)
        self._context = context = model.context()
        context["hamiltonian.vacuum_energy"] = model.vacuum_energy(system.reference)
        context.upload("batch", bounds=system.integrals.largest_of_pairs.astype(np.float32))
        self._expand = model.backend.bind("expand", model.codec, context)
        self._sort = model.backend.bind("sort", model.codec, context)
        self._origin = system.integrals.diagonal_energy(system.reference)

    def solve(
        self, rows: Determinants, states: int = 1, guesses: NDArray[np.float64] | None = None
    ) -> Expansion:
        deadline.check(STAGE)
        matrix = self.model.hamiltonian(rows)
        matrix.data /= self.scale
        if guesses is None or guesses.shape[1] < min(states, len(rows)):
            diagonal = matrix.diagonal()
            guesses = np.random.default_rng(0).normal(size=(len(rows), min(states, len(rows))))
            guesses /= (diagonal - diagonal.min() + LEAST_GAP)[:, None] ** 2
        energies, vectors = refine_states(matrix, guesses)
        return Expansion(
            rows, self.scale * energies + self.model.system.integrals.constant, vectors
        )

    def grow(self, expansion: Expansion, size: int, states: int = 1) -> Expansion:
        """To this many rows, or to all that are coupled. The states share the new rows."""
        while (wanted := min(size, GROWTH * len(expansion.rows) + 20) - len(expansion.rows)) > 0:
            found = [
                self.candidates(expansion, CANDIDATES * wanted, state)
                for state in range(len(expansion.energies))
            ]
            keys = np.concatenate([of_state.keys for of_state in found])
            if len(keys) == 0:
                break
            sizes = np.abs(np.concatenate([of_state.coefficients for of_state in found]))
            best = keys[np.argsort(-sizes, kind="stable")[: wanted * len(found)]]
            new = self.model.from_keys(best)
            new = new[np.sort(np.unique(new.hashes, return_index=True)[1])[:wanted]]
            guesses = np.pad(expansion.coefficients, ((0, len(new)), (0, 0)))
            expansion = self.solve(expansion.rows + new, states, guesses)
        return expansion

    def candidates(self, expansion: Expansion, count: int, state: int = 0) -> Candidates:
        """At least this many, if there are, from the largest terms H_ji c_i. In order of hash."""
        coefficients = expansion.coefficients[:, state].astype(np.float32)
        inside, least = np.sort(expansion.rows.hashes), 20.0 / (count + 200)
        if self._is_rough:
            least = self._affordable(expansion.rows, coefficients, ROUGH_START * least, count)
        expected, before = 4 * count, 0
        while True:
            records = self._terms(expansion.rows, coefficients, least * self.scale, expected)
            hashes = records[:, 0]
            is_first = np.append(True, hashes[1:] != hashes[:-1])[: len(hashes)]
            firsts = np.flatnonzero(is_first)
            places = np.searchsorted(inside, hashes[firsts]).clip(max=len(inside) - 1)
            outside = inside[places] != hashes[firsts]
            if outside.sum() >= count or least <= NEGLIGIBLE_COUPLING:
                break
            if outside.any() and len(records) > self._terms_each * count:
                break
            fall = np.clip(1.3 * count / (outside.sum() + 1), 1.5, 4 if outside.any() else 10)
            if self._is_rough and outside.any():  # its terms grow at least as the square of that
                fall = max(math.sqrt(fall), 1.5)
            if outside.any() and len(records) == before:  # a lattice has no small couplings
                fall = 100.0
            if self._is_rough:
                fall = least / self._affordable(expansion.rows, coefficients, least / fall, count)
                if fall < 1.1:
                    break
            before = len(records)
            least, expected = least / fall, max(expected, int(len(records) * min(fall, 4) ** 2))
        terms, energies = records.view(np.float32)[:, 4:6].T.astype(np.float64)
        unit = self.scale / _FIXED
        sums = np.add.reduceat(np.rint(terms / unit).astype(np.int64), firsts) * unit
        gaps = energies[firsts] + self._origin - expansion.energies[state]
        gaps = np.maximum(gaps[outside], LEAST_GAP * self.scale)
        return Candidates(records[firsts[outside], 3:], sums[outside], gaps)

    def _affordable(
        self, rows: Determinants, coefficients: NDArray[np.float32], least: float, count: int
    ) -> float:
        """A threshold near this one, at which a sample of the rows has few enough terms. It is
        lowered once if they seem too few, as a second search would double the cost."""
        sample = rows[::ROWS_PER_SAMPLE], coefficients[::ROWS_PER_SAMPLE]

        def terms_at(least: float) -> int:
            return ROWS_PER_SAMPLE * self._count_terms(*sample, least * self.scale, 0)

        if (terms := terms_at(least)) < USUAL_TERMS * count:
            terms = terms_at(least := least * max(math.sqrt(terms / (USUAL_TERMS * count)), 0.5))
        while terms > (most := ROUGH_TERMS * (count + 2000)):
            terms = terms_at(least := least * max(math.sqrt(terms / most), 1.2))
        return least

    def _count_terms(
        self, rows: Determinants, coefficients: NDArray[np.float32], least: float, capacity: int
    ) -> int:
        """The kernel stores as many as there is room for."""
        deadline.check(STAGE)
        context, backend = self._context, self.model.backend
        is_parent = np.abs(coefficients) > self._is_rough * least / (ROUGH_COUPLING * self.scale)
        rows, coefficients = rows[is_parent], coefficients[is_parent]
        context.upload("batch", keys=rows.keys, hashes=rows.hashes, coefficients=coefficients)
        context.upload("batch.roster", bits=rows.bits)
        context["batch.least_coupling"] = least
        records = backend.empty((capacity, self.model.codec.spawn_words), np.uint64)
        context.update("spawns", records=records, capacity=capacity)
        context["totals"] = backend.zeros((1, len(SUMS + PEAKS)), np.int64)
        self._expand(len(rows))
        return int(backend.download(context["totals"])[0, SUMS.index("spawns")])

    def _terms(
        self, rows: Determinants, coefficients: NDArray[np.float32], least: float, expected: int
    ) -> NDArray[np.uint64]:
        """Spawn records, sorted by hash."""
        context, backend, words = self._context, self.model.backend, self.model.codec.spawn_words
        capacity = 2**14 + (3 * expected if self._is_rough else max(64 * len(rows), expected))
        while (count := self._count_terms(rows, coefficients, least, capacity)) > capacity:
            capacity = count
        context.update("spawns", count=count, scratch=backend.empty((count, words), np.uint64))
        self._sort(1 if count else 0)
        records = backend.download(context["spawns.records"][:count])
        context.update("spawns", records=None, scratch=None)
        return records
