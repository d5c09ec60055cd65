"""Which orbitals of a mean field are correlated: all above the core, or those around the gap."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf.data.elements import chemcore

from gpuqmc._errors import InputError
from gpuqmc._readers.transform import Matrix

Indices = NDArray[np.intp]

_DEGENERATE = 1e-5  # hartree


def frozen_count(
    name: str, mol: Any, frozen: int | str | None, active: tuple[int, int] | None = None
) -> int | None:
    """What the options `frozen` and `active` freeze."""
    if active is None:
        return int(chemcore(mol)) if isinstance(frozen, str) else frozen
    electrons, orbitals = active
    core, odd = divmod(mol.nelectron - electrons, 2)
    where = f"{name}: {electrons} active electrons"
    if core < 0:
        raise InputError(f"{where} are more than the {mol.nelectron} that it has")
    if odd:
        raise InputError(f"{where} leave an odd number of its {mol.nelectron} to freeze")
    if electrons < abs(mol.spin):
        raise InputError(f"{where} are fewer than its {abs(mol.spin)} unpaired ones")
    if max(mol.nelec) - core > orbitals:
        raise InputError(f"{where} with spin {mol.spin} overfill {orbitals} orbitals")
    if mol.natm and core + orbitals > mol.nao:
        raise InputError(f"{where} can have at most {mol.nao - core} orbitals, not {orbitals}")
    return int(core)


def lowest_orbitals(name: str, is_empty: NDArray[np.bool_], levels: Matrix, count: int) -> Indices:
    """[spin, p] -> the occupied orbitals and the lowest empty ones, `count` in all, in order."""
    if not (least := (~is_empty).sum(axis=1).max()) <= count <= is_empty.shape[1]:
        raise InputError(
            f"{name}: the frozen and active orbitals must number {least} to {is_empty.shape[1]}, "
            f"not {count}"
        )
    return np.sort(np.argsort(np.where(is_empty, levels, -np.inf), kind="stable")[:, :count])


def split_shells(name: str, levels: Matrix, active: Indices) -> tuple[str, ...]:
    """A warning if the active space takes only some of the orbitals of one energy."""
    for of_spin, inside in zip(levels, active, strict=True):
        if (np.abs(of_spin[inside, None] - np.delete(of_spin, inside)) < _DEGENERATE).any():
            return (
                f"{name}: the active space parts degenerate orbitals, which breaks the symmetry; "
                "take more or fewer",
            )
    return ()
