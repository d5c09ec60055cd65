"""The density matrices of one of several states, each of which has its own orbitals."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.guided_density import GuidedDensity, Vector
from gpuqmc._dynamics.estimators.left_state import LeftState
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._states.one_body import transition_densities
from gpuqmc._statistics.marks import marked

WAVE_ROWS, MIXED_ROWS = 8000, 1000  # of the core: for transitions, and for the effect of mixing
WAVE_BLOCKS = 16
OF_SAMPLE = "core_sums", "places", "mixed", "wave_bits", "wave_marks", "wave_change"
OF_BELOW = "below_bits", "below_wave"


class StateDensity(GuidedDensity):
    """It also follows the mean of the core's leading rows, from which a report finds transitions.

    That wave function, and the marks that are called `mixed`, are as they would be if no penalty
    held the neighbours off.
    """

    def __init__(self, ensemble: Ensemble, left: LeftState) -> None:
        super().__init__(ensemble, left)
        self._kept: dict[str, np.ndarray] = {}

    def _leading_places(self) -> np.ndarray:
        """In the core, with the neighbours' rows first."""
        core, deflation = self._ensemble.subspaces.core, self._ensemble.deflation
        sizes = np.abs(self._left.coefficients())
        for rows in deflation.rows if deflation else ():
            sizes[core.is_in(rows)] = math.inf
        return np.argsort(-sizes, kind="stable")[:WAVE_ROWS]

    def _wave(self, values: Vector, rows: int = WAVE_ROWS) -> Guess:
        places = self._kept["places"][:rows]
        return Guess(*self._model.unpaired(self._ensemble.subspaces.core[places], values[places]))

    def _one_body(self, values: Vector) -> Vector:
        wave = self._wave(values, MIXED_ROWS)
        return transition_densities(wave, wave).sum(axis=0) / math.fsum(wave.coefficients**2)

    def _begin(self) -> None:
        kept, sums = self._kept, np.zeros(len(self._ensemble.subspaces.core))
        kept |= {"core_sums": sums, "places": self._leading_places(), "mixed": self._marks[:0]}
        occupations = self._wave(sums).occupations
        kept["wave_bits"] = np.packbits(occupations, axis=2)
        kept["wave_marks"] = np.zeros((0, 1 + len(occupations)))

    def _take(self, heaviest: Sequence[float]) -> tuple[float, float]:
        weights = self._model.backend.download(self._replica.context["core.weights"])
        self._kept["core_sums"] = self._kept["core_sums"] + weights
        return super()._take(heaviest)

    def _mark(self) -> None:
        if not len(self._marks):
            self._begin()
        super()._mark()
        kept, samples, deflation = self._kept, len(self.history.rows), self._ensemble.deflation
        sums = kept["core_sums"]

        def change() -> Vector:
            return deflation.mixing(sums).change if deflation and samples else 0 * sums

        def of_wave() -> Vector:
            kept["wave_change"] = self._wave(change()).coefficients
            return np.append(samples, self._wave(sums).coefficients + kept["wave_change"])

        def mixed() -> Vector:
            mark = self._marks[-1].copy()
            if deflation and samples:
                moved = self._one_body(sums + change()) - self._one_body(sums)
                mark[3:] += mark[1] * moved.ravel()
            return mark

        kept["wave_marks"] = marked(kept["wave_marks"], samples, of_wave, WAVE_BLOCKS)
        kept["mixed"] = marked(kept["mixed"], samples, mixed)

    def _empty(self, ensemble: Ensemble) -> None:
        kept, marks = self._kept, self._marks
        super()._empty(ensemble)
        if len(marks) and self._below is marks:
            kept |= {"below_bits": kept["wave_bits"], "below_wave": kept["wave_marks"][-1, 1:]}
        self._kept = {name: kept[name] for name in OF_BELOW if name in kept and len(self._below)}

    def _statistics(self) -> Arrays:
        return {**super()._statistics(), **self._kept}

    def _load(self, arrays: Arrays) -> None:
        super()._load(arrays)
        self._kept = {name: arrays[name] for name in (*OF_SAMPLE, *OF_BELOW) if name in arrays}
