"""Davidson's method for one state, a step at a time, so that its caller can stop it.

PySCF's `davidson1` restarts from one vector, which loses the close states of a stretched molecule.
With as many vectors, the same preconditioner and a residual of 1e-6, it needs 50 products with H
where this needs 32 (N2 at 2.2 angstrom, 10 electrons in 10 orbitals), and 141 where this needs 72
(a chain of eight H atoms 3 angstrom apart, in STO-3G).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import RunError

Vector = NDArray[np.float64]

BASIS = 16  # vectors, and as many images
NOISE = 0.05  # in a first vector, so that no symmetry without a label keeps a state out
NOT_CONVERGED = "the exact diagonalisation did not converge: set 'walkers' to run without it"
_MOST_STEPS = 3000
_KEPT = 4  # at a restart, so that close states need not be found again
_LEAST_GAP = 0.1  # of the preconditioner, in the unit of H


@dataclass(frozen=True, eq=False)
class Iterate:
    energy: float
    residual: float  # its norm: an eigenvalue lies within this of the energy
    vector: Vector


def davidson(
    product: Callable[[Vector], Vector],
    diagonal: Vector,
    start: Vector,
    project: Callable[[Vector], Vector],
) -> Iterator[Iterate]:
    """Ever better vectors in the range of `project`, until no direction is left.

    A restart also keeps the vector before the last (Stathopoulos and Saad, 1998).
    """
    basis, images = np.empty((2, BASIS, len(start)))
    small, count, new = np.zeros((BASIS, BASIS)), 0, start
    last = np.zeros(0)
    for _ in range(_MOST_STEPS):
        for _ in range(2):
            new = project(new / np.linalg.norm(new))
            new -= (basis[:count] @ new) @ basis[:count]
            if (norm := np.linalg.norm(new)) < 1e-10:
                return
        basis[count] = new / norm
        images[count] = product(basis[count])
        small[count, : count + 1] = basis[: count + 1] @ images[count]
        count += 1
        values, states = np.linalg.eigh(small[:count, :count])
        vector = states[:, 0] @ basis[:count]
        residual = states[:, 0] @ images[:count] - values[0] * vector
        yield Iterate(float(values[0]), float(np.linalg.norm(residual)), vector)
        new = residual / np.maximum(diagonal - values[0], _LEAST_GAP)
        if count == BASIS:
            kept = np.linalg.qr(np.column_stack([states[:, :_KEPT], np.append(last, 0)]))[0]
            count = _KEPT + 1
            basis[:count], images[:count] = kept.T @ basis, kept.T @ images
            small[:count, :count] = basis[:count] @ images[:count].T
        last = states[:, 0]
    raise RunError(NOT_CONVERGED)
