"""PySCF's molecule, from atoms and the name of a basis."""

from collections.abc import Sequence
from typing import Any

from pyscf import gto
from pyscf.lib.exceptions import PointGroupSymmetryError

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import GHOST, Atom
from gpuqmc._options.system import Basis
from gpuqmc._scf.basis_sets import core_potential, load_shells
from gpuqmc._states.linear import ABELIAN_SUBGROUP


def build_molecule(
    name: str, atoms: Sequence[Atom], basis: Basis, unit: str, charge: int, spin: int | None
) -> Any:
    """PySCF gets numbers and loaded shells, because it evaluates some of the text it is given."""
    mol = gto.Mole(atom=list(atoms), unit=unit, charge=charge, spin=None, verbose=0)
    mol.basis, mol.ecp = {}, {}
    words = {"Default": basis} if isinstance(basis, str) else dict(basis)
    for symbol in dict(atoms):
        element = symbol.removeprefix(GHOST)
        word = words.get(element, words.get("Default"))
        if word is None:
            raise InputError(f"{name}: no basis is given for {element}")
        shells = mol.basis[symbol] = load_shells(word, element)
        if symbol == element and (potential := core_potential(word, element, shells)):
            mol.ecp[element] = potential
    in_cores = sum(mol.ecp[element][0] for element, _ in atoms if element in mol.ecp)
    electrons = sum(gto.charge(element) for element, _ in atoms) - in_cores - charge
    if electrons < 1:
        raise InputError(f"{name}: a charge of {charge} leaves no electrons")
    mol.spin = electrons % 2 if spin is None else spin
    if abs(mol.spin) > electrons or (electrons - mol.spin) % 2:
        raise InputError(
            f"{name}: {electrons} electrons cannot have spin {spin} (alpha minus beta electrons)"
        )
    try:
        mol.build(dump_input=False, parse_arg=False, symmetry=True)
        if mol.groupname in ABELIAN_SUBGROUP:
            mol.build(dump_input=False, parse_arg=False, symmetry=ABELIAN_SUBGROUP[mol.groupname])
    except (PointGroupSymmetryError, IndexError):  # on the edge of PySCF's tolerance
        mol.build(dump_input=False, parse_arg=False, symmetry=False)
    if max(mol.nelec) > mol.nao:
        raise InputError(f"{name}: {max(mol.nelec)} electrons of one spin exceed the orbitals")
    return mol
