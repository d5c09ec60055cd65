"""What every estimator offers, so that a run can step, save and restore them all alike."""

import numpy as np

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.step.saved import Saved
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._statistics.history import History


class Sampler(Saved):
    is_reported = True
    history = History(np.zeros(0))

    def before_step(self, ensemble: Ensemble) -> None:
        pass

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        """Takes a sample, if one is due."""

    def clear(self, ensemble: Ensemble) -> None:
        """The sample so far no longer counts."""
