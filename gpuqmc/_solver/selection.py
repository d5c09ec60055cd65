"""A selected CI that follows the orbitals: their cheapest rung, and the response of a sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics.first_states import first_states, for_ladder
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import Guess, Integrals, System
from gpuqmc._options.outline import Outline
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._solver.determinant_list import DeterminantList
from gpuqmc._solver.matrices import BySpin
from gpuqmc._solver.problem import Surveyed
from gpuqmc._solver.small_space import lowest
from gpuqmc._states.selected_ci import CANDIDATES, Expansion, SelectedCi
from gpuqmc._states.spectrum import for_states
from gpuqmc._tables.model import Determinants, Model
from gpuqmc._tables.ordering import reordering_signs

MOST_DETERMINANTS = 4000  # for one state, and twice as many for several
_MOST_PAIRS = 2_000_000  # of electrons, in those determinants
_RESIDUAL = 1e-6  # of the scale
MOST_OUTSIDE = 0.1  # of a state's weight. With more, the orbitals would favour the part that is in
WORTH_SWAPPING = 0.1  # of the weight outside, if other determinants would take in so much more


@dataclass(frozen=True, eq=False)
class Solution:
    energies: Matrix  # variational, and with any penalty
    states: Matrix  # [root, determinant]


def _rows_allowed(system: System, settings: Settings) -> int:
    most = min(MOST_DETERMINANTS, 2 * _MOST_PAIRS // max(sum(system.electrons), 1) ** 2)
    if first := (settings._plan or Outline()).first_size:
        most = min(most, 4 * first)
    return max(most * min(settings.states, 2) // (2 if system.parity else 1), 2 * settings.states)


def _unpaired(
    model: Model, rows: Determinants, vectors: Matrix
) -> tuple[NDArray[np.bool_], Matrix]:
    """In the orbitals as they were given, and with PySCF's signs."""
    listed = [model.unpaired(rows, vector) for vector in vectors]
    occupations = listed[0][0]
    states = np.array([weights for _, weights in listed])
    return occupations[:, :, np.argsort(model.order)], states * reordering_signs(
        occupations, model.order
    )


@dataclass(frozen=True, eq=False)
class Selection:
    """A fixed list of determinants, on which H is solved for any integrals."""

    system: System  # as it was first surveyed
    penalty: BySpin  # which keeps other spins and momenta out
    rise: float  # that penalty's constant
    turn: Matrix | None  # to the state that was asked for, if its degenerate partner is solved
    size: int  # in rows
    occupations: NDArray[np.bool_]
    starts: Matrix  # [root, determinant]
    integrals: Integrals  # for which the determinants were chosen

    @classmethod
    def of(cls, surveyed: Surveyed, settings: Settings) -> "Selection":
        system, options, count = surveyed.system, surveyed.problem.options, settings.states
        if count > 1:
            system = for_states(system, count, options.multiplicity is None, options.spin_pairs)
        else:
            system = for_ladder(system, options.spin_pairs is not False)
        model, size = Model(system, CpuBackend(1)), _rows_allowed(system, settings)
        if count > 1:
            first = first_states(model, Ranks(), count, size)
            kept = np.argsort(-np.abs(first.vectors).max(axis=0), kind="stable")[:size]
            rows, vectors = first.rows[kept], first.vectors[:, kept]
        else:
            assert system.guess is not None
            search, (rows, weights) = SelectedCi(model, 20), model.from_guess(system.guess)
            found = search.grow(search.solve(rows, 1, weights[:, None]), size)
            rows, vectors = found.rows, found.coefficients.T
        integrals = surveyed.problem.integrals
        penalty = BySpin.of(system.integrals) - BySpin.of(integrals)
        rise = system.integrals.constant - integrals.constant
        listed = _unpaired(model, rows, vectors)
        return cls(system, penalty, rise, surveyed.turn, size, *listed, integrals)

    @cached_property
    def _list(self) -> DeterminantList:
        return DeterminantList(self.occupations)

    @cached_property
    def _scale(self) -> float:
        return energy_scale(self.system)

    @cached_property
    def solution(self) -> Solution:
        """For its own integrals."""
        return self.solve(self.integrals, self.starts)

    def _lowest(
        self, hamiltonian: csr_array, start: Matrix, others: Matrix
    ) -> tuple[float, Matrix]:
        found = lowest(
            lambda vector: hamiltonian @ vector,
            hamiltonian.diagonal(),
            start,
            lambda vector: vector - (others @ vector) @ others,
            _RESIDUAL,
        )
        return self._scale * found.energy, found.vector * np.copysign(1, found.vector @ start)

    def solve(self, integrals: Integrals, starts: Matrix, may_mix: bool = True) -> Solution:
        """Unless they may mix, each root is kept orthogonal to the others' starts."""
        given = BySpin.of(integrals).rotated(None if self.turn is None else self.turn.T)
        hamiltonian = self._list.hamiltonian(given + self.penalty) / self._scale
        energies, states = np.zeros(len(starts)), np.zeros_like(starts)
        for root, start in enumerate(starts):
            others = states[:root] if may_mix else np.delete(starts, root, axis=0)
            energies[root], states[root] = self._lowest(hamiltonian, start, others)
        order = np.argsort(energies, kind="stable") if may_mix else slice(None)
        return Solution(energies[order] + integrals.constant + self.rise, states[order])

    def matrices(self, state: Matrix) -> BySpin:
        """Before the turn."""
        return self._list.density_matrices(state)

    def renewed(self, integrals: Integrals, solution: Solution) -> tuple[Self | None, float]:
        """With the determinants that suit these integrals, if that is worth a new list, and the
        largest weight that a root has outside this one, to first order."""
        model = Model(replace(self.system, integrals=integrals), CpuBackend(1))
        listed = [model.from_guess(Guess(self.occupations, state)) for state in solution.states]
        rows, vectors = listed[0][0], np.array([weights for _, weights in listed])
        search = SelectedCi(model, 20, self._scale)
        expansion, roots = Expansion(rows, solution.energies, vectors.T), range(len(vectors))
        found = [search.candidates(expansion, CANDIDATES * self.size, root) for root in roots]
        keys, places = np.unique(
            np.concatenate([each.keys for each in found]), axis=0, return_inverse=True
        )
        outer = np.zeros((len(vectors), len(keys)))
        owners = np.repeat(roots, [len(each.keys) for each in found])
        outer[owners, places.ravel()] = np.concatenate([each.coefficients for each in found])
        outside = (outer**2).sum(axis=1)

        both = np.hstack([vectors, outer])
        weights = (both**2).sum(axis=0)
        kept = np.argsort(-weights, kind="stable")[: self.size]
        if weights[kept].sum() - len(vectors) <= WORTH_SWAPPING * outside.sum() + _RESIDUAL**2:
            return None, float(outside.max())
        occupations, starts = _unpaired(model, (rows + model.from_keys(keys))[kept], both[:, kept])
        new = replace(self, occupations=occupations, starts=starts, integrals=integrals)
        return new, float(outside.max())
