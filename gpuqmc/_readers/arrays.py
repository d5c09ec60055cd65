"""Integrals in memory, as PySCF hands them to an FCI solver."""

from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.symmetry import pyscf_labels
from gpuqmc._hamiltonian.system import Integrals, System, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump import spin_orbitals
from gpuqmc._readers.index_order import (
    Order,
    antisymmetrised,
    are_equal,
    is_of_real_orbitals,
    order_of,
    same_spin_repulsion,
)
from gpuqmc._states.assemble import assemble
from gpuqmc._states.draft import Draft

ANTISYMMETRISED = "eri is antisymmetrised, as <pq||rs>"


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


def is_fourfold(name: str, eri: NDArray[np.float64], norb: int) -> bool:
    """Whether (pq|rs) differs from (qp|rs). `eri` is whole, or a matrix over packed pairs."""
    pairs = norb * (norb + 1) // 2
    if eri.size not in (pairs**2, norb**4):
        raise InputError(f"{name}: eri of shape {eri.shape} does not fit {norb} orbitals")
    full = eri.reshape((norb,) * 4) if eri.size == norb**4 else None
    square = eri.reshape((pairs, pairs) if full is None else (norb**2, norb**2))
    if not are_equal(square, square.T) or not (
        full is None or are_equal(full, full.transpose(1, 0, 3, 2))
    ):
        raise InputError(
            f"{name}: eri is not Hermitian, or is not in chemists' notation, "
            "in which (pq|rs) = (rs|pq) = (qp|sr); a normal-ordered tensor lacks those too"
        )
    return full is not None and not are_equal(full, full.transpose(0, 1, 3, 2))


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


def check_hermitian(name: str, h1: NDArray[np.float64], norb: int) -> None:
    if h1.shape != (norb, norb):
        raise InputError(f"{name}: h1 of shape {h1.shape} does not fit {norb} orbitals")
    if not are_equal(h1, h1.T):
        raise InputError(f"{name}: h1 is not Hermitian")


def integrals_from_arrays(name: str, h1: Any, eri: Any, norb: int, ecore: Any) -> Integrals:
    """Restricted ones, known to be in chemists' order. `eri` has any packing."""
    h1, constant = real_array(name, "h1", h1), real_array(name, "ecore", ecore)
    check_hermitian(name, h1, norb)
    if constant.size != 1:
        raise InputError(f"{name}: the constant energy must be one number")
    integrals = _pack(name, real_array(name, "eri", eri), norb)
    integrals.one_body[:] = (h1 + h1.T) / 2
    return replace(integrals, constant=constant.item())


def _of_real_orbitals(block: NDArray[np.float64]) -> tuple[NDArray[np.float64], Order]:
    """A block of unrestricted integrals. Its orbitals are real, so its symmetry shows its order."""
    for order in Order:
        if is_of_real_orbitals(reading := block.transpose(order.value)):
            return reading, order
    return block, Order.CHEMISTS


def in_chemists_order(name: str, h1: Any, eri: Any) -> tuple[Any, Order]:
    """(pq|rs), or its blocks aa, ab and bb if `h1` has two spins, and the order that it was in.

    Packed integrals are in chemists' order by their nature, and come back as they are.
    """
    h1 = real_array(name, "h1", h1)
    shape = h1.shape[-1:] * 4
    if h1.ndim != 3:
        if (eri := real_array(name, "eri", eri)).size != np.prod(shape) or h1.ndim != 2:
            return eri, Order.CHEMISTS
        if antisymmetrised(whole := eri.reshape(shape)) is not None:
            raise InputError(f"{name}: {ANTISYMMETRISED}; pass (pq|rs) over spatial orbitals")
        order = order_of(name, whole, is_matrix=eri.ndim == 2)
        return whole.transpose(order.value), order
    if len(h1) != 2 or not isinstance(eri, tuple | list | np.ndarray) or len(eri) != 3:
        raise InputError(f"{name}: give h1 for each spin with three blocks of eri: aa, ab and bb")
    blocks, orders = [real_array(name, "eri", block) for block in eri], {Order.CHEMISTS}
    for k, block in enumerate(blocks):
        if block.size != np.prod(shape):
            continue
        if k != 1 and (tensor := antisymmetrised(block.reshape(shape))) is not None:
            blocks[k] = same_spin_repulsion(checked_sign(name, tensor))
        else:
            blocks[k], order = _of_real_orbitals(block.reshape(shape))
            orders.add(order)
    return blocks, max(orders, key=lambda order: order.value)


