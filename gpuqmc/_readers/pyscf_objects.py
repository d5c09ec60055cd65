"""A PySCF mean-field, CASCI or CASSCF object as a Draft."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import scf, symm
from pyscf.mcscf.casci import CASBase
from pyscf.tools.fcidump import ORBSYM_MAP

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.system import Determinant, check_orbital_count
from gpuqmc._readers.cas_state import cas_state
from gpuqmc._readers.frontier import frozen_count, lowest_orbitals, split_shells
from gpuqmc._readers.stages import announce
from gpuqmc._readers.transform import (
    Matrix,
    active_integrals,
    describe_molecule,
    rotation_generators,
)
from gpuqmc._states.draft import Draft
from gpuqmc._states.linear import ABELIAN_SUBGROUP


def _name(source: Any) -> str:
    """Such as `H2O RHF`."""
    elements = [source.mol.atom_pure_symbol(atom) for atom in range(source.mol.natm)]
    counts = {element: elements.count(element) for element in sorted(elements)}
    formula = "".join(f"{element}{n if n > 1 else ''}" for element, n in counts.items())
    return f"{formula or 'model'} {type(source).__name__.replace('SymAdapted', '')}"


def _check_kind(name: str, source: Any, mean_field: Any) -> None:
    if hasattr(source.mol, "lattice_vectors"):
        raise InputError(f"{name}: periodic systems are not supported")
    if not isinstance(mean_field, scf.hf.RHF | scf.uhf.UHF):
        raise InputError(f"{name}: spinor orbitals are not supported; use RHF, ROHF or UHF")
    if hasattr(source, "with_solvent") or hasattr(mean_field, "with_solvent"):
        raise InputError(f"{name}: a solvent model is not a fixed Hamiltonian, so it is refused")


def _orbitals(name: str, source: Any, mean_field: Any) -> list[Matrix]:
    """One matrix of coefficients, or alpha and beta."""
    if source.mo_coeff is None:
        raise InputError(f"{name} has no orbitals yet: call its run() first")
    coefficients = np.asarray(source.mo_coeff)
    if np.iscomplexobj(coefficients) and coefficients.imag.any():
        raise InputError(f"{name}: complex orbitals are not supported")
    sets = np.array(coefficients.real, dtype=float, ndmin=3)
    overlap = sets.transpose(0, 2, 1) @ mean_field.get_ovlp() @ sets
    if not np.allclose(overlap, np.eye(sets.shape[-1]), rtol=0, atol=1e-6):
        raise InputError(f"{name}: its orbitals are not orthonormal at the molecule's geometry")
    return list(sets)


def point_group(group: str) -> tuple[NDArray[np.uint8], tuple[str, ...]]:
    """PySCF's irrep id -> FCIDUMP number - 1, and the names in the second order."""
    group = ABELIAN_SUBGROUP.get(group, group)
    numbers = np.array(ORBSYM_MAP[group], dtype=np.uint8) - 1
    ids = symm.param.IRREP_ID_TABLE[group]
    return numbers, tuple(sorted(ids, key=lambda name: numbers[ids[name]]))


def _labels(mol: Any, active: Sequence[Matrix]) -> NDArray[np.uint8]:
    # Not the `orbsym` tag, which goes stale when a user rotates or reorders orbitals in place.
    ids = [
        symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, active[spin], check=False)
        for spin in (0, -1)
    ]
    return point_group(mol.groupname)[0][np.array(ids) % 10]


