"""Which orbitals of a mean field are correlated: all above the core, or those around the gap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._readers.ao_integrals import Matrix
from gpuqmc._readers.chemical_core import core_shells

Indices = NDArray[np.intp]

_DEGENERATE = 1e-5  # hartree


def frozen_count(
    name: str,
    mol: Any,
    nelec: Sequence[int],
    frozen: int | str | None,
    active: tuple[int, int] | None = None,
) -> int:
    """What the options `frozen` and `active` freeze, of these alpha and beta electrons."""
    if active is None:
        return core_shells(mol).total() if isinstance(frozen, str) else frozen or 0
    (electrons, orbitals), total, spin = active, sum(nelec), nelec[0] - nelec[1]
    core, odd = divmod(total - electrons, 2)
    where = f"{name}: {electrons} active electrons"
    if core < 0:
        raise InputError(f"{where} are more than the {total} that it has")
    if odd:
        raise InputError(f"{where} leave an odd number of its {total} to freeze")
    if electrons < abs(spin):
        raise InputError(f"{where} are fewer than its {abs(spin)} unpaired ones")
    if max(nelec) - core > orbitals:
        raise InputError(f"{where} with spin {spin} overfill {orbitals} orbitals")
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
