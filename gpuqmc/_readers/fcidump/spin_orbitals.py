"""Telling from the values that a file's orbitals are spin orbitals, though it does not say so.

No integral then moves an electron between the alpha and the beta half, and yet the halves lie in
one place: they repel each other as strongly as each repels itself. Fragments that are far apart
share the first sign, and not the second.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Integrals, triangle
from gpuqmc._readers.fcidump import spin_axes
from gpuqmc._readers.fcidump.layouts import AGREEMENT

Order = NDArray[np.int64]  # [spin, p] -> the index in the file, from 0

IN_THE_HEADER = "set UHF=.FALSE. in the header"
_LEAST_COINCIDENCE = 0.95
_SAME = 1e-10


def alternating(orbitals: int) -> Order:
    return np.arange(2 * orbitals).reshape(orbitals, 2).T


def in_halves(orbitals: int) -> Order:
    return np.arange(2 * orbitals).reshape(2, orbitals)


def usual_orders(spin_orbitals: int) -> tuple[Order, ...]:
    half, is_odd = divmod(spin_orbitals, 2)
    return () if is_odd else (alternating(half), in_halves(half))


def _never_mix(integrals: Integrals, order: Order, noise: float = AGREEMENT) -> bool:
    is_beta = np.isin(np.arange(integrals.orbitals), order[1])
    if np.abs(integrals.one_body[0][np.ix_(*order)]).max() > noise:
        return False
    _, p, q = integrals.pair_members.T
    flips = is_beta[p] != is_beta[q]
    return not any(
        (np.abs(values if flips[row] else values[flips[: row + 1]]) > noise).any()
        for row, values in integrals.rows()
    )


def _coincide(integrals: Integrals, order: Order) -> bool:
    p, q = np.indices((integrals.orbitals,) * 2)
    coulomb = integrals.eri(0, p, p, 0, q, q)
    (alpha, between), (_, beta) = ([coulomb[np.ix_(a, b)].sum() for b in order] for a in order)
    return bool(between > AGREEMENT and 2 * between >= _LEAST_COINCIDENCE * (alpha + beta))


def plain_order(integrals: Integrals) -> Order | None:
    """Where the two spins stand, if they alternate or are in two halves."""
    orders = () if integrals.unrestricted else usual_orders(integrals.orbitals)
    return next((o for o in orders if _coincide(integrals, o) and _never_mix(integrals, o)), None)


def _is_listed_twice(field: NDArray[np.float64], order: Order) -> bool:
    """Two bases of one space, with their overlaps as if they had one spin."""
    alpha, beta, both = (
        np.linalg.eigvalsh(field[np.ix_(half, half)]) for half in (*order, order.ravel())
    )
    expected = np.sort(np.append(2 * alpha, 0 * alpha))
    return bool(alpha[0] > 1e-3 and np.abs([*(alpha - beta), *(both - expected)]).max() < 1e-5)


def _by_spin(integrals: Integrals, order: Order) -> Integrals:
    """Restricted, if the two spins have the same orbitals."""
    both = Integrals.zeros(order.shape[1], True, integrals.fourfold)
    spin, p, q = both.pair_members.T
    old = integrals.pair_index[0, order[spin, p], order[spin, q]]
    for row, values in both.rows():
        values[:] = integrals.two_body[triangle(old[row], old[: row + 1])]
    one_body = np.array([integrals.one_body[0][np.ix_(half, half)] for half in order])
    both = replace(both, constant=integrals.constant, one_body=one_body)
    if np.abs(one_body[0] - one_body[1]).max() > _SAME:
        return both
    pairs = both.pairs // 2
    alpha = replace(both, unrestricted=False, two_body=both.two_body[: pairs * (pairs + 1) // 2])
    for row, values in both.rows():
        columns = np.arange(row + 1) % pairs
        if np.abs(values - alpha.two_body[triangle(row % pairs, columns)]).max() > _SAME:
            return both
    return replace(alpha, one_body=one_body[[0, 0]], two_body=alpha.two_body.copy())


def _by_any_axis(
    name: str, integrals: Integrals, electrons: int, if_spatial: str
) -> tuple[Integrals, Order] | None:
    fields = spin_axes.random_fields(integrals)
    if axes := spin_axes.find_axes(integrals, fields, electrons):
        from gpuqmc._hamiltonian.one_thread import one_thread

        orbitals, order, is_restricted = axes
        halves = in_halves(order.shape[1])
        with one_thread():
            both = spin_axes.turned(integrals, orbitals)
            if _coincide(both, halves) and _never_mix(both, halves, 50 * AGREEMENT):
                alpha = orbitals[:, halves[0]]
                parted = spin_axes.turned(integrals, alpha) if is_restricted else None
                return parted or _by_spin(both, halves), order
    p, q = np.triu_indices(integrals.orbitals, 1)
    has_exchange = np.abs(integrals.eri(0, p, q, 0, q, p)).max() > AGREEMENT
    if has_exchange and all(map(spin_axes.levels_are_paired, fields)):
        raise InputError(
            f"{name}: its orbitals seem to be spin orbitals whose spins cannot be parted, as with "
            f"spin-orbit coupling or distant fragments; if they are spatial, {if_spatial}"
        )
    return None


def parted(
    name: str, integrals: Integrals, electrons: int, if_spatial: str = IN_THE_HEADER
) -> tuple[Integrals, Order, str] | None:
    """If orbitals that were read as spatial ones are not: the integrals by spin, and the sign."""
    if integrals.unrestricted or integrals.orbitals % 2:
        return None
    if (order := plain_order(integrals)) is not None:
        return _by_spin(integrals, order), order, "no integral mixes the alpha and beta ones"
    if integrals.fourfold or integrals.orbitals < 4:
        return None
    with threadpool_limits(1):
        field = spin_axes.coulomb_field(integrals, np.eye(integrals.orbitals))
        for order in usual_orders(integrals.orbitals)[::-1]:
            if _is_listed_twice(field, order):
                return _by_spin(integrals, order), order, "its two sets span one space"
        found = _by_any_axis(name, integrals, electrons, if_spatial)
    return found and (*found, "no integral mixes alpha and beta once they are turned in spin space")
