"""The object that PySCF holds, with the methods that it calls and the mixins that wrap it."""

import copy
import math
import re
import sys
import warnings
import weakref
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NoReturn, Self

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._options.calls import SolverCall
from gpuqmc._options.option import initialises
from gpuqmc._options.parsers import count, refuse_unknown
from gpuqmc._options.settings import MAX_STATES, Settings
from gpuqmc._options.system import SpinOptions, SystemOptions
from gpuqmc._readers.active_space import active_space
from gpuqmc._report.density_matrices import DensityMatrices, Matrix, spin_summed
from gpuqmc._report.formats import with_error
from gpuqmc._report.progress import watch_for
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.interrupts import interruptible
from gpuqmc._runs.plan import make_plan
from gpuqmc._solver.ci_vector import CiVector, StoredVector
from gpuqmc._solver.sequence import Sample, solve, turn_to
from gpuqmc._states.assemble import assemble
from gpuqmc._states.draft import Draft

# What PySCF, or a user who knows its solvers, may set.
_ATTRIBUTES = (
    *("mol", "orbsym", "wfnsym", "spin", "nroots", "converged", "result", "verbose", "stdout"),
    *("weights", "e_states", "fcisolvers", "state", "base", "ss_value", "ss_penalty"),  # mixins'
    *("conv_tol", "conv_tol_residual", "max_cycle", "max_space", "max_memory", "lindep"),
    *("level_shift", "pspace_size", "davidson_only", "lessio"),
)
AVERAGED_DETERMINANTS = 10_000


def _is_flag(ci0: Any) -> bool:
    """Between macro-iterations, PySCF passes one in place of each foreign CI vector."""
    return all(isinstance(each, bool | np.bool_) for each in _listed(ci0))


def _listed(ci: Any) -> list[Any]:
    return list(ci) if isinstance(ci, list | tuple) and ci else [ci]


