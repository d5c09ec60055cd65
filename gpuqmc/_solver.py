"""FCIQMC as the active-space solver of PySCF's CASCI and CASSCF."""

import math
import warnings
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from gpuqmc._dynamics.warm_start import WarmStart
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.calls import SolverCall
from gpuqmc._options.option import initialises
from gpuqmc._options.parsers import refuse_unknown
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._readers.load import system_from_arrays
from gpuqmc._report.density_matrices import DensityMatrices, Matrix
from gpuqmc._report.progress import watch_for
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.snapshot import Clock

# What PySCF, or a user who knows its solvers, may set. The second group has no effect here.
_ATTRIBUTES = (
    *("mol", "orbsym", "wfnsym", "spin", "nroots", "converged", "result"),
    *("conv_tol", "max_cycle", "lindep", "max_memory", "verbose", "stdout"),
)
NEGLIGIBLE_GAIN = 0.05  # of the error bar


def _expectation(system: System, matrices: DensityMatrices) -> float:
    integrals, n = system.integrals, system.orbitals
    p, q, r, s = np.indices((n,) * 4, sparse=True)
    two_body = np.vdot(integrals.eri(0, p, q, 0, r, s), matrices.rdm2) / 2
    return float(integrals.constant + np.vdot(integrals.one_body[0], matrices.rdm1) + two_body)


class FCIQMCSolver:
    """`mc.fcisolver = FCIQMCSolver(walkers=1e5)`, with the options of `gpuqmc.run`.

    Each macro-iteration of CASSCF starts from the last one's walkers. Once new orbitals gain
    nothing beside the noise, the density matrices are kept as they are, so that the orbitals can
    meet PySCF's usual tolerances. `result` is the last run, with its error bar.
    """

    @initialises(SolverCall)
    def __init__(self, mol: Any = None, *, progress: bool = False, **options: Any) -> None:
        refuse_unknown(options, Settings.names())
        self._settings, self._progress = Settings(**{"density_matrices": True, **options}), progress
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
        self._sampled: System | None = None
        self._last_gain = math.inf

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Settings.names():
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
            "choose the state by spin and wfnsym"
        )

    def kernel(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **_: Any
    ) -> tuple[float, Result]:
        """The projected energy, and the run, which stands in for a CI vector."""
        system = self._system(h1, eri, norb, nelec, ecore)
        # Between macro-iterations, PySCF passes a flag in place of a foreign CI vector. Any other
        # call may be for unrelated orbitals.
        walkers = self._walkers if isinstance(ci0, bool | np.bool_) else None
        if walkers and self.result and walkers.suits(system):
            if self._is_settled(system):
                return self._extrapolated(system), self.result
            result = self._run(replace(system, reference=walkers.first_reference), walkers)
        else:
            self._last_gain = math.inf
            result = self._run(system, None)
        return result.energy, result

    def approx_kernel(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float = 0, **_: Any
    ) -> tuple[float, Result]:
        """For CASSCF's micro-iterations, in which the wave function stays as it is."""
        if self.result is None:
            return self.kernel(h1, eri, norb, nelec, ecore=ecore)
        return self.result.energy, self.result

    def _system(self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float) -> System:
        if self.spin is not None:
            total = int(np.sum(nelec))
            if (total + self.spin) % 2:
                raise InputError(f"{total} electrons cannot have spin {self.spin}")
            nelec = (total + self.spin) // 2, (total - self.spin) // 2
        irrep = self._irrep_id() if isinstance(self.wfnsym, str) else self.wfnsym
        return system_from_arrays("active space", h1, eri, norb, nelec, ecore, self.orbsym, irrep)

    def _irrep_id(self) -> int:
        from pyscf import symm

        tables = symm.param.IRREP_ID_TABLE
        ids = set()
        for group in [self.mol.groupname] if self.mol else [*tables, "Dooh", "Coov"]:
            try:
                ids.add(int(symm.irrep_name2id(group, self.wfnsym)) % 10)
            except (KeyError, ValueError, IndexError, RuntimeError):
                continue
        if len(ids) != 1:
            hint = "" if self.mol else ": pass the molecule, as FCIQMCSolver(mol)"
            raise InputError(f"cannot tell which irrep '{self.wfnsym}' is{hint}")
        return ids.pop()

    def _extrapolated(self, system: System) -> float:
        """The last energy, moved to first order by the change of orbitals."""
        assert self.result is not None and self._sampled is not None
        new, old = (_expectation(s, self.result.density_matrices) for s in (system, self._sampled))
        return self.result.energy + new - old

    def _is_settled(self, system: System) -> bool:
        """Gains fall with each new sample, until they are those of fitting its noise."""
        assert self.result is not None
        gain, error = abs(self._extrapolated(system) - self.result.energy), self.result.error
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
            warnings.warn(warning, stacklevel=3)
        self.result, self.converged = result, result.status in ("finished", "exact")
        self._walkers = None if result.status == "exact" else WarmStart.of(simulation)
        self._sampled = system
        return result

    def _matrices(self, civec: Any) -> DensityMatrices:
        result = civec if isinstance(civec, Result) else self.result
        if result is None:
            raise InputError("the solver has not run yet")
        return result.density_matrices

    def make_rdm1(self, civec: Any = None, *_: Any, **__: Any) -> Matrix:
        return self._matrices(civec).rdm1

    def make_rdm1s(self, civec: Any = None, *_: Any, **__: Any) -> tuple[Matrix, Matrix]:
        return self._matrices(civec).rdm1s

    def make_rdm12(self, civec: Any = None, *_: Any, **__: Any) -> tuple[Matrix, Matrix]:
        return self._matrices(civec).rdm1, self._matrices(civec).rdm2

    def make_rdm12s(
        self, civec: Any = None, *_: Any, **__: Any
    ) -> tuple[tuple[Matrix, Matrix], tuple[Matrix, Matrix, Matrix]]:
        return self._matrices(civec).rdm1s, self._matrices(civec).rdm2s

    def spin_square(self, civec: Any = None, *_: Any, **__: Any) -> tuple[float, float]:
        """<S^2> and 2S + 1."""
        square = self._matrices(civec).spin_square
        return square, 2 * math.sqrt(max(square + 0.25, 0))
