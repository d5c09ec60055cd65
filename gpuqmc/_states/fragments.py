"""Fragments that exchange no electrons each keep their own charge and M_s.

Neither a selected CI nor walkers can cross between those sectors. So each fragment is surveyed by
itself, in the field of the others, and the lowest product of their states is taken.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from gpuqmc._hamiltonian.mean_field import orbital_energies
from gpuqmc._hamiltonian.system import Guess, Integrals, System, irrep_of, triangle
from gpuqmc._states.choice import Choice, spin_square_of, term_for
from gpuqmc._states.levels import GUESS_ROWS
from gpuqmc._states.notes import note_on_charges, note_on_high_spin, note_on_unknown, spin_name
from gpuqmc._states.search import starting_determinants
from gpuqmc._states.sector import Request
from gpuqmc._states.spin_pairs import with_pairs_if_possible
from gpuqmc._states.survey import DEGENERATE, FIRST_WINDOW
from gpuqmc._tables.ordering import determinant_of, occupations_of, reordering_signs

# Of the Hamiltonian's scale.
WEAK_LINK = 1e-3  # walkers would take far longer than a run to cross a smaller integral
_HARMLESS = 1e-5  # a splitting of degenerate sectors
_POLARISATION = 0.01  # which the field of a fixed determinant lacks

Filling = NDArray[np.bool_]  # [spin, orbital]


@dataclass(frozen=True, eq=False)
class _Part:
    """A fragment's lowest state of one charge and M_s."""

    guess: Guess
    correlation: float = 0.0  # its energy, less that of its leading determinant
    unsettled: float = 0.0  # what second order may miss of that
    multiplicity: int | None = 1
    doubt: float = 0.0

    @property
    def leading(self) -> Filling:
        return self.guess.occupations[0]

    @property
    def electrons(self) -> int:
        return int(self.leading.sum())

    @property
    def open_shells(self) -> int:
        """2S, as far as it is known."""
        return self.multiplicity - 1 if self.multiplicity else self.electrons % 2


def _shared_out(spins: Sequence[int], total: int) -> list[int] | None:
    """For each 2S an MS2, as large in size as it can be, so that they add up to the total."""
    shares, rest = [0] * len(spins), sum(spins)
    if abs(total) > rest:
        return None
    for k in np.argsort(np.negative(spins), kind="stable"):
        rest -= spins[k]
        fitting = [m for m in range(spins[k], -spins[k] - 1, -2) if abs(total - m) <= rest]
        shares[k] = max(fitting, key=abs)
        total -= shares[k]
    return shares


