"""The low solutions of an SCF that has many, as a metal's has.

Iterations keep the electrons of each irrep, and often those of each shell, where the first guess
put them. So the search moves electrons among the frontier orbitals of its best solutions, and
converges the likeliest fillings of each spin, irrep and number of d electrons.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._scf.components import lowest_component
from gpuqmc._scf.fillings import nearby_fillings, valence_shells
from gpuqmc._scf.hartree_fock import (
    Matrix,
    converged,
    descended,
    holding,
    irreps_of,
    new_field,
    not_converged,
    quietly,
)
from gpuqmc._stages import announce

# In hartree, the most by which correlation may favour one solution over another: in any case; for
# each d electron more, times those that it joins; and for a pair of electrons more, in an atom and
# in a molecule.
_GAIN, _GAIN_BY_D, _GAIN_BY_PAIR = 0.02, 0.006, (0.06, 0.12)
# The most by which its own orbitals may lower a filling: in any case, and by its (change in d)^2.
_RELAXATION, _RELAXATION_BY_D = 0.06, 0.25
_MOST_D = 1.5  # electrons that one step takes into or out of the d shell
_SECOND_TRY = 0.03  # above the lowest filling of a kind, within which another is tried
_PARTNERS = 2e-4  # solutions this close are components of one term
_ALIKE = 0.7  # the overlap of two determinants of one state
_MOST_STARTS, _CYCLES, _FIRST_LOOK = 60, 20, 5
_MOST_RIVALS = 6


@dataclass(frozen=True, eq=False)
class Configuration:
    """A high-spin determinant, which may or may not be self-consistent."""

    orbitals: Matrix
    irreps: NDArray[np.int64]  # of the orbitals, by PySCF's ids
    electrons: NDArray[Any]  # in each
    d_electrons: float  # in the valence d and f shells
    energy: float
    field: Any = None  # the SCF that ended on it

    @cached_property
    def spin(self) -> int:
        return int((self.electrons == 1).sum())

    @cached_property
    def irrep(self) -> int:
        return int(np.bitwise_xor.reduce(self.irreps[self.electrons == 1]))

    def density(self) -> Matrix:
        return np.array([(self.orbitals * (self.electrons > k)) @ self.orbitals.T for k in (0, 1)])


Test = Callable[[Configuration], bool]


class Search:
    def __init__(self, name: str, first: Any, other_spins: bool) -> None:
        """`first` is a field that has not been run, whose integrals all others share."""
        self._name, self._first, self._mol = name, first, first.mol
        self._other_spins = other_spins
        self._is_allowed: Test = lambda _: True
        with quietly():
            self._shells, self._overlap = valence_shells(first.mol), first.get_ovlp()
        self._starts: list[Configuration] = []
        self._guessed: set[int] = set()  # spins
        self.found: list[Configuration] = []

    def _ended(self, field: Any) -> Configuration:
        weights = ((self._shells @ field.mo_coeff) ** 2).sum(axis=0)
        return Configuration(
            np.asarray(field.mo_coeff), irreps_of(field), np.asarray(field.mo_occ),
            float(weights @ field.mo_occ), float(field.e_tot), field,
        )  # fmt: skip

    def _kind(self, it: Configuration) -> tuple[int, int, bool, int]:
        """Irreps that are components of the same terms count as one."""
        irrep, is_allowed = it.irrep, self._is_allowed(it)
        if self._mol.natm == 1:
            irrep &= 4  # its parity
        elif self._mol.topgroup in ("Coov", "Dooh") and irrep & 2:
            irrep &= 6  # x or y, of an odd Lambda
        return it.spin, irrep, is_allowed, round(it.d_electrons)

    def _are_alike(self, one: Configuration, other: Configuration) -> bool:
        if (one.spin, one.irrep) != (other.spin, other.irrep):
            return False
        overlap = one.orbitals.T @ self._overlap @ other.orbitals
        blocks = (overlap[np.ix_(one.electrons > k, other.electrons > k)] for k in (0, 1))
        return bool(abs(np.prod([np.linalg.det(block) for block in blocks])) > _ALIKE)

    def least_gap(self, it: Configuration, other: Configuration) -> float:
        """By which its state lies above the other's, however correlation may favour it."""
        pairs = math.sqrt(max(other.spin - it.spin, 0) / 2)  # a second pair gains less
        more_d = max(it.d_electrons - other.d_electrons, 0) * (it.spin <= other.spin)
        joined = min(it.d_electrons, 10)
        gain = _GAIN + more_d * joined * _GAIN_BY_D + pairs * _GAIN_BY_PAIR[self._mol.natm > 1]
        return it.energy - other.energy - gain

    def _ceiling(self, it: Configuration) -> float:
        """Below which it may lead the lowest state. One that is not allowed must be the lowest."""
        if not self._is_allowed(it):
            return min(found.energy for found in self.found)
        allowed = filter(self._is_allowed, self.found)
        return it.energy - max((self.least_gap(it, other) for other in allowed), default=-np.inf)

    def _converge(self, start: Configuration) -> None:
        """Roughly, and no further once it is seen to be too high."""
        ceiling = self._ceiling(start) + _GAIN

        def has_ended(loop: dict[str, Any]) -> bool:
            change = abs(loop["e_tot"] - loop["last_hf_e"])
            is_high = loop["cycle"] >= _FIRST_LOOK and loop["e_tot"] - 10 * change > ceiling
            return bool(is_high or (change < 1e-6 and loop["norm_gorb"] < 3e-3))

        announce(f"searching the SCF's solutions: start {len(self._starts) + 1}")
        field = new_field(self._mol, start.spin, self._first._eri)
        field.set(max_cycle=_CYCLES, conv_check=False, check_convergence=has_ended)
        self._starts.append(start)
        self.found.append(self._ended(holding(field, start.density())))

    def _from_guess(self, field: Any) -> None:
        self._guessed.add(field.mol.spin)
        self.found.append(self._ended(field.run(max_cycle=_CYCLES, conv_tol=1e-6)))

    def _starts_near(self, parent: Configuration) -> Iterator[Configuration]:
        near = nearby_fillings(parent.field, self._shells)
        counts = near.electrons @ ((self._shells @ near.orbitals) ** 2).sum(axis=0)
        tried: Counter[Hashable] = Counter()
        lowest: dict[Hashable, float] = {}
        last: dict[Hashable, float] = {}
        for electrons, count, energy in zip(near.electrons, counts, near.energies, strict=True):
            start = Configuration(near.orbitals, near.irreps, electrons, count, energy)
            is_near = abs(count - parent.d_electrons) < _MOST_D
            if not (is_near and (self._other_spins or start.spin == parent.spin)):
                continue
            tried[kind := self._kind(start)] += 1
            if tried[kind] > min(self._mol.natm, 2):
                continue
            if energy > lowest.setdefault(kind, energy) + _SECOND_TRY:
                continue
            relaxed = energy - _RELAXATION - _RELAXATION_BY_D * (count - parent.d_electrons) ** 2
            known = [x.energy + _SECOND_TRY for x in self.found if self._kind(x) == kind]
            if relaxed > min([self._ceiling(start), *known]):
                continue
            is_partner = energy < last.get(kind[::2], -np.inf) + _PARTNERS
            last[kind[::2]] = energy
            if is_partner or any(self._are_alike(start, x) for x in (*self.found, *self._starts)):
                continue
            yield start

    def _parents(self) -> list[Configuration]:
        """The lowest of each spin that matters, and the lowest of all."""
        ordered = sorted(self.found, key=lambda it: round(it.energy, 5))
        low = [it for it in ordered if self._is_allowed(it) and it.energy < self._ceiling(it)]
        by_spin = {it.spin: it for it in reversed(low)}
        return [ordered[0], *(it for it in low if by_spin[it.spin] is it)]

    def run(self, is_allowed: Test, density: Matrix | None = None) -> "Search":
        """For the solutions that pass this test. Others serve as steps towards them.

        It starts from PySCF's guess, and from any `density`.
        """
        self._is_allowed = is_allowed
        done: list[Configuration] = []

        def is_new(it: Configuration) -> bool:
            return all(it.spin != x.spin or abs(it.energy - x.energy) > _PARTNERS for x in done)

        with quietly():
            if not self.found:
                self._from_guess(self._first)
            if density is not None:
                field = new_field(self._mol, eri=self._first._eri).set(max_cycle=_CYCLES)
                self.found.append(self._ended(holding(field, density)))
            most = len(self._starts) + _MOST_STARTS
            while len(self._starts) < most and (
                parent := next(filter(is_new, self._parents()), None)
            ):
                done.append(parent)
                if parent.spin not in self._guessed and self._mol.natm > 1:
                    # A bond may be polarised in two ways, which no filling tells apart.
                    self._from_guess(new_field(self._mol, parent.spin, self._first._eri))
                for start in islice(self._starts_near(parent), most - len(self._starts)):
                    self._converge(start)
        return self

    @property
    def has_solution(self) -> bool:
        return any(map(self._is_allowed, self.found))

    def _is_same(self, one: Configuration, other: Configuration) -> bool:
        """Whether the other's orbitals will do for this one's state too."""
        is_near = abs(one.d_electrons - other.d_electrons) < 0.5
        is_partner = one.spin == other.spin and abs(one.energy - other.energy) < _PARTNERS
        return is_near and (is_partner or self._kind(one)[:2] == self._kind(other)[:2])

    def _distinct(self, listed: list[Configuration]) -> list[Configuration]:
        """Of equal partners, one outside the first irrep is kept, as fewer states share that."""
        kept: list[Configuration] = []
        allowed = filter(self._is_allowed, listed)
        for it in sorted(allowed, key=lambda it: it.energy + 1e-5 * (it.irrep == 0)):
            if it.energy < self._ceiling(it) and not any(self._is_same(it, x) for x in kept):
                kept.append(it)
        return kept

    def rivals(self, most: int = _MOST_RIVALS) -> list[Configuration]:
        """Ends the search: converged solutions that may lead the lowest state, the lowest first."""
        finished: list[Configuration] = []
        rough = self._distinct(self.found)
        places = {it: sum(x.spin == it.spin for x in rough[:k]) for k, it in enumerate(rough)}
        with quietly():
            for it in sorted(rough, key=places.__getitem__):
                field = converged(new_field(self._mol, it.spin, self._first._eri), it.density())
                if field.converged:
                    field = lowest_component(field, self._shells)
                    finished.append(self._ended(field))
                    # An excited solution is often a saddle point, so it is left as it is.
                    if not places[it] and (lower := descended(field)[0]) is not field:
                        finished.append(self._ended(lower))
                if len(finished) >= most:
                    break
        self.found = finished
        if not self.has_solution:
            raise not_converged(self._name)
        return self._distinct(finished)


def lowest_hartree_fock(name: str, mol: Any) -> Any:
    """Of the molecule's spin."""
    search = Search(name, new_field(mol, abs(mol.spin)), other_spins=False)
    return search.run(lambda _: True).rivals(most=1)[0].field
