"""Samples density matrices from two replicas, with the kernels of kernels/density.h."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqmc._backends.base import Array
from gpuqmc._backends.records import WEIGHT_UNIT, constant
from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.lasting_sample import LastingSample
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.step.population import stream_seed
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._errors import RunError
from gpuqmc._statistics.history import DENSITY_ROW, History
from gpuqmc._statistics.marks import Marks, marked

INTERVAL = 10  # steps between samples; closer ones would say little that is new
SETTLING_TIME = 5.0  # imaginary time before the first, as a sum cannot be trimmed afterwards
SAMPLE_BITS = 40  # the largest product of weights, in fixed point
PROBING = constant("kAdaptiveMethod")  # with an effort of 1, it makes one attempt a walker
FULL = 2.0**60  # sampling stops here, before a sum can wrap


def scale_for(heaviest: Sequence[float]) -> float:
    """Of products in fixed point, from the largest weight of each replica."""
    return math.ldexp(1.0, SAMPLE_BITS - math.frexp(math.prod(heaviest))[1])


class Product:
    """Sums over pairs of determinants, of one replica's weight times another's."""

    def __init__(
        self, ours: Replica, other: Replica, one_body: Array = None, two_body: Array = None
    ) -> None:
        """The sums that are left out choose what the kernels do."""
        self._ours, self._other = ours, other
        self._sums = {"one_body": one_body, "two_body": two_body}
        model = ours.model
        self._kernels = {
            name: model.backend.bind(f"density_{name}", model.codec, ours.context)
            for name in ("probe", "sampled", "diagonal", "core")
        }

    def _aim(self, scale: float) -> None:
        context, other = self._ours.context, self._other.context
        context.record.density.other = other.record.walkers
        context.update(
            "density", other_core_weights=other["core.weights"], scale=scale, **self._sums
        )

    def overlap(self, scale: float) -> float:
        self._aim(scale)
        self._ours.counter.clear()
        self._kernels["diagonal"](self._ours.walkers.count)
        return self._totals().density_norm / scale

    def sample(self, state: State, scale: float, with_exact_part: bool) -> Totals:
        """Pairs outside the core are drawn from both ends, so the reverse product is needed too.

        One of the two takes the exact part. Both replicas have gathered their cores.
        """
        replica, kernels = self._ours, self._kernels
        self._aim(scale)
        if state.exact_energy is None:
            step = replica.context.record.step
            kept, step.effort, step.method = (step.effort, step.method), 1, PROBING
            replica.spawns.collect(kernels["probe"], replica.walkers.count, replica.core_size)
            replica.spawns.send_to_owners()
            kernels["sampled"](replica.spawns.count)
            step.effort, step.method = kept
        else:
            replica.counter.clear()
        if with_exact_part:
            kernels["diagonal"](replica.walkers.count)
            kernels["core"](replica.core_size)
        return self._totals()

    def _totals(self) -> Totals:
        totals = self._ours.counter.of_all_ranks()
        if totals.overflow:
            step = self._ours.context.record.step.number + 1
            raise RunError(f"a term of the density matrix overflowed at step {step}")
        return totals


class DensitySampler(LastingSample):
    def __init__(self, replicas: Sequence[Replica], seed: int) -> None:
        super().__init__()
        self._replicas = replicas
        model = self._model = replicas[0].model
        backend, n = model.backend, model.codec.orbitals
        self.history = History(np.zeros(0, DENSITY_ROW))
        # The marks of this sample, and the last one of the rung below.
        self._marks = self._below = np.zeros((0, 3 + n * n))
        self._spacing = np.zeros(1)  # the scaled time between samples
        self._sums = {
            "one_body": backend.zeros((2, n, n), np.int64),
            "two_body": backend.zeros((3, n, n, n, n), np.int64),
        }
        by_irrep = [model.system.irreps == irrep for irrep in range(8)] + [np.ones((2, n), bool)]
        for number, replica in enumerate(replicas):
            context = replica.context
            context["density.seed"] = stream_seed(seed, number, "density")
            context.upload("density", irrep_bits=model.codec.to_bits(np.array(by_irrep)))
        self._products = [Product(replicas[k], replicas[1 - k], **self._sums) for k in range(2)]

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        state = ensemble.state
        if (
            state.sampling_from is not None
            and (state.step - state.sampling_from) % INTERVAL == 0
            and (state.climb is not None or state.time_since(state.sampling_from) >= SETTLING_TIME)
            and abs(self.history.rows["denominator"].sum()) < FULL
        ):
            self.sample(ensemble, [totals.weight * WEIGHT_UNIT for totals in results])

    def sample(self, ensemble: Ensemble, heaviest: Sequence[float]) -> None:
        state = ensemble.state
        if not state.density_scale:
            state.density_scale = scale_for(heaviest)
        for replica in self._replicas:
            if replica.core_size:
                replica.gather_core()
        self._spacing = np.array([INTERVAL * state.scaled_tau])
        self._mark()
        norm = energy = 0
        for number, product in enumerate(self._products):
            totals = product.sample(state, state.density_scale, with_exact_part=number == 0)
            norm, energy = norm + totals.density_norm, energy + totals.density_energy
        self._record(state.step, energy + ensemble.reference_energy * norm, norm)
        self._mark()

    def _mark(self) -> None:
        self._marks = marked(self._marks, len(self.history.rows), self._running_sums)

    def _running_sums(self) -> Marks:
        """What <S^2> loses to the deviation from the vacuum, and that of the one-body matrix."""
        model, rows, n = self._model, self.history.rows, self._model.codec.orbitals
        download, mixed = model.backend.download, self._sums["two_body"][1]
        exchange = [download(mixed[p])[:, :, p].diagonal().copy() for p in range(n)]
        ours = np.concatenate([download(self._sums["one_body"]), [exchange]])
        by_rank = self._replicas[0].ranks.gather(ours.ravel())
        alpha, beta, exchanged = np.sum(by_rank, axis=0).reshape(3, n, n).astype(np.float64)
        alphas, betas = model.system.electrons
        lost = math.fsum([*exchanged.flat, *beta.diagonal()[:alphas], *alpha.diagonal()[:betas]])
        return np.append([len(rows), math.fsum(rows["denominator"]), lost], alpha + beta)

    def _empty(self, ensemble: Ensemble) -> None:
        if (climb := ensemble.state.climb) is None:
            self._below = self._below[:0]
        elif climb.ended and len(self.history.rows):
            self._below = self._running_sums()[None]
        ensemble.state.density_scale = 0.0
        self.history, self._marks = History(np.zeros(0, DENSITY_ROW)), self._marks[:0]
        for array in self._sums.values():
            array.fill(0)

    def _current(self) -> Arrays:
        first = self._replicas[0]
        first.context.update("density", **self._sums)
        sums = {name: first.total_of(f"density.{name}").copy() for name in self._sums}
        sums |= {"marks": self._marks, "below": self._below, "spacing": self._spacing}
        return sums | {"history": self.history.rows}

    def _load(self, arrays: Arrays) -> None:
        self.history = History(arrays["history"])
        self._marks = arrays.get("marks", self._marks)  # formats 1 and 2 have none
        self._below = arrays.get("below", self._below)
        self._spacing = arrays.get("spacing", self._spacing)
        if self._replicas[0].ranks.rank == 0:
            for name, array in self._sums.items():
                array[:] = self._model.backend.upload(arrays[name])

    def arrays(self) -> Arrays:
        """With what turns the sums into properties."""
        molecule = self._model.given.molecule
        return {
            **super().arrays(),
            "order": self._model.order,
            **(vars(molecule) if molecule else {}),
        }
