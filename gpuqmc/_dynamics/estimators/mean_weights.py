"""The weights of the leading determinants, averaged over the sampling."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.subspaces import Subspaces, most_populated
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._tables.model import Determinants

INTERVAL = 10  # steps between samples of the core, which a step has gathered anyway
SEARCH_STEPS, SEARCH_TIME = 25, 0.25  # the least between those that search the whole list
SURPLUS = 2  # rows that are followed for each one wanted, as noise blurs which ones lead
# On a row of a linked core, whose mean is then as unsure as its first coefficient.
FEW_WALKERS = 0.5


def _steadied(weights: NDArray[np.float32], subspaces: Subspaces) -> NDArray[np.float64]:
    """A linked core's last rows hold far less than their noise. They keep to the trial function."""
    places, found = subspaces.trial_places, weights.astype(np.float64)
    first = subspaces.coefficients * (found[places[0]] / subspaces.coefficients[0])
    trust = first * first / (first * first + FEW_WALKERS**2)
    found[places] = first + trust * (found[places] - first)
    return found


class MeanWeights(Sampler):
    """Of the core, or of `count` determinants. Every rank has them all."""

    def __init__(self, replicas: Sequence[Replica], count: int | None) -> None:
        self._replicas, self._count, self._model = replicas, count, replicas[0].model
        self._rows: Determinants | None = None
        self._sums, self._samples = np.zeros(0), 0
        self._began = (-1, 0)  # the sampling that the sums are of, and the count that they are for

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        state, core = ensemble.state, ensemble.subspaces.core
        if state.sampling_from is None or not (self._count or self._replicas[0].core_size):
            return
        interval = (
            max(round(SEARCH_TIME / state.scaled_tau), SEARCH_STEPS) if self._count else INTERVAL
        )
        if (state.step - state.sampling_from) % interval != 1:
            return
        if self._began != (began := (state.sampling_from, self._count or 0)):
            self._rows, self._sums, self._samples = core, np.zeros(len(core)), 0
            self._began = began
        for replica in self._replicas:
            if self._count:
                self._add_leading(replica, SURPLUS * self._count)
            else:
                weights = self._model.backend.download(replica.context["core.weights"])
                if ensemble.guide and not ensemble.settings.samples_density:
                    weights = _steadied(weights, ensemble.subspaces)
                self._sums += self._sign(weights) * weights
            self._samples += 1

    def _sign(self, weights: np.ndarray) -> float:
        """Two replicas may have opposite signs."""
        if len(weights) == 0:
            return 1.0
        leading = np.abs(self._sums).argmax()
        return math.copysign(1.0, self._sums[leading] * weights[leading] or 1.0)

    def _add_leading(self, replica: Replica, most: int) -> None:
        """A determinant is followed from when it is first seen among the most populated."""
        assert self._rows is not None
        known = self._weights_on(replica, self._rows)
        leading, weights = most_populated(replica, min(most, self._listed(replica)))
        is_new = ~leading.is_in(self._rows)
        rows, sign = self._rows + leading[is_new], self._sign(known)
        sums = np.append(self._sums + sign * known, sign * weights[is_new])
        kept = np.lexsort((rows.hashes, -np.abs(sums)))[:most]
        kept = kept[np.argsort(rows.hashes[kept], kind="stable")]
        self._rows, self._sums = rows[kept], sums[kept]

    @staticmethod
    def _listed(replica: Replica) -> int:
        return sum(count for (count,) in replica.ranks.gather_numbers([replica.walkers.count]))

    def _weights_on(self, replica: Replica, rows: Determinants) -> NDArray[np.float32]:
        """Gathers them as it would a core."""
        if len(rows) == 0:
            return np.zeros(0, np.float32)
        backend, codec, context = self._model.backend, self._model.codec, self._model.context()
        context.share(replica.context, "walkers", "step")
        context["totals"] = replica.context["totals"]
        context.upload("core.index", keys=rows.keys, hashes=rows.hashes, count=len(rows))
        context["core.weights"] = weights = backend.zeros(len(rows), np.float32)
        backend.bind("gather_core", codec, context)(len(rows))
        replica.ranks.add_up(backend, weights)
        return backend.download(weights)

    def set_exactly(self, rows: Determinants, weights: NDArray[np.float64]) -> None:
        self._rows, self._sums, self._samples = rows, weights, 1

    def arrays(self) -> Arrays:
        if self._rows is None:
            return {}
        return {
            "keys": self._rows.keys,
            "bits": self._rows.bits.reshape(len(self._rows), -1),
            "sums": self._sums.copy(),
            "counts": np.array([self._samples, *self._began]),
            "order": self._model.order,
        }

    def restore(self, arrays: Arrays) -> None:
        if arrays:
            self._rows, self._sums = self._model.from_keys(arrays["keys"]), arrays["sums"].copy()
            self._samples, since, count = arrays["counts"].tolist()
            self._began = since, count
