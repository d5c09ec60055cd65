"""The lowest eigenstates of a sparse H, on one thread, so that they are the same every time."""

import warnings
from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from gpuqmc import _deadline as deadline

DENSE = 600
UNCOUPLED = 1e-7  # hartree; a smaller element is the noise of a symmetry that has no label


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes longer than a small eigenproblem."""
    return ThreadpoolController()


def _stoppable(matrix: scipy.sparse.csr_array) -> scipy.sparse.linalg.LinearOperator:
    """The time limit may end an iteration at any product."""

    def product(vectors: NDArray[np.float64]) -> NDArray[np.float64]:
        deadline.check("diagonalising H")
        return np.asarray(matrix @ vectors)

    return scipy.sparse.linalg.LinearOperator(matrix.shape, product, matmat=product, dtype=float)


def connected_to(matrix: scipy.sparse.csr_array, row: int) -> NDArray[np.bool_]:
    """The rows that walkers can reach from this one."""
    # A copy, as SciPy would put the entries of the original in order, and so change its sums.
    links = abs(matrix.copy()) > UNCOUPLED
    reached = scipy.sparse.csgraph.breadth_first_order(links, row, return_predecessors=False)
    return np.isin(np.arange(matrix.shape[0]), reached)


def lowest_state(matrix: scipy.sparse.csr_array) -> tuple[float, NDArray[np.float64]]:
    """To the last digits, whatever its symmetry."""
    size = matrix.shape[0]
    with _libraries().limit(limits=1):
        if size <= DENSE:
            values, vectors = scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, 0))
        else:
            # Some of every determinant, so that no hidden symmetry keeps the lowest state out.
            diagonal = matrix.diagonal()
            start = np.random.default_rng(0).normal(size=size) / (diagonal - diagonal.min() + 0.1)
            values, vectors = scipy.sparse.linalg.eigsh(
                _stoppable(matrix), 1, which="SA", v0=start, tol=1e-12
            )
    return float(values[0]), vectors[:, 0]


def lowest_states(
    matrix: scipy.sparse.csr_array, count: int, precise: bool = False
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Up to this many, whatever their symmetry."""
    size = matrix.shape[0]
    if size <= DENSE:
        with _libraries().limit(limits=1):
            return scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, min(count, size) - 1))
    diagonal = matrix.diagonal()
    starts = np.random.default_rng(0).normal(size=(size, count))
    return refine_states(matrix, starts / (diagonal - diagonal.min() + 0.1)[:, None] ** 2, precise)


def refine_states(
    matrix: scipy.sparse.csr_array, guesses: NDArray[np.float64], precise: bool = False
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """As many of the lowest as there are columns of guesses, to about a microhartree.

    If `precise`, the vectors are that good too.
    """
    size, count = guesses.shape
    with _libraries().limit(limits=1), warnings.catch_warnings():
        if size <= max(DENSE // 2, 6 * count):
            return scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
        warnings.simplefilter("ignore")  # a close pair of states converges slowly, but is of use
        diagonal = matrix.diagonal()
        gaps = scipy.sparse.diags_array(1 / (diagonal - diagonal.min() + 0.3))
        residual, most = (1e-7, 1000) if precise else (3e-4, 100)
        return scipy.sparse.linalg.lobpcg(
            _stoppable(matrix), guesses, M=gaps, largest=False, tol=residual, maxiter=most
        )
