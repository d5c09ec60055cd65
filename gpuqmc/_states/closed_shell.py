"""A closed shell with a wide gap needs no survey."""

import numpy as np
import scipy.linalg

from gpuqmc._hamiltonian.mean_field import fock_matrix
from gpuqmc._hamiltonian.system import Determinant, System
from gpuqmc._states.sector import Request

# Of the Hamiltonian's scale: the least excitation energy, and the largest orbital gradient.
_WIDE_GAP, _STATIONARY = 0.1, 0.02
_MOST_SINGLES = 4096


def clear_closed_shell(system: System, request: Request, scale: float) -> Determinant | None:
    """The likeliest reference, if all singlets and triplets of its CIS lie well above it.

    Unlike a selected CI, that test does not blur as a molecule grows, or as its orbitals spread.
    """
    start, integrals = request.starts[0], system.integrals
    if integrals.unrestricted or start[0] != start[1]:
        return None
    if request.irrep not in (None, 0) or request.multiplicity not in (None, 1):
        return None
    filled = np.isin(np.arange(system.orbitals), start[0])
    i, a = np.nonzero(filled[:, None] & ~filled)
    if len(i) > _MOST_SINGLES:
        return None
    fock = fock_matrix(integrals, start)[0]
    if np.abs(fock[a, i]).max() > _STATIONARY * scale:
        return None
    changes = system.irreps[0, i] ^ system.irreps[0, a]
    for change in np.unique(changes):
        j, b = i[changes == change], a[changes == change]
        hole, particle = j[:, None], b[:, None]
        triplets = fock[particle, b] * (hole == j) - fock[j, hole] * (particle == b)
        triplets -= integrals.eri(0, particle, b, 0, j, hole) + _WIDE_GAP * scale * np.eye(len(j))
        singlets = triplets + 2 * integrals.eri(0, particle, hole, 0, j, b)
        try:
            for matrix in triplets, singlets:
                scipy.linalg.cholesky(matrix)
        except scipy.linalg.LinAlgError:
            return None
    return start
