"""The orbitals of a PySCF object, which may have been restored from a file, and their filling."""

from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._readers.ao_integrals import Matrix, is_periodic

_LEAST_ROUNDING, _MOST_ROUNDING = 1e-9, 5e-3  # of the overlap; the second is three decimals'


def check_kind(name: str, source: Any, mean_field: Any) -> None:
    if is_periodic(source.mol) and (mean_field.istype("KSCF") or np.any(mean_field.kpt)):
        raise InputError(
            f"{name}: a periodic system needs real orbitals at the gamma point alone; "
            "PySCF's k2gamma makes such a supercell"
        )
    if not (mean_field.istype("RHF") or mean_field.istype("UHF")):
        raise InputError(f"{name}: spinor orbitals are not supported; use RHF, ROHF or UHF")
    if hasattr(source, "with_solvent") or hasattr(mean_field, "with_solvent"):
        raise InputError(f"{name}: a solvent model is not a fixed Hamiltonian, so it is refused")
    potentials = source.mol.ecp.values() if isinstance(source.mol.ecp, dict) else ()
    if any(isinstance(each, list) and each[0] and not each[1] for each in potentials):
        raise InputError(
            f"{name}: its core potential was lost, as in a molden file: set the Mole's ecp, and "
            "build it again"
        )


def orthonormal_orbitals(name: str, source: Any, mean_field: Any) -> list[Matrix]:
    """One matrix of coefficients, or alpha and beta. Rounded ones are made orthonormal again."""
    if source.mo_coeff is None:
        raise InputError(f"{name} has no orbitals yet: call its run() first")
    coefficients, overlap = np.asarray(source.mo_coeff), np.real(mean_field.get_ovlp())
    if np.iscomplexobj(coefficients) and coefficients.imag.any():
        raise InputError(f"{name}: complex orbitals are not supported")
    sets = np.array(coefficients.real, dtype=float, ndmin=3)
    if sets.shape[1] != len(overlap):
        raise InputError(f"{name}: its orbitals are not of its {len(overlap)} basis functions")
    overlaps = sets.transpose(0, 2, 1) @ overlap @ sets
    fault = np.abs(overlaps - np.eye(sets.shape[-1])).max()
    if not fault <= _MOST_ROUNDING:
        raise InputError(f"{name}: its orbitals are not orthonormal in the molecule's basis")
    if fault > _LEAST_ROUNDING:  # Gram-Schmidt, so that the core gains nothing of the virtuals
        sets = sets @ np.linalg.inv(np.linalg.cholesky(overlaps)).transpose(0, 2, 1)
    return list(sets)


def has_failed(mean_field: Any) -> bool:
    """One that was restored from a file has not converged either, but it has never been run."""
    is_second_order = hasattr(mean_field, "_scf")  # which counts no cycles
    has_run = mean_field.e_tot if is_second_order else mean_field.cycles
    return bool(has_run and not mean_field.converged)


def filling_of(name: str, mean_field: Any, count: int) -> tuple[Matrix, tuple[int, int], bool]:
    """[spin, p], the electrons of each spin, and whether that is a determinant."""
    if mean_field.mo_occ is None or np.shape(mean_field.mo_occ)[-1:] != (count,):
        raise InputError(f"{name}: its mo_occ must give the occupation of each of {count} orbitals")
    filling = np.asarray(mean_field.mo_occ, dtype=float)
    is_whole = np.allclose(filling, filling.round(), rtol=0, atol=1e-6)
    if filling.ndim == 1:
        major = np.minimum(filling, 1) if is_whole else filling / 2
        filling = np.array([major, filling - major])[:: -1 if mean_field.mol.spin < 0 else 1]
    counts = filling.round().sum(axis=1)
    alpha, beta = counts if is_whole else getattr(mean_field, "nelec", mean_field.mol.nelec)
    if abs(filling.sum() - alpha - beta) > 0.5:
        raise InputError(
            f"{name}: its orbitals hold {filling.sum():.1f} electrons, but its Mole has "
            f"{alpha + beta}: set the Mole's charge and spin"
        )
    return filling, (int(alpha), int(beta)), is_whole
