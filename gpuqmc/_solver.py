"""FCIQMC as the active-space solver of PySCF's CASCI and CASSCF."""

import math
import warnings
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy.linalg import expm

from gpuqmc._dynamics.warm_start import WarmStart
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Integrals, System
from gpuqmc._options.calls import SolverCall
from gpuqmc._options.option import initialises
from gpuqmc._options.parsers import refuse_unknown
from gpuqmc._options.settings import Settings
from gpuqmc._options.system import SpinOptions, SystemOptions
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._readers.active_space import active_space
from gpuqmc._report.density_matrices import DensityMatrices, Matrix
from gpuqmc._report.progress import watch_for
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.snapshot import Clock
from gpuqmc._states.assemble import assemble
from gpuqmc._states.linear import linear_irrep

# What PySCF, or a user who knows its solvers, may set. The second group has no effect here.
_ATTRIBUTES = (
    *("mol", "orbsym", "wfnsym", "spin", "nroots", "converged", "result"),
    *("conv_tol", "max_cycle", "lindep", "max_memory", "verbose", "stdout"),
)
NEGLIGIBLE_GAIN = 0.05  # of the error bar


def _expectation(integrals: Integrals, rdm1: Matrix, rdm2: Matrix) -> float:
    p, q, r, s = np.indices((len(rdm1),) * 4, sparse=True)
    two_body = np.vdot(integrals.eri(0, p, q, 0, r, s), rdm2) / 2
    return float(integrals.constant + np.vdot(integrals.one_body[0], rdm1) + two_body)


def _turn(system: System, asked: str | None) -> Matrix | None:
    """The rotation to the state that was asked for, if its degenerate partner is solved."""
    wanted = linear_irrep(asked, system.irrep_names) if asked else None
    if wanted is None or system.rotations is None or wanted.components[0][1] == system.irrep:
        return None
    return np.asarray(expm(np.pi / (2 * wanted.momentum) * system.rotations[-1]))


