"""Integrals in memory, as PySCF hands them to an FCI solver."""

from collections.abc import Sequence
from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.symmetry import pyscf_labels
from gpuqmc._hamiltonian.system import Integrals, System, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump.complex_orbitals import is_possible
from gpuqmc._states.assemble import assemble
from gpuqmc._states.draft import Draft

_ROUNDING = 1e-7


def real_array(name: str, what: str, values: Any) -> NDArray[np.float64]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: the rows of {what} differ in length") from None
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise InputError(f"{name}: {what} must hold finite numbers only")
    if np.iscomplexobj(array) and np.abs(array.imag).max() > 1e-12:
        raise InputError(f"{name}: {what} is complex, and only real integrals are supported")
    return np.asarray(array.real, dtype=float)


def _equal(left: NDArray[np.float64], right: NDArray[np.float64]) -> bool:
    # A slice at a time, since the difference of the whole would double the memory.
    return all(np.abs(a - b).max() <= _ROUNDING for a, b in zip(left, right, strict=True))


def is_fourfold(name: str, eri: NDArray[np.float64], norb: int) -> bool:
    """Whether (pq|rs) differs from (qp|rs). `eri` is whole, or a matrix over packed pairs."""
    pairs = norb * (norb + 1) // 2
    if eri.size not in (pairs**2, norb**4):
        raise InputError(f"{name}: eri of shape {eri.shape} does not fit {norb} orbitals")
    full = eri.reshape((norb,) * 4) if eri.size == norb**4 else None
    square = eri.reshape((pairs, pairs) if full is None else (norb**2, norb**2))
    if not _equal(square, square.T) or not (
        full is None or _equal(full, full.transpose(1, 0, 3, 2))
    ):
        raise InputError(
            f"{name}: eri is not Hermitian, or is not in chemists' notation, "
            "in which (pq|rs) = (rs|pq) = (qp|sr)"
        )
    return full is not None and not _equal(full, full.transpose(0, 1, 3, 2))


def _pack(name: str, eri: NDArray[np.float64], norb: int) -> Integrals:
    pairs = norb * (norb + 1) // 2
    if eri.size == pairs * (pairs + 1) // 2:
        return Integrals(0.0, np.zeros((2, norb, norb)), eri.flatten())
    integrals = Integrals.zeros(norb, fourfold=is_fourfold(name, eri, norb))
    _, p, q = integrals.pair_members.T
    is_whole = eri.size == norb**4
    index, square = p * norb + q if is_whole else np.arange(pairs), eri.reshape(isqrt(eri.size), -1)
    for row, values in integrals.rows():
        values[:] = square[index[row], index[: row + 1]]
    return integrals


def integrals_from_arrays(name: str, h1: Any, eri: Any, norb: int, ecore: Any) -> Integrals:
    """Restricted ones. `eri` has any packing."""
    h1, constant = real_array(name, "h1", h1), real_array(name, "ecore", ecore)
    if h1.shape != (norb, norb):
        raise InputError(f"{name}: h1 of shape {h1.shape} does not fit {norb} restricted orbitals")
    if not _equal(h1, h1.T):
        raise InputError(f"{name}: h1 is not Hermitian")
    if constant.size != 1:
        raise InputError(f"{name}: the constant energy must be one number")
    integrals = _pack(name, real_array(name, "eri", eri), norb)
    integrals.one_body[:] = (h1 + h1.T) / 2
    return replace(integrals, constant=constant.item())


def _unrestricted(name: str, h1: NDArray[np.float64], eri: Any, ecore: Any) -> Integrals:
    """As PySCF has them: h1 of alpha and beta, and eri of aa, ab and bb."""
    norb = h1.shape[-1]
    if len(h1) != 2 or not isinstance(eri, tuple | list | np.ndarray) or len(eri) != 3:
        raise InputError(f"{name}: give h1 for each spin with three blocks of eri: aa, ab and bb")
    alpha, beta = (integrals_from_arrays(name, h1[s], eri[2 * s], norb, ecore) for s in range(2))
    mixed, (_, p, q) = real_array(name, "eri", eri[1]), alpha.pair_members.T
    is_real = not alpha.fourfold and not beta.fourfold
    if mixed.size == norb**4:
        full = mixed.reshape((norb,) * 4)
        is_real &= _equal(full, full.swapaxes(0, 1)) and _equal(full, full.swapaxes(2, 3))
        mixed = full[p, q][:, p, q]
    if not is_real or mixed.size != alpha.pairs**2:
        raise InputError(f"{name}: unrestricted eri must be those of {norb} real orbitals")
    lower = zip(mixed.reshape(alpha.pairs, -1).T, beta.rows(), strict=True)
    two_body = np.concatenate([alpha.two_body, *(np.append(ba, bb) for ba, (_, bb) in lower)])
    return Integrals(
        alpha.constant, np.array([alpha.one_body[0], beta.one_body[0]]), two_body, True
    )


def read_arrays(arrays: Sequence[Any], options: SystemOptions) -> Draft:
    """The user's (h1, eri), or (h1, eri, constant)."""
    name = "arrays"
    options.refuse_without_atoms(name)
    if len(arrays) not in (2, 3):
        raise InputError("a system of arrays is (h1, eri), or (h1, eri, constant)")
    h1, eri, constant = real_array(name, "h1", arrays[0]), arrays[1], (*arrays, 0.0)[2]
    if h1.ndim not in (2, 3):
        raise InputError(f"{name}: h1 comes first and is a matrix, not of shape {h1.shape}")
    if options.electrons is None and options.reference is None:
        raise InputError(f"{name}: set 'electrons', which integrals do not tell")
    norb, notes = h1.shape[-1], []
    check_orbital_count(name, norb - (options.frozen or 0))
    if h1.ndim == 3:
        return Draft(name, _unrestricted(name, h1, eri, constant), None, None)
    integrals = integrals_from_arrays(name, h1, eri, norb, constant)
    if integrals.fourfold and not is_possible(integrals):
        notes.append(
            f"{name}: eri is taken as (pq|rs), but no repulsion has (pq|pq) above (pq|qp); if it "
            "is the physicists' <pq|rs>, pass eri.transpose(0, 2, 1, 3)"
        )
    return Draft(name, integrals, None, None, warnings=tuple(notes))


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
    integrals = integrals_from_arrays(name, h1, eri, norb, ecore)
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
