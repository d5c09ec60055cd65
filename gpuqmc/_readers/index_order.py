"""Telling from the values in which order an array holds the two-electron integrals.

All three orders in use have the same four symmetries, so any of them passes for chemists'
integrals over complex orbitals. What tells them apart is where the repulsion stands: the Coulomb
integral (pp|qq) of a positive interaction is no less than the exchange integral (pq|qp).
"""

from enum import Enum

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError

Array = NDArray[np.float64]

ROUNDING = 1e-7
_SLACK = 0.05  # of the largest Coulomb integral, for Hamiltonians that were downfolded or fitted


class Order(Enum):
    """Each value is the transposition that gives (pq|rs)."""

    CHEMISTS = (0, 1, 2, 3)
    PHYSICISTS = (0, 2, 1, 3)
    OPENFERMION = (0, 3, 1, 2)

    def __str__(self) -> str:
        return {
            Order.CHEMISTS: "chemists' order, (pq|rs)",
            Order.PHYSICISTS: "physicists' order, <pq|rs>",
            Order.OPENFERMION: "OpenFermion's order, (ps|qr)",
        }[self]


_OTHERS = Order.PHYSICISTS, Order.OPENFERMION


def are_equal(left: Array, right: Array, sign: int = 1) -> bool:
    # A slice at a time, since the difference of the whole would double the memory.
    return all(np.abs(a - sign * b).max() <= ROUNDING for a, b in zip(left, right, strict=True))


def is_of_real_orbitals(eri: Array) -> bool:
    return are_equal(eri, eri.swapaxes(0, 1)) and are_equal(eri, eri.swapaxes(2, 3))


def antisymmetrised(eri: Array) -> Array | None:
    """<pq||rs>, if the array is that or (pq||rs)."""
    for tensor in (eri, eri.transpose(Order.PHYSICISTS.value)):
        if all(are_equal(tensor, tensor.swapaxes(k, k + 1), -1) for k in (0, 2)):
            return tensor if max(tensor.max(), -tensor.min()) > ROUNDING else None
    return None


def same_spin_repulsion(tensor: Array) -> Array:
    """A (pq|rs) of real orbitals that has this <pq||rs>, which is all that like spins feel."""
    return (tensor + tensor.swapaxes(0, 2)).transpose(Order.PHYSICISTS.value) / 3


def _of_pairs(eri: Array) -> tuple[Array, Array, Array]:
    """[p, q] -> the Coulomb, exchange and pair-hopping integrals."""
    return np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri), np.einsum("pqpq->pq", eri)


def _between_orbitals(matrix: Array) -> Array:
    return matrix[~np.eye(len(matrix), dtype=bool)]


def _coulomb_leads(eri: Array) -> bool:
    coulomb, exchange, hopping = map(_between_orbitals, _of_pairs(eri))
    return bool((coulomb >= np.maximum(abs(exchange), abs(hopping)) - 10 * ROUNDING).all())


def is_repulsion(eri: Array) -> bool:
    """|(pq|pq)| <= (pq|qp) <= (pp|qq) <= sqrt((pp|pp) (qq|qq)), with some exchange."""
    coulomb, exchange, hopping = _of_pairs(eri)
    slack, own = _SLACK * coulomb.max(), np.sqrt(coulomb.diagonal().clip(0))
    return bool(
        _coulomb_leads(eri)
        and (coulomb <= np.outer(own, own) + slack).all()
        and (np.abs(hopping) <= exchange + slack).all()
        and (_between_orbitals(exchange) > ROUNDING).any()
    )


def _is_electron_gas(eri: Array) -> bool:
    """Its Coulomb integrals are all dropped, but |(pq|rs)|^2 <= (pq|qp) (rs|sr) still holds."""
    coulomb, exchange, _ = _of_pairs(eri)
    norms = np.sqrt(exchange.clip(0))
    return float(np.ptp(coulomb)) <= ROUNDING and all(
        (np.abs(block) <= np.multiply.outer(row, norms) + 10 * ROUNDING).all()
        for block, row in zip(eri, norms, strict=True)
    )


def joins_three_orbitals(eri: Array) -> bool:
    """A model on sites has only integrals of one or two."""
    for p, block in enumerate(eri):
        indices = np.sort(np.insert(np.argwhere(np.abs(block) > ROUNDING), 0, p, axis=1))
        if (np.count_nonzero(np.diff(indices), axis=1) > 1).any():
            return True
    return False


def _is_contact_in_another_order(eri: Array) -> bool:
    """A contact interaction in complex orbitals has eight symmetries in either other order."""
    hopping, exchange, _ = map(_between_orbitals, _of_pairs(eri))
    is_conserved = hopping == 0
    return bool(
        is_conserved.any()
        and (exchange > ROUNDING).all()
        and np.allclose(hopping[~is_conserved], exchange[~is_conserved])
        and joins_three_orbitals(eri)
    )


def order_of(name: str, eri: Array, is_matrix: bool = False) -> Order:
    """Chemists', unless the values show another. Refused if they fit another just as well.

    `eri` has four indices. If it was given as a matrix over pairs, doubt goes to chemists' order.
    """
    if _coulomb_leads(eri):
        return Order.CHEMISTS
    if is_of_real_orbitals(eri):
        return Order.PHYSICISTS if _is_contact_in_another_order(eri) else Order.CHEMISTS
    readings = {order: eri.transpose(order.value) for order in _OTHERS}
    for order, reading in readings.items():
        if is_repulsion(reading):
            return order
    if not _is_electron_gas(eri) and joins_three_orbitals(eri):
        for order, reading in readings.items():
            if _is_electron_gas(reading):
                return order
    _, exchange, hopping = _of_pairs(eri)
    is_impossible = (np.abs(hopping) > np.abs(exchange) + ROUNDING).any()
    for order, reading in readings.items():
        is_likely = _coulomb_leads(reading) and (is_impossible or is_of_real_orbitals(reading))
        if is_likely and not is_matrix:
            raise InputError(
                f"{name}: eri seems to be in {order}, but its values leave that in doubt. If it "
                f"is, pass eri.transpose{order.value}; if it is (pq|rs) already, pass it as the "
                f"matrix eri.reshape({len(eri) ** 2}, {len(eri) ** 2})"
            )
    return Order.CHEMISTS
