"""The Hamiltonian of a TREXIO file whose two-electron integrals PySCF computes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._readers.trexio.integrals import Indices
from gpuqmc._readers.trexio.library import TrexioFile
from gpuqmc._readers.trexio_check import stated_energy

Matrix = NDArray[np.float64]

_SAME = 1e-6  # hartree
_FITTING_ERROR = 0.01  # hartree; what density fitting may do to a determinant's energy


def _stored(file: TrexioFile, kind: str) -> Matrix | None:
    """The core Hamiltonian over `ao` or `mo`, or its terms. None if it lacks some orbitals."""
    names = [f"{kind}_1e_int_{term}" for term in ("core_hamiltonian", "kinetic", "potential_n_e")]
    if names[0] in file:
        matrix = np.asarray(file[names[0]])
    elif names[1] in file and names[2] in file:
        matrix = file[names[1]] + file[names[2]] + file.get(f"{kind}_1e_int_ecp", 0)
    else:
        return None
    return matrix if matrix.diagonal().all() else None


def _over_orbitals(file: TrexioFile, kept: Indices) -> tuple[Matrix, str] | None:
    """[set, p, q], and whether it was stored over `ao` or `mo`."""
    if (matrix := _stored(file, "ao")) is not None:
        orbitals = file["mo_coefficient"][kept]
        return orbitals @ matrix @ orbitals.swapaxes(1, 2), "ao"
    if (matrix := _stored(file, "mo")) is not None:
        return matrix[kept[:, :, None], kept[:, None]], "mo"
    return None


def _check_overlap(file: TrexioFile, kept: Indices) -> None:
    if "ao_1e_int_overlap" in file:
        orbitals = file["mo_coefficient"][kept[0]]
        overlap = orbitals @ file["ao_1e_int_overlap"] @ orbitals.T
        if np.abs(overlap - np.eye(len(overlap))).max() > 5e-3:
            raise InputError(
                f"{file.path}: its ao_1e_int integrals are not those of its basis, as their "
                "overlap shows, so its core Hamiltonian is unknown"
            )


def adopt_one_electron_terms(file: TrexioFile, field: Any, kept: Indices) -> list[str]:
    """Gives PySCF's mean field the file's core Hamiltonian and constant. Returns warnings."""
    name, mol, notes = file.path, field.mol, []
    if (found := _over_orbitals(file, kept)) is None:
        return [
            f"{name}: it holds no core Hamiltonian, so the nonrelativistic one of its nuclei is "
            "taken, with no field or point charges"
        ]
    (own, kind), plain = found, field.get_hcore()
    orbitals = np.array(field.mo_coeff, ndmin=3)

    def in_orbitals(matrix: Matrix) -> Matrix:
        return orbitals.swapaxes(1, 2) @ matrix @ orbitals

    change = own - in_orbitals(plain)
    # Some writers leave the core potentials out of it.
    lacking = change + in_orbitals(mol.intor("ECPscalar")) if mol.has_ecp() else change
    if (size := min(np.abs(change).max(), np.abs(lacking).max())) > _SAME:
        if kind == "ao":
            _check_overlap(file, kept)
        if np.abs(change - change.swapaxes(1, 2)).max() > _SAME:
            raise InputError(f"{name}: its core Hamiltonian is not Hermitian")
        # These take a matrix over the orbitals back to the basis, even if they were rounded.
        duals = np.linalg.solve(in_orbitals(field.get_ovlp()), orbitals.swapaxes(1, 2))
        duals = duals @ field.get_ovlp()
        added = duals.swapaxes(1, 2) @ change @ duals
        hcore = np.squeeze(
            plain + (added + added.swapaxes(1, 2)) / 2, axis=0 if len(kept) == 1 else ()
        )
        field.get_hcore = lambda *_: hcore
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
