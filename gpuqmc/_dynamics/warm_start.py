"""Carries walkers over to a slightly different Hamiltonian."""

from dataclasses import dataclass, replace

import numpy as np

from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.step.subspaces import Subspaces, choose_subspaces
from gpuqmc._hamiltonian.system import Determinant, Guess, System

LEAST_OVERLAP = 0.8


def resembles(guess: Guess, system: System) -> bool:
    """Whether a stored wave function is of the survey's state, in much the same orbitals."""
    ours = system.guess
    if ours is None or guess.occupations.shape[1:] != ours.occupations.shape[1:]:
        return False
    known = dict(zip(map(np.ndarray.tobytes, ours.occupations), ours.coefficients, strict=True))
    shared = [known.get(occupied.tobytes(), 0.0) for occupied in guess.occupations]
    overlap = abs(guess.coefficients @ shared)
    return bool(overlap > LEAST_OVERLAP * np.linalg.norm(guess.coefficients))


@dataclass(frozen=True, eq=False)
class WarmStart:
    first_reference: Determinant  # it fixes the order of orbitals, and so the keys
    irreps: np.ndarray
    irrep: int
    parity: int
    state: State
    subspaces: Subspaces
    lists: list[dict[str, np.ndarray]]

    @classmethod
    def of(cls, run: Run) -> "WarmStart":
        system, simulation = run.system, run.first
        lists = [
            {name: np.concatenate(list(r.walkers.pieces(name))) for name in r.walkers.stored}
            for r in simulation.replicas
        ]
        sector = system.reference, system.irreps, system.irrep, system.parity
        return cls(*sector, simulation.state, simulation.subspaces, lists)

    def suits(self, system: System) -> bool:
        return (
            system.electrons == tuple(map(len, self.first_reference))
            and np.array_equal(system.irreps, self.irreps)
            and (system.irrep, system.parity) == (self.irrep, self.parity)
        )

    def fill(self, run: Run) -> None:
        """The run has no walkers yet. It begins by sampling, in new subspaces."""
        simulation, old = run.first, self.state
        simulation.state = State(
            run.scheme, replace(old.time_step), list(old.shifts), list(old.populations),
            steady_from=0, sampling_from=0, subspace_sizes=old.subspace_sizes,
        )  # fmt: skip
        for replica, rows in zip(simulation.replicas, self.lists, strict=True):
            replica.walkers.append(rows)
            replica.walkers.reindex(replica.walkers.count)
        reference = self.subspaces.trial[:1]
        simulation.adopt(choose_subspaces(simulation.replicas[0], reference, *old.subspace_sizes))
