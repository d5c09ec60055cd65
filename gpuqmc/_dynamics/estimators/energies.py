"""Records the projected energies and the population, at every step."""

import numpy as np

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._statistics.history import ROW, History


class Energies(Sampler):
    def __init__(self) -> None:
        self.history = History(np.zeros(0, ROW))

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        state, count, origin = ensemble.state, len(results), ensemble.reference_energy
        totals = results[0] if count == 1 else Totals._make(map(sum, zip(*results, strict=True)))
        trial, reference = totals.trial_denominator, totals.reference_denominator
        self.history.append(
            state.step,
            totals.population * WEIGHT_UNIT / count,
            totals.rows // count,
            totals.initiators // count,
            totals.blooms,
            state.tau,
            sum(state.shifts) / count,
            (totals.trial_numerator + origin * trial) * WEIGHT_UNIT,
            trial * WEIGHT_UNIT,
            (totals.reference_numerator + origin * reference) * WEIGHT_UNIT,
            reference * WEIGHT_UNIT,
        )

    def arrays(self) -> Arrays:
        return {"history": self.history.rows}

    def restore(self, arrays: Arrays) -> None:
        self.history = History(arrays["history"])
