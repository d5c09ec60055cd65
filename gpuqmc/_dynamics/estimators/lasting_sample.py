"""Sums that are begun again on each rung, or at a new population, without being lost meanwhile."""

from abc import ABC, abstractmethod

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.saved import Arrays

NEXT = "next_"  # in the names of a sample that is not reported yet


class LastingSample(Sampler, ABC):
    """A sample that has been cleared is still the one reported, until the next is long enough."""

    enough = 30  # rows of history, with which a sample takes the place of a longer one

    def __init__(self) -> None:
        self._earlier: Arrays = {}

    @abstractmethod
    def _current(self) -> Arrays:
        """Copies, summed over ranks, with the `history`."""

    @abstractmethod
    def _load(self, arrays: Arrays) -> None: ...

    @abstractmethod
    def _empty(self, ensemble: Ensemble) -> None: ...

    def _record(self, *row: float) -> None:
        self.history.append(*row)
        if len(self.history.rows) >= min(len(self._earlier.get("history", ())), self.enough):
            self._earlier = {}

    def clear(self, ensemble: Ensemble) -> None:
        if len(self.history.rows) and not self._earlier:
            self._earlier = self._current()
        self._empty(ensemble)

    def keep(self, arrays: Arrays) -> None:
        """A stored sample, which is reported until the next can replace it."""
        if len(arrays["history"]):
            self._earlier = {name: a for name, a in arrays.items() if not name.startswith(NEXT)}

    def arrays(self) -> Arrays:
        if not self._earlier:
            return self._current()
        return {**self._earlier, **{NEXT + name: array for name, array in self._current().items()}}

    def restore(self, arrays: Arrays) -> None:
        if NEXT + "history" in arrays:
            self.keep(arrays)
            arrays = {name[len(NEXT) :]: a for name, a in arrays.items() if name.startswith(NEXT)}
        self._load(arrays)
