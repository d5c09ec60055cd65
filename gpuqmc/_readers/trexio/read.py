"""A TREXIO file: its own integrals, or else those that PySCF computes in its orbitals."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.frozen import restrict
from gpuqmc._hamiltonian.orbitals import Orbitals
from gpuqmc._hamiltonian.system import Determinant, check_basis_size, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.provenance import origin_of_file
from gpuqmc._readers.source import Source
from gpuqmc._readers.trexio.hamiltonian import adopt_one_electron_terms, check_two_electron_terms
from gpuqmc._readers.trexio.integrals import (
    CHOLESKY,
    ERI,
    Indices,
    is_of_an_active_space,
    read_integrals,
)
from gpuqmc._readers.trexio.library import TrexioFile, opened
from gpuqmc._readers.trexio_basis import FIELDS, plain_values, pyscf_molecule
from gpuqmc._readers.trexio_check import with_hamiltonian
from gpuqmc._states.draft import Draft
from gpuqmc._states.linear import ABELIAN_SUBGROUP

_IMAGINARY = (
    "mo_coefficient_im",
    *(
        f"{kind}_1e_int_{term}_im"
        for kind in ("ao", "mo")
        for term in ("core_hamiltonian", "kinetic")
    ),
)
_SIZES = {"mo_num": "orbitals", "ao_num": "basis functions", "nucleus_num": "nuclei"}
_FROZEN, _EMPTY = ("core", "inactive"), ("virtual", "deleted")


def _electrons(file: TrexioFile) -> tuple[int, int]:
    if "electron_up_num" in file or "electron_num" not in file:
        return file["electron_up_num"], file["electron_dn_num"]
    return (file["electron_num"] + 1) // 2, file["electron_num"] // 2


def _by_spin(file: TrexioFile) -> Indices:
    """[one set or each spin, p] -> the file's orbital."""
    total = file["mo_num"]
    is_beta = np.asarray(file.get("mo_spin", np.zeros(total))) != 0
    if not is_beta.any():
        return np.arange(total)[None]
    if 2 * is_beta.sum() != total:
        raise InputError(f"{file.path}: mo_spin must give as many beta orbitals as alpha ones")
    return np.array([np.flatnonzero(~is_beta), np.flatnonzero(is_beta)])


def _chosen(file: TrexioFile, options: SystemOptions) -> tuple[Indices, Determinant]:
    """The orbitals that mo_class keeps, and its core among them. An option takes its place."""
    sets = _by_spin(file)
    words = [word.strip().lower() for word in file.get("mo_class", ["active"] * sets.size)]
    if len(words) != sets.size or not set(words) <= {"active", *_FROZEN, *_EMPTY}:
        raise InputError(
            f"{file.path}: mo_class must be Core, Inactive, Active, Virtual or Deleted"
        )
    classes = np.array(words)
    is_heeded = options.frozen is None and not options.active and "active" in words
    kept = [row[~np.isin(classes[row], _EMPTY if is_heeded else "deleted")] for row in sets]
    alpha, beta = (
        tuple(np.flatnonzero(np.isin(classes[kept[spin]], _FROZEN) & is_heeded).tolist())
        for spin in (0, -1)
    )
    if len(kept[0]) != len(kept[-1]) or len(alpha) != len(beta):
        raise InputError(f"{file.path}: mo_class must give both spins as many orbitals of a class")
    return np.array(kept), (alpha, beta)


def _filling(file: TrexioFile, kept: Indices, electrons: tuple[int, int]) -> NDArray | None:
    """[spin, p], if mo_occupation is that of a determinant."""
    given = np.asarray(file.get("mo_occupation", np.zeros(kept.max() + 1)))[kept]
    filled = np.array([given[0] > 0.5, given[0] > 1.5]) if len(kept) == 1 else given > 0.5
    is_whole = np.abs(given - given.round()).max() < 1e-6
    return filled if is_whole and tuple(filled.sum(axis=1)) == electrons else None


def _labelled(file: TrexioFile, draft: Draft, active: Indices) -> Draft:
    """With the labels of mo_symmetry, if they are the names of a known group's irreps."""
    if "mo_symmetry" not in file or "nucleus_point_group" not in file:
        return draft
    from gpuqmc._readers.point_groups import ORBSYM_MAP, point_group

    group = file["nucleus_point_group"].strip().capitalize()
    names = point_group(group)[1] if ABELIAN_SUBGROUP.get(group, group) in ORBSYM_MAP else ()
    words = [word.strip().lstrip("0123456789").capitalize() for word in file["mo_symmetry"]]
    if len(words) != file["mo_num"] or not set(words) <= set(names):
        return draft
    labels = np.array([names.index(word) for word in words], np.uint8)[active]
    return replace(draft, labellings=(labels,), irrep_names=names)


def _basis(file: TrexioFile) -> dict[str, object]:
    return plain_values({name: file[name] for name in FIELDS if name in file})


