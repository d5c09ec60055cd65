"""The molecule that a geometry and the options describe, with its basis and its Hamiltonian."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import GHOST, Atom, Origin
from gpuqmc._hamiltonian.system import MAX_ORBITALS, check_basis_size
from gpuqmc._options.basis import is_path
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.frontier import frozen_count
from gpuqmc._readers.nwchem_basis import BasisFile
from gpuqmc._readers.provenance import origin_of_molecule
from gpuqmc._scf.basis_sets import ElementBasis, is_known, named_basis
from gpuqmc._scf.molecule import bases_of, build_molecule


def _check_size(name: str, options: SystemOptions, mol: Any) -> None:
    frozen = frozen_count(name, mol, mol.nelec, options.frozen, options.active)
    if not options.active and mol.nao - frozen > MAX_ORBITALS:
        raise InputError(
            f"{name}: {mol.nao - frozen} orbitals are more than the limit of {MAX_ORBITALS}; "
            "choose fewer with 'active'"
        )
    check_basis_size(name, mol.nao)


def read_molecule(
    name: str, atoms: Sequence[Atom], unit: str, options: SystemOptions, spin: int | None
) -> tuple[Any, Origin, list[str]]:
    """PySCF's molecule, and warnings on what its basis has chosen for the user."""
    if options.basis is None:
        raise InputError(f"{name}: a geometry needs the option 'basis', such as cc-pvdz")
    file = cache(BasisFile)

    def find(word: str, element: str) -> ElementBasis:
        if is_path(word) or (os.path.isfile(word) and not is_known(word)):  # noqa: PTH113
            path = Path(os.path.expanduser(word))  # noqa: PTH111 (never raises)
            return replace(
                file(path).basis_of(element), word=word if is_path(word) else f"./{word}"
            )
        return named_basis(word, element)

    bases, notes = bases_of(name, atoms, options.basis, find), []
    is_x2c, is_cartesian = options.relativistic == "x2c", bool(options.cartesian)
    words = [b.word for s, b in bases.items() if b.is_relativistic and not s.startswith(GHOST)]
    if words and options.relativistic is None:
        is_x2c = True
        notes.append(
            f"{name}: {words[0]} is contracted for a relativistic Hamiltonian, so X2C is used; "
            "set 'relativistic' to x2c, or to none, to choose for yourself"
        )
    words = [b.word for b in bases.values() if b.is_cartesian and b.shells[-1][0] > 1]
    if words and options.cartesian is None:
        is_cartesian = True
        notes.append(f"{name}: all functions are Cartesian, as {words[0]} asks")
    charge, check = options.charge or 0, partial(_check_size, name, options)
    mol = build_molecule(name, atoms, bases, unit, charge, spin, is_cartesian, is_x2c, check)
    named = tuple((symbol.removeprefix(GHOST), basis.word) for symbol, basis in bases.items())
    return mol, origin_of_molecule(mol, named), notes
