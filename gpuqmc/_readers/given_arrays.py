"""A system that the user gives as arrays, which may be over spin orbitals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Integrals, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.arrays import (
    ANTISYMMETRISED,
    check_hermitian,
    checked_sign,
    in_any_order,
    is_fourfold,
    on_order,
    real_array,
)
from gpuqmc._readers.fcidump import non_collinear, spin_orbitals
from gpuqmc._readers.index_order import (
    ROUNDING,
    Order,
    antisymmetrised,
    are_equal,
    same_spin_repulsion,
)
from gpuqmc._states.draft import Draft

_IF_SPATIAL = "pass them for each spin, as ((h1, h1), (eri, eri, eri))"


def _by_spin(name: str, h1: NDArray[np.float64], tensor: NDArray[np.float64]) -> tuple[Any, Any]:
    """h and <pq||rs> over spin orbitals, as h and (pq|rs) over spatial ones."""
    for alpha, beta in spin_orbitals.usual_orders(len(h1)):
        flips = [(alpha, alpha, alpha, beta), (alpha, alpha, beta, beta), (alpha, beta, beta, beta)]
        parts = [h1[np.ix_(alpha, beta)], *(tensor[np.ix_(*flip)] for flip in flips)]
        if all(np.abs(part).max() <= ROUNDING for part in parts):
            break
    else:
        raise InputError(
            f"{name}: {ANTISYMMETRISED}, but not over alpha and beta orbitals that alternate or "
            "stand in two halves; pass (pq|rs) over spatial orbitals"
        )
    ones = [h1[np.ix_(spin, spin)] for spin in (alpha, beta)]
    same = [tensor[np.ix_(*[spin] * 4)] for spin in (alpha, beta)]
    mixed = tensor[np.ix_(alpha, beta, alpha, beta)]
    eri = mixed.transpose(Order.PHYSICISTS.value)
    if are_equal(*ones) and all(are_equal(each, mixed - mixed.swapaxes(2, 3)) for each in same):
        return ones[0], eri
    return np.array(ones), [same_spin_repulsion(same[0]), eri, same_spin_repulsion(same[1])]


def _read(name: str, h1: NDArray[np.float64], eri: Any, ecore: Any) -> tuple[Integrals, Order, str]:
    """Also why the orbitals are known to be spin orbitals, if they are."""
    if h1.ndim == 2 and (eri := real_array(name, "eri", eri)).size == len(h1) ** 4:
        tensor = antisymmetrised(eri.reshape((len(h1),) * 4))
        if tensor is not None:
            check_hermitian(name, h1, len(h1))
            is_fourfold(name, tensor, len(h1))
            h1, eri = _by_spin(name, h1, checked_sign(name, tensor))
            return *in_any_order(name, h1, eri, h1.shape[-1], ecore), ANTISYMMETRISED
    return *in_any_order(name, h1, eri, h1.shape[-1], ecore), ""


def _as_spin_orbitals(
    name: str, integrals: Integrals, order: Order, electrons: int, options: SystemOptions
) -> tuple[Integrals, int | None, str | None]:
    """The integrals by spin if they are over spin orbitals, any spin that this sets, and a note."""
    if integrals.unrestricted:
        return integrals, None, None
    # With one spin for all electrons, spin orbitals are solved rightly as they stand.
    has_one_spin = non_collinear.has_one_spin(options, electrons)
    found = None if has_one_spin else spin_orbitals.parted(name, integrals, electrons, _IF_SPATIAL)
    if found and order is Order.OPENFERMION:
        raise InputError(
            f"{name}: eri is over spin orbitals and in {order}, where it may or may not hold a "
            "factor of 1/2; pass OpenFermion's one_body_integrals and two_body_integrals"
        )
    if not found:
        note = non_collinear.one_spin_note(name, integrals, electrons, options, _IF_SPATIAL)
        return integrals, electrons if note else None, note
    p, q = np.triu_indices(integrals.orbitals, 1)
    has_exchange = np.abs(integrals.eri(0, p, q, 0, q, p)).max() > ROUNDING
    if not has_exchange and np.abs(integrals.eri(0, p, p, 0, p, p)).max() > ROUNDING:
        # A model with two orbitals on each site is the same array.
        return integrals, None, "its orbitals are read as spatial ones, but may be spin orbitals"
    note = f"its orbitals are taken as spin orbitals, since {found[2]}; if not, {_IF_SPATIAL}"
    return found[0], None, note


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
    check_orbital_count(name, h1.shape[-1] - (options.frozen or 0))
    integrals, order, sign = _read(name, h1, eri, constant)
    electrons = options.electrons or sum(map(len, options.reference or ()))
    notes, spin = on_order(name, order), None
    if sign:
        notes += (f"{name}: its {h1.shape[-1]} orbitals are taken as spin orbitals, since {sign}",)
    else:
        integrals, spin, note = _as_spin_orbitals(name, integrals, order, electrons, options)
        notes += (f"{name}: {note}",) if note else ()
    return Draft(name, integrals, None, spin, is_ranked=spin is not None, warnings=notes)