class FCIQMCSolver:
    """`mc.fcisolver = FCIQMCSolver(walkers=1e5)`, with the options of `gpuqmc.run`.

    Each macro-iteration of CASSCF starts from the last one's walkers. Once new orbitals gain
    nothing beside the noise, the density matrices are kept as they are, so that the orbitals can
    meet PySCF's usual tolerances. `result` is the last run, with its error bar.

    With `accuracy`, each macro-iteration climbs a ladder of its own instead.
    """

    @initialises(SolverCall)
    def __init__(self, mol: Any = None, *, progress: bool = False, **options: Any) -> None:
        refuse_unknown(options, SolverCall.names())
        self._state = SystemOptions(
            **{name: options.pop(name, None) for name in SpinOptions.names()}
        )
        self._settings, self._progress = (
            Settings.of_run({"density_matrices": True, **options}),
            progress,
        )
        if not self._settings.density_matrices:
            raise InputError("PySCF needs density matrices from its solver")
        self.mol, self.nroots = mol, 1
        self.orbsym: Any = None
        self.wfnsym: Any = None
        self.spin: int | None = None
        self.converged = False
        self.result: Result | None = None
        self._runs = 0
        self._walkers: WarmStart | None = None
        self._sampled: Integrals | None = None  # without any penalty
        self._turn: Matrix | None = None
        self._last_gain = math.inf

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SolverCall.names():
            raise InputError(f"give {name} to FCIQMCSolver(...): it cannot be changed afterwards")
        if not name.startswith("_"):
            refuse_unknown({name: value}, _ATTRIBUTES)
        if name == "nroots" and value != 1:
            raise InputError(
                "FCIQMCSolver finds the lowest state of a spin and irrep, and no other"
            )
        super().__setattr__(name, value)

    def copy(self) -> NoReturn:
        """PySCF copies a solver in order to wrap it, which would have no effect on this one."""
        raise InputError(
            "FCIQMCSolver cannot be wrapped, as fix_spin and state_average do: "
            "choose the state by multiplicity, spin and wfnsym"
        )

    def kernel(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **_: Any
    ) -> tuple[float, Result]:
        """The projected energy, and the run, which stands in for a CI vector."""
        draft, options = active_space(self, self._state, h1, eri, norb, nelec, ecore)
        system = session.prepared(assemble(draft, options), options, self._settings)
        # Between macro-iterations, PySCF passes a flag in place of a foreign CI vector. Any other
        # call may be for unrelated orbitals.
        walkers = self._walkers if isinstance(ci0, bool | np.bool_) else None
        if walkers and self.result and walkers.suits(system):
            if self._is_settled(draft.integrals):
                return self._extrapolated(draft.integrals), self.result
            carried = replace(system, reference=walkers.first_reference)
            result = self._run(*((system, None) if self._settings.accuracy else (carried, walkers)))
        else:
            self._last_gain = math.inf
            result = self._run(system, None)
        self._sampled, self._turn = draft.integrals, _turn(system, draft.linear_irrep)
        return result.energy, result

    def approx_kernel(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float = 0, **_: Any
    ) -> tuple[float, Result]:
        """For CASSCF's micro-iterations, in which the wave function stays as it is."""
        if self.result is None:
            return self.kernel(h1, eri, norb, nelec, ecore=ecore)
        return self.result.energy, self.result

    def _extrapolated(self, integrals: Integrals) -> float:
        """The last energy, moved to first order by the change of orbitals."""
        assert self.result is not None and self._sampled is not None
        matrices = self.make_rdm12(self.result)
        new, old = (_expectation(each, *matrices) for each in (integrals, self._sampled))
        return self.result.energy + new - old

    def _is_settled(self, integrals: Integrals) -> bool:
        """Gains fall with each new sample, until they are those of fitting its noise."""
        assert self.result is not None
        gain, error = abs(self._extrapolated(integrals) - self.result.energy), self.result.error
        if gain < NEGLIGIBLE_GAIN * error or self._last_gain <= gain < error:
            self._last_gain = 0.0
            return True
        self._last_gain = gain
        return False

    def _run(self, system: System, walkers: WarmStart | None) -> Result:
        ranks = find_ranks()
        if ranks.size > 1:
            raise InputError("FCIQMCSolver runs in one process, as PySCF does")
        settings = replace(self._settings, seed=(self._settings.seed + self._runs) % 2**64)
        output = None
        if settings.output:
            output = Output.new(settings.output, settings.overwrite or self._runs > 0)
        with session.holding(output):
            simulation = session.build(system, settings, ranks)
            if walkers:
                walkers.fill(simulation)
            else:
                session.begin(simulation)
            result = Result(session.drive(simulation, Clock(), output, watch_for(self._progress)))
        self._runs += 1
        if result.status == "interrupted":
            raise KeyboardInterrupt
        for warning in result.warnings:
            if "its partner" not in warning:  # `_turned` makes up for that
                warnings.warn(warning, stacklevel=3)
        self.result, self.converged = result, result.status in ("finished", "exact")
        self.converged &= result.converged is not False
        self._walkers = None if result.status == "exact" else WarmStart.of(simulation)
        return result

    def _matrices(self, civec: Any) -> DensityMatrices:
        result = civec if isinstance(civec, Result) else self.result
        if result is None:
            raise InputError("the solver has not run yet")
        return result.density_matrices

    def _turned(self, matrix: Matrix) -> Matrix:
        if self._turn is not None:
            for _ in range(matrix.ndim):
                matrix = np.tensordot(matrix, self._turn, axes=(0, 0))
        return matrix

    def make_rdm1(self, civec: Any = None, *_: Any, **__: Any) -> Matrix:
        return self._turned(self._matrices(civec).rdm1)

    def make_rdm1s(self, civec: Any = None, *_: Any, **__: Any) -> tuple[Matrix, Matrix]:
        alpha, beta = map(self._turned, self._matrices(civec).rdm1s)
        return alpha, beta

    def make_rdm12(self, civec: Any = None, *_: Any, **__: Any) -> tuple[Matrix, Matrix]:
        return self.make_rdm1(civec), self._turned(self._matrices(civec).rdm2)

    def make_rdm12s(
        self, civec: Any = None, *_: Any, **__: Any
    ) -> tuple[tuple[Matrix, Matrix], tuple[Matrix, Matrix, Matrix]]:
        alpha, mixed, beta = map(self._turned, self._matrices(civec).rdm2s)
        return self.make_rdm1s(civec), (alpha, mixed, beta)

    def spin_square(self, civec: Any = None, *_: Any, **__: Any) -> tuple[float, float]:
        """<S^2> and 2S + 1."""
        square = self._matrices(civec).spin_square
        return square, 2 * math.sqrt(max(square + 0.25, 0))