class Fragments:
    def __init__(
        self,
        system: System,
        request: Request,
        scale: float,
        choose: Callable[[System, Request], Choice],
    ) -> None:
        self._system, self._request, self._scale, self._choose = system, request, scale, choose
        integrals = system.integrals
        links = np.maximum(np.abs(integrals.one_body), integrals.largest_of_pairs).max(axis=0)
        count, labels = connected_components(links > WEAK_LINK * scale, directed=False)
        self.blocks = [np.flatnonzero(labels == k) for k in range(count)]
        self._across = labels[:, None] != labels
        self._link = float((links * self._across).max())
        self._start = occupations_of(request.starts[-1], system.orbitals)
        self._part = cache(self._solve)

    def _embedded(self, block: NDArray[np.int64]) -> Integrals:
        whole = self._system.integrals
        part = Integrals.zeros(len(block), fourfold=whole.fourfold)
        _, p, q = part.pair_members.T
        pairs = whole.pair_index[0, block[p], block[q]]
        for row, values in part.rows():
            values[:] = whole.two_body[triangle(pairs[row], pairs[: row + 1])]
        part.one_body[:] = whole.one_body[0][np.ix_(block, block)]
        for i in np.nonzero(self._start & self._across[block[0]])[1]:
            part.one_body[:] += whole.eri(0, block[:, None], block, 0, i, i)
        return part

    def _solve(self, number: int, electrons: int, spin: int) -> _Part:
        block = self.blocks[number]
        if electrons in (0, 2 * len(block)):
            return _Part(Guess(np.full((1, 2, len(block)), electrons > 0), np.ones(1)))
        integrals, irreps = self._embedded(block), self._system.irreps[:, block]
        counts = (electrons + spin) // 2, (electrons - spin) // 2
        starts = starting_determinants(integrals, irreps, counts, None)
        fragment = System(self._system.name, integrals, irreps, starts[0])
        choice = self._choose(fragment, Request(counts, tuple(starts)))
        level, term = choice.level, choice.system.term
        leading = integrals.diagonal_energy(determinant_of(level.guess.occupations[0]))
        unsettled = 0.3 * abs(level.second_order)
        return _Part(level.guess, level.energy - leading, unsettled, term.multiplicity, term.doubt)

    def _filling(self, parts: Sequence[_Part]) -> Filling:
        filling = np.zeros_like(self._start)
        for block, part in zip(self.blocks, parts, strict=True):
            filling[:, block] = part.leading
        return filling

    def _diagonal(self, filling: Filling) -> float:
        return self._system.integrals.diagonal_energy(determinant_of(filling))

    def _energy(self, parts: Sequence[_Part]) -> float:
        return self._diagonal(self._filling(parts)) + sum(part.correlation for part in parts)

    def _transfers(self, parts: list[_Part]) -> list[list[_Part]]:
        """With one or two electrons moved between two fragments, where that might pay."""
        filling, found = self._filling(parts), []
        levels = orbital_energies(self._system.integrals, determinant_of(filling))
        before = self._diagonal(filling)
        for donor, acceptor in permutations(range(len(parts)), 2):
            giving, taking = (~self._across[self.blocks[k][0]] for k in (donor, acceptor))
            window = FIRST_WINDOW * self._scale
            window += sum(abs(parts[k].correlation) for k in (donor, acceptor)) / 2
            moved = filling.copy()
            for count in 1, 2:
                if not ((moved & giving).any() and (~moved & taking).any()):
                    break
                moved.flat[np.where(moved & giving, levels, -np.inf).argmax()] = False
                moved.flat[np.where(~moved & taking, levels, np.inf).argmin()] = True
                if self._diagonal(moved) < before + window:
                    found.append(parts.copy())
                    for k, change in (donor, -count), (acceptor, count):
                        electrons = parts[k].electrons + change
                        found[-1][k] = self._part(k, electrons, electrons % 2)
        return found

    def _lowest_charges(self) -> tuple[list[_Part], float]:
        """With the doubt that other charges leave."""
        counts = [int(self._start[:, block].sum()) for block in self.blocks]
        parts, equal = [self._part(k, n, n % 2) for k, n in enumerate(counts)], DEGENERATE
        while True:
            energy, rivals = self._energy(parts), self._transfers(parts)
            gaps = [(self._energy(rival) - energy) / self._scale for rival in rivals]
            if min(gaps, default=0) >= -equal:
                break
            parts = rivals[int(np.argmin(np.round(gaps, 7)))]
        doubt = 0.0
        for rival, gap in zip(rivals, gaps, strict=True):
            changed = set(parts) ^ set(rival)
            if gap > equal:
                unsure = sum(part.unsettled + part.doubt for part in changed)
                doubt = max(doubt, unsure + (_POLARISATION - gap) * self._scale)
            elif self._link > _HARMLESS * self._scale:  # like fragments share the charge
                doubt = max(doubt, len(parts) * self._link)
        return parts, doubt

    def _spin_splitting(self, parts: Sequence[_Part]) -> float:
        """The most that direct and kinetic exchange can part the couplings of open fragments."""
        spins = [part.open_shells for part in parts]
        energies = self._system.integrals.pair_energies
        direct = np.abs((energies[0, :, 1] - energies[0, :, 0]) * self._across).max()
        splitting = (
            (direct + 40 * self._link**2 / self._scale) * sum(spins) * (sum(spins) - max(spins))
        )
        return float(splitting) if splitting > _HARMLESS * self._scale else 0.0

    def _product(self, parts: Sequence[_Part]) -> Guess:
        occupations, weights = np.zeros((1, 2, 0), bool), np.ones(1)
        for part in parts:
            products = np.outer(weights, part.guess.coefficients).ravel()
            kept = np.argsort(-np.abs(products).round(7), kind="stable")[:GUESS_ROWS]
            old, new = np.divmod(kept, len(part.guess.coefficients))
            occupations = np.concatenate([occupations[old], part.guess.occupations[new]], axis=2)
            weights = products[kept]
        order = np.concatenate(self.blocks)
        weights = weights * reordering_signs(occupations, order)
        norm = math.copysign(math.sqrt(math.fsum(weights**2)), weights[0])
        return Guess(occupations[:, :, np.argsort(order)], weights / norm)

    def lowest_state(self) -> System | None:
        """None if there is one fragment, or if the request asks for another state than that."""
        system, request = self._system, self._request
        if len(self.blocks) == 1 or request.anchor or system.integrals.unrestricted:
            return None
        parts, doubt = self._lowest_charges()
        spin = request.electrons[0] - request.electrons[1]
        spins = [part.open_shells for part in parts]
        if (shares := _shared_out(spins, spin)) is None:
            return None
        parts = [self._part(k, part.electrons, shares[k]) for k, part in enumerate(parts)]
        doubt += self._spin_splitting(parts) + sum(part.doubt for part in parts)

        is_pure = sum(spins) in (max(spins), abs(spin)) and math.isfinite(doubt)
        multiplicity = sum(spins) + 1 if is_pure else None
        reference = determinant_of(self._filling(parts))
        irrep = irrep_of(system.irreps, reference)
        if request.irrep not in (None, irrep) or request.multiplicity not in (None, multiplicity):
            return None
        if request.pairs and not is_pure:
            return None
        own = sum(spin_square_of(s + 1) - m * m / 4 for s, m in zip(spins, shares, strict=True))
        square = own + spin * spin / 4 if math.isfinite(doubt) else None
        term = term_for(system, request, irrep, multiplicity, square, doubt)
        system = replace(system, reference=reference, term=term, guess=self._product(parts))
        notes = []
        if math.isinf(doubt):
            notes.append(note_on_unknown(request, "a fragment's low states cannot be ranked"))
        elif doubt:
            notes.append(note_on_charges(doubt))
        if multiplicity and not request.multiplicity and multiplicity > abs(spin) + 1:
            notes.append(note_on_high_spin(spin_name(multiplicity), abs(spin) + 1, not doubt))
        return (with_pairs_if_possible(system) if request.pairs else system).warned(notes)
