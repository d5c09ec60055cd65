"""The Origin of a file or of a PySCF molecule."""

import hashlib
import re
from pathlib import Path
from typing import Any

from gpuqmc._hamiltonian.origin import GHOST, Origin
from gpuqmc._options.system import Basis


def origin_of_file(path: Path) -> Origin:
    if not path.is_file():  # a pipe can be read only once
        return Origin()
    with path.open("rb") as file:
        return Origin(sha256=hashlib.file_digest(file, "sha256").hexdigest())


def _basis_name(mol: Any, basis: Any, atom: int) -> str:
    label, symbol = mol.atom_symbol(atom), mol.atom_pure_symbol(atom)
    if isinstance(basis, dict):
        named = {str(key).lower(): word for key, word in basis.items()}
        keys = label, symbol, symbol.split("-")[-1], "default"
        basis = next((named[key.lower()] for key in keys if key.lower() in named), None)
    if not isinstance(basis, str) or not re.fullmatch(r"[\w ()*+,@-]+", basis):
        shells = [
            (mol.bas_angular(s), mol.bas_exp(s).tolist(), mol.bas_ctr_coeff(s).round(8).tolist())
            for s in mol.atom_shell_ids(atom)
        ]
        basis = f"custom-{hashlib.sha256(repr(shells).encode()).hexdigest()[:8]}"
    return str(basis).lower() + (" (cartesian)" if mol.cart else "")


def origin_of_molecule(mol: Any, basis: Basis | None = None) -> Origin:
    """`basis` names the shells, where the molecule was given them as numbers."""
    if not mol.natm:  # a model Hamiltonian
        return Origin()
    given = dict(basis) if isinstance(basis, tuple) else basis or mol.basis
    atoms, names, ecp = [], set(), set()
    for atom, (x, y, z) in enumerate(mol.atom_coords(unit="angstrom").round(10).tolist()):
        *ghost, element = mol.atom_pure_symbol(atom).split("-")
        atoms.append((GHOST * bool(ghost) + element, (x, y, z)))
        names.add((element, _basis_name(mol, given, atom)))
        if not ghost and mol.atom_nelec_core(atom):
            ecp.add((element, int(mol.atom_nelec_core(atom))))
    return Origin(tuple(atoms), tuple(sorted(names)), tuple(sorted(ecp)), int(mol.charge))
