"""What one call of the solver asks for."""

from dataclasses import dataclass

import numpy as np

from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._options.system import SystemOptions
from gpuqmc._states.draft import Draft

NEAR = 0.02  # hartree, in any integral


@dataclass(frozen=True, eq=False)
class Problem:
    draft: Draft
    options: SystemOptions
    roots: int

    @property
    def integrals(self) -> Integrals:
        return self.draft.integrals

    def _states(self) -> tuple[object, ...]:
        draft, integrals = self.draft, self.integrals
        space = integrals.orbitals, integrals.unrestricted, draft.electrons
        return self.roots, space, self.options, draft.linear_irrep

    def asks_as(self, other: "Problem") -> bool:
        """Whether both are for the same states, whatever their integrals."""
        return self._states() == other._states()

    def distance(self, other: "Problem") -> float:
        """The largest difference in an integral."""
        old, new = other.integrals, self.integrals
        pairs = (old.one_body, new.one_body), (old.two_body, new.two_body)
        return max(np.abs(a - b).max() if a.shape == b.shape else np.inf for a, b in pairs)
