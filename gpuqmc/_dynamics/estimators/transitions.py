"""Samples the one-body transition density matrix between two states."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.density import DensitySampler, Product
from gpuqmc._dynamics.estimators.lasting_sample import LastingSample
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._statistics.history import TRANSITION_ROW, History


class Transition(LastingSample):
    """<lower|a+ i|upper>, from each replica of one state with the other replica of the other."""

    def __init__(
        self, lower: Ensemble, upper: Ensemble, densities: Sequence[DensitySampler]
    ) -> None:
        super().__init__()
        self._lower, model, self._ranks = lower, lower.model, lower.ranks
        self._densities = densities
        self._backend, n = model.backend, model.codec.orbitals
        # One sample, as drawn from each end: [upper, lower][spin][a][i].
        self._sample = self._backend.zeros((2, 2, n, n), np.int64)
        self._products = [
            (Product(ket, bra, self._sample[0]), Product(bra, ket, self._sample[1]))
            for ket, bra in zip(upper.replicas, lower.replicas[::-1], strict=True)
        ]
        molecule, order = model.given.molecule, model.order
        self._dipole = (
            molecule.dipole_integrals[:, order][:, :, order] if molecule else np.zeros((3, n, n))
        )
        self._empty(lower)

    def _empty(self, ensemble: Ensemble) -> None:
        self._sums = np.zeros(self._sample.shape[1:])
        self.history = History(np.zeros(0, TRANSITION_ROW))

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        """When both states have sampled their own density matrices."""
        sampled = (density.history.rows for density in self._densities)
        if all(ensemble.state.step in rows["step"][-1:] for rows in sampled):
            self._take(self._lower.state, ensemble.state)

    def _take(self, lower: State, upper: State) -> None:
        """In units of the root of the two states' own, so that their norms normalise it."""
        scale = float(np.float32(math.sqrt(lower.density_scale * upper.density_scale)))
        self._sample.fill(0)
        for forward, backward in self._products:
            forward.sample(upper, scale, with_exact_part=True)
            backward.sample(upper, scale, with_exact_part=False)
        self._ranks.add_up(self._backend, self._sample)
        from_upper, from_lower = self._backend.download(self._sample)
        matrices = (from_upper + from_lower.transpose(0, 2, 1)) / len(self._products)
        self._sums += matrices
        terms = (self._dipole * (matrices[0] + matrices[1])).reshape(3, -1)
        self._record(upper.step, *map(math.fsum, terms.tolist()))

    def _current(self) -> Arrays:
        return {"one_body": self._sums.copy(), "history": self.history.rows}

    def _load(self, arrays: Arrays) -> None:
        self._sums, self.history = arrays["one_body"].copy(), History(arrays["history"])
