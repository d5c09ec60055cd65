"""Integrals in memory, as PySCF hands them to an FCI solver."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.symmetry import pyscf_labels
from gpuqmc._hamiltonian.system import Integrals, System, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._states.assemble import assemble
from gpuqmc._states.draft import Draft

_ROUNDING = 1e-7


def _real(name: str, what: str, values: Any) -> NDArray[np.float64]:
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise InputError(f"{name}: {what} must hold finite numbers only")
    if np.iscomplexobj(array) and np.abs(array.imag).max() > 1e-12:
        raise InputError(f"{name}: {what} is complex, and only real integrals are supported")
    return np.asarray(array.real, dtype=float)


def _equal(left: NDArray[np.float64], right: NDArray[np.float64]) -> bool:
    # A slice at a time, since the difference of the whole would double the memory.
    return all(np.abs(a - b).max() <= _ROUNDING for a, b in zip(left, right, strict=True))


def _pack(name: str, eri: NDArray[np.float64], norb: int) -> Integrals:
    pairs = norb * (norb + 1) // 2
    if eri.size == pairs * (pairs + 1) // 2:
        return Integrals(0.0, np.zeros((2, norb, norb)), eri.flatten())
    if eri.size not in (pairs**2, norb**4):
        raise InputError(f"{name}: eri of shape {eri.shape} does not fit {norb} orbitals")
    full = eri.reshape((norb,) * 4) if eri.size == norb**4 else None
    square = eri.reshape((pairs, pairs) if full is None else (norb**2, norb**2))
    if not _equal(square, square.T) or not (
        full is None or _equal(full, full.transpose(1, 0, 3, 2))
    ):
        raise InputError(f"{name}: eri is not Hermitian, or is not in chemists' notation")
    fourfold = full is not None and not _equal(full, full.transpose(0, 1, 3, 2))
    integrals = Integrals.zeros(norb, fourfold=fourfold)
    _, p, q = integrals.pair_members.T
    index = np.arange(pairs) if full is None else p * norb + q
    for row, values in integrals.rows():
        values[:] = square[index[row], index[: row + 1]]
    return integrals


def draft_from_arrays(
    name: str,
    h1: Any,
    eri: Any,
    norb: int,
    nelec: Any,
    ecore: float,
    orbsym: Any = None,
) -> Draft:
    """`eri` has any packing; `nelec` is a total or (alpha, beta); irreps are PySCF's ids."""
    check_orbital_count(name, norb)
    h1 = _real(name, "h1", h1)
    if h1.shape != (norb, norb):
        raise InputError(f"{name}: h1 of shape {h1.shape} does not fit {norb} restricted orbitals")
    if not _equal(h1, h1.T):
        raise InputError(f"{name}: h1 is not Hermitian")
    integrals = _pack(name, _real(name, "eri", eri), norb)
    integrals.one_body[:] = (h1 + h1.T) / 2
    integrals = replace(integrals, constant=float(_real(name, "ecore", ecore)))

    counts = np.ravel(nelec)
    if counts.dtype.kind not in "iu" or len(counts) not in (1, 2):
        raise InputError(f"{name}: nelec must be a count, or alpha and beta counts, not {nelec!r}")
    spin = int(counts[0]) - int(counts[1]) if len(counts) == 2 else None
    labellings = None
    if orbsym is not None and len(orbsym):
        ids = np.array([orbsym, orbsym])
        labellings = pyscf_labels(ids) if ids.shape == (2, norb) and ids.dtype.kind in "iu" else ()
    return Draft(name, integrals, int(counts.sum()), spin, labellings)


def irrep_number(name: str, wfnsym: Any) -> int | None:
    """PySCF's id as the `irrep` option."""
    if wfnsym is not None and not (isinstance(wfnsym, int | np.integer) and wfnsym % 10 < 8):
        raise InputError(f"{name}: wfnsym must be a PySCF irrep id, not {wfnsym!r}")
    return None if wfnsym is None else int(wfnsym) % 10 + 1


def system_from_arrays(
    name: str,
    h1: Any,
    eri: Any,
    norb: int,
    nelec: Any,
    ecore: float,
    orbsym: Any = None,
    wfnsym: int | None = None,
) -> System:
    draft = draft_from_arrays(name, h1, eri, norb, nelec, ecore, orbsym)
    return assemble(draft, SystemOptions(irrep=irrep_number(name, wfnsym)))
