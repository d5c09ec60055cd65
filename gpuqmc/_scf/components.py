"""The lowest component of a term whose components share an irrep of the abelian subgroup.

Iron's 5D may have its sixth d electron in any mixture of z^2 and x^2 - y^2. The energy varies by
only 1e-5 hartree with that mixture, which neither iterations nor a stability analysis can feel. So
each pure orbital is tried in turn.
"""

from typing import Any

import numpy as np

from gpuqmc._scf.fillings import nearby_fillings
from gpuqmc._scf.hartree_fock import Matrix, along_axis, converged, new_field

_PARTNER = 0.01  # the most that exchanging two partners costs, before the other orbitals relax
_SAME = 1e-7  # hartree


def _may_share_an_irrep(mol: Any) -> bool:
    """The abelian subgroup parts the components in all but the spherical and cubic groups."""
    return mol.natm == 1 or mol.topgroup[0] in "TOI"


def _partner_pairs(field: Any, shells: Matrix) -> list[Matrix]:
    """[AO, 2]: orbitals of one irrep that may exchange their electrons, the fuller one first."""
    near, own = nearby_fillings(field, shells), np.asarray(field.mo_occ)
    pairs = []
    for electrons in near.electrons[np.abs(near.energies - field.e_tot) < _PARTNER]:
        changed = np.flatnonzero(electrons != own)
        is_swap = len(changed) == 2 and (electrons[changed] == own[changed[::-1]]).all()
        if is_swap and len(set(near.irreps[changed])) == 1:
            pairs.append(near.orbitals[:, changed[np.argsort(-own[changed])]])
    return pairs


def _with_pure_orbitals(field: Any, pair: Matrix) -> list[Matrix]:
    """The densities in which the pair's electrons fill either of its pure orbitals first."""
    pure = pair @ np.linalg.eigh(pair.T @ along_axis(field.mol) @ pair)[1]
    own = np.array([(field.mo_coeff * (field.mo_occ > k)) @ field.mo_coeff.T for k in (0, 1)])
    duals = field.get_ovlp() @ pair
    filled = ((own @ duals) * duals).sum(axis=1, keepdims=True)  # [spin, 1, orbital]
    rest = own - (pair * filled) @ pair.T
    return [rest + (each * filled) @ each.T for each in (pure, pure[:, ::-1])]


def lowest_component(field: Any, shells: Matrix) -> Any:
    """Of a converged field's term. Of equal ones, the first pure one is taken."""
    for pair in _partner_pairs(field, shells) if _may_share_an_irrep(field.mol) else ():
        starts = _with_pure_orbitals(field, pair)
        found = [converged(new_field(field.mol, eri=field._eri), start) for start in starts]
        found = [each for each in (*found, field) if each.converged]
        lowest = min(each.e_tot for each in found)
        field = next(each for each in found if each.e_tot < lowest + _SAME)
    return field