def _draft(
    name: str,
    source: Any,
    host: Any,
    orbitals: Sequence[Matrix],
    frozen: Determinant,
    electrons: Sequence[int],
) -> Draft:
    """`electrons` are alpha and beta, the frozen ones included."""
    mol = source.mol
    core = [matrix[:, list(frozen[spin])] for spin, matrix in enumerate(orbitals)]
    active = [np.delete(matrix, frozen[spin], axis=1) for spin, matrix in enumerate(orbitals)]
    check_orbital_count(name, active[0].shape[1])
    hcore = np.asarray(source.get_hcore())
    if np.iscomplexobj(hcore) or np.iscomplexobj(getattr(host, "_eri", 0)):
        raise InputError(f"{name}: complex integrals are not supported")
    if not np.allclose(hcore, hcore.swapaxes(-1, -2), rtol=0, atol=1e-8):
        raise InputError(f"{name}: its one-electron integrals are not finite and Hermitian")
    if hcore.ndim == 3 and len(orbitals) == 1:
        raise InputError(f"{name}: a spin-dependent core Hamiltonian needs UHF orbitals")
    symmetric = mol.symmetry and mol.symm_orb is not None
    fitted = f"{name} is density-fitted, so the energy is that of the fitted integrals"
    announce(f"transforming the integrals to {active[0].shape[1]} orbitals")
    return Draft(
        name,
        active_integrals(host, hcore, source.energy_nuc(), core, active),
        electrons=int(electrons[0] + electrons[1]) - 2 * len(frozen[0]),
        spin=int(electrons[0] - electrons[1]),
        labellings=(_labels(mol, active),) if symmetric else None,
        irrep_names=point_group(mol.groupname)[1] if symmetric else (),
        frozen=frozen,
        molecule=describe_molecule(mol, core[0], active[0]) if len(orbitals) == 1 else None,
        is_linear=bool(symmetric) and mol.groupname == "Coov",
        rotations=rotation_generators(mol, active[0]) if len(orbitals) == 1 else None,
        warnings=(fitted,) if getattr(host, "with_df", None) else (),
    )


def _from_mean_field(name: str, mean_field: Any, frozen: int, active: int | None) -> Draft:
    """Above the `frozen` orbitals, all are correlated or only the `active` lowest."""
    _check_kind(name, mean_field, mean_field)
    orbitals = _orbitals(name, mean_field, mean_field)
    if not mean_field.converged:
        raise InputError(f"{name}: the SCF has not converged; try more cycles or its newton()")
    filling = np.asarray(mean_field.mo_occ, dtype=float)
    if filling.ndim == 1:
        whole = np.allclose(filling, filling.round(), rtol=0, atol=1e-6)
        major = np.minimum(filling, 1) if whole else filling / 2
        filling = np.array([major, filling - major])[:: -1 if mean_field.mol.spin < 0 else 1]
    full = filling > 1 - 1e-6
    if len(orbitals) == 1:
        full[:] = full.all(axis=0)
    if frozen > (most := full.sum(axis=1).min()):
        raise InputError(f"{name}: cannot freeze {frozen} orbitals; {most} are doubly occupied")
    has_levels = mean_field.mo_energy is not None
    levels = np.broadcast_to(mean_field.mo_energy if has_levels else 0.0, filling.shape)
    lowest = np.sort(np.argsort(np.where(full, levels, np.inf), kind="stable")[:, :frozen])
    notes: tuple[str, ...] = ()
    if active is not None:
        is_empty = filling < 1e-6
        if len(orbitals) == 1:
            is_empty[:] = is_empty.all(axis=0)
        kept = lowest_orbitals(name, is_empty, levels, frozen + active)
        if has_levels:
            notes = split_shells(name, levels, np.array(list(map(np.setdiff1d, kept, lowest))))
        orbitals = [matrix[:, kept[spin]] for spin, matrix in enumerate(orbitals)]
        filling = np.take_along_axis(filling, kept, axis=1)
        lowest = np.array(list(map(np.searchsorted, kept, lowest)))
    core = tuple(lowest[0].tolist()), tuple(lowest[len(orbitals) - 1].tolist())

    # Second-order SCF may fit its Hessian alone; the Hamiltonian is that of the object inside.
    host = getattr(mean_field, "_scf", mean_field)
    if not np.allclose(filling, filling.round(), rtol=0, atol=1e-6):  # names no determinant
        electrons = getattr(mean_field, "nelec", mean_field.mol.nelec)
        draft = _draft(name, mean_field, host, orbitals, core, electrons)
        return replace(draft, warnings=draft.warnings + notes)
    draft = _draft(name, mean_field, host, orbitals, core, filling.round().sum(axis=1))
    alpha, beta = (
        tuple(np.flatnonzero(np.delete(filling[spin], core[spin]) > 0.5).tolist())
        for spin in range(2)
    )
    warnings = draft.warnings + notes
    energy = draft.integrals.diagonal_energy((alpha, beta))
    if not hasattr(mean_field, "xc") and abs(energy - mean_field.e_tot) > 1e-6:
        warnings += (
            f"{name} has the energy {mean_field.e_tot:.8f}, but its determinant has {energy:.8f}: "
            "its orbitals were changed, or it has a term that is not in its integrals",
        )
    return replace(draft, occupation=(alpha, beta), warnings=warnings)


