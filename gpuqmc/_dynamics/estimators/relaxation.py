"""Follows the core's weights in two replicas through a sample, to see how far they still move."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.residual import steps_between_passes
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._statistics.decay import Decay, decay_of


class RelaxationSampler(Sampler):
    is_reported = False

    def __init__(self, replicas: Sequence[Replica]) -> None:
        self._replicas = replicas
        self._overlaps = 0.0  # the product of the replicas' with the trial function, just now
        self._norms: list[float] = []  # <first|second> on the core, over that, at each pass
        self._marks: list[NDArray[np.float32]] = []  # the weights at passes 0, 1, 2, 4, 8, ...

    @property
    def is_open(self) -> bool:
        return bool(self._norms)

    def open(self) -> None:
        self._norms, self._marks = [], []
        self._take_pass()

    def clear(self, ensemble: Ensemble) -> None:
        self._norms, self._marks = [], []

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        state = ensemble.state
        self._overlaps = float(math.prod(totals.trial_denominator for totals in results))
        sampled = state.step - (state.sampling_from or 0)
        if self.is_open and sampled % steps_between_passes(state.scaled_tau) == 0:
            self._take_pass()

    def _take_pass(self) -> None:
        weights, number = self._weights(), len(self._norms)
        self._norms.append(math.fsum(weights.prod(axis=0, dtype=float)) / (self._overlaps or 1.0))
        if number.bit_count() <= 1:
            self._marks.append(weights)

    def _weights(self) -> NDArray[np.float32]:
        for replica in self._replicas:
            replica.gather_core()
        return np.array(
            [r.model.backend.download(r.context["core.weights"]) for r in self._replicas]
        )

    def drifts(self, steps: int, stride: int, tau: float) -> NDArray[np.float64]:
        """For each step, the energy projected on the whole core, less that on the trial function.

        Each of the two overlaps grows at the shift less its own energy.
        """
        norms = np.abs(self._norms)
        sums = norms[1:] + norms[:-1]
        rates = np.repeat(-np.diff(norms) / np.where(sums, sums, 1.0) / (stride * tau), stride)
        return np.pad(rates, (0, steps - len(rates)))

    def decay(self, length: float, gap: float) -> Decay:
        passes = len(self._norms) - 1
        mark = (2 * passes // 3).bit_length()  # between one third of the way and two
        weights = np.array([self._marks[0], self._marks[mark], self._weights()], np.float64)
        return decay_of(weights, length * 2.0 ** (mark - 1) / max(passes, 1), length, gap)

    def arrays(self) -> Arrays:
        if not self.is_open:
            return {}
        return {"norms": np.array(self._norms), "marks": np.array(self._marks)}

    def restore(self, arrays: Arrays) -> None:
        if "norms" in arrays:
            self._norms, self._marks = arrays["norms"].tolist(), list(arrays["marks"])
