"""The left state of a mixed density matrix, on the core. Outside it, that is the guide."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals

INTERVAL = 2  # steps between the weights that are averaged
FIRST_STEP = 6  # of a new core, which has not moved much until then
LAG = 3  # intervals, in which the walkers forget most of their noise
# A first coefficient is good to about this share, and one step's weight to about so many walkers.
FIRST_DOUBT, WEIGHT_DOUBT = 0.15, 2.0


class LeftState(Sampler):
    """The coefficients with which the core began, and then more and more its mean weights.

    The product of a noise with itself would be a bias, so the mean leaves out the latest steps.
    """

    is_reported = False

    def __init__(self) -> None:
        self._first = self._mean = np.zeros(0)
        self._latest: list[NDArray[np.float64]] = []
        self._count = 0  # of those in the mean

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        age = ensemble.state.step - ensemble.state.growth_from
        is_new = age == 1 or not len(self._first)
        if not is_new and (age < FIRST_STEP or age % INTERVAL):
            return
        stored = ensemble.replicas[0].context["core.weights"]  # as they were before the step
        weights = ensemble.model.backend.download(stored).astype(np.float64)
        if is_new:  # the trial function has the guide's scale
            trial = ensemble.subspaces.coefficients.astype(np.float64)
            on_trial = weights[places_of_trial(ensemble)]
            self._first = weights * math.fsum(trial**2) / math.fsum(trial * on_trial)
            self._mean, self._latest, self._count = np.zeros_like(weights), [], 0
            return
        self._latest.append(weights)
        if len(self._latest) > LAG:
            self._count += 1  # later steps count for more, as they are better settled
            self._mean = self._mean + (self._latest.pop(0) - self._mean) * 2 / (self._count + 1)

    def coefficients(self) -> NDArray[np.float64]:
        first = self._first
        if not self._count:
            return first
        walkers = math.fsum(first * self._mean) / math.fsum(first**2)  # for a coefficient of 1
        mean = self._mean / walkers
        doubt = (FIRST_DOUBT * np.maximum(np.abs(mean), np.abs(first))) ** 2
        trust = doubt / (doubt + (WEIGHT_DOUBT / walkers) ** 2 / self._count)
        return first + trust * (mean - first)

    def arrays(self) -> Arrays:
        rows = np.array([self._first, self._mean, *self._latest])
        return {"rows": rows, "count": np.array([self._count])}

    def restore(self, arrays: Arrays) -> None:
        if arrays:
            self._first, self._mean, *self._latest = arrays["rows"]
            self._count = int(arrays["count"][0])


def places_of_trial(ensemble: Ensemble) -> NDArray[np.int64]:
    """In the core, of which it is a part."""
    return np.searchsorted(ensemble.subspaces.core.hashes, ensemble.subspaces.trial.hashes)
