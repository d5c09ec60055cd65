"""Spin orbitals that are turned in spin space, or that stand in no order of spin.

A component of the spin is a matrix that commutes with h and with the Coulomb field of any density.
Among a molecule's spatial orbitals, only the identity does. Its eigenvectors part the two spins.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import polar, qr

from gpuqmc._hamiltonian.system import Integrals

Matrix = NDArray[np.float64]

_NOISE = 3e-5  # of a field, relative to its norm; files with six decimals stay below it
_ROUNDING = 1e-14


def coulomb_field(integrals: Integrals, density: Matrix) -> Matrix:
    """[p, q] -> sum_rs (pq|rs) density[r, s], scaled to a norm of 1."""
    pairs = integrals.pair_index[0]
    weights, field = np.bincount(pairs.ravel(), density.ravel()), np.zeros(integrals.pairs)
    for row, values in integrals.rows():
        field[row] += values @ weights[: row + 1]
        field[:row] += values[:row] * weights[row]
    return field[pairs] / (np.linalg.norm(field[pairs]) or 1)


def random_fields(integrals: Integrals) -> tuple[Matrix, Matrix]:
    first, second = np.random.default_rng(0).normal(size=(2, *integrals.one_body.shape[1:]))
    return coulomb_field(integrals, first), coulomb_field(integrals, second)


def levels_are_paired(field: Matrix) -> bool:
    """As for both spins of each orbital, whatever h does to them."""
    gaps = np.diff(np.linalg.eigvalsh(field))
    return len(gaps) > 1 and bool(gaps[::2].max() < _NOISE < np.median(gaps[1::2]) / 10)


def _commuting(first: Matrix, second: Matrix) -> list[Matrix]:
    """A basis of the matrices that commute with both, or its first five."""
    levels, axes = np.linalg.eigh(first)
    # Such a matrix joins only equal levels of the first, so it has few unknown elements there.
    a, b = np.nonzero(np.abs(levels[:, None] - levels) < _NOISE)
    if len(a) > 8 * len(levels):  # a model, with too much symmetry to tell spin from the rest
        return []
    other = axes.T @ second @ axes
    square, rows, columns = other @ other, np.ix_(a, a), np.ix_(b, b)
    faults = (a[:, None] == a) * square[columns] + (b[:, None] == b) * square[rows]
    faults += np.diag((levels[a] - levels[b]) ** 2) - 2 * other[rows] * other[columns]
    sizes, solutions = np.linalg.eigh(faults)
    limit = _NOISE**2
    if np.count_nonzero(sizes < limit) > 4:  # enough digits tell spin from weak bonds
        limit = _ROUNDING
    found = []
    for solution in solutions.T[sizes < limit][:5]:
        matrix = np.zeros_like(first)
        matrix[a, b] = solution
        found.append(axes @ matrix @ axes.T)
    return found


def _nearest_orbitals(space: Matrix) -> tuple[Matrix, NDArray[np.int64]]:
    """A basis of the space that is close to some of the file's orbitals, and which those are."""
    chosen = np.sort(qr(space.T, pivoting=True, mode="r")[1][: space.shape[1]])
    return space @ polar(space[chosen].T)[0], chosen


def find_axes(
    integrals: Integrals, fields: tuple[Matrix, Matrix], electrons: int
) -> tuple[Matrix, NDArray[np.int64], bool] | None:
    """Columns of alpha and then beta orbitals, [spin, p] -> the file's nearest, and if they match.

    None unless the orbitals fall into two spaces that nothing mixes.
    """
    h, half = integrals.one_body[0], integrals.orbitals // 2
    h = h / (np.linalg.norm(h) or 1)
    commuting = _commuting(fields[0] + h, fields[1])
    if len(commuting) not in (2, 4):  # 1 and Sz; or Sx and iSy too, if the spins have one space
        return None
    weights = np.random.default_rng(0).normal(size=(2, len(commuting)))
    axis, flip = np.tensordot(weights, commuting, axes=1)
    values, vectors = np.linalg.eigh(axis + axis.T)
    if values[half] - values[half - 1] <= max(0.999 * np.ptp(values), _NOISE):
        return None
    spaces = vectors[:, :half], vectors[:, half:]
    # The first orbitals are the occupied ones, and most of those are alpha.
    up, down = sorted(spaces, key=lambda space: -np.linalg.norm(space[:electrons]))
    alpha, of_alpha = _nearest_orbitals(up)
    if len(commuting) == 4:
        beta, of_beta = down @ polar(down.T @ flip @ alpha)[0], of_alpha
    else:
        beta, of_beta = _nearest_orbitals(down)
    return np.hstack([alpha, beta]), np.array([of_alpha, of_beta]), len(commuting) == 4


def turned(integrals: Integrals, orbitals: Matrix) -> Integrals:
    from pyscf import ao2mo

    two_body = ao2mo.restore(8, ao2mo.incore.full(integrals.two_body, orbitals), orbitals.shape[1])
    one_body = orbitals.T @ integrals.one_body @ orbitals
    return replace(integrals, one_body=(one_body + one_body.swapaxes(1, 2)) / 2, two_body=two_body)
