"""A PySCF mean-field, CASCI or CASSCF object as a Source."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import scf, symm
from pyscf.mcscf.casci import CASBase

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.mean_field import is_stationary
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.orbitals import Orbitals
from gpuqmc._hamiltonian.system import Determinant, Integrals, check_orbital_count
from gpuqmc._readers.ao_integrals import Matrix, Repulsion, is_periodic
from gpuqmc._readers.cas_hamiltonian import own_integrals, own_method
from gpuqmc._readers.cas_state import cas_state
from gpuqmc._readers.chemical_core import core_orbitals
from gpuqmc._readers.frontier import frozen_count, lowest_orbitals, split_shells
from gpuqmc._readers.point_groups import point_group
from gpuqmc._readers.provenance import hamiltonian_of, origin_of_molecule
from gpuqmc._readers.pyscf_orbitals import check_kind, filling_of, has_failed, orthonormal_orbitals
from gpuqmc._readers.source import Source
from gpuqmc._readers.transform import (
    active_integrals,
    describe_molecule,
    rotation_generators,
)
from gpuqmc._readers.trexio_basis import orbitals_in_space
from gpuqmc._readers.trexio_check import with_hamiltonian
from gpuqmc._scf.basis_sets import is_relativistic_name
from gpuqmc._stages import announce
from gpuqmc._states.draft import Draft


def _name(source: Any) -> str:
    """Such as `H2O RHF`."""
    elements = [source.mol.atom_pure_symbol(atom) for atom in range(source.mol.natm)]
    counts = {element: elements.count(element) for element in sorted(elements)}
    formula = "".join(f"{element}{n if n > 1 else ''}" for element, n in counts.items())
    return f"{formula or 'model'} {type(source).__name__.replace('SymAdapted', '')}"


def _labels(mol: Any, active: Sequence[Matrix]) -> NDArray[np.uint8]:
    # Not the `orbsym` tag, which goes stale when a user rotates or reorders orbitals in place.
    ids = [
        symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, active[spin], check=False)
        for spin in (0, -1)
    ]
    return point_group(mol.groupname)[0][np.array(ids) % 10]


def _integrals(
    source: Any, repulsion: Repulsion, core: Sequence[Matrix], active: Sequence[Matrix]
) -> Integrals:
    name, hcore = repulsion.name, np.asarray(source.get_hcore())
    if np.any(hcore.imag) or np.iscomplexobj(repulsion.mean_field._eri):
        raise InputError(f"{name}: complex integrals are not supported")
    if not np.allclose(hcore, hcore.swapaxes(-1, -2), rtol=0, atol=1e-8):
        raise InputError(f"{name}: its one-electron integrals are not finite and Hermitian")
    if hcore.ndim == 3 and len(active) == 1:
        raise InputError(f"{name}: a spin-dependent core Hamiltonian needs UHF orbitals")
    announce(f"transforming the integrals to {active[0].shape[1]} orbitals")
    return active_integrals(repulsion, hcore.real, source.energy_nuc(), core, active)


def _in_space(
    source: Any, orbitals: Sequence[Matrix], frozen: Determinant, integrals: Integrals
) -> Orbitals | None:
    if not (described := orbitals_in_space(source.mol, orbitals)):
        return None
    sets = np.array(orbitals)
    core = sets.swapaxes(1, 2) @ np.real(source.get_hcore()) @ sets
    alpha, beta = ((*string, min(set(range(len(core[0]))) - set(string))) for string in frozen)
    energy = integrals.diagonal_energy(((0,), (0,)))
    return with_hamiltonian(described, core, source.energy_nuc(), (alpha, beta), energy)


def _source(
    name: str,
    source: Any,
    orbitals: Sequence[Matrix],
    frozen: Determinant,
    electrons: Sequence[int],
    integrals: Integrals | None = None,
) -> Source:
    """`electrons` are alpha and beta, the frozen ones included."""
    mol, total, notes = source.mol, int(sum(electrons)), []
    core = [matrix[:, list(frozen[spin])] for spin, matrix in enumerate(orbitals)]
    active = [np.delete(matrix, frozen[spin], axis=1) for spin, matrix in enumerate(orbitals)]
    check_orbital_count(name, active[0].shape[1])
    repulsion = Repulsion.of(name, source, *active[0].shape)
    if repulsion.is_fitted:
        notes.append(f"{name} is density-fitted, so the energy is that of the fitted integrals")
    if integrals is None:
        madelung, integrals = repulsion.madelung(total), _integrals(source, repulsion, core, active)
        integrals = replace(integrals, constant=integrals.constant + madelung)
        if madelung:
            notes.append(f"{name}: the energy includes {madelung:.8f}, for exxdiv='ewald'")
    origin = replace(origin_of_molecule(mol), hamiltonian=hamiltonian_of(source))
    relativistic = [word for _, word in origin.basis if is_relativistic_name(word.split(" (")[0])]
    if relativistic and origin.hamiltonian == "nonrelativistic":
        notes.append(
            f"{name}: {relativistic[0]} is contracted for a relativistic Hamiltonian, but this one "
            "is not; use the mean field's x2c()"
        )
    symmetric = not is_periodic(mol) and mol.symmetry and mol.symm_orb is not None
    draft = Draft(
        name,
        integrals,
        electrons=total - 2 * len(frozen[0]),
        spin=int(electrons[0] - electrons[1]),
        labellings=(_labels(mol, active),) if symmetric else None,
        irrep_names=point_group(mol.groupname)[1] if symmetric else (),
        frozen=frozen,
        molecule=describe_molecule(mol, core[0], active[0]) if len(orbitals) == 1 else None,
        is_linear=bool(symmetric) and mol.groupname == "Coov",
        rotations=rotation_generators(mol, active[0]) if len(orbitals) == 1 else None,
        warnings=tuple(notes),
    )
    if origin.atoms:  # a molecule from a molden file has lost its charge
        origin = replace(origin, charge=int(mol.atom_charges().sum()) - total)
    return Source(draft, origin, _in_space(source, orbitals, frozen, integrals), has_frozen=True)


def _doubts(name: str, mean_field: Any, integrals: Integrals, own: Determinant) -> tuple[str, ...]:
    """What shows that a Hartree-Fock determinant does not belong to these integrals."""
    if hasattr(mean_field, "xc") or Repulsion.of(name, mean_field, 0, 0).is_seminumerical:
        return ()
    energy = integrals.diagonal_energy(own)
    if mean_field.e_tot and abs(energy - mean_field.e_tot) > 1e-6:
        return (
            f"{name} has the energy {mean_field.e_tot:.8f}, but its determinant has {energy:.8f}: "
            "its orbitals were changed, or it has a term that is not in its integrals",
        )
    if not mean_field.converged and not is_stationary(integrals, own):
        return (f"{name}: its orbitals are not a converged SCF's, and are taken as they are",)
    return ()


def _from_mean_field(
    name: str, mean_field: Any, frozen: int | str | None, active: tuple[int, int] | None
) -> Source:
    """Above the `frozen` orbitals, all are correlated or only the `active` lowest."""
    check_kind(name, mean_field, mean_field)
    mol, orbitals = mean_field.mol, orthonormal_orbitals(name, mean_field, mean_field)
    if has_failed(mean_field):
        raise InputError(f"{name}: the SCF has not converged; try more cycles or its newton()")
    filling, electrons, is_determinant = filling_of(name, mean_field, orbitals[0].shape[1])
    count = frozen_count(name, mol, electrons, frozen, active)
    full = filling > 1 - 1e-6
    if len(orbitals) == 1:
        full[:] = full.all(axis=0)
    if count > (most := full.sum(axis=1).min()):
        raise InputError(f"{name}: cannot freeze {count} orbitals; {most} are doubly occupied")
    has_levels = mean_field.mo_energy is not None
    levels = np.broadcast_to(mean_field.mo_energy if has_levels else 0.0, filling.shape)
    lowest = np.sort(np.argsort(np.where(full, levels, np.inf), kind="stable")[:, :count])
    if frozen == "auto":
        overlap = mean_field.get_ovlp()
        lowest[:] = [core_orbitals(name, mol, overlap, orbitals[s], full[s]) for s in (0, -1)]
    notes: tuple[str, ...] = ()
    if active is not None:
        is_empty = filling < 1e-6
        if len(orbitals) == 1:
            is_empty[:] = is_empty.all(axis=0)
        kept = lowest_orbitals(name, is_empty, levels, count + active[1])
        if has_levels:
            notes = split_shells(name, levels, np.array(list(map(np.setdiff1d, kept, lowest))))
        orbitals = [matrix[:, kept[spin]] for spin, matrix in enumerate(orbitals)]
        filling = np.take_along_axis(filling, kept, axis=1)
        lowest = np.array(list(map(np.searchsorted, kept, lowest)))
    core = tuple(lowest[0].tolist()), tuple(lowest[len(orbitals) - 1].tolist())

    source = _source(name, mean_field, orbitals, core, electrons)
    own = None
    if is_determinant:
        alpha, beta = (np.flatnonzero(np.delete(filling[s], core[s]) > 0.5) for s in range(2))
        own = tuple(alpha.tolist()), tuple(beta.tolist())
        notes += _doubts(name, mean_field, source.draft.integrals, own)
    draft = replace(source.draft, occupation=own, warnings=source.draft.warnings + notes)
    return replace(source, draft=draft, is_active_space=active is not None)


def _cas_core(name: str, cas: Any, orbitals: Matrix, frozen: int | str) -> tuple[Matrix, int]:
    """The orbitals with those to be frozen first, and how many those are."""
    count = frozen_count(name, cas.mol, cas.mol.nelec, frozen)
    if count > cas.ncore:
        raise InputError(f"{name}: cannot freeze {count} orbitals; {cas.ncore} are inactive")
    if frozen == "auto":
        every = np.arange(orbitals.shape[1])
        core = core_orbitals(name, cas.mol, cas._scf.get_ovlp(), orbitals, every < cas.ncore)
        orbitals = orbitals[:, [*core, *np.delete(every, core)]]
    return orbitals, count


def _from_cas(name: str, cas: Any, frozen: int | str | None, own_state: bool) -> Source:
    """Its active space; or, if `frozen` is given, all of its orbitals but those."""
    check_kind(name, cas, cas._scf)
    orbitals, *beta = orthonormal_orbitals(name, cas, cas._scf)
    if beta:
        raise InputError(f"{name}: an unrestricted CAS is not supported; pass the UHF object")
    has_scf_orbitals, notes = cas.mo_coeff is cas._scf.mo_coeff, []
    if hasattr(cas, "max_cycle_macro") and not cas.converged:
        if has_scf_orbitals or cas.ci is not None:
            raise InputError(f"{name}: the CASSCF has not been run to convergence")
        notes.append(f"{name} has not been run, so its orbitals are taken as they are")
    if has_scf_orbitals and has_failed(cas._scf):
        raise InputError(f"{name}: the SCF that gave its orbitals has not converged")
    method = own_method(cas)
    if frozen is None:
        orbitals, count = orbitals[:, : cas.ncore + cas.ncas], cas.ncore
    elif method:
        raise InputError(f"{name}: its {method} is of its active space, so 'frozen' does not apply")
    else:
        orbitals, count = _cas_core(name, cas, orbitals, frozen)
    core, state = tuple(range(count)), cas_state(name, cas, cas.ncore - count, own_state)
    electrons = [n + cas.ncore for n in state.electrons]
    integrals = own_integrals(name, cas) if method else None
    source = _source(name, cas, [orbitals], (core, core), electrons, integrals)
    draft = replace(
        source.draft,
        occupation=state.leading,
        occupation_fixes="sector",
        multiplicity=state.multiplicity,
        warnings=(*source.draft.warnings, *notes, *state.warnings),
    )
    if state.wfnsym is not None and draft.labellings:
        group = cas.mol.groupname
        if group in ("Dooh", "Coov") and draft.rotations is not None:
            draft = replace(draft, linear_irrep=symm.irrep_id2name(group, state.wfnsym))
        else:
            draft = replace(draft, irrep=int(point_group(group)[0][state.wfnsym % 10]))
    return replace(source, draft=draft, is_active_space=frozen is None)


def read_pyscf(
    source: Any,
    frozen: int | str | None,
    name: str | None = None,
    own_state: bool = True,
    active: tuple[int, int] | None = None,
) -> Source:
    """`own_state` is False if the user has named a state, in place of that of a CAS object."""
    with one_thread():
        if isinstance(source, scf.hf.SCF):
            return _from_mean_field(name or _name(source), source, frozen, active)
        if isinstance(source, CASBase):
            name = name or _name(source)
            if active:
                raise InputError(f"{name} has CAS orbitals, so the option 'active' does not apply")
            return _from_cas(name, source, frozen, own_state)
    raise InputError(
        f"a {type(source).__name__} is not a system: give a file name, a built-in name, "
        "the arrays (h1, eri), or a PySCF mean-field, CASCI or CASSCF object"
    )
