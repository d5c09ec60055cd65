"""What every estimator offers, so that a run can step, save and restore them all alike."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._statistics.history import History

if TYPE_CHECKING:
    from gpuqmc._dynamics.simulation import Simulation

Arrays = Mapping[str, np.ndarray]


class Saved:
    """A part of a run that has a group in its file."""

    is_reported = False  # a result needs it, and not only a resumed run

    def arrays(self) -> Arrays:
        """Summed over ranks, on the host. Every rank calls this."""
        return {}

    def restore(self, arrays: Arrays) -> None:
        pass


class Sampler(Saved):
    is_reported = True
    history = History(np.zeros(0))

    def before_step(self, simulation: "Simulation") -> None:
        pass

    def after_step(self, simulation: "Simulation", results: list[Totals]) -> None:
        """Takes a sample, if one is due."""

    def clear(self, simulation: "Simulation") -> None:
        """The sample so far no longer counts."""
