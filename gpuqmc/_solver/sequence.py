"""The solutions that a solver finds as the orbitals change, each with the help of the last."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import lib

from gpuqmc._dynamics.exact import in_core
from gpuqmc._errors import InputError
from gpuqmc._options.outline import Outline
from gpuqmc._options.settings import MAX_STATES, Settings
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._runs.watcher import Watch
from gpuqmc._solver.as_array import AsArray
from gpuqmc._solver.ci_vector import CiVector, StoredVector
from gpuqmc._solver.exact_vector import ExactRun, ExactVector
from gpuqmc._solver.log import Log
from gpuqmc._solver.problem import NEAR, Problem
from gpuqmc._solver.sample import Sample, take_sample
from gpuqmc._solver.small_space import Roots, Search, SmallSpace
from gpuqmc._states.davidson import NOISE
from gpuqmc._states.full_ci_plan import has_product, modelled_seconds

AVERAGED_DETERMINANTS = 10_000
SMALL = 8.0  # modelled seconds for all roots: no more is spent without asking a run's plan


@dataclass(frozen=True, eq=False)
class Answer:
    """To one call of the solver."""

    problem: Problem
    energies: Matrix
    vectors: list[CiVector]
    basis: Roots | Sample
    kept: int = 0  # for how many calls its sample has stood

    @property
    def is_converged(self) -> bool:
        first = self.vectors[0]  # which has converged only if all have
        return first.status == "exact" or (first.status, first.converged) in (
            ("finished", True),
            ("finished", None),
        )


def listed(ci: Any) -> list[Any]:
    return list(ci) if isinstance(ci, list | tuple) and ci else [ci]


def _arrays_in(ci0: Any, size: int) -> list[Matrix]:
    """The whole vectors among what PySCF has passed, if they are of this space."""
    found = []
    for each in listed(ci0):
        if isinstance(each, AsArray) and each._whole:
            each = each._whole.array
        if isinstance(each, np.ndarray) and each.dtype.kind == "f" and each.size % size == 0:
            found += list(np.asarray(each, float).reshape(-1, size))
    return found


def _goes_on(last: Answer, problem: Problem, ci0: Any) -> bool:
    """Between macro-iterations PySCF passes a flag for each vector, or else the vectors back.

    Any other call may be for unrelated orbitals.
    """
    if not problem.asks_as(last.problem):
        return False
    if all(isinstance(each, bool | np.bool_) for each in listed(ci0)):
        return True
    given = listed(ci0)[0]
    return isinstance(given, CiVector) and problem.distance(last.problem) < NEAR


def _is_small(space: SmallSpace, settings: Settings, roots: int) -> bool:
    system, outline = space.system, settings._plan or Outline()
    if outline.in_core and in_core.fits_in_core(system, settings):
        return True
    if not (outline.full_space and settings.accuracy) or settings.steps or settings.max_time:
        return False
    term = replace(system.term, is_irrep_set=space.request.irrep is not None, is_spin_set=True)
    return roots * modelled_seconds(replace(system, term=term), True) < SMALL


@dataclass(frozen=True, eq=False)
class Call:
    problem: Problem
    settings: Settings  # of one state
    weights: Matrix  # of each root in the energy that the orbitals lower
    residual: float  # at which Davidson's method ends
    log: Log

    def _exact(self, space: SmallSpace, irreps: list[int], search: Search) -> Answer:
        with lib.with_omp_threads(self.settings.threads):
            roots = space.roots(irreps, self.problem.roots, search)
        run = ExactRun(roots, self.settings)
        vectors: list[CiVector] = [ExactVector(run, root) for root in range(len(roots.states))]
        return Answer(self.problem, roots.energies, vectors, roots)

    def _diagonalised(self, ci0: Any, last: Answer | None) -> Answer | None:
        """If the space is small."""
        problem, settings = self.problem, self.settings
        if settings.output or problem.options.spin_pairs:  # only a run has those
            return None
        space, like = SmallSpace.of(problem), None
        size = math.prod(math.comb(space.system.orbitals, k) for k in space.system.electrons)
        if last and isinstance(roots := last.basis, Roots):
            # Another state can have come down only by about as much as the integrals have changed.
            noise = min(problem.distance(last.problem) / space.scale, NOISE)
            search = Search(roots.arrays, noise, self.residual, roots.were_projected)
            like = roots.arrays[0]
        elif _is_small(space, settings, problem.roots):
            search = Search(_arrays_in(ci0, size), residual=self.residual)
            is_users = search.starts and not isinstance(listed(ci0)[0], CiVector)
            like = search.starts[0] if is_users else None
        else:
            return None
        if not has_product(space.system):
            return None
        found = self._exact(space, space.irreps(like), search)
        first = found.vectors[0]
        assert isinstance(first, ExactVector)
        self.log.found(found.vectors, first._exact.warnings)
        return found

    def _sampled(self, start: Any, runs: int, watch: Watch) -> Answer:
        settings, roots = self.settings, self.problem.roots
        if roots > MAX_STATES:
            raise InputError(f"nroots is {roots}, but a run can have at most {MAX_STATES} states")
        Settings.of_run({"method": settings.method, "states": roots})  # not every method has roots
        if find_ranks().size > 1:
            raise InputError("FCIQMCSolver runs in one process, as PySCF does")
        if settings.determinants is None and not settings.accuracy:
            settings = replace(settings, determinants=AVERAGED_DETERMINANTS)
        seed, again = (settings.seed + runs) % 2**64, settings.overwrite or runs > 0
        settings = replace(settings, states=roots, seed=seed, overwrite=again)
        sample = take_sample(self.problem, settings, start, watch)
        self.log.found(sample.vectors, sample.vectors[0].warnings)
        return Answer(self.problem, sample.energies, sample.vectors, sample)

    def _kept(self, last: Answer, sample: Sample, energies: Matrix, vectors: Any) -> Answer:
        error = sample.error(self.weights)
        has_ended = abs(self.weights @ (energies - last.energies)) < error
        if vectors[0].converged is False and has_ended and last.kept % 2:
            # CASSCF never reads a solver's `converged`, and sees only whether its energy stands.
            energies = energies + error / 2
        return Answer(self.problem, energies, vectors, sample, last.kept + 1)

    def answer(self, ci0: Any, last: Answer | None, runs: int, watch: Watch) -> Answer:
        """`runs` is how many answers have had a basis of their own."""
        last = last if last and _goes_on(last, self.problem, ci0) else None
        if found := self._diagonalised(ci0, last):
            return found
        if not (last and isinstance(sample := last.basis, Sample)):
            guess = StoredVector(ci0).guess if StoredVector.is_one(ci0) else None
            return self._sampled(guess, runs, watch)
        forecast = sample.response.at(self.problem.integrals)
        gain = -float(self.weights @ forecast.changes)
        if sample.stands_for(forecast, self.weights):
            self.log.kept(gain, sample.tolerance(self.weights))
            return self._kept(last, sample, sample.energies + forecast.changes, forecast.vectors)
        found = self._sampled(sample.walkers, runs, watch)
        assert isinstance(found.basis, Sample)
        self.log.checked(gain, found.basis.follow(sample, forecast, self.weights))
        return found

    def rough_answer(self, last: Answer) -> Answer:
        """With no new sample, and few steps of Davidson's method."""
        basis, integrals = last.basis, self.problem.integrals
        if isinstance(basis, Sample):
            forecast = basis.response.at(integrals)
            return replace(
                last, energies=basis.energies + forecast.changes, vectors=forecast.vectors
            )
        search = Search(basis.arrays, 0.0, self.residual, basis.were_projected)
        return self._exact(basis.space.with_integrals(integrals), [basis.irrep], search)
