"""The left state of a mixed density matrix, on the core. Outside it, that is the guide."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals

INTERVAL = 2  # steps between the weights that are averaged
LAG = 5  # intervals, in which the walkers forget their noise. With 3, it raised the energy


class LeftState(Sampler):
    """The core's mean weights. The product of a noise with itself would be a bias, so the mean
    leaves out the latest steps."""

    is_reported = False

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, self._mean = ensemble, np.zeros(0)
        self._latest: list[NDArray[np.float64]] = []
        self._count = 0  # of those in the mean

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        age = ensemble.state.step - ensemble.state.growth_from
        is_new = age == 1 or not len(self._mean)
        if age % INTERVAL and not is_new:
            return
        stored = ensemble.replicas[0].context["core.weights"]  # as they were before the step
        weights = ensemble.model.backend.download(stored).astype(np.float64)
        if is_new:
            self._mean, self._latest, self._count = weights, [], 0
            return
        self._latest.append(weights)
        if len(self._latest) > LAG:
            # A step counts as the square of its age, since later ones have settled.
            self._count += 1
            self._mean = self._mean + (self._latest.pop(0) - self._mean) * 3 / (self._count + 2)

    def coefficients(self) -> NDArray[np.float64]:
        """On the guide's scale, which the trial function has."""
        trial = self._ensemble.subspaces.coefficients.astype(np.float64)
        overlap = math.fsum(trial * self._mean[self._ensemble.subspaces.trial_places])
        return self._mean * (math.fsum(trial**2) / overlap)

    def arrays(self) -> Arrays:
        return {"rows": np.array([self._mean, *self._latest]), "count": np.array([self._count])}

    def restore(self, arrays: Arrays) -> None:
        if arrays:
            self._mean, *self._latest = arrays["rows"]
            self._count = int(arrays["count"][0])
