"""The Hamiltonian of a TREXIO file whose two-electron integrals PySCF computes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._readers.trexio.integrals import Indices
from gpuqmc._readers.trexio.library import TrexioFile
from gpuqmc._readers.trexio_check import stated_energy

Matrix = NDArray[np.float64]

_PLAIN_TERMS = {
    "overlap": "int1e_ovlp",
    "kinetic": "int1e_kin",
    "potential_n_e": "int1e_nuc",
    "ecp": "ECPscalar",
}
_SAME = 1e-6  # hartree
_FITTING_ERROR = 0.01  # hartree; what density fitting may do to a determinant's energy


def _stored_terms(file: TrexioFile, kind: str) -> dict[str, Matrix]:
    """The core Hamiltonian over `ao` or `mo`, or else its terms. Empty if it lacks orbitals."""
    for needed in (("core_hamiltonian",), ("kinetic", "potential_n_e")):
        if all(f"{kind}_1e_int_{term}" in file for term in needed):
            has_ecp = len(needed) > 1 and f"{kind}_1e_int_ecp" in file
            terms = {term: file[f"{kind}_1e_int_{term}"] for term in (*needed, *["ecp"] * has_ecp)}
            return terms if terms[needed[0]].diagonal().all() else {}
    return {}


def _in_orbitals(field: Any, matrix: Matrix) -> Matrix:
    """[set, p, q], from PySCF's basis."""
    orbitals = np.array(field.mo_coeff, ndmin=3)
    return orbitals.swapaxes(1, 2) @ matrix @ orbitals


def _from_functions(file: TrexioFile, field: Any, kept: Indices, term: str) -> Matrix:
    """[set, p, q]. PySCF's writer leaves some matrices in PySCF's own order of the functions."""
    integral = _PLAIN_TERMS.get(term)
    plain = _in_orbitals(field, field.mol.intor(integral) if integral else field.get_hcore())
    matrix, orbitals = file[f"ao_1e_int_{term}"], file["mo_coefficient"][kept]
    declared, other = orbitals @ matrix @ orbitals.swapaxes(1, 2), _in_orbitals(field, matrix)
    is_other = np.linalg.norm(other - plain) < 0.99 * np.linalg.norm(declared - plain)
    return other if is_other else declared


def _change(file: TrexioFile, field: Any, kept: Indices) -> Matrix | None:
    """[set, p, q]: the file's core Hamiltonian less the plain one. None if it has none."""
    if is_over_functions := bool(terms := _stored_terms(file, "ao")):
        own = [_from_functions(file, field, kept, term) for term in terms]
    elif terms := _stored_terms(file, "mo"):
        own = [matrix[kept[:, :, None], kept[:, None]] for matrix in terms.values()]
    else:
        return None
    change = sum(own) - _in_orbitals(field, field.get_hcore())
    if field.mol.has_ecp():  # some writers leave the core potentials out
        with_them = change + _in_orbitals(field, field.mol.intor("ECPscalar"))
        change = min(change, with_them, key=lambda matrix: float(np.linalg.norm(matrix)))
    if np.abs(change).max() > _SAME and is_over_functions and "ao_1e_int_overlap" in file:
        overlap = _from_functions(file, field, kept, "overlap")
        if np.abs(overlap - np.eye(kept.shape[1])).max() > 5e-3:
            raise InputError(
                f"{file.path}: its ao_1e_int integrals are not those of its basis, as their "
                "overlap shows, so its core Hamiltonian is unknown"
            )
    if np.abs(change - change.swapaxes(1, 2)).max() > _SAME:
        raise InputError(f"{file.path}: its core Hamiltonian is not Hermitian")
    return np.asarray(change)


def adopt_one_electron_terms(file: TrexioFile, field: Any, kept: Indices) -> list[str]:
    """Gives PySCF's mean field the file's core Hamiltonian and constant. Returns warnings."""
    name, mol, notes = file.path, field.mol, []
    if (change := _change(file, field, kept)) is None:
        return [
            f"{name}: it holds no core Hamiltonian, so the nonrelativistic one of its nuclei is "
            "taken, with no field or point charges"
        ]
    if (size := np.abs(change).max()) > _SAME:
        # These take a matrix over the orbitals back to the basis, even if they were rounded.
        overlap, orbitals = field.get_ovlp(), np.array(field.mo_coeff, ndmin=3)
        duals = np.linalg.solve(_in_orbitals(field, overlap), orbitals.swapaxes(1, 2)) @ overlap
        added = duals.swapaxes(1, 2) @ change @ duals
        hcore = field.get_hcore() + (added + added.swapaxes(1, 2)) / 2
        field.get_hcore = lambda *_: hcore if len(kept) == 2 else hcore[0]
        notes.append(
            f"{name}: its own core Hamiltonian is used, which differs from the nonrelativistic "
            f"one of its nuclei by up to {size:.2g} hartree, as with X2C or point charges"
        )
    constant = file.get("nucleus_repulsion") or mol.energy_nuc()
    if abs(constant - mol.energy_nuc()) > _SAME:
        field.energy_nuc = lambda: constant
        notes.append(
            f"{name}: its nucleus_repulsion is used, which is {constant:.8f} where its nuclei "
            f"alone have {mol.energy_nuc():.8f}"
        )
    return notes


def check_two_electron_terms(file: TrexioFile, field: Any) -> list[str]:
    """Against the energy that a file of ours states. Returns warnings."""
    if not (stated := stated_energy(file.get("metadata_description", ""))):
        return []
    from pyscf import scf

    filled, energy = stated
    sets = np.array(field.mo_coeff, ndmin=3)[[0, -1]]
    if max(filled[0] + filled[1], default=0) >= sets.shape[-1]:
        return []  # some were deleted since
    occupied = [orbitals[:, string] for orbitals, string in zip(sets, filled, strict=True)]
    densities = np.array([orbitals @ orbitals.T for orbitals in occupied])
    coulomb, exchange = scf.hf.get_jk(field.mol, densities)
    terms = field.get_hcore() + (coulomb.sum(axis=0) - exchange) / 2
    error = abs(np.sum(densities * terms) + field.energy_nuc() - energy)
    cause = (
        f"{file.path}: the run that wrote it had other two-electron integrals than those of its "
        f"basis, which change a determinant's energy by {error:.2g} hartree"
    )
    if error > _FITTING_ERROR:
        raise InputError(f"{cause}, so its Hamiltonian is not in the file")
    return [f"{cause}, as density fitting does; the exact ones are used"] * bool(error > _SAME)
