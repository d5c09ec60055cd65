"""A system in other orbitals, which span the same space and so give the same energies."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.symmetry import zero_forbidden
from gpuqmc._hamiltonian.system import Determinant, Integrals, System

Turn = NDArray[np.float64]  # [old orbital, new orbital]: orthogonal, and it mixes no two irreps


def can_turn(system: System) -> bool:
    return not (system.integrals.unrestricted or system.integrals.fourfold)


def turned_system(system: System, turn: Turn, reference: Determinant) -> System:
    """With only what a run needs. The reference is in the new orbitals."""
    from pyscf import ao2mo  # slow to import

    old, irreps = system.integrals, system.irreps[:, np.abs(turn).argmax(axis=0)]
    deadline.check("turning the orbitals")
    with one_thread():
        one_body = turn.T @ old.one_body @ turn
        two_body = ao2mo.restore(8, ao2mo.incore.full(old.two_body, turn), system.orbitals)
    one_body = (one_body + one_body.transpose(0, 2, 1)) / 2
    integrals = Integrals(old.constant, one_body, two_body, spin_penalty=old.spin_penalty)
    zero_forbidden(integrals, irreps)
    plain = System(system.name, integrals, np.ascontiguousarray(irreps), reference)
    return replace(plain, parity=system.parity, term=system.term)
