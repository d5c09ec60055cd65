"""Numbers that tell two Hamiltonians apart, whatever orbitals span their spaces.

Two SCFs of one molecule differ in their orbitals' signs, and in how they mix degenerate ones.
"""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Integrals


def invariants(integrals: Integrals) -> list[NDArray[np.float64]]:
    """Groups of numbers that no rotation among the orbitals changes. The constant is left out.

    With J[D]_pq = sum_rs (pq|rs) D_rs, they are the spectra of h, J[1], J[h] and h + J[1], and the
    trace and the norm of (pq|rs) as a matrix over pairs.
    """
    h, pair_index = integrals.one_body, integrals.pair_index
    spin, p, q = integrals.pair_members.T
    orders = np.bincount(pair_index[: 1 + integrals.unrestricted].ravel())  # (p, q) and (q, p)
    densities = orders * np.array([p == q, h[spin, p, q]])
    fields, trace, square = np.zeros(densities.shape), 0.0, 0.0
    for row, values in integrals.rows():
        fields[:, row] += densities[:, : row + 1] @ values
        fields[:, :row] += densities[:, row, None] * values[:row]
        trace += orders[row] * values[row]
        square += orders[row] * (2 * orders[: row + 1] @ values**2 - orders[row] * values[row] ** 2)
    of_one, of_h = fields[:, pair_index]
    spectra = np.linalg.eigvalsh([h, of_one, of_h, h + of_one])
    return [*spectra, np.array([trace]), np.sqrt([square])]
