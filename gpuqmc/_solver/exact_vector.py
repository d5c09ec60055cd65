"""A root of a small space. It is an array to PySCF, and becomes a result when it is read as one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.fci import addons, direct_spin1

from gpuqmc._dynamics.exact import full_space
from gpuqmc._dynamics.state import Scheme
from gpuqmc._options.parsers import count as whole_number
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.snapshot import Clock, Snapshot, take_snapshot
from gpuqmc._solver.as_array import OF_ARRAYS
from gpuqmc._solver.ci_vector import CiVector, leading_determinants
from gpuqmc._solver.matrices import Matrices, WholeVector
from gpuqmc._solver.small_space import Roots
from gpuqmc._states.full_ci import Solution
from gpuqmc._states.notes import with_exact_term
from gpuqmc._tables.ordering import determinant_of


class ExactRun:
    """Roots, and the run that would have found them, which takes longer to set up than they did."""

    def __init__(self, roots: Roots, settings: Settings) -> None:
        self.roots, self._settings = roots, settings

    @cached_property
    def warnings(self) -> Sequence[str]:
        term = self.roots.term(0)
        return with_exact_term(replace(self.roots.space.system, term=term), term).warnings

    def _snapshot_of(self, root: int) -> Snapshot:
        roots, sector = self.roots, self.roots.sector
        vector, term = roots.arrays[root].ravel()[sector.places], roots.term(root)
        leading = sector.occupations(np.abs(vector).round(5).argmax(keepdims=True))[0]
        system = replace(
            roots.space.system,
            reference=determinant_of(leading),
            term=term,
            warnings=tuple(self.warnings),
        )
        settings = replace(self._settings, states=1, backend="cpu")
        scheme = replace(Scheme.of(settings), exact="full-space")
        run = session.build(Plan(system, settings, scheme), Ranks())
        full_space.adopt(run, Solution(sector, vector, float(roots.energies[root]), term))
        return replace(take_snapshot(run, Clock(), "exact"), system=system)  # for CCSD(T)

    @cached_property
    def snapshot(self) -> Snapshot:
        first, *others = map(self._snapshot_of, range(len(self.roots.states)))
        return replace(first, excited=tuple(others))


class ExactVector(CiVector):
    status = "exact"

    def __init__(self, run: ExactRun, root: int = 0, rotation: Matrix | None = None) -> None:
        self._exact, self._root, self._rotation = run, root, rotation
        self.energy, self.error, self.uncertainty = float(run.roots.energies[root]), 0.0, 0.0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in OF_ARRAYS or "_run" in vars(self):
            return super().__getattr__(name)
        Result.__init__(self, self._exact.snapshot, self._root)
        return getattr(self, name)

    @property
    def _source(self) -> object:
        return self._exact

    def _sibling(self, root: int) -> "ExactVector":
        return ExactVector(self._exact, root, self._rotation)

    def _like(self, rotation: Matrix) -> "ExactVector":
        return ExactVector(self._exact, self._root, rotation)

    @cached_property
    def _whole(self) -> WholeVector:  # type: ignore[override]
        array, system = self._exact.roots.arrays[self._root], self._exact.roots.space.system
        if self._rotation is not None:
            array = np.asarray(addons.transform_ci(array, system.electrons, self._rotation))
        return WholeVector(array, system.orbitals, system.electrons)

    def _matrices(self) -> Matrices:
        return self._whole

    def _mean_determinants(self, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        occupations, coefficients = leading_determinants(self._whole, count)
        return occupations, coefficients * self.walkers / np.abs(self._whole.array).sum()

    def transition_density(self, bra: int, ket: int) -> Matrix:
        place = whole_number(0, len(self._exact.roots.states) - 1)
        left, right = (self._sibling(k)._whole for k in (place("bra", bra), place("ket", ket)))
        return direct_spin1.trans_rdm1(left.array, right.array, *left.sizes)
