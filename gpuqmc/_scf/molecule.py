"""PySCF's molecule, from atoms and their bases."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.lib.exceptions import PointGroupSymmetryError

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import GHOST, Atom
from gpuqmc._options.basis import Basis
from gpuqmc._scf.basis_sets import ElementBasis, check_core, named_basis
from gpuqmc._states.linear import ABELIAN_SUBGROUP

_METALS = {*range(21, 31), *range(39, 49), *range(57, 81), *range(89, 113)}


class Mole(gto.Mole):
    """It names its Hamiltonian too, so that every SCF of it has the same."""

    _keys = frozenset({"is_x2c"})
    is_x2c = False

    def mean_field(self) -> Any:
        """RHF, or ROHF for an open shell."""
        field = scf.RHF(self).sfx2c1e() if self.is_x2c else scf.RHF(self)
        if not self.nelectron:  # PySCF would look for the highest occupied orbital
            field.diis, field.get_occ = None, lambda levels, *_: np.zeros(len(levels))
        return field


def metals_of(mol: Any) -> list[int]:
    """The atoms of the d and f blocks."""
    return [k for k in range(mol.natm) if gto.charge(mol.atom_symbol(k)) in _METALS]


def bases_of(
    name: str,
    atoms: Sequence[Atom],
    basis: Basis,
    find: Callable[[str, str], ElementBasis] = named_basis,
) -> dict[str, ElementBasis]:
    """By symbol. `find` takes a word of the option, and an element."""
    words = {"Default": basis} if isinstance(basis, str) else dict(basis)
    bases = {}
    for symbol in dict(atoms):
        element = symbol.removeprefix(GHOST)
        word = words.get(element, words.get("Default"))
        if word is None:
            raise InputError(f"{name}: no basis is given for {element}")
        bases[symbol] = find(word, element)
    return bases


def build_molecule(
    name: str,
    atoms: Sequence[Atom],
    bases: Mapping[str, ElementBasis],
    unit: str,
    charge: int,
    spin: int | None,
    is_cartesian: bool = False,
    is_x2c: bool = False,
    check_size: Callable[[Any], None] = lambda mol: None,
) -> Any:
    """PySCF gets numbers and loaded shells, because it evaluates some of the text it is given."""
    mol = Mole(atom=list(atoms), unit=unit, charge=charge, spin=None, cart=is_cartesian, verbose=0)
    mol.is_x2c = is_x2c
    mol.basis, mol.ecp = {symbol: basis.shells for symbol, basis in bases.items()}, {}
    for element, basis in bases.items():
        if not element.startswith(GHOST):
            check_core(basis, element)
            mol.ecp |= {element: basis.potential} if basis.potential else {}
    if is_x2c and mol.ecp:
        raise InputError(
            f"{name}: X2C needs all electrons, but {min(mol.ecp)} has a core potential, which "
            "holds its relativity already; choose other bases, or set 'relativistic' to none"
        )
    in_cores = sum(mol.ecp[element][0] for element, _ in atoms if element in mol.ecp)
    electrons = sum(gto.charge(element) for element, _ in atoms) - in_cores - charge
    if electrons < 0:
        raise InputError(
            f"{name}: a charge of {charge} takes more than its {electrons + charge} electrons"
        )
    mol.spin = electrons % 2 if spin is None else spin
    if abs(mol.spin) > electrons or (electrons - mol.spin) % 2:
        raise InputError(
            f"{name}: {electrons} electrons cannot have spin {spin} (alpha minus beta electrons)"
        )
    check_size(mol.copy().build(dump_input=False, parse_arg=False))  # symmetry is slow to find
    try:
        mol.build(dump_input=False, parse_arg=False, symmetry=True)
        if mol.groupname in ABELIAN_SUBGROUP:
            mol.build(dump_input=False, parse_arg=False, symmetry=ABELIAN_SUBGROUP[mol.groupname])
    except (PointGroupSymmetryError, IndexError):  # on the edge of PySCF's tolerance
        mol.build(dump_input=False, parse_arg=False, symmetry=False)
    if max(mol.nelec) > mol.nao:
        raise InputError(f"{name}: {max(mol.nelec)} electrons of one spin exceed the orbitals")
    return mol