def _from_cas(name: str, cas: Any, frozen: int | None, own_state: bool) -> Draft:
    """Its active space; or, if `frozen` is given, all of its orbitals but those."""
    _check_kind(name, cas, cas._scf)
    orbitals = _orbitals(name, cas, cas._scf)
    if len(orbitals) == 2:
        raise InputError(f"{name}: an unrestricted CAS is not supported; pass the UHF object")
    if hasattr(cas, "max_cycle_macro") and not cas.converged:
        raise InputError(f"{name}: the CASSCF has not been run to convergence")
    if cas.mo_coeff is cas._scf.mo_coeff and not cas._scf.converged:
        raise InputError(f"{name}: the SCF that gave its orbitals has not converged")
    if frozen is None:
        frozen, orbitals = cas.ncore, [orbitals[0][:, : cas.ncore + cas.ncas]]
    elif frozen > cas.ncore:
        raise InputError(f"{name}: cannot freeze {frozen} orbitals; {cas.ncore} are inactive")
    fitted = getattr(cas, "with_df", None) and hasattr(cas, "undo_df")
    host = cas if fitted else getattr(cas._scf, "_scf", cas._scf)
    core = tuple(range(frozen))
    state = cas_state(name, cas, cas.ncore - frozen, own_state)
    draft = _draft(name, cas, host, orbitals, (core, core), np.add(state.electrons, cas.ncore))
    draft = replace(
        draft,
        occupation=state.leading,
        occupation_fixes="sector",
        multiplicity=state.multiplicity,
        warnings=draft.warnings + state.warnings,
    )
    if state.wfnsym is None or not draft.labellings:
        return draft
    if cas.mol.groupname in ("Dooh", "Coov") and draft.rotations is not None:
        return replace(draft, linear_irrep=symm.irrep_id2name(cas.mol.groupname, state.wfnsym))
    return replace(draft, irrep=int(point_group(cas.mol.groupname)[0][state.wfnsym % 10]))


def read_pyscf(
    source: Any,
    frozen: int | str | None,
    name: str | None = None,
    own_state: bool = True,
    active: tuple[int, int] | None = None,
) -> Draft:
    """`own_state` is False if the user has named a state, in place of that of a CAS object."""
    with one_thread():
        if isinstance(source, scf.hf.SCF):
            name = name or _name(source)
            count = frozen_count(name, source.mol, frozen, active) or 0
            return _from_mean_field(name, source, count, active[1] if active else None)
        if isinstance(source, CASBase):
            name = name or _name(source)
            if active:
                raise InputError(f"{name} has CAS orbitals, so the option 'active' does not apply")
            return _from_cas(name, source, frozen_count(name, source.mol, frozen), own_state)
    raise InputError(
        f"a {type(source).__name__} is not a system: give a file name, a built-in name, "
        "or a PySCF mean-field, CASCI or CASSCF object"
    )
