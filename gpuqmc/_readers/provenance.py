"""The Origin of a file or of a PySCF molecule."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from gpuqmc._hamiltonian.origin import CUSTOM, GHOST, Origin
from gpuqmc._options.basis import NAME, Basis


def origin_of_file(path: Path) -> Origin:
    if not path.is_file():  # a pipe can be read only once
        return Origin()
    with path.open("rb") as file:
        return Origin(sha256=hashlib.file_digest(file, "sha256").hexdigest())


def _digest(numbers: Any) -> str:
    return hashlib.sha256(repr(numbers).encode()).hexdigest()[:8]


def _potential_digest(mol: Any, atom: int) -> str | None:
    """Of its spin-free terms, however they are grouped. Two may replace the same electrons."""
    terms = [
        (int(momentum), int(power), f"{exponent:.6g}", f"{size:.6g}")
        for centre, momentum, count, power, is_spin_orbit, exponents, sizes, _ in mol._ecpbas
        if centre == atom and not is_spin_orbit
        for exponent, size in zip(mol._env[exponents:][:count], mol._env[sizes:], strict=False)
        if size
    ]
    pseudo = mol._pseudo.get(mol.atom_symbol(atom))
    return _digest(sorted(terms) or pseudo) if terms or pseudo else None


def hamiltonian_of(source: Any) -> str | None:
    """Of a PySCF mean field or CAS object. None for a model or a crystal."""
    from pyscf import scf

    mol = source.mol
    if not mol.natm or hasattr(mol, "lattice_vectors"):
        return None
    x2c = getattr(source, "with_x2c", None) or getattr(vars(source).get("_scf"), "with_x2c", None)
    plain, own = x2c.get_hcore(mol) if x2c else scf.hf.get_hcore(mol), source.get_hcore()
    if np.shape(own) != plain.shape or not np.allclose(own, plain, rtol=0, atol=1e-7):
        return CUSTOM
    variants = ["finite nuclei"] * bool(mol.nucmod)
    if x2c:
        variants += [x2c.approx.lower()] * (x2c.approx.lower() != "1e")
        variants += ["contracted"] * (not x2c.xuncontract)
    kind = "x2c" if x2c else "nonrelativistic"
    return f"{kind} ({', '.join(variants)})" if variants else kind


def _basis_name(mol: Any, basis: Any, atom: int) -> str:
    label, symbol = mol.atom_symbol(atom), mol.atom_pure_symbol(atom)
    if isinstance(basis, dict):
        named = {str(key).lower(): word for key, word in basis.items()}
        keys = label, symbol, symbol.split("-")[-1], "default"
        basis = next((named[key.lower()] for key in keys if key.lower() in named), None)
    if not isinstance(basis, str) or not NAME.fullmatch(basis):
        shells = [
            (mol.bas_angular(s), mol.bas_exp(s).tolist(), mol.bas_ctr_coeff(s).round(8).tolist())
            for s in mol.atom_shell_ids(atom)
        ]
        basis = f"custom-{_digest(shells)}"
    return str(basis).lower() + (" (cartesian)" if mol.cart else "")


def origin_of_molecule(mol: Any, basis: Basis | None = None) -> Origin:
    """`basis` names the shells, where the molecule was given them as numbers."""
    if not mol.natm:  # a model Hamiltonian
        return Origin()
    given = dict(basis) if isinstance(basis, tuple) else basis or mol.basis
    atoms, names, ecp, potentials = [], set(), set(), set()
    for atom, (x, y, z) in enumerate(mol.atom_coords(unit="angstrom").round(10).tolist()):
        *ghost, element = mol.atom_pure_symbol(atom).split("-")
        atoms.append((GHOST * bool(ghost) + element, (x, y, z)))
        names.add((element, _basis_name(mol, given, atom)))
        if not ghost and mol.atom_nelec_core(atom):
            ecp.add((element, int(mol.atom_nelec_core(atom))))
        if digest := _potential_digest(mol, atom):
            potentials.add((element, digest))
    return Origin(
        tuple(atoms),
        tuple(sorted(names)),
        tuple(sorted(ecp)),
        int(mol.charge),
        potentials=tuple(sorted(potentials)),
    )
