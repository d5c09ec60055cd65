"""The object that PySCF holds: its options, its attributes, and the mixins that wrap it."""

import copy
import math
import sys
import weakref
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from pyscf import lib

from gpuqmc._errors import InputError
from gpuqmc._options.calls import SolverCall
from gpuqmc._options.option import initialises
from gpuqmc._options.parsers import count, refuse_unknown
from gpuqmc._options.system import SpinOptions, SystemOptions
from gpuqmc._readers.active_space import active_space
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._report.progress import watch_for
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._solver.ci_vector import CiVector
from gpuqmc._solver.iteration import current_iteration
from gpuqmc._solver.log import Log
from gpuqmc._solver.problem import Problem
from gpuqmc._solver.sequence import Answer, Call, listed
from gpuqmc._solver.small_space import RESIDUAL
from gpuqmc._solver.vector_methods import VectorMethods

# What PySCF, or a user who knows its solvers, may set.
_ATTRIBUTES = (
    *("mol", "orbsym", "wfnsym", "spin", "nroots", "nstates", "verbose", "stdout"),
    *("converged", "result", "eci", "ci", "norb", "nelec"),
    *("weights", "e_states", "fcisolvers", "state", "base", "ss_value", "ss_penalty"),  # mixins'
    *("conv_tol", "conv_tol_residual", "max_cycle", "max_space", "max_memory", "lindep"),
    *("level_shift", "pspace_size", "davidson_only", "lessio"),
)
_LEAST_RESIDUAL = 1e-10
_roots = count(1)


