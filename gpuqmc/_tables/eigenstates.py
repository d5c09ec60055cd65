"""The lowest eigenstates of a sparse H, on one thread, so that they are the same every time."""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

DENSE = 600


def lowest_state(matrix: scipy.sparse.csr_array) -> tuple[float, NDArray[np.float64]]:
    """To the last digits, whatever its symmetry."""
    size = matrix.shape[0]
    with threadpool_limits(1):
        if size <= DENSE:
            values, vectors = scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, 0))
        else:
            # Some of every determinant, so that no hidden symmetry keeps the lowest state out.
            diagonal = matrix.diagonal()
            start = np.random.default_rng(0).normal(size=size) / (diagonal - diagonal.min() + 0.1)
            values, vectors = scipy.sparse.linalg.eigsh(matrix, 1, which="SA", v0=start, tol=1e-12)
    return float(values[0]), vectors[:, 0]


def refine_states(
    matrix: scipy.sparse.csr_array, guesses: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """As many of the lowest as there are columns of guesses, to about a microhartree."""
    size, count = guesses.shape
    with threadpool_limits(1), warnings.catch_warnings():
        if size <= max(DENSE // 4, 6 * count):
            return scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
        warnings.simplefilter("ignore")  # a close pair of states converges slowly, but is of use
        diagonal = matrix.diagonal()
        gaps = scipy.sparse.diags_array(1 / (diagonal - diagonal.min() + 0.3))
        return scipy.sparse.linalg.lobpcg(
            matrix, guesses, M=gaps, largest=False, tol=3e-4, maxiter=100
        )