def checked_sign(name: str, tensor: NDArray[np.float64]) -> NDArray[np.float64]:
    if np.einsum("pqpq", tensor) < 0:
        raise InputError(
            f"{name}: eri is antisymmetrised, but <pq||pq> is negative, as in OpenFermion's order, "
            "which may hold a factor of 1/4 too; pass (pq|rs) over spatial orbitals"
        )
    return tensor


def _unrestricted(name: str, h1: NDArray[np.float64], eri: Any, norb: int, ecore: Any) -> Integrals:
    """As PySCF has them: h1 of alpha and beta, and eri of aa, ab and bb."""
    alpha, beta = (integrals_from_arrays(name, h1[s], eri[2 * s], norb, ecore) for s in range(2))
    mixed, (_, p, q) = eri[1], alpha.pair_members.T
    is_real = not alpha.fourfold and not beta.fourfold
    if mixed.size == norb**4:
        is_real &= is_of_real_orbitals(mixed)
        mixed = mixed[p, q][:, p, q]
    if not is_real or mixed.size != alpha.pairs**2:
        raise InputError(f"{name}: unrestricted eri must be those of {norb} real orbitals")
    lower = zip(mixed.reshape(alpha.pairs, -1).T, beta.rows(), strict=True)
    two_body = np.concatenate([alpha.two_body, *(np.append(ba, bb) for ba, (_, bb) in lower)])
    return Integrals(
        alpha.constant, np.array([alpha.one_body[0], beta.one_body[0]]), two_body, True
    )


def in_any_order(name: str, h1: Any, eri: Any, norb: int, ecore: Any) -> tuple[Integrals, Order]:
    h1 = real_array(name, "h1", h1)
    eri, order = in_chemists_order(name, h1, eri)
    read = _unrestricted if h1.ndim == 3 else integrals_from_arrays
    return read(name, h1, eri, norb, ecore), order


def on_order(name: str, order: Order) -> tuple[str, ...]:
    note = f"{name}: eri is read in {order}, as its values show"
    return () if order is Order.CHEMISTS else (note,)


def draft_from_arrays(
    name: str,
    h1: Any,
    eri: Any,
    norb: int,
    nelec: Any,
    ecore: float,
    orbsym: Any = None,
) -> Draft:
    """`nelec` is a total or (alpha, beta); irreps are PySCF's ids.

    `eri` has any packing or order. Unrestricted integrals are (h_a, h_b) and (aa, ab, bb).
    """
    check_orbital_count(name, norb)
    integrals, order = in_any_order(name, h1, eri, norb, ecore)
    counts = np.ravel(nelec)
    if counts.dtype.kind not in "iu" or len(counts) not in (1, 2):
        raise InputError(f"{name}: nelec must be a count, or alpha and beta counts, not {nelec!r}")
    spin = int(counts[0]) - int(counts[1]) if len(counts) == 2 else None
    is_foreign = order is not Order.CHEMISTS and spin != counts.sum()
    if is_foreign and spin_orbitals.plain_order(integrals) is not None:
        raise InputError(f"{name}: eri is over spin orbitals, in {order}; pass spatial (pq|rs)")
    labellings = None
    if orbsym is not None and len(orbsym):
        ids = np.array([orbsym, orbsym])
        labellings = pyscf_labels(ids) if ids.shape == (2, norb) and ids.dtype.kind in "iu" else ()
    notes = on_order(name, order)
    return Draft(name, integrals, int(counts.sum()), spin, labellings, warnings=notes)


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
