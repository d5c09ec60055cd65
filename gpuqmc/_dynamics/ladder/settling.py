"""Follows a linked rung's slow rows through its sample, to see whether they have settled."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import constant
from gpuqmc._dynamics.control.linked_core import LinkedCore
from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._statistics.drift import drift, unsettled_energy

QUICK_DEATH = 2.0  # tau (H_ii - E_ref): a higher row follows the others at once, and is only noise


class Settling(Sampler):
    is_reported = False

    def __init__(self, core: LinkedCore) -> None:
        self._core = core
        # For each step: the weights of the core's low rows, then that of the non-initiators, and
        # then what the links added to the energy.
        self._series: list[NDArray[np.float32]] = []

    @property
    def steps(self) -> int:
        return len(self._series)

    def _is_low(self, tau: float) -> NDArray[np.bool_]:
        """Of the leading rows. The others' weights are mostly noise."""
        return (tau * self._core.energies() < QUICK_DEATH) & self._core.is_leading()

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        if ensemble.state.sampling_from is None:
            return
        (replica,), is_low = ensemble.replicas, self._is_low(ensemble.state.tau)
        weights = ensemble.model.backend.download(replica.context["core.weights"])[is_low]
        overlap = math.fsum(weights * self._core.trial()[is_low])
        outside = math.fsum(self._core.shift.links[:, -1]), self._core.shift.owed
        self._series.append(np.append(weights / (overlap or 1.0), outside).astype(np.float32))

    def unsettled(self, tau: float) -> float:
        """What the sample's energy has yet to lose, in the core and outside it."""
        series, is_low = np.array(self._series), self._is_low(tau)
        deaths = tau * self._core.energies()[is_low].clip(0)
        inertias = self._core.shift.inertia(tau) + constant("kCoreSlowing") * deaths
        in_core = unsettled_energy(self._core.trial()[is_low], series[:, :-2], tau / inertias)
        # Outside, the guide stands in for c, and the slow rows have a pace of about 1.
        return in_core + float(drift(series[:, -2])) / tau

    def of_links(self, steps: int) -> NDArray[np.float64]:
        """Their part in the energy of each of the last steps."""
        return np.array([each[-1] for each in self._series[-steps:]], np.float64)

    def clear(self, ensemble: Ensemble) -> None:
        self._series = []

    def arrays(self) -> Arrays:
        return {"leading": np.array(self._series)} if self._series else {}

    def restore(self, arrays: Arrays) -> None:
        """A sample that an older release began, by another guide, is taken again."""
        self._series = list(arrays.get("leading", []))
