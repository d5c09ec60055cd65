"""Other ways to fill an SCF's frontier orbitals, with their energies in those same orbitals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from pyscf import gto, scf

from gpuqmc._scf.hartree_fock import Matrix, along_axis, irreps_of
from gpuqmc._scf.molecule import metals_of

_F_BLOCK = {*range(57, 72), *range(89, 104)}
_LIKE_THE_SHELL = 0.3  # of an orbital's weight
_SPLITTING = 1e-6  # so that rounding does not choose how degenerate orbitals mix
_OTHER_FULL, _OTHER_EMPTY = 3, 4  # orbitals at the gap, beside those of the d and f shells


def valence_shells(mol: Any) -> Matrix:
    """[function, AO]: overlaps with the metals' valence d and f orbitals, from PySCF's guess."""
    spherical = mol.copy()
    spherical.cart = False
    density, overlap = scf.hf.init_guess_by_minao(spherical), spherical.intor("int1e_ovlp")
    kinetic = spherical.intor("int1e_kin")
    kinds = spherical._bas[:, [gto.ATOM_OF, gto.ANG_OF]].repeat(np.diff(spherical.ao_loc), axis=0)
    found = [np.zeros((spherical.nao, 0))]
    for atom in metals_of(mol):
        for momentum in (2, 3)[: 1 + (gto.charge(mol.atom_symbol(atom)) in _F_BLOCK)]:
            if not (inside := (kinds == (atom, momentum)).all(axis=1)).any():
                continue
            block = np.ix_(inside, inside)
            numbers, natural = scipy.linalg.eigh(density[block], overlap[block], type=2)
            natural = natural[:, numbers > 0.05]
            outermost = np.linalg.eigh(natural.T @ kinetic[block] @ natural)[1]
            found.append(
                np.eye(len(inside))[:, inside] @ natural @ outermost[:, : 2 * momentum + 1]
            )
    shells = np.hstack(found)
    return (mol.cart2sph_coeff() @ shells if mol.cart else shells).T @ mol.intor("int1e_ovlp")


@dataclass(frozen=True, eq=False)
class Fillings:
    """High-spin determinants of one set of orbitals."""

    orbitals: Matrix
    irreps: NDArray[np.int64]  # of the orbitals
    electrons: NDArray[np.int8]  # [determinant, orbital]
    energies: Matrix


def _parted(field: Any, shells: Matrix, fock: Matrix) -> tuple[Matrix, Matrix, NDArray[np.bool_]]:
    """The same determinant, in orbitals that either belong to the d and f shells or do not.

    Canonical orbitals will not do: an empty d orbital is spread over many virtual ones.
    """
    orbitals, irreps = np.array(field.mo_coeff), irreps_of(field)
    levels, is_shell = np.empty(len(irreps)), np.empty(len(irreps), bool)
    for electrons, irrep in sorted(set(zip(field.mo_occ, irreps, strict=True))):
        block = np.flatnonzero((field.mo_occ == electrons) & (irreps == irrep))
        projected = shells @ orbitals[:, block]
        weights, turn = np.linalg.eigh(projected.T @ projected)
        orbitals[:, block], is_shell[block] = orbitals[:, block] @ turn, weights > _LIKE_THE_SHELL
        for part in block[is_shell[block]], block[~is_shell[block]]:
            levels[part], turn = np.linalg.eigh(orbitals[:, part].T @ fock @ orbitals[:, part])
            orbitals[:, part] = orbitals[:, part] @ turn
    return orbitals, levels, is_shell


def _with_one_moved(electrons: NDArray[np.int8]) -> NDArray[np.int8]:
    unit = np.eye(electrons.shape[1], dtype=np.int8)
    row, source, target = np.nonzero((electrons > 0)[:, :, None] & (electrons < 2)[:, None])
    moved = electrons[row] - unit[source] + unit[target]
    return moved[np.unique(moved.view(f"V{len(unit)}"), return_index=True)[1]]


def nearby_fillings(field: Any, shells: Matrix) -> Fillings:
    """All that moving one or two electrons can reach, the lowest first."""
    own = np.asarray(field.mo_occ)
    densities = [(field.mo_coeff * (own > k)) @ field.mo_coeff.T for k in (0, 1)]
    coulomb, exchange = field.get_jk(field.mol, np.array(densities))
    focks = field.get_hcore() + coulomb.sum(axis=0) - exchange
    orbitals, levels, is_shell = _parted(
        field, shells, focks.mean(axis=0) + _SPLITTING * along_axis(field.mol)
    )
    others = [p for p in levels.round(8).argsort(kind="stable") if not is_shell[p]]
    is_frontier = is_shell | (own == 1)
    is_frontier[[p for p in others if own[p] == 2][-_OTHER_FULL:]] = True
    is_frontier[[p for p in others if own[p] == 0][:_OTHER_EMPTY]] = True

    frontier = orbitals[:, is_frontier]
    fields = field.get_jk(field.mol, np.einsum("ap,bp->pab", frontier, frontier))
    coulomb, exchange, fock = (((x @ frontier) * frontier).sum(axis=1) for x in (*fields, focks))
    moved = _with_one_moved(_with_one_moved(own[None, is_frontier].astype(np.int8)))
    # With d the change in each spin's occupations: dE = f.d + (d.J.d - d.K.d) / 2.
    changes = np.array([1.0 * (moved > k) - (own[is_frontier] > k) for k in (0, 1)])
    total = changes.sum(axis=0)
    energies = field.e_tot + ((total @ coulomb) * total).sum(axis=1) / 2
    energies += (changes * (fock[:, None] - changes @ exchange / 2)).sum(axis=(0, 2))
    electrons = np.tile(own.astype(np.int8), (len(moved), 1))
    electrons[:, is_frontier] = moved
    order = energies.round(7).argsort(kind="stable")
    return Fillings(orbitals, irreps_of(field), electrons[order], energies[order])
