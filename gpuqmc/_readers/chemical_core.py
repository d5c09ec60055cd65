"""Which orbitals are the atoms' cores. Energy cannot tell: copper's 3p is below aluminium's 2p."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf.data.elements import charge, chemcore_atm

from gpuqmc._errors import InputError
from gpuqmc._readers.ao_integrals import Matrix

# The angular momentum of each orbital, in the order in which shells join a core or a potential.
_SHELLS = "1s 2s 2p 3s 3p 3d 4s 4p 4d 4f 5s 5p 5d 6s 6p 5f 6d"
_MOMENTA = [m for m in map("spdf".index, _SHELLS[1::3]) for _ in range(2 * m + 1)]

Kind = tuple[int, int, int]  # an element, the electrons in its potential, an angular momentum


def _element(mol: Any, atom: int) -> tuple[int, int]:
    number = charge(mol.atom_symbol(atom))
    return number, number - int(mol.atom_charge(atom))


def core_shells(mol: Any) -> Counter[Kind]:
    """How many orbitals of each kind PySCF's chemical core has, less what potentials hold."""
    elements = [_element(mol, atom) for atom in range(mol.natm)]
    return Counter(
        (number, replaced, momentum)
        for number, replaced in elements
        for momentum in _MOMENTA[max(replaced, 0) // 2 : chemcore_atm[number]]
    )


def core_orbitals(
    name: str, mol: Any, overlap: Matrix, orbitals: Matrix, is_full: NDArray[np.bool_]
) -> list[int]:
    """Of each kind, the most compact orbitals that are full and lie mostly in its shells."""
    wanted = core_shells(mol)
    if not wanted:
        return []
    kinds = [(*_element(mol, mol.bas_atom(s)), int(mol.bas_angular(s))) for s in range(mol.nbas)]
    members = np.repeat(
        [[kind == k for k in kinds] for kind in wanted], np.diff(mol.ao_loc), axis=1
    )
    populations = (members @ (orbitals * (overlap @ orbitals))).clip(min=0)  # Mulliken's
    kinetic = np.sum(orbitals * (mol.intor_symmetric("int1e_kin") @ orbitals), axis=0)
    left = np.array(list(wanted.values()), float)
    core: list[int] = []
    for p in np.argsort(-kinetic, kind="stable").tolist():
        share = np.minimum(populations[:, p], left)
        if is_full[p] and share.sum() > 0.5 and len(core) < wanted.total():
            left -= share
            core.append(p)
    if len(core) < wanted.total():
        raise InputError(
            f"{name}: only {len(core)} of the {wanted.total()} orbitals of its chemical core are "
            "among those that can be frozen; give 'frozen' as a number"
        )
    return sorted(core)
