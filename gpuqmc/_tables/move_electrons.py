"""The odds with which kernels/moves.h draws a parent's electrons, and whether they refill a hole.

They follow the root mean square of what the draw would add to the energy, over the orbitals that
may be in those places of the parent's list.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from gpuqmc._backends.records import constant
from gpuqmc._hamiltonian.one_thread import one_blas_thread
from gpuqmc._hamiltonian.system import System
from gpuqmc._tables.generator import alias_table

Reals = NDArray[np.float64]

HOLE_COUNTS = constant("kMostHoles") + 1
# More odds for a target of each level, from 0 up: the doubles are larger than a product says, and
# Phi is dear above the quadruples. The second are from the core, whose low targets need few spawns.
OF_LEVELS = (1.0, 1.5, 3.0, 1.0, 1.0, 0.75), (0.3, 0.5, 0.8, 1.0, 1.3, 1.0)
TWO_HOLES = 0.25  # the share of refills that fill a second hole
STRAY = 1e-3  # the odds of any other orbital in a place, so that no excitation is left out


def _squared_worths(
    is_filled: NDArray[np.bool_], shares: Reals, factors: Reals, others: Reals, refills: Reals
) -> Reals:
    """[kind, spin orbital, spin orbital], for the electrons that leave those. The kinds are the
    draws that fill no hole, and a refill of one hole of each spin."""
    n, filled = is_filled.shape[1], refills.shape[-1]
    s, p, t, q = np.indices((2, n, 2, n)).reshape(4, 2 * n, 2 * n)
    spin_i = np.where(p <= q, s, t)
    rows = spin_i % len(others), s ^ t, np.minimum(p, q), np.maximum(p, q)
    worths = [others[rows] ** 2]
    for spin in range(2):
        odds = (shares * is_filled)[spin, :filled]
        falls = odds / (odds.sum() or 1.0) / factors[spin, :filled] ** 2
        squares = (refills**2 * falls).sum(axis=-1)[*rows, (s ^ t) & (spin_i ^ spin)]
        worths.append(squares * ((s == spin) | (t == spin)))
    leaving = np.where(is_filled, factors, 1 / factors).ravel() ** 2
    return np.array(worths) * leaving[:, None] * np.where(np.eye(2 * n), 1, leaving)


def _occupants(count: int, holes: int, shares: Reals) -> Reals:
    """[place, orbital] -> the odds that it is there, in a list of one spin's electrons."""
    places, orbitals = np.arange(count)[:, None], np.arange(len(shares))
    unexcited = (orbitals >= places) & (orbitals <= places + holes) & (orbitals < count)
    # The excited electrons are last, and in order, as a sorted sample of the particles is.
    shares, rank = shares * (orbitals >= count), (places - count + holes).clip(0)
    below = (np.cumsum(shares) - shares / 2) / (shares.sum() or 1.0)
    excited = shares * below**rank * (1 - below) ** (holes - 1 - rank).clip(0)
    odds = np.where(places < count - holes, unexcited, excited)
    return odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300) + STRAY / len(shares)


def _table(squares: Reals, places: NDArray[np.int64]) -> np.ndarray:
    """From [whether it is a refill, electron or pair]."""
    weights = np.sqrt(squares).astype(np.float32).astype(np.float64)
    weights[0] += not weights.any()  # nothing is coupled
    values = np.divide(weights.sum(), weights, 0 * weights, where=weights > 0)
    values[1] *= -1
    first, second = np.tile(places, 2)
    return alias_table(weights.ravel(), first, second, values.ravel())[0]


def electron_tables(
    system: System, shares: Reals, factors: Reals, others: Reals, refills: Reals
) -> np.ndarray:
    """`Moves::electrons`. `shares` and `factors` are by spin and orbital. The last two are the
    totals of the rows of `Moves`, with their targets' factors."""
    n, counts = system.orbitals, np.array(system.electrons)
    squares = _squared_worths(np.arange(n) < counts[:, None], shares, factors, others, refills)
    singles, doubles = squares.diagonal(axis1=1, axis2=2), squares * (1 - np.eye(2 * n))
    first, second = places = np.array(np.triu_indices(counts.sum()))
    spins, is_single = (places >= counts[0]).astype(np.int64), first == second
    tables: list[list[np.ndarray]] = [[], []]
    for holes in np.array(list(np.ndindex(HOLE_COUNTS, HOLE_COUNTS))):
        odds = block_diag(*map(_occupants, counts, holes, shares))
        with one_blas_thread():
            of_pairs = (odds @ doubles @ odds.T)[:, first, second]
            means = np.where(is_single, (singles @ odds.T)[:, first], of_pairs)
        choices = holes[0] * (spins[0] == 0) + holes[1] * spins[1]
        of_refills = choices * (holes[0] * means[1] + holes[1] * means[2])
        is_unexcited = places < (np.cumsum(counts) - holes)[spins]
        level = holes.sum() + is_unexcited.sum(axis=0) // (1 + is_single)  # if no hole is filled
        for of_levels, found in zip(OF_LEVELS, tables, strict=True):
            none, one, two = (np.take(of_levels, level - k, mode="clip") ** 2 for k in range(3))
            filling = one + ~is_single * TWO_HOLES * (two - one)
            found.append(_table(np.array([none * means[0], filling * of_refills]), places))
    return np.array(tables)
