"""What one call of the solver asks for."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from gpuqmc._hamiltonian.system import Integrals, System
from gpuqmc._options.system import SystemOptions
from gpuqmc._states.assemble import assemble
from gpuqmc._states.draft import Draft
from gpuqmc._states.linear import linear_irrep

NEAR = 0.02  # hartree, in any integral


@dataclass(frozen=True, eq=False)
class Problem:
    draft: Draft
    options: SystemOptions
    roots: int
    wfnsym: object  # as PySCF names it. What it comes to depends on whether shells are whole

    @property
    def integrals(self) -> Integrals:
        return self.draft.integrals

    def _states(self) -> tuple[object, ...]:
        draft, integrals = self.draft, self.integrals
        space = integrals.orbitals, integrals.unrestricted, draft.electrons
        return self.roots, space, replace(self.options, irrep=None), self.wfnsym

    def asks_as(self, other: "Problem") -> bool:
        """Whether both are for the same states, whatever their integrals."""
        return self._states() == other._states()

    def distance(self, other: "Problem") -> float:
        """The largest difference in an integral."""
        old, new = other.integrals, self.integrals
        pairs = (old.one_body, new.one_body), (old.two_body, new.two_body)
        return max(np.abs(a - b).max() if a.shape == b.shape else np.inf for a, b in pairs)


@dataclass(frozen=True, eq=False)
class Surveyed:
    """A problem whose lowest state has been chosen."""

    problem: Problem
    system: System

    @classmethod
    def of(cls, problem: Problem) -> "Surveyed":
        system = assemble(problem.draft, problem.options)
        if system.term.irrep is not None and system.term.fixes == "nothing":
            system = replace(system, term=replace(system.term, fixes="irrep"))  # as PySCF's roots
        return cls(problem, system)

    @property
    def turn(self) -> NDArray[np.float64] | None:
        """The rotation to the state that was asked for, if its degenerate partner is solved."""
        system, asked = self.system, self.problem.draft.linear_irrep
        wanted = linear_irrep(asked, system.irrep_names) if asked else None
        if wanted is None or system.rotations is None or wanted.components[0][1] == system.irrep:
            return None
        return np.asarray(expm(np.pi / (2 * wanted.momentum) * system.rotations[-1]))
