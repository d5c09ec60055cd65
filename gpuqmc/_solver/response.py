"""How sampled states would change with the integrals, found with no new sample.

A selected CI responds exactly, and what it lacks of each state is held as it is:
Gamma(H) = Gamma_sampled + Gamma_selected(H) - Gamma_selected(H_0). The energy has that as its
derivative, so the orbitals move on a smooth surface, whose gradient at H_0 is the sample's.
"""

from dataclasses import dataclass

from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._solver.ci_vector import CiVector
from gpuqmc._solver.matrices import BySpin
from gpuqmc._solver.selection import Selection


@dataclass(frozen=True, eq=False)
class Forecast:
    changes: Matrix  # of each energy
    vectors: list[CiVector]
    overlap: float  # the least that a state has with what it was


class Response:
    """The selection is for the sample's integrals."""

    def __init__(self, vectors: list[CiVector], selection: Selection) -> None:
        self._vectors, self._selection = vectors, selection
        self._matrices = list(map(selection.matrices, selection.solution.states))

    def at(self, integrals: Integrals) -> Forecast:
        """Roots do not mix, as close ones may be other mixtures here than in the sample. That
        leaves their mean energy as it is."""
        selection, before = self._selection, self._selection.solution
        found = selection.solve(integrals, before.states, may_mix=False)
        step = BySpin.of(integrals) - BySpin.of(selection.integrals)
        changes, vectors = found.energies - before.energies, []
        for root, (vector, own) in enumerate(zip(self._vectors, self._matrices, strict=True)):
            changes[root] += step @ (vector._matrices().by_spin - own.rotated(selection.turn))
            vectors.append(vector._changed(selection.matrices(found.states[root]) - own))
        return Forecast(changes, vectors, (found.states * before.states).sum(axis=1).min())
