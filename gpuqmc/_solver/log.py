"""What the solver writes to PySCF's log."""

import re
import warnings
from collections.abc import Sequence
from time import perf_counter
from typing import Any

from pyscf.lib import logger

from gpuqmc._dynamics.run import Run
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._report.formats import with_error
from gpuqmc._report.loading import LINE_SECONDS
from gpuqmc._report.progress import Told
from gpuqmc._runs.watcher import Watcher
from gpuqmc._solver.ci_vector import CiVector


def _in_words(energies: Matrix) -> str:
    return "E = " + ", ".join(f"{each:.7f}" for each in energies)


class Log:
    """`warned` holds the warnings of this calculation so far, without their figures."""

    def __init__(self, solver: Any, verbose: Any, warned: set[str]) -> None:
        self._log, self._warned = logger.new_logger(solver, verbose), warned

    def found(self, vectors: list[CiVector], notes: Sequence[str]) -> None:
        for root, each in enumerate(vectors):
            which = f" state {root}" * (len(vectors) > 1)
            if each.status == "exact":
                self._log.info("FCIQMC%s: E = %.10f, diagonalised exactly", which, each.energy)
                continue
            bound = f", within {each.uncertainty:.2g} of FCI" if each.uncertainty else ""
            bound += " (a rough sample)" * (each.status == "running")
            energy = with_error(each.energy, each.error) + bound
            self._log.note(
                "FCIQMC%s: E = %s, %.0f walkers, %d steps", which, energy, each.walkers, each.steps
            )
        for note in notes:
            if "its partner" not in note:  # the vectors are turned to make up for that
                self.warn_once(note)

    def watcher(self, run: Run) -> Watcher:
        """At PySCF's usual level, it speaks only of a run that keeps the user waiting."""
        log, started = self._log, perf_counter()

        def tell(text: str) -> None:
            (log.note if perf_counter() - started > LINE_SECONDS else log.info)("FCIQMC: %s", text)

        return Told(run, tell) if log.verbose >= logger.NOTE else Watcher()

    def selected(self, energies: Matrix, count: int) -> None:
        self._log.note("FCIQMC: %s, in %d selected determinants", _in_words(energies), count)

    def gave_way(self) -> None:
        self._log.note("FCIQMC: the walkers are slow here, so the whole space is diagonalised")

    def kept(self, energies: Matrix, gain: float) -> None:
        text = "FCIQMC: %s, as the orbitals have gained %.2g since the last sample"
        self._log.note(text, _in_words(energies), gain)

    def checked(self, expected: float, confirmed: float) -> None:
        text = "FCIQMC: the orbitals gained %.2g by the sample before, and %.2g by this one"
        self._log.info(text, expected, confirmed)

    def warn_once(self, warning: str) -> None:
        """In PySCF's log, or through Python if that is silent."""
        if (kind := re.sub(r"-?\d[\d.,e+-]+", "", warning)) in self._warned:
            return
        self._warned.add(kind)
        if self._log.verbose >= logger.WARN:
            self._log.warn("%s", warning)
        else:
            warnings.warn(warning, stacklevel=6)
