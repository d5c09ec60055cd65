"""The solutions that a solver finds as the orbitals change, each with the help of the last."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from pyscf import lib

from gpuqmc._backends import machine
from gpuqmc._deadline import time_limit
from gpuqmc._dynamics.exact import in_core
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._options.outline import Outline
from gpuqmc._options.settings import MAX_STATES, Settings
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._runs.plan import LONGEST_EXACT
from gpuqmc._runs.watcher import Watch
from gpuqmc._solver.as_array import AsArray
from gpuqmc._solver.ci_vector import CiVector, ListedVector
from gpuqmc._solver.exact_vector import ExactRun, ExactVector
from gpuqmc._solver.iteration import Iteration
from gpuqmc._solver.log import Log
from gpuqmc._solver.oversight import Oversight
from gpuqmc._solver.problem import NEAR, Problem, Surveyed
from gpuqmc._solver.sample import Sample, Start, take_sample
from gpuqmc._solver.selection import MOST_OUTSIDE, Selection, Solution
from gpuqmc._solver.small_space import Roots, Search, SmallSpace
from gpuqmc._states.davidson import NOISE
from gpuqmc._states.full_ci_plan import has_product, modelled_bytes, modelled_seconds
from gpuqmc._states.threads import surveying_on

AVERAGED_DETERMINANTS = 10_000
SMALL = 8.0  # modelled seconds for all roots, under which no ladder is tried
# For how many of a diagonalisation's modelled times a ladder is tried. CASSCF would need several.
TRIAL_IN_CASCI, TRIAL_IN_CASSCF = 0.5, 2.0
ROUGH = 4.0  # times the accuracy: the bound of a sample that only moves the orbitals


@dataclass(frozen=True, eq=False)
class Answer:
    """To one call of the solver."""

    problem: Problem
    energies: Matrix
    vectors: list[CiVector] | list[ListedVector]
    basis: Roots | Selection | Sample
    kept: int = 0  # for how many calls its sample has stood

    @property
    def result(self) -> CiVector | None:
        return first if isinstance(first := self.vectors[0], CiVector) else None

    @property
    def is_new_result(self) -> bool:
        return self.result is not None and self.kept == 0

    @property
    def is_converged(self) -> bool:
        if (first := self.result) is None:  # which has converged only if all have
            return False
        is_finished = first.status == "finished" and first.converged is not False
        return is_finished or first.status == "exact"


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


def _exact_seconds(space: SmallSpace, settings: Settings, roots: int) -> float:
    """Modelled. They are 0 for a space that fits in the core, and infinite if it is ruled out."""
    system, outline = space.system, settings._plan or Outline()
    if not has_product(system):
        return math.inf
    if outline.in_core and in_core.fits_in_core(system, settings):
        return 0.0
    if not (outline.full_space and settings.accuracy) or settings.steps or settings.max_time:
        return math.inf
    term = replace(system.term, is_irrep_set=space.request.irrep is not None, is_spin_set=True)
    seconds = roots * modelled_seconds(system := replace(system, term=term), True)
    if seconds > SMALL and (
        seconds > LONGEST_EXACT or modelled_bytes(system, True) > machine.free_bytes()
    ):
        return math.inf
    return seconds


@dataclass(frozen=True, eq=False)
class Call:
    """A space that is not small is solved on ever higher rungs as the orbitals come to rest: a
    selected CI, rough samples, and then full ones. Only those last can end CASSCF."""

    problem: Problem
    settings: Settings  # of one state
    weights: Matrix  # of each root in the energy that the orbitals lower
    residual: float  # at which Davidson's method ends
    log: Log
    watch: Watch
    runs: int  # how many results there have been
    iteration: Iteration | None

    @cached_property
    def _space(self) -> SmallSpace:
        return SmallSpace.of(self.problem)

    @cached_property
    def _surveyed(self) -> Surveyed:
        return Surveyed.of(self.problem)

    @cached_property
    def _exact_seconds(self) -> float:
        if self.settings.output or self.problem.options.spin_pairs:  # only a run has those
            return math.inf
        return _exact_seconds(self._space, self.settings, self.problem.roots)

    @cached_property
    def _of_run(self) -> Settings:
        settings, roots = self.settings, self.problem.roots
        if roots > MAX_STATES:
            raise InputError(f"nroots is {roots}, but a run can have at most {MAX_STATES} states")
        Settings.of_run({"method": settings.method, "states": roots})  # not every method has roots
        if find_ranks().size > 1:
            raise InputError("FCIQMCSolver runs in one process, as PySCF does")
        if settings.determinants is None and not settings.accuracy:
            settings = replace(settings, determinants=AVERAGED_DETERMINANTS)
        if self._exact_seconds < math.inf:  # which is then for us to do, from the last vectors
            outline = replace(settings._plan or Outline(), full_space=False)
            settings = replace(settings, _plan=outline)
        seed, again = (settings.seed + self.runs) % 2**64, settings.overwrite or self.runs > 0
        return replace(settings, states=roots, seed=seed, overwrite=again)

    @property
    def _may_end(self) -> bool:
        return self.iteration is None or self.iteration.may_end

    def _goes_on(self, last: Answer, ci0: Any) -> bool:
        """Outside CASSCF's loop, a call may be for unrelated orbitals."""
        if not self.problem.asks_as(last.problem):
            return False
        if self.iteration and self.iteration.number:
            return True
        if all(isinstance(each, bool | np.bool_) for each in listed(ci0)):  # PySCF's flags
            return True
        return isinstance(listed(ci0)[0], CiVector) and self.problem.distance(last.problem) < NEAR

    def _exact(self, space: SmallSpace, irreps: list[int], search: Search) -> Answer:
        with lib.with_omp_threads(self.settings.threads):
            roots = space.roots(irreps, self.problem.roots, search)
        run = ExactRun(roots, self.settings)
        vectors: list[CiVector] = [ExactVector(run, root) for root in range(len(roots.states))]
        return Answer(self.problem, roots.energies, vectors, roots)

    def _diagonalised(self, ci0: Any, last: Answer | None) -> Answer:
        space, like = self._space, None
        if last and isinstance(roots := last.basis, Roots):
            # Another state can have come down only by about as much as the integrals have changed.
            noise = min(self.problem.distance(last.problem) / space.scale, NOISE)
            search = Search(roots.arrays, noise, self.residual, roots.were_projected)
            like = roots.arrays[0]
        else:
            size = math.prod(math.comb(space.system.orbitals, k) for k in space.system.electrons)
            search = Search(_arrays_in(ci0, size), residual=self.residual)
            is_users = search.starts and not isinstance(listed(ci0)[0], CiVector)
            like = search.starts[0] if is_users else None
        found = self._exact(space, space.irreps(like), search)
        first = found.result
        assert isinstance(first, ExactVector)
        self.log.found(cast("list[CiVector]", found.vectors), first._exact.warnings)
        return found

    def _on_selection(self, selection: Selection, solution: Solution) -> Answer:
        vectors = [
            ListedVector(
                selection.matrices(state).rotated(selection.turn),
                Guess(selection.occupations, state / np.abs(state).sum()),
            )
            for state in solution.states
        ]
        return Answer(self.problem, solution.energies, vectors, selection)

    def _selected(self, last: Selection | None) -> Answer | None:
        """Unless a selected CI lacks too much of a state."""
        integrals, selection = self.problem.integrals, last
        selection = selection or Selection.of(self._surveyed, self._of_run)
        solution = selection.solve(integrals, selection.solution.states)
        renewed, outside = selection.renewed(integrals, solution)
        if outside > MOST_OUTSIDE and last is None:
            return None
        # First order may misjudge a swap, and two lists would then take turns for ever.
        if renewed and self.weights @ (renewed.solution.energies - solution.energies) < 0:
            selection, solution = renewed, renewed.solution
        self.log.selected(solution.energies, len(selection.occupations))
        return self._on_selection(selection, solution)

    def _sampled(self, start: Start, may_be_rough: bool) -> Answer:
        """A ladder that proves slower than a diagonalisation gives way to that."""
        settings, iteration = self._of_run, self.iteration
        may_be_rough &= iteration is not None and not iteration.is_last
        enough = ROUGH * settings.accuracy if may_be_rough and settings.accuracy else None
        patience = self._exact_seconds * (TRIAL_IN_CASSCF if iteration else TRIAL_IN_CASCI)
        with time_limit(settings.max_time):
            oversight = Oversight(self.watch, self.log, enough, patience)
            sample = take_sample(self._surveyed, settings, start, oversight)
        found = Answer(self.problem, sample.energies, sample.vectors, sample)
        if patience < math.inf and not (found.is_converged or sample.is_rough):
            self.log.gave_way()
            return self._diagonalised(None, None)
        self.log.found(sample.vectors, () if sample.is_rough else sample.vectors[0].warnings)
        return found

    def _kept(self, last: Answer, sample: Sample, energies: Matrix, vectors: Any) -> Answer:
        error = sample.error(self.weights)
        has_ended = self._may_end and abs(self.weights @ (energies - last.energies)) < error
        if vectors[0].converged is False and has_ended and last.kept % 2:
            # CASSCF never reads a solver's `converged`, and sees only whether its energy stands.
            energies = energies + error / 2
        return Answer(self.problem, energies, vectors, sample, last.kept + 1)

    def _after(self, sample: Sample, last: Answer) -> Answer:
        forecast = sample.response.at(self.problem.integrals)
        gain = -float(self.weights @ forecast.changes)
        if sample.stands_for(forecast, self.weights, self._may_end):
            energies = sample.energies + forecast.changes
            self.log.kept(energies, gain)
            return self._kept(last, sample, energies, forecast.vectors)
        is_far = gain > ROUGH * (self.settings.accuracy or math.inf) or not self._may_end
        found = self._sampled(sample.start, is_far and not sample.noise)
        if isinstance(found.basis, Sample):
            self.log.checked(gain, found.basis.follow(sample, forecast, self.weights))
        return found

    def answer(self, ci0: Any, last: Answer | None) -> Answer:
        last = last if last and self._goes_on(last, ci0) else None
        basis = last.basis if last else None
        if isinstance(basis, Roots) or (basis is None and self._exact_seconds < SMALL):
            return self._diagonalised(ci0, last)
        with surveying_on(self.settings.threads or Ranks().threads()):
            if last and isinstance(basis, Sample):
                return self._after(basis, last)
            if ListedVector.is_record(ci0):  # its orbitals are past the cheap rungs
                return self._sampled(ListedVector.of_record(ci0).guess, may_be_rough=True)
            selection = basis if isinstance(basis, Selection) else None
            found = None if self._may_end else self._selected(selection)
            return found or self._sampled(None, may_be_rough=True)

    def rough_answer(self, last: Answer) -> Answer:
        """With no new sample or determinants, and few steps of Davidson's method."""
        basis, integrals = last.basis, self.problem.integrals
        if isinstance(basis, Selection):
            return self._on_selection(basis, basis.solve(integrals, basis.solution.states))
        if isinstance(basis, Sample):
            forecast = basis.response.at(integrals)
            return replace(
                last, energies=basis.energies + forecast.changes, vectors=forecast.vectors
            )
        search = Search(basis.arrays, 0.0, self.residual, basis.were_projected)
        return self._exact(basis.space.with_integrals(integrals), [basis.irrep], search)
