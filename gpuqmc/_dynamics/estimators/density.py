"""Samples density matrices, and does so from two replicas with the kernels of kernels/density.h."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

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
from gpuqmc._statistics.property_bound import Excess, PropertyBounds

SAMPLE_BITS = 40  # the largest product of weights, in fixed point
PROBING = constant("kAdaptiveMethod")  # with an effort of 1, it makes one attempt a walker
FULL = 2.0**60  # sampling stops here, before a sum can wrap


def scale_for(heaviest: Sequence[float]) -> float:
    """Of products in fixed point, from the largest weight of each replica."""
    return math.ldexp(1.0, SAMPLE_BITS - math.frexp(math.prod(heaviest))[1])


def checked_totals(replica: Replica) -> Totals:
    totals = replica.counter.of_all_ranks()
    if totals.overflow:
        step = replica.context.record.step.number + 1
        raise RunError(f"a term of the density matrix overflowed at step {step}")
    return totals


class Product:
    """Sums over pairs of determinants, of one replica's weight times another's."""

    def __init__(
        self,
        ours: Replica,
        other: Replica,
        one_body: Array = None,
        two_body: Array = None,
        is_transition: bool = True,
    ) -> None:
        self._ours, self._other = ours, other
        self._sums = {"one_body": one_body, "two_body": two_body, "is_transition": is_transition}
        model = ours.model
        self._kernels = {
            name: model.backend.bind(f"density_{name}", model.codec, ours.context)
            for name in ("probe", "sampled", "diagonal", "core")
        }

    def _aim(self, scale: float) -> None:
        context, other = self._ours.context, self._other.context
        context.record.density.other = other.record.walkers
        cores = {
            "core_weights": context["core.weights"],
            "other_core_weights": other["core.weights"],
        }
        context.update("density", scale=scale, **cores, **self._sums)

    def overlap(self, scale: float) -> float:
        self._aim(scale)
        self._ours.counter.clear()
        self._kernels["diagonal"](self._ours.walkers.count)
        return checked_totals(self._ours).density_norm / scale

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
        return checked_totals(self._ours)


class DensitySampler(LastingSample):
    """The sums, and what their error bars and bounds need. Its kinds differ in their pairs."""

    interval: int  # steps between samples; closer ones would say little that is new
    settling_time: float  # imaginary, before the first, as a sum cannot be trimmed afterwards

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self._ensemble, self._replicas, self._model = ensemble, ensemble.replicas, ensemble.model
        model, backend, n = ensemble.model, ensemble.model.backend, ensemble.model.codec.orbitals
        self.history = History(np.zeros(0, DENSITY_ROW))
        # The marks of this sample, and those of the rung below.
        self._marks = self._below = np.zeros((0, 3 + n * n))
        self._spacing = np.zeros(1)  # the scaled time between samples
        self._sums = {"one_body": backend.zeros((2, n, n), np.int64)}
        if ensemble.settings.density_matrices:
            self._sums["two_body"] = backend.zeros((3, n, n, n, n), np.int64)
        by_irrep = [model.system.irreps == irrep for irrep in range(8)] + [np.ones((2, n), bool)]
        for number, replica in enumerate(ensemble.replicas):
            context = replica.context
            context["density.seed"] = stream_seed(ensemble.settings.seed, number, "density")
            context.upload("density", irrep_bits=model.codec.to_bits(np.array(by_irrep)))

    @abstractmethod
    def _take(self, heaviest: Sequence[float]) -> tuple[float, float]:
        """Adds to the sums. Returns what it has added to the total energy's, and to the norm."""

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        state, began = ensemble.state, ensemble.state.sampling_from
        if (
            began is not None
            and (state.step - began) % self.interval == 0
            and (state.climb is not None or state.time_since(began) >= self.settling_time)
            and abs(self.history.rows["denominator"].sum()) < FULL
        ):
            self.sample(ensemble, [totals.weight * WEIGHT_UNIT for totals in results])

    def sample(self, ensemble: Ensemble, heaviest: Sequence[float]) -> None:
        self._spacing = np.array([self.interval * ensemble.state.scaled_tau])
        self._mark()
        self._record(ensemble.state.step, *self._take(heaviest))
        self._mark()

    def _mark(self) -> None:
        self._marks = marked(self._marks, len(self.history.rows), self._running_sums)

    def _total(self, name: str) -> np.ndarray:
        first = self._replicas[0]
        first.context[f"density.{name}"] = self._sums[name]
        return first.total_of(f"density.{name}")

    def _one_body_sums(self) -> Marks:
        """Of both spins, less the vacuum's."""
        return self._total("one_body").astype(np.float64).sum(axis=0)

    def _lost_spin(self) -> float:
        """What <S^2> loses to the deviation from the vacuum."""
        if "two_body" not in self._sums:
            return 0.0
        model, mixed = self._model, self._sums["two_body"][1]
        download, n = model.backend.download, model.codec.orbitals
        ours = np.array([download(mixed[p])[:, :, p].diagonal().copy() for p in range(n)])
        exchanged = np.sum(self._replicas[0].ranks.gather(ours.ravel()), axis=0)
        (alpha, beta), (alphas, betas) = self._total("one_body"), model.system.electrons
        return math.fsum([*exchanged, *beta.diagonal()[:alphas], *alpha.diagonal()[:betas]])

    def _running_sums(self) -> Marks:
        rows = self.history.rows
        scalars = [len(rows), math.fsum(rows["denominator"]), self._lost_spin()]
        return np.append(scalars, self._one_body_sums())

    def excess(self) -> Excess:
        """Of the properties' bounds over their accuracies. It needs no other rank."""
        settings, climb = self._ensemble.settings, self._ensemble.state.climb
        if not (climb and settings.bounds_properties):
            return Excess()
        stored = {**self._constants(), **(self._earlier or self._statistics())}
        bounds = replace(climb, doubt=0.0).bounds()  # no rung lowers the doubt about the state
        found = PropertyBounds.of(stored, self._model.system.electrons, bounds, climb.gap)
        return Excess.of(found, settings)

    def _empty(self, ensemble: Ensemble) -> None:
        if (climb := ensemble.state.climb) is None:
            self._below = self._below[:0]
        elif climb.ended and len(self.history.rows):
            self._below = self._marks
        ensemble.state.density_scale = 0.0
        self.history, self._marks = History(np.zeros(0, DENSITY_ROW)), self._marks[:0]
        for array in self._sums.values():
            array.fill(0)

    def _statistics(self) -> Arrays:
        marks = {"marks": self._marks, "below": self._below, "spacing": self._spacing}
        return marks | {"history": self.history.rows}

    def _current(self) -> Arrays:
        return {**{name: self._total(name).copy() for name in self._sums}, **self._statistics()}

    def _load(self, arrays: Arrays) -> None:
        self.history = History(arrays["history"])
        self._marks = arrays.get("marks", self._marks)  # formats 1 and 2 have none
        self._below = arrays.get("below", self._below)
        self._spacing = arrays.get("spacing", self._spacing)
        if self._replicas[0].ranks.rank == 0:
            for name, array in self._sums.items():
                array[:] = self._model.backend.upload(arrays[name])

    def _constants(self) -> Arrays:
        """What turns the sums into properties."""
        molecule = self._ensemble.molecule
        return {"order": self._model.order, **(vars(molecule) if molecule else {})}

    def arrays(self) -> Arrays:
        """A sample that was kept from another ladder has that one's order of orbitals."""
        return {**self._constants(), **super().arrays()}


class ReplicaDensity(DensitySampler):
    """The product of two independent populations."""

    interval, settling_time = 10, 5.0

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__(ensemble)
        pairs = zip(self._replicas, self._replicas[::-1], strict=True)
        self._products = [Product(*pair, **self._sums, is_transition=False) for pair in pairs]

    def _take(self, heaviest: Sequence[float]) -> tuple[float, float]:
        state = self._ensemble.state
        if not state.density_scale:
            state.density_scale = scale_for(heaviest)
        for replica in self._replicas:
            if replica.core_size:
                replica.gather_core()
        norm = energy = 0
        for number, product in enumerate(self._products):
            totals = product.sample(state, state.density_scale, with_exact_part=number == 0)
            norm, energy = norm + totals.density_norm, energy + totals.density_energy
        return energy + self._ensemble.reference_energy * norm, norm
