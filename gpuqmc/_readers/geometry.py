"""From a geometry to a System, in the orbitals of an SCF of its state."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.frames import Frame
from gpuqmc._readers.molecule import read_molecule
from gpuqmc._readers.pyscf_objects import read_pyscf
from gpuqmc._readers.searched_state import StateSearch
from gpuqmc._readers.source import Source
from gpuqmc._readers.xyz import read_geometry, spin_warnings
from gpuqmc._scf.configuration import named_configuration
from gpuqmc._scf.hartree_fock import Matrix, held_hartree_fock, stable_hartree_fock
from gpuqmc._scf.molecule import metals_of
from gpuqmc._scf.search import lowest_hartree_fock
from gpuqmc._states.levels import LARGEST_WHOLE
from gpuqmc._states.notes import NOTE_ON_METALS
from gpuqmc._states.space import dimensions
from gpuqmc._tables.ordering import occupations_of


def _spin_of_scf(options: SystemOptions) -> int | None:
    if options.reference is not None and options.spin is None:
        return len(options.reference[0]) - len(options.reference[1])
    if options.multiplicity and options.reference is None and not options.spin:
        return options.multiplicity - 1  # the state's own orbitals, even for a triplet of M_s = 0
    return options.spin


def _density_of_state(system: System, field: Any) -> Matrix | None:
    """Of the reference with its open shells aligned, if that has the state's spin, and is not the
    SCF's own determinant."""
    assert system.molecule is not None
    orbitals, overlap = system.molecule.mo_coeff, field.get_ovlp()
    places = np.abs(field.mo_coeff.T @ overlap @ orbitals).argmax(axis=0)
    filling = np.array(field.mo_occ)
    filling[places] = occupations_of(system.reference, system.orbitals).sum(axis=0)
    if (filling == 1).sum() + 1 != system.term.multiplicity or (filling == field.mo_occ).all():
        return None
    return np.array([(field.mo_coeff * (filling > k)) @ field.mo_coeff.T for k in (0, 1)])


def _unranked(system: System, options: SystemOptions) -> System:
    """Between metal atoms, correlation can reorder states that the survey has a tenth of a hartree
    apart, as in Cr2. Only a closed shell with no rival is taken on trust."""
    (alpha, beta), term = system.reference, system.term
    has_irrep = options.irrep is not None or not system.irreps.any()
    is_named = options.reference or (options.multiplicity and has_irrep)
    is_small = max(dimensions(system.irreps, system.electrons)) <= LARGEST_WHOLE
    if is_named or is_small or math.isinf(term.doubt) or (alpha == beta and not term.doubt):
        return system
    return replace(system, term=replace(term, doubt=math.inf)).warned([NOTE_ON_METALS])


class _Loader:
    def __init__(self, frame: Frame, options: SystemOptions) -> None:
        self.frame, self.name = frame, frame.name
        self.geometry, self.options = read_geometry(frame, options)
        self.mol, self._origin, self._notes = self._molecule(_spin_of_scf(self.options))
        named = self.options.irrep_nelec
        if named and _spin_of_scf(self.options) is None:
            unpaired = sum(alpha - beta for _, (alpha, beta) in named)
            self.mol = self._molecule(unpaired + (unpaired + self.mol.spin) % 2)[0]

    def _molecule(self, spin: int | None) -> tuple[Any, Any, list[str]]:
        """What cannot be run is refused here, before a long SCF."""
        name, options = self.name, self.options
        return read_molecule(name, self.geometry.atoms, options.unit or "angstrom", options, spin)

    def _read(self, field: Any, is_stable: bool = True) -> Source:
        name, options = self.name, self.options
        source = read_pyscf(field, options.frozen, name, active=options.active)
        notes = [*self._notes, *self.geometry.warnings]
        if not is_stable:
            notes.append(f"{name}: no stable SCF solution was found, so its orbitals may be poor")
        warnings = (*notes, *source.draft.warnings)
        draft = replace(source.draft, occupation_fixes="nothing", is_linear=True, warnings=warnings)
        origin = replace(self._origin, hamiltonian=source.origin.hamiltonian)
        return replace(source, draft=draft, origin=origin)

    def _solve(self, mol: Any) -> tuple[Any, bool]:
        if metals_of(mol) and self.frame.searches:
            return lowest_hartree_fock(self.name, mol), True
        return (self.frame.solve or stable_hartree_fock)(self.name, mol)

    def _in_own_orbitals(self, system: System, field: Any) -> tuple[System, Any]:
        """Once the survey has found the state, the SCF is solved again for it."""
        options, term = self.options, system.term
        found, assumed = term.multiplicity, abs(field.mol.spin) + 1
        if found is None or options.reference:
            return system, field
        density = None if self.frame.solve else _density_of_state(system, field)
        if density is None and found == assumed:
            return system, field
        with contextlib.suppress(InputError):
            mol = self._molecule(found - 1)[0]
            own = (
                self._solve(mol) if density is None else held_hartree_fock(self.name, mol, density)
            )
            same_sector = replace(options, spin=system.electrons[0] - system.electrons[1])
            again = self._read(*own).assembled(same_sector)
            if again.term.multiplicity == found:
                return again, own[0]
        if found == assumed or not (system.frozen[0] or options.active):
            return system, field
        kind = "RHF" if assumed == 1 else "ROHF"
        note = (
            f"the state has multiplicity {found}, but its frozen or active orbitals are those of "
            f"an {kind} of multiplicity {assumed}; set 'multiplicity' to {found} for its own"
        )
        return system.warned([note]), field

    def load(self) -> tuple[System, Any]:
        """With the mean field whose orbitals it has."""
        name, mol, options = self.name, self.mol, self.options
        if options.irrep_nelec:
            source = self._read(field := named_configuration(name, mol, options.irrep_nelec))
            draft = replace(source.draft, multiplicity=mol.spin + 1, occupation_fixes="irrep")
            return replace(source, draft=draft).assembled(options), field
        metals, searches = len(metals_of(mol)), self.frame.searches
        if metals == 1 and searches:
            return StateSearch(name, mol, options).lowest_state(self._read)
        field, is_stable = self._solve(mol)
        system = self._read(field, is_stable).assembled(options)
        if math.isinf(system.term.doubt) and searches and not metals:
            with contextlib.suppress(InputError):  # no solution has converged
                search = StateSearch(name, mol, options)
                if (
                    search.obeys_hund
                    and not (found := search.lowest_state(self._read))[0].term.doubt
                ):
                    return found
        system, field = self._in_own_orbitals(system, field)
        return _unranked(system, options) if metals > 1 else system, field


def load_geometry(frame: Frame, options: SystemOptions) -> System:
    options.refuse(("electrons",), "a geometry; set 'charge'")
    loader = _Loader(frame, options)
    system, field = loader.load()
    if frame.keep:
        frame.keep(field)
    notes = spin_warnings(frame.name, loader.geometry, loader.options, field.mol.spin)
    return replace(system, warnings=(*notes, *system.warnings))
