"""One-body operators between short wave functions in the same orbitals.

Each term passes through a residue K, which is a determinant less one electron:
<I|q+ p|J> = sum_K <I|q+|K> <K|p|J>.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gpuqmc._hamiltonian.system import Guess
from gpuqmc._states.turned_wave import hashes_of


def one_body_map(bra: Guess, kets: NDArray[np.bool_]) -> csr_array:
    """From coefficients on these determinants to [spin, p, q] = <bra|q+ p|ket>, flattened."""
    occupations, n, count = np.concatenate([bra.occupations, kets]), kets.shape[2], len(kets)
    hashes, words = hashes_of(occupations)
    row, spin, p = np.nonzero(occupations)
    signs = 1 - 2 * (np.arange(len(row)) % (len(row) // len(hashes)) % 2)
    residues = np.unique(hashes[row] ^ words[spin, p], return_inverse=True)[1]
    first = np.searchsorted(row, len(bra.coefficients))  # of the kets' electrons
    values = signs[:first] * bra.coefficients[row[:first]]
    of_bra = csr_array((values, (residues[:first], p[:first])), shape=(residues.max() + 1, n))
    terms = of_bra[residues[first:]].tocoo()
    k = first + terms.row
    places = (spin[k] * n + p[k]) * n + terms.col, row[k] - len(bra.coefficients)
    return csr_array((signs[k] * terms.data, places), shape=(2 * n * n, count))


def transition_densities(bra: Guess, ket: Guess) -> NDArray[np.float64]:
    """[spin, p, q] = <bra|q+ p|ket>."""
    n = ket.occupations.shape[2]
    return np.reshape(one_body_map(bra, ket.occupations) @ ket.coefficients, (2, n, n))