class FCIQMCSolver:
    """`mc.fcisolver = FCIQMCSolver(walkers=1e5)`, with the options of `gpuqmc.run`.

    Each macro-iteration of CASSCF starts from the last one's walkers. Once new orbitals gain
    nothing beside the noise, the density matrices are kept as they are, so that the orbitals can
    meet PySCF's usual tolerances. `result` is the last run, with its error bar.

    With `accuracy`, each macro-iteration climbs a ladder of its own instead. With several roots,
    each starts from a selected CI.
    """

    # Of Davidson's method. PySCF and its users read and set them, and they have no effect.
    conv_tol, conv_tol_residual, lindep, level_shift = 1e-10, None, 1e-14, 1e-3
    max_cycle, max_space, pspace_size, max_memory = 100, 12, 400, 4000
    davidson_only = lessio = False

    @initialises(SolverCall)
    def __init__(self, mol: Any = None, *, progress: bool = False, **options: Any) -> None:
        refuse_unknown(options, SolverCall.names())
        self._state = SystemOptions(
            **{name: options.pop(name, None) for name in SpinOptions.names()}
        )
        self._options, self._progress = {"density_matrices": True, **options}, progress
        settings = session.settings_of(self._options)
        if not settings.density_matrices:
            raise InputError("PySCF needs density matrices from its solver")
        self.mol, self.nroots = mol, settings.states
        self.verbose: int = mol.verbose if mol else 0
        self.stdout: Any = mol.stdout if mol else sys.stdout
        self.orbsym: Any = None
        self.wfnsym: Any = None
        self.spin: int | None = None
        self.converged = False
        self._runs = 0
        self._warned: frozenset[str] = frozenset()  # in this calculation, without their figures
        self._sample: Sample | None = None
        self._rotated: weakref.ref[CiVector] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SolverCall.names():
            raise InputError(f"give {name} to FCIQMCSolver(...): it cannot be changed afterwards")
        if not name.startswith("_"):
            refuse_unknown({name: value}, _ATTRIBUTES)
        if name == "nroots":
            value = self._settings(value).states
        super().__setattr__(name, value)

    def set(self, **attributes: Any) -> Self:
        for name, value in attributes.items():
            setattr(self, name, value)
        return self

    def copy(self) -> Self:
        return copy.copy(self)

    def view(self, cls: type) -> Any:
        """The same attributes in another class: how PySCF takes a mixin off."""
        from pyscf import lib

        return lib.view(self, cls)

    @property
    def result(self) -> Result | None:
        """The last run, in the orbitals of `mc.ci`. A mixed average has its first solver's.

        PySCF may rotate a vector and keep it, as for `natorb`, or drop it, as for a Molden file.
        """
        solver = getattr(self, "fcisolvers", [self])[0]
        if rotated := solver._rotated and solver._rotated():
            return rotated.states[0]
        return solver._sample and solver._sample.vectors[0]

    @result.setter
    def result(self, value: None) -> None:
        if value is not None:
            raise InputError("a solver's result can only be cleared, by None")
        self._sample = self._rotated = None

    def _settings(self, roots: Any) -> Settings:
        """Of the next run."""
        settings = Settings.of_run(
            self._options | {"states": count(1, MAX_STATES)("nroots", roots)}
        )
        if settings.determinants is None and not settings.accuracy:
            settings = replace(settings, determinants=AVERAGED_DETERMINANTS)
        return settings

    def _log(self, verbose: Any) -> Any:
        from pyscf.lib import logger

        return logger.new_logger(self, verbose)

    def dump_flags(self, verbose: Any = None) -> Self:
        log, settings = self._log(verbose), self._settings(self.nroots)
        log.info("******** FCIQMCSolver ********")
        if settings.accuracy:
            log.info("accuracy = %g", settings.accuracy)
        else:
            log.info("method = %s, walkers = %d", settings.method, settings.walkers)
        log.info("nroots = %d, spin = %s, wfnsym = %s", self.nroots, self.spin, self.wfnsym)
        return self

    def _spin_options(self, spin: int) -> SystemOptions:
        """`fix_spin_` names a total spin. Our own penalty is then as strong as it need be."""
        if not hasattr(self, "ss_penalty"):
            return self._state
        square = getattr(self, "ss_value", None)
        multiplicity = abs(spin) + 1.0 if square is None else math.sqrt(1 + 4 * max(square, 0))
        if abs(multiplicity - round(multiplicity)) > 1e-3 or (square or 0) < 0:
            raise InputError(f"fix_spin_: ss = {square} is not S (S + 1) for any total spin")
        if self._state.multiplicity not in (None, round(multiplicity)):
            raise InputError("fix_spin_ and multiplicity name different spins: give only one")
        return replace(self._state, multiplicity=round(multiplicity))

    def kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **given: Any,
    ) -> tuple[Any, Any]:
        """The projected energy, and the run, which stands in for a CI vector. Lists, for roots."""
        asked = SimpleNamespace(mol=self.mol, spin=self.spin)
        for name in ("nroots", "orbsym", "wfnsym"):
            setattr(asked, name, getattr(self, name) if given.get(name) is None else given[name])
        draft, options = active_space(asked, self._state, h1, eri, norb, nelec, ecore)
        spin = (draft.electrons or 0) % 2 if draft.spin is None else draft.spin
        options = replace(options, spin=spin, multiplicity=self._spin_options(spin).multiplicity)
        request = asked.nroots, norb, draft.electrons, options, draft.linear_irrep

        log, last, gain = self._log(given.get("verbose")), self._sample, math.inf
        self._rotated = None
        if ci0 is None or not last or last.request != request:
            self._warned = frozenset()
        if last and self._goes_on(last, request, draft, ci0):
            changes, weights = last.changes(draft.integrals), self._weights(len(last.vectors))
            gain = abs(float(weights @ changes))
            if last.is_settled(gain, weights.tolist()):
                log.info("FCIQMC: the orbitals gain %.2g, within the noise: no new sample", gain)
                self._sample = replace(last, last_gain=0.0)
                return self._outcome(changes)
            start: Any = last.walkers
        else:
            start = StoredVector(ci0).guess if StoredVector.is_one(ci0) else None
        vectors, walkers = self._run(draft, options, self._settings(asked.nroots), start, log)
        self._sample = Sample(vectors, request, draft.integrals, walkers, gain)
        return self._outcome()

    @staticmethod
    def _goes_on(last: Sample, request: object, draft: Draft, ci0: Any) -> bool:
        """Any other call may be for unrelated orbitals. A solvent passes our own vector back."""
        if last.request != request or last.vectors[0].status == "exact":
            return False
        is_ours = any(_listed(ci0)[0] is vector for vector in last.vectors)
        return _is_flag(ci0) or (is_ours and last.is_near(draft.integrals))

    def _weights(self, roots: int) -> Matrix:
        """Of each root in the energy that the orbitals lower, as far as this solver is told."""
        if hasattr(self, "state"):
            return np.eye(roots)[min(self.state, roots - 1)]
        weights = np.array(getattr(self, "weights", ()), float)
        return weights if len(weights) == roots else np.full(roots, 1 / roots)

    def _outcome(self, changes: Matrix | float = 0.0) -> tuple[Any, Any]:
        assert self._sample is not None
        vectors = self._sample.vectors
        energies = np.array([vector.energy for vector in vectors]) + changes
        return (energies[0], vectors[0]) if len(vectors) == 1 else (energies, list(vectors))

    def approx_kernel(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float = 0, **given: Any
    ) -> tuple[Any, Any]:
        """For CASSCF's micro-iterations, in which the wave function stays as it is."""
        if self._sample is None:
            return FCIQMCSolver.kernel(self, h1, eri, norb, nelec, ecore=ecore, **given)
        return self._outcome()

    def _run(
        self, draft: Draft, options: SystemOptions, settings: Settings, start: Any, log: Any
    ) -> tuple[list[CiVector], Any]:
        system = assemble(draft, options)
        if system.term.irrep is not None and system.term.fixes == "nothing":
            system = replace(system, term=replace(system.term, fixes="irrep"))  # as PySCF's roots
        seed, again = (settings.seed + self._runs) % 2**64, settings.overwrite or self._runs > 0
        settings = replace(settings, seed=seed, overwrite=again)
        plan = make_plan(system, options, settings)
        with interruptible() as interrupt:
            snapshot, walkers = solve(plan, start, watch_for(self._progress))
        self._runs += 1
        if interrupt.is_set():
            raise KeyboardInterrupt
        turn = turn_to(plan.system, draft.linear_irrep)
        vectors = [CiVector(snapshot, root, turn) for root in range(settings.states)]
        self._report(vectors, log)
        first = vectors[0]  # which has converged only if all have
        self.converged = first.status in ("finished", "exact") and first.converged is not False
        return vectors, walkers

    def _report(self, vectors: list[CiVector], log: Any) -> None:
        for root, each in enumerate(vectors):
            which = f" state {root}" * (len(vectors) > 1)
            if each.status == "exact":
                log.info("FCIQMC%s: E = %.10f, diagonalised exactly", which, each.energy)
                continue
            bound = f", within {each.uncertainty:.2g} of FCI" if each.uncertainty else ""
            energy = with_error(each.energy, each.error) + bound
            log.note(
                "FCIQMC%s: E = %s, %.0f walkers, %d steps", which, energy, each.walkers, each.steps
            )
        for warning in vectors[0].warnings:
            if "its partner" not in warning:  # `turn_to` makes up for that
                self._warn_once(warning, log)

    def _warn_once(self, warning: str, log: Any) -> None:
        """In PySCF's log, or through Python if that is silent."""
        from pyscf.lib import logger

        if (kind := re.sub(r"-?\d[\d.,e+-]+", "", warning)) in self._warned:
            return
        self._warned |= {kind}
        if log.verbose >= logger.WARN:
            log.warn("%s", warning)
        else:
            warnings.warn(warning, stacklevel=5)

    def _vector(self, civec: Any) -> Result | StoredVector:
        if isinstance(civec, Result):
            return civec
        if StoredVector.is_one(civec):
            return StoredVector(civec)
        if isinstance(civec, list | tuple | np.ndarray):
            raise InputError("FCIQMCSolver takes one CI vector of its own, such as mc.ci[0]")
        if self.result is None:
            raise InputError("the solver has not run yet")
        return self.result

    def _matrices(self, civec: Any) -> DensityMatrices | StoredVector:
        vector = self._vector(civec)
        return vector.density_matrices if isinstance(vector, Result) else vector

    # These call no other public method, as PySCF's mixins give those another meaning.
    def make_rdm1s(self, civec: Any = None, *_: Any, **__: Any) -> tuple[Matrix, ...]:
        return self._matrices(civec).rdm1s

    def make_rdm1(self, civec: Any = None, *_: Any, **__: Any) -> Matrix:
        return np.add(*self._matrices(civec).rdm1s)

    def make_rdm12s(self, civec: Any = None, *_: Any, **__: Any) -> tuple[Any, Any]:
        matrices = self._matrices(civec)
        return matrices.rdm1s, tuple(block.copy() for block in matrices.rdm2s)

    def make_rdm12(self, civec: Any = None, *_: Any, **__: Any) -> tuple[Matrix, Matrix]:
        matrices = self._matrices(civec)
        return np.add(*matrices.rdm1s), spin_summed(matrices.rdm2s)

    def make_rdm2(self, civec: Any = None, *arguments: Any, **given: Any) -> Matrix:
        """As in PySCF, that of a state average is the average."""
        return self.make_rdm12(civec, *arguments, **given)[1]

    def trans_rdm1(self, cibra: Any, ciket: Any, *_: Any, **__: Any) -> Matrix:
        """`[p, q] = <bra|q+ p|ket>`."""
        are_ours = isinstance(cibra, CiVector) and isinstance(ciket, CiVector)
        if not are_ours or cibra._run is not ciket._run:
            raise InputError("trans_rdm1 needs two roots of one run: set nroots, and use mc.ci")
        if not np.array_equal(np.asarray(cibra.rotation), np.asarray(ciket.rotation)):
            raise InputError("trans_rdm1 needs two roots in the same orbitals")
        return cibra.transition_density(cibra._root, ciket._root)

    def spin_square(self, civec: Any = None, *_: Any, **__: Any) -> tuple[float, float]:
        """`<S^2>` and 2S + 1."""
        square = self._matrices(civec).spin_square
        return square, 2 * math.sqrt(max(square + 0.25, 0))

    def large_ci(
        self,
        civec: Any = None,
        norb: Any = None,
        nelec: Any = None,
        tol: float = 0.1,
        return_strs: bool = True,
    ) -> list[tuple[float, Any, Any]]:
        """(coefficient, alpha, beta) above `tol`, or else the largest, in PySCF's order."""
        vector = self._vector(civec)
        try:
            wave = vector.wave_function()
        except InputError as error:  # `analyze` has more to tell, and should go on
            warnings.warn(str(error), stacklevel=2)
            return []
        listed = []
        for k in range(max(int((np.abs(wave.coefficients) > tol).sum()), 1)):
            strings = wave.alpha[k], wave.beta[k]
            bits = [sum(1 << p for p in string.tolist()) for string in strings]
            listed.append(
                (bits, (wave.coefficients[k], *(map(bin, bits) if return_strs else strings)))
            )
        return [entry for _, entry in sorted(listed, key=lambda pair: pair[0])]

    def states_transform_ci_for_orbital_rotation(
        self, civec: Any, norb: int, nelec: Any, u: Matrix
    ) -> Any:
        """The one such hook that PySCF calls for a foreign vector. None has it run again."""
        if not all(isinstance(each, CiVector) for each in _listed(civec)):
            return None
        rotated = [each._rotated(u) for each in _listed(civec)]
        for solver in getattr(self, "fcisolvers", [self]):
            for each in rotated:
                if solver._sample and solver._sample.vectors[0]._run is each._run:
                    solver._rotated = weakref.ref(each)
        return rotated if isinstance(civec, list | tuple) else rotated[0]

    def trans_rdm12(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("FCIQMCSolver samples no two-body transition matrix: use trans_rdm1")

    def nevpt_intermediate(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "NEVPT2 needs three- and four-body density matrices, which FCIQMCSolver does not "
            "sample: use MC-PDFT (pyscf.mcpdft) or AC0 (pyscf.cas_ac0, from the extra 'ac0') for "
            "the correlation outside the active space"
        )

    _make_dm123 = nevpt_intermediate
