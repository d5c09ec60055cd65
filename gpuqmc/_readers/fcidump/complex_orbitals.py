"""Telling from the values that real integrals belong to complex orbitals.

Eigenfunctions of Lz or of a translation give real integrals in which (pq|rs) and (qp|rs) differ.
Often one of the two is zero and is left out, and the file then looks much like one of real
orbitals that lists each integral once.
"""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Integrals, triangle
from gpuqmc._readers.fcidump.layouts import AGREEMENT, Collector


def may_be_complex(collector: Collector) -> bool:
    """Every pair lists (pq|qp), but not all list (pq|pq) beside it.

    Real orbitals may be listed so too, unless some do, or the values are written as complex ones.
    """
    exchange, hopping = collector.exchange, collector.hopping
    return bool(
        (hopping.any() or collector.has_complex_form)
        and (exchange >= hopping).all()
        and (exchange > hopping).any()
    )


def _exchange_and_hopping(integrals: Integrals) -> tuple[NDArray, NDArray]:
    spin, p, q = integrals.pair_members.T
    pair, reverse = integrals.pair_index[spin, p, q], integrals.pair_index[spin, q, p]
    return (
        np.abs(integrals.two_body[triangle(pair, reverse)]),
        np.abs(integrals.two_body[triangle(pair, pair)]),
    )


def is_possible(integrals: Integrals) -> bool:
    """|(pq|pq)| <= (pq|qp) by Cauchy-Schwarz. Real orbitals misread as complex break this."""
    exchange, hopping = _exchange_and_hopping(integrals)
    return bool((hopping <= exchange + AGREEMENT).all())


def conserves_momentum(integrals: Integrals) -> bool:
    """Whether the gaps in a fourfold reading are those that a conservation law leaves.

    A pair pq either carries no momentum, and then its order is free, or it carries some, and then
    only one of its two orders couples to a given rs.
    """
    exchange, hopping = _exchange_and_hopping(integrals)
    carries = (exchange > AGREEMENT) & (hopping <= AGREEMENT)
    neutral = hopping > AGREEMENT
    spin, p, q = integrals.pair_members.T
    reverse = integrals.pair_index[spin, q, p]
    for row, values in integrals.rows():
        listed = np.flatnonzero(np.abs(values) > 10 * AGREEMENT)
        both = np.abs(integrals.two_body[triangle(reverse[row], listed)]) > AGREEMENT
        if carries[row] and (both.any() or neutral[listed].any()):
            return False
        if neutral[row] and (not both.all() or carries[listed].any()):
            return False
    return True
