"""What the solver writes to PySCF's log."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

from pyscf.lib import logger

from gpuqmc._report.formats import with_error
from gpuqmc._solver.ci_vector import CiVector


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
            energy = with_error(each.energy, each.error) + bound
            self._log.note(
                "FCIQMC%s: E = %s, %.0f walkers, %d steps", which, energy, each.walkers, each.steps
            )
        for note in notes:
            if "its partner" not in note:  # the vectors are turned to make up for that
                self.warn_once(note)

    def kept(self, gain: float, tolerance: float) -> None:
        text = (
            "FCIQMC: the orbitals have gained %.2g since the last sample, which stands until %.2g"
        )
        self._log.info(text, gain, tolerance)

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