class FCIQMCSolver(VectorMethods):
    """An active-space solver for PySCF's CASCI and CASSCF: set `mc.fcisolver` to one.

    It takes a PySCF molecule, which the name of an irrep may need, and as keywords the options of
    a run, `multiplicity`, `spin_pairs` and `progress`. They cannot be changed afterwards.

    A small active space is diagonalised. A larger one is sampled to the `accuracy`, or at a set
    population if `walkers` is given. `result` is the last run, with its error bar and its bound.

    CASSCF first optimises the orbitals on a selected CI, and then on that CI as samples correct it.
    It has converged when it meets PySCF's tolerances, having gained less since the last sample
    than the sample can resolve.

    The methods have PySCF's names for their arguments. `norb` is the number of active orbitals,
    and `nelec` that of their electrons, or the pair of alpha's and beta's. `fcivec` is a state
    such as `mc.ci`, or an array of coefficients as PySCF's, which needs `norb` and `nelec`. If it
    is left out, it is `result`. For a state that was solved exactly there are also PySCF's
    `make_rdm123`, `make_rdm123s`, `make_rdm1234`, `make_rdm1234s` and `contract_ss`.

    Attributes:
        mol: The PySCF molecule, or None.
        nroots: How many of the lowest states to find.
        spin: The alpha electrons less the beta electrons, or None to take that from `nelec`.
        wfnsym: The irrep of the states, as PySCF's name or number, or None.
        orbsym: PySCF's number for the irrep of each active orbital, of shape (norb,), or None.
        verbose: PySCF's level of logging.
        stdout: The stream that the log goes to.
        conv_tol: A value under 1e-10 hartree tightens a diagonalisation. PySCF's other settings of
            Davidson's method, such as `max_cycle`, can be set and have no effect.
        eci: The energy or energies that `kernel` last returned, in hartree, or None.
        ci: The state or states that it last returned, or None.
        norb: The number of orbitals in that call, or None.
        nelec: The numbers of alpha and of beta electrons in that call, or None.

    Examples:
        >>> import gpuqmc
        >>> from pyscf import gto, mcscf
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> mean_field = gto.M(atom=water, basis="sto-3g", verbose=0).RHF().run()
        >>> solver = gpuqmc.FCIQMCSolver(accuracy=1e-3)
        >>> mc = mcscf.CASCI(mean_field, 6, 8)
        >>> mc.fcisolver = solver
        >>> print(f"{mc.run().e_tot:.5f}", solver.result.uncertainty)
        -75.01257 0.0
        >>> solver.make_rdm1(mc.ci, 6, 8).shape
        (6, 6)
    """

    # Of Davidson's method. PySCF and its users read and set them. Only a tight `conv_tol` acts.
    conv_tol, conv_tol_residual, lindep, level_shift = 1e-10, None, 1e-14, 1e-3
    max_cycle, max_space, pspace_size, max_memory = 100, 12, 400, 4000
    davidson_only = lessio = False

    @initialises(SolverCall)
    def __init__(self, mol: Any = None, *, progress: bool = False, **options: Any) -> None:
        refuse_unknown(options, SolverCall.names())
        self._state = SystemOptions(
            **{name: options.pop(name, None) for name in SpinOptions.names()}
        )
        self._settings = session.settings_of({"density_matrices": True, **options})
        if not self._settings.density_matrices:
            raise InputError("PySCF needs density matrices from its solver")
        self.mol, self.nroots, self._progress = mol, self._settings.states, progress
        self.verbose: int = mol.verbose if mol else 0
        self.stdout: Any = mol.stdout if mol else sys.stdout
        self.orbsym: Any = None
        self.wfnsym: Any = None
        self.spin: int | None = None
        self.eci: Any = None
        self.ci: Any = None
        self.norb: int | None = None
        self.nelec: Any = None
        self._converged = False
        self._runs = 0
        self._warned: set[str] = set()
        self._last: Answer | None = None
        self._rough: Answer | None = None  # of a micro-iteration since
        self._rotated: weakref.ref[CiVector] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SolverCall.names() and name != "mol":
            raise InputError(f"give {name} to FCIQMCSolver(...): it cannot be changed afterwards")
        if not name.startswith("_"):
            refuse_unknown({name: value}, _ATTRIBUTES)
        super().__setattr__(name, _roots(name, value) if name == "nroots" else value)

    def set(self, **attributes: Any) -> Self:
        """Sets PySCF's attributes, such as `nroots` and `wfnsym`, and returns the solver."""
        for name, value in attributes.items():
            setattr(self, name, value)
        return self

    def run(self, *arguments: Any, **attributes: Any) -> Self:
        """Sets the attributes, calls `kernel` with the arguments, and returns the solver."""
        self.set(**attributes).kernel(*arguments)
        return self

    def copy(self) -> Self:
        """Returns a shallow copy, with the same options and the same last result."""
        return copy.copy(self)

    def view(self, cls: type) -> Any:
        """Returns these attributes in an object of class `cls`, as PySCF needs to undo a mixin."""
        return lib.view(self, cls)

    @property
    def nstates(self) -> int:
        """PySCF's other name for `nroots`."""
        return self.nroots

    @nstates.setter
    def nstates(self, value: int) -> None:
        self.nroots = value

    @property
    def e_tot(self) -> Any:
        """The energy or energies that `kernel` last returned, in hartree."""
        return self.eci

    @property
    def converged(self) -> bool:
        """Whether the last run came to its end, and to its accuracy if it has one."""
        if solvers := getattr(self, "fcisolvers", ()):  # PySCF's own verdict on these is always yes
            return all(np.all(getattr(each, "converged", True)) for each in solvers)
        return self._converged

    @converged.setter
    def converged(self, value: bool) -> None:
        self._converged = value

    @property
    def result(self) -> Result | None:
        """The last run's lowest state, in the orbitals of `mc.ci`, or None before any run.

        It follows a rotation of the orbitals that PySCF keeps, as for `natorb`, and not one that
        PySCF drops, as for a Molden file. An average over several solvers has that of the first.
        Set it to None to forget the last run.
        """
        solver = getattr(self, "fcisolvers", [self])[0]
        if rotated := solver._rotated and solver._rotated():
            return rotated._sibling(0) if rotated._root else rotated
        return solver._last and solver._last.result

    @result.setter
    def result(self, value: None) -> None:
        if value is not None:
            raise InputError("a solver's result can only be cleared, by None")
        self._last = self._rough = self._rotated = None

    def dump_flags(self, verbose: Any = None) -> Self:
        """Writes the settings to the log if `verbose` is 4 or more, and returns the solver."""
        log, settings = lib.logger.new_logger(self, verbose), self._settings
        log.info("******** FCIQMCSolver ********")
        if settings.accuracy:
            log.info("accuracy = %g", settings.accuracy)
        else:
            log.info("method = %s, walkers = %d", settings.method, settings.walkers)
        log.info("nroots = %d, spin = %s, wfnsym = %s", self.nroots, self.spin, self.wfnsym)
        return self

    def _multiplicity(self, spin: int) -> int | None:
        """`fix_spin_` names a total spin. Our own penalty is then as strong as it need be."""
        if not hasattr(self, "ss_penalty"):
            return self._state.multiplicity
        square = getattr(self, "ss_value", None)
        multiplicity = abs(spin) + 1.0 if square is None else math.sqrt(1 + 4 * max(square, 0))
        if abs(multiplicity - round(multiplicity)) > 1e-3 or (square or 0) < 0:
            raise InputError(f"fix_spin_: ss = {square} is not S (S + 1) for any total spin")
        if self._state.multiplicity not in (None, round(multiplicity)):
            raise InputError("fix_spin_ and multiplicity name different spins: give only one")
        return round(multiplicity)

    def _weights(self, roots: int) -> Matrix:
        """Of each root in the energy that the orbitals lower, as far as this solver is told."""
        if hasattr(self, "state"):
            return np.eye(roots)[min(self.state, roots - 1)]
        weights = np.array(getattr(self, "weights", ()), float)
        return weights if len(weights) == roots else np.full(roots, 1 / roots)

    def _call(self, arrays: tuple[Any, ...], given: dict[str, Any], residual: float) -> Call:
        asked = SimpleNamespace(mol=self.mol, spin=self.spin)
        for name in ("nroots", "orbsym", "wfnsym"):
            setattr(asked, name, getattr(self, name) if given.get(name) is None else given[name])
        draft, options = active_space(asked, self._state, *arrays)
        spin = (draft.electrons or 0) % 2 if draft.spin is None else draft.spin
        options = replace(options, spin=spin, multiplicity=self._multiplicity(spin))
        problem = Problem(draft, options, _roots("nroots", asked.nroots), asked.wfnsym)
        log = Log(self, given.get("verbose"), self._warned)
        weights, watch = self._weights(problem.roots), watch_for(self._progress)
        return Call(
            problem, self._settings, weights, residual, log, watch, self._runs, current_iteration()
        )

    def _returned(self, answer: Answer) -> tuple[Any, Any]:
        found = len(answer.vectors)
        if found < max(getattr(self, "state", 0) + 1, len(getattr(self, "weights", ()))):
            raise InputError(
                f"the active space has only {found} such states, not {answer.problem.roots}"
            )
        if answer.problem.roots == 1:
            return answer.energies[0], answer.vectors[0]
        return answer.energies.copy(), list(answer.vectors)

    def kernel(
        self,
        h1e: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **given: Any,
    ) -> tuple[Any, Any]:
        """Solves the active space.

        Args:
            h1e: The one-electron integrals in hartree, of shape (norb, norb), or a pair of such
                arrays for unrestricted orbitals.
            eri: The two-electron integrals (pq|rs) in hartree, of shape (norb, norb, norb, norb) or
                in any of PySCF's packings, or their alpha-alpha, alpha-beta and beta-beta blocks.
            norb: The number of orbitals.
            nelec: The number of electrons, or those of alpha and beta.
            ci0: What an earlier call or a chkfile gave, or PySCF's array, to start from.
            ecore: A constant in hartree, which is added to each energy.
            **given: PySCF's other keywords. Of these, `nroots`, `orbsym`, `wfnsym` and `verbose`
                act as the attributes do, and `tol` as `conv_tol` does.

        Returns:
            The energy in hartree, and a result that stands in for the CI vector. For several
            roots they are an array and a list, shorter than `nroots` if no more states exist.
        """
        if ci0 is None:
            self._warned = set()
        tolerance = min(given.get("tol") or self.conv_tol, self.conv_tol)
        residual = float(np.clip(math.sqrt(tolerance), _LEAST_RESIDUAL, RESIDUAL))
        call = self._call((h1e, eri, norb, nelec, ecore), given, residual)
        last, self._rough, self._rotated = self._rough or self._last, None, None
        answer = call.answer(ci0, last)
        self._last, self._runs = answer, self._runs + answer.is_new_result
        self.converged, self.norb, self.nelec = answer.is_converged, norb, self._electrons(nelec)
        self.eci, self.ci = self._returned(answer)
        return self.eci, self.ci

    def approx_kernel(
        self,
        h1e: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **given: Any,
    ) -> tuple[Any, Any]:
        """Takes and returns what `kernel` does, for CASSCF's micro-iterations.

        Its answer is rough, and takes no new sample unless there is none to go on from.
        """
        residual = math.sqrt(given.get("tol") or self.conv_tol)
        call = self._call((h1e, eri, norb, nelec, ecore), given, max(residual, RESIDUAL))
        last = self._rough or self._last
        if not (last and call.problem.asks_as(last.problem)):
            return FCIQMCSolver.kernel(self, h1e, eri, norb, nelec, ci0, ecore, **given)
        answer = call.rough_answer(last)
        self._rough = replace(answer, problem=last.problem, energies=last.energies)
        return self._returned(answer)

    def states_transform_ci_for_orbital_rotation(
        self, fcivec: Any, norb: int, nelec: Any, u: Matrix
    ) -> Any:
        """Gives states in rotated orbitals, with no new run. PySCF calls it, as for `natorb`.

        Args:
            fcivec: One of the solver's states, or a list of them.
            norb: Not used.
            nelec: Not used.
            u: The new orbitals as columns over the old, of shape (norb, norb).

        Returns:
            The state or the list in the new orbitals. For any other kind of vector it is None,
            which has PySCF run the solver again.
        """
        if not all(isinstance(each, CiVector) for each in listed(fcivec)):
            return None
        rotated = [each._rotated(u) for each in listed(fcivec)]
        for solver in getattr(self, "fcisolvers", [self]):
            for each in reversed(rotated):
                if (own := solver._last and solver._last.result) and own._source is each._source:
                    solver._rotated = weakref.ref(each)
        return rotated if isinstance(fcivec, list | tuple) else rotated[0]
