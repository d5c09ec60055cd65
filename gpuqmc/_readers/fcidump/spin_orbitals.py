"""Telling from the values that a file's orbitals are spin orbitals, though it does not say so.

No integral then moves an electron between the alpha and the beta half, and yet the halves lie in
one place: they repel each other as strongly as each repels itself. Fragments that are far apart
share the first sign, and not the second.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Integrals, triangle
from gpuqmc._readers.fcidump.layouts import AGREEMENT

Order = NDArray[np.int64]  # [spin, p] -> the index in the file, from 0

_LEAST_COINCIDENCE = 0.95
_SAME = 1e-10


def alternating(orbitals: int) -> Order:
    return np.arange(2 * orbitals).reshape(orbitals, 2).T


def in_halves(orbitals: int) -> Order:
    return np.arange(2 * orbitals).reshape(2, orbitals)


def _never_mix(integrals: Integrals, order: Order) -> bool:
    is_beta = np.isin(np.arange(integrals.orbitals), order[1])
    if np.abs(integrals.one_body[0][np.ix_(*order)]).max() > AGREEMENT:
        return False
    _, p, q = integrals.pair_members.T
    flips = is_beta[p] != is_beta[q]
    return not any(
        (np.abs(values if flips[row] else values[flips[: row + 1]]) > AGREEMENT).any()
        for row, values in integrals.rows()
    )


def _coincide(integrals: Integrals, order: Order) -> bool:
    p, q = np.indices((integrals.orbitals,) * 2)
    coulomb = integrals.eri(0, p, p, 0, q, q)
    (alpha, between), (_, beta) = ([coulomb[np.ix_(a, b)].sum() for b in order] for a in order)
    return bool(between > AGREEMENT and 2 * between >= _LEAST_COINCIDENCE * (alpha + beta))


def find_order(integrals: Integrals) -> Order | None:
    """Where the two spins stand among orbitals that were read as spatial ones, if they do."""
    if integrals.unrestricted or integrals.orbitals % 2:
        return None
    for order in (alternating(integrals.orbitals // 2), in_halves(integrals.orbitals // 2)):
        if _coincide(integrals, order) and _never_mix(integrals, order):
            return order
    return None


def by_spin(integrals: Integrals, order: Order) -> Integrals:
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