def _from_integrals(file: TrexioFile, options: SystemOptions) -> Source:
    name, electrons = str(file.path), _electrons(file)
    options.refuse_without_atoms(name)
    kept, core = _chosen(file, options)
    check_orbital_count(name, kept.shape[1] - (options.frozen or len(core[0])))
    integrals = read_integrals(file, kept)
    active = np.array([np.delete(np.arange(kept.shape[1]), string) for string in core])
    occupation = None
    if (filled := _filling(file, kept, electrons)) is not None:
        alpha, beta = (tuple(np.flatnonzero(filled[s, active[s]]).tolist()) for s in range(2))
        is_sound = len(alpha + beta) + 2 * len(core[0]) == sum(electrons)
        occupation = (alpha, beta) if is_sound else None
    draft = Draft(
        name,
        restrict(integrals, core, active) if core[0] else integrals,
        sum(electrons) - 2 * len(core[0]),
        electrons[0] - electrons[1],
        occupation=occupation,
        frozen=core,
    )
    in_space = None
    is_molecule = str(file.get("basis_type")) in ("Gaussian", "Slater") and "cell_a" not in file
    if is_molecule and "mo_coefficient" in file:
        first = (0,), (0,)
        terms = integrals.one_body[: len(kept)], integrals.constant
        in_space = Orbitals(_basis(file), file["mo_coefficient"][kept])
        in_space = with_hamiltonian(in_space, *terms, first, integrals.diagonal_energy(first))
    draft = _labelled(file, draft, np.take_along_axis(kept[[0, -1]], active, axis=1))
    return Source(draft, origin_of_file(file.path), in_space, kept.size < file["mo_num"])


def _from_orbitals(file: TrexioFile, options: SystemOptions) -> Source:
    from pyscf import scf

    from gpuqmc._readers.pyscf_objects import read_pyscf

    name, electrons = str(file.path), _electrons(file)
    if "mo_coefficient" not in file or file.get("pbc_periodic"):
        raise InputError(f"{name}: this TREXIO file has neither {ERI} nor a molecule's orbitals")
    kept, core = _chosen(file, options)
    if not options.active and options.frozen != "auto":
        check_orbital_count(name, kept.shape[1] - (options.frozen or len(core[0])))
    mol, change = pyscf_molecule(name, _basis(file), electrons)
    filled = _filling(file, kept, electrons)
    levels = np.asarray(file.get("mo_energy", np.zeros(file["mo_num"])), float)[kept]
    if core[0] or not levels.any():
        levels = np.ones(kept.shape).cumsum(axis=1)
        np.put_along_axis(levels, np.array(core[: len(kept)], int), -levels[:, : len(core[0])], 1)
    if filled is None:
        ranks = np.broadcast_to(levels.argsort(kind="stable").argsort(), (2, kept.shape[1]))
        filled = ranks < np.array(electrons)[:, None]
    if tuple(filled.sum(axis=1)) != electrons:
        raise InputError(f"{name}: {max(electrons)} electrons of one spin exceed its orbitals")
    orbitals = change @ file["mo_coefficient"][kept].transpose(0, 2, 1)
    if len(kept) == 2:
        field = scf.uhf.UHF(mol).set(mo_coeff=orbitals, mo_occ=1.0 * filled, mo_energy=levels)
    else:
        field = scf.hf.RHF(mol).set(mo_coeff=orbitals[0], mo_energy=levels[0])
        field.mo_occ = 1.0 * filled.sum(axis=0)
    field.converged = True  # they need be no SCF's orbitals
    notes = adopt_one_electron_terms(file, field, kept)
    if {"get_hcore", "energy_nuc"} & set(vars(field)) and is_of_an_active_space(file, kept):
        raise InputError(
            f"{name}: its two-electron integrals are those of an active space, so its core "
            "Hamiltonian, which is not the plain one, may hold the field of the other orbitals"
        )
    source = read_pyscf(field, len(core[0]) or options.frozen, name, active=options.active)
    warnings = (*notes, *check_two_electron_terms(file, field), *source.draft.warnings)
    return replace(
        source,
        draft=replace(source.draft, occupation_fixes="nothing", warnings=warnings),
        origin=replace(source.origin, sha256=origin_of_file(file.path).sha256),
        is_active_space=source.is_active_space or kept.size < file["mo_num"],
    )


def _warned(source: Source, note: str) -> Source:
    return replace(source, draft=replace(source.draft, warnings=(note, *source.draft.warnings)))


def read_trexio(path: Path, options: SystemOptions) -> Source:
    with opened(path) as file:
        for size, what in _SIZES.items():  # before any array of such a size is read
            check_basis_size(str(path), file.get(size, 0), what)
        if any(np.any(file.get(name, 0)) for name in _IMAGINARY):
            raise InputError(f"{path}: complex orbitals and integrals are not supported")
        if file.get("pbc_k_point_num", 1) > 1:
            raise InputError(f"{path}: several k-points are not supported")
        if ERI not in file and CHOLESKY not in file:
            return _from_orbitals(file, options)
        has_atoms = "mo_coefficient" in file and str(file.get("basis_type")).lower() == "gaussian"
        if has_atoms and (options.active or options.frozen == "auto"):
            note = f"{path}: for this choice of orbitals, PySCF computes the two-electron integrals"
            return _warned(_from_orbitals(file, options), note)
        try:
            return _from_integrals(file, options)
        except InputError as error:  # such as those of an active space, without its core's energy
            with suppress(InputError):
                note = f"{error}. So PySCF computes the two-electron integrals, from its basis"
                return _warned(
                    _from_orbitals(file, options),
                    note,
                )
            raise
