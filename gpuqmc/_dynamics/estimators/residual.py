"""Sums, over a rung's sample, what corrects its energy. See kernels/residual.h."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import constant
from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.step.population import stream_seed
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.saved import Arrays

GROUPS = 64  # of bins. Their sums are independent, so their spread gives an error bar
BINS_PER_WALKER, MOST_BINS = 64, 2**25
BYTES_PER_BIN = 16
PASS_TIME = 0.15  # scaled time between passes over the list
SKETCHES = ("left_out", "held")


def bins_for(walkers: float) -> int:
    return GROUPS * (int(min(BINS_PER_WALKER * walkers, MOST_BINS)) // GROUPS + 1)


def steps_between_passes(scaled_tau: float) -> int:
    return max(min(int(PASS_TIME / scaled_tau), 16), 1)


class ResidualSampler(Sampler):
    is_reported = False

    def __init__(self, replicas: Sequence[Replica], seed: int) -> None:
        self._replicas, self._backend = replicas, replicas[0].model.backend
        self._seed, self._is_open = stream_seed(seed, 0, "residual"), False

    def open(self, bins: int) -> None:
        self._is_open = True
        self.core_sums = np.zeros((2, self._replicas[0].core_size))  # of N_i, over time
        for replica in self._replicas:
            sketches = {name: self._backend.zeros(bins, np.int32) for name in SKETCHES}
            replica.context.update("residual", bins=bins, seed=self._seed, **sketches)

    def clear(self, ensemble: Ensemble) -> None:
        self._is_open = False
        for replica in self._replicas:
            replica.context.update("residual", left_out=None, held=None, interval=0)

    def before_step(self, ensemble: Ensemble) -> None:
        state = ensemble.state
        if self._is_open and state.sampling_from is not None:
            self.prepare_pass(state.step - state.sampling_from, state.tau, state.energy_scale)

    def prepare_pass(self, sampled_steps: int, tau: float, scale: float = 1.0) -> None:
        """Has the coming step pass over the list, if that is due."""
        steps = steps_between_passes(tau * scale)
        interval = 0.0 if sampled_steps % steps else steps * tau
        for sums, replica in zip(self.core_sums, self._replicas, strict=True):
            replica.context["residual.interval"] = interval
            if interval:
                replica.gather_core()
                sums += interval * self._backend.download(replica.context["core.weights"])

    def core_amplitudes(self) -> NDArray[np.float64]:
        """The mean wave function on the core, normalised there."""
        total = self.core_sums.sum(axis=0)
        return total / math.sqrt(math.fsum(total**2))

    def corrections(self) -> tuple[float, float, float, float]:
        """<r|psi>, -sum_j r_j^2 / (H_jj - E), sum_j psi_j^2 (H_jj - E) outside the core, and the
        error of the sum of the first two.

        Each is over <psi|psi>. That norm is the core's, which is a little low.
        """
        sums = self.arrays()
        left_out, held = (
            [sums[f"{name}-{number}"].reshape(GROUPS, -1) for number in range(2)]
            for name in SKETCHES
        )
        norm = math.fsum(self.core_sums.prod(axis=0)) * 4.0 ** constant("kResidualBits")
        norm *= self._replicas[0].context.record.step.per_energy ** -1  # the bins' gaps are scaled

        def products(first: np.ndarray, second: np.ndarray) -> NDArray[np.float64]:
            return np.einsum("gb,gb->g", first, second, dtype=np.int64) / norm

        first_order = (products(left_out[0], held[1]) + products(left_out[1], held[0])) / 2
        second_order, outside = -products(*left_out), products(*held)
        error = math.sqrt(GROUPS) * float(np.std(first_order + second_order, ddof=1))
        return math.fsum(first_order), math.fsum(second_order), math.fsum(outside), error

    def arrays(self) -> Arrays:
        if not self._is_open:
            return {}
        found: dict[str, np.ndarray] = {"core_sums": self.core_sums}
        for number, replica in enumerate(self._replicas):
            for name in SKETCHES:
                found[f"{name}-{number}"] = replica.total_of(f"residual.{name}")
        return found

    def restore(self, arrays: Arrays) -> None:
        if "core_sums" not in arrays:
            return
        self.open(len(arrays["held-0"]))
        self.core_sums[:] = arrays["core_sums"]
        for number, replica in enumerate(self._replicas):
            for name in SKETCHES * (replica.ranks.rank == 0):
                replica.context.upload("residual", **{name: arrays[f"{name}-{number}"]})
