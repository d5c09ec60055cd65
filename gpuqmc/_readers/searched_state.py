"""The spin, irrep and SCF solution of the lowest state, by a search and a contest."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.frontier import frozen_count
from gpuqmc._readers.point_groups import point_group
from gpuqmc._readers.pyscf_objects import read_pyscf
from gpuqmc._readers.source import Source
from gpuqmc._readers.transform import rotation_generators
from gpuqmc._scf.hartree_fock import new_field
from gpuqmc._scf.search import Configuration, Search, Test
from gpuqmc._stages import announce
from gpuqmc._states.assemble import posed
from gpuqmc._states.contest import Contender, Rival, hold_contest
from gpuqmc._states.linear import linear_irrep
from gpuqmc._states.notes import note_on_rival
from gpuqmc._states.sector import requested_irrep


def _test_of_spin(name: str, mol: Any, options: SystemOptions) -> Test:
    """The molecule has the spin that is named, or else the least that is allowed."""
    spins = [abs(mol.spin)]
    while not (options.multiplicity or options.reference):
        beta = (mol.nelectron - spins[-1]) // 2 - 1
        try:
            if beta < frozen_count(
                name, mol, (mol.nelectron - beta, beta), options.frozen, options.active
            ):
                break
        except InputError:  # it does not fit the active space
            break
        spins.append(spins[-1] + 2)
    return lambda it: it.spin in spins


def _test_of_irrep(name: str, mol: Any, word: int | str | None) -> Test:
    if word is None or not mol.symmetry:
        return lambda _: True
    numbers, names = point_group(mol.groupname)
    generators = rotation_generators(mol, np.eye(mol.nao))
    linear = linear_irrep(word, names) if isinstance(word, str) else None
    if linear is None or generators is None:
        number = requested_irrep(name, word, names)
        return lambda it: bool(numbers[it.irrep] == number)

    def has_momentum(it: Configuration) -> bool:
        """In real orbitals a Phi determinant is half Pi, so <Lz^2> tells Lambda only roughly."""
        if numbers[it.irrep] not in dict(linear.components).values():
            return False
        turns = (it.orbitals.T @ generators[-1] @ it.orbitals) ** 2
        square = sum(turns[np.ix_(it.electrons > k, it.electrons <= k)].sum() for k in (0, 1))
        return abs(math.sqrt(square) - linear.momentum) < 0.9

    return has_momentum


def _least_spin(it: Configuration) -> int:
    """To which its open shells may couple: Hund's rule aligns only those of one atom."""
    opened, mol = it.orbitals[:, it.electrons == 1], it.field.mol
    mulliken = (opened * (it.field.get_ovlp() @ opened)).sum(axis=1)
    most = max(mulliken[first:last].sum() for first, last in mol.aoslice_by_atom()[:, 2:])
    return max(it.spin - 2 * round(it.spin - most), it.spin % 2)


def _contest(
    name: str, options: SystemOptions, search: Search, found: list[Configuration]
) -> tuple[int, list[Rival]]:
    mol = found[0].field.mol
    frozen = options.frozen
    if frozen is None and not options.active:  # the core adds much to the cost, and little to gaps
        paired = min(mol.nelectron - it.spin for it in found) // 2
        frozen = "auto" if paired > frozen_count(name, mol, mol.nelec, "auto") else None

    def enter(place: int) -> Contender:
        draft = read_pyscf(found[place].field, frozen, name, active=options.active).draft
        announce(f"ranking the SCF's solutions: {place + 1} of {len(found)}")
        return Contender(posed(draft, SystemOptions())[0])

    return hold_contest(len(found), enter, lambda k, j: search.least_gap(found[k], found[j]))


def _with_doubt(system: System, best: Configuration, other: Configuration, rival: Rival) -> System:
    group = best.field.mol.groupname
    numbers, names = point_group(group)
    label = None if group == "C1" else names[numbers[other.irrep]]
    alpha, beta = system.electrons
    is_active_space = len(system.frozen[0]) + system.orbitals < best.orbitals.shape[1]
    lasting = rival.undercut if other.spin < abs(alpha - beta) or is_active_space else 0.0
    doubt = max(system.term.doubt, rival.undercut)
    term = replace(system.term, doubt=doubt, lasting_doubt=lasting)
    note = note_on_rival(system, other.spin + 1, label, best.spin + 1, rival.gap)
    return replace(system, term=term).warned([note])


class StateSearch:
    def __init__(self, name: str, mol: Any, options: SystemOptions) -> None:
        self._name, self._options, self._spin = name, options, mol.spin
        has_spin = _test_of_spin(name, mol, options)
        has_irrep = _test_of_irrep(name, mol, options.irrep)
        self._search = search = Search(name, new_field(mol, abs(mol.spin)), other_spins=True)
        # One high-spin determinant describes no open-shell singlet, for one.
        self._is_described = search.run(lambda it: has_spin(it) and has_irrep(it)).has_solution
        if not self._is_described:
            search.run(has_spin)
        self._lowest = min(search.found, key=lambda it: it.energy)

    @property
    def obeys_hund(self) -> bool:
        """Whether the lowest solution's spin is not that of bonds which have broken."""
        return _least_spin(self._lowest) == self._lowest.spin

    def _spin_to_run(self, best: Configuration) -> int | None:
        options = self._options
        if options.spin is not None or options.multiplicity or options.reference:
            return options.spin
        return self._spin if options.spin_pairs or not self._is_described else _least_spin(best)

    def _assembled(self, source: Source, best: Configuration) -> System:
        """The survey is left to decide whatever the contest cannot."""
        options = replace(self._options, spin=self._spin_to_run(best))
        # Below the spin of the lowest SCF, open shells of opposite spins may make a lower state.
        is_lowest = not options.multiplicity or best.spin == self._lowest.spin
        has_its_spin = options.spin in (None, best.spin) and not options.reference
        if not (self._is_described and is_lowest and has_its_spin):
            return source.assembled(options)
        draft = replace(
            source.draft, multiplicity=best.spin + 1, occupation_fixes="irrep", is_ranked=True
        )
        system = replace(source, draft=draft).assembled(options)
        is_named = options.irrep is not None
        term = replace(  # the survey took what was found for the source's wish
            system.term,
            is_spin_set=bool(options.multiplicity),
            is_irrep_set=is_named,
            fixes="irrep" if is_named else "nothing",
        )
        return replace(system, term=term)

    def lowest_state(self, read: Callable[[Any], Source]) -> tuple[System, Any]:
        """With its mean field, which `read` turns into a Source."""
        found = self._search.rivals()
        place, rivals = _contest(self._name, self._options, self._search, found)
        system = self._assembled(read(found[place].field), found[place])
        if rivals and self._is_described and not self._options.reference:
            system = _with_doubt(system, found[place], found[rivals[0].place], rivals[0])
        return system, found[place].field
