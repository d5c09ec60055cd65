"""Samples density matrices under the linked shift, with the kernels of kernels/guided_density.h."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import constant
from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.density import DensitySampler, checked_totals, scale_for
from gpuqmc._dynamics.estimators.left_state import LeftState
from gpuqmc._dynamics.estimators.orbital_response import Expectation
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._hamiltonian.one_thread import one_thread

Vector = NDArray[np.float64]

GROUP = constant("kGroupOfDraws")
# Draws for each walker, which decide only the noise and the cost. Those outside the core go by
# class, up to the last.
EFFORTS, CORE_EFFORT = (5.0, 5.0, 7.0, 7.0, 4.0, 3.0), 10.0
# Times as many, for a property that has an accuracy. At the usual rate they make half of a dipole's
# variance, in a tenth of the time.
MORE_DRAWS = 3.0
# How many times an excited electron is favoured for each electron, and a hole for each empty spin
# orbital: from a row outside the core, and from one in it.
FAVOUR, CORE_FAVOUR = 0.2, 0.12
# The walkers' noise counts in psi, and again in their mean: on one reference, and where it is slow.
ECHO, OWN_ECHO = 1.2, 2.0


class GuidedDensity(DensitySampler):
    """<u|..|psi>, where psi is the one replica, and u its mean on the core and the guide outside.

    The matrices are then turned until they are stationary, unless the spins' orbitals differ, or a
    lower state has the same symmetry: the energy then has no minimum to turn to.
    """

    interval, settling_time, enough = 2, 0.0, 10

    def __init__(self, ensemble: Ensemble, left: LeftState) -> None:
        super().__init__(ensemble)
        self._left, model, (self._replica,) = left, ensemble.model, ensemble.replicas
        self._draws = MORE_DRAWS if ensemble.settings.bounds_properties else 1.0
        self._integrals = model.given.with_higher_spins_lifted(0.0).integrals
        self._sums["by_integral"] = model.backend.zeros(len(self._integrals.two_body), np.int64)
        self._kernels = {
            name: model.backend.bind(name, model.codec, self._replica.context)
            for name in ("density_core", "guided_leading", "guided_rows", "guided_from_core")
        }

    def _take(self, heaviest: Sequence[float]) -> tuple[float, float]:
        state, rows = self._ensemble.state, self.history.rows
        left = self._left.coefficients()
        if not state.density_scale:
            state.density_scale = scale_for([*heaviest, np.abs(left).max()])
        norm = self.add_pairs(left, state.density_scale)
        whole = math.fsum(rows["denominator"]) + norm
        return self._expectation(whole).energy() * whole - math.fsum(rows["numerator"]), norm

    def add_pairs(self, left: Vector, scale: float) -> int:
        """Returns the norm. The core's weights are the last that were gathered."""
        replica, context, kernels = self._replica, self._replica.context, self._kernels
        leading = self._ensemble.subspaces.trial_places[: context.record.left.leading.count]
        on_core, on_rest = left.astype(np.float32), left.astype(np.float32)
        on_rest[leading] = 0
        levels = range(constant("kMostLevel") + 1)
        efforts = (self._draws * np.array(EFFORTS)).astype(np.float32).take(levels, mode="clip")
        context.update("density", core_weights=context["core.weights"], scale=scale, **self._sums)
        context.upload("density", other_core_weights=on_core)
        context.upload("left", on_leading=on_core[leading], on_rest=on_rest, efforts=efforts)
        weights = self._model.backend.download(context["core.weights"]).astype(np.float64)
        context["left.walkers"] = np.abs(weights).max() / np.abs(left).max()
        replica.counter.clear()
        kernels["density_core"](replica.core_size)
        self._favour(FAVOUR)
        kernels["guided_leading"](replica.walkers.count)
        kernels["guided_rows"](replica.walkers.count)
        self._favour(CORE_FAVOUR)
        kernels["guided_from_core"](self._deal_core_draws(weights))
        return checked_totals(replica).density_norm

    def _favour(self, share: float) -> None:
        codec = self._model.codec
        electrons = sum(codec.electrons)
        counts = {"electron": electrons, "hole": 2 * codec.orbitals - electrons}
        for kind, count in counts.items():
            self._replica.context[f"left.{kind}_favour"] = max(round(share * count), 1)

    def _deal_core_draws(self, weights: Vector) -> int:
        """Returns how many groups of them are this rank's."""
        context, ranks = self._replica.context, self._replica.ranks
        groups = np.ceil(self._draws * CORE_EFFORT / GROUP * np.abs(weights))
        places = np.repeat(np.arange(len(weights), dtype=np.int32), groups.astype(np.int64))
        first, last = (len(places) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        shares = (weights / (GROUP * groups.clip(1))).astype(np.float32)
        context.upload("left", places=places[first:last], shares=shares, first_group=first)
        return last - first

    def _expectation(self, norm: float) -> Expectation:
        """In the order in which the orbitals were given, as the integrals are."""
        model, place = self._model, np.argsort(self._model.order)
        one_body = self._total("one_body")[:, place][:, :, place] / norm
        if model.system.parity:  # spin pairs sample one partner each
            one_body = (one_body + one_body[::-1]) / 2
        alpha, beta = (tuple(sorted(model.order[:k].tolist())) for k in model.system.electrons)
        one_body = (one_body + one_body.swapaxes(1, 2)) / 2
        by_integral = self._total("by_integral") / norm
        return Expectation(self._integrals, (alpha, beta), one_body, by_integral)

    def _turn(self) -> tuple[Expectation, Vector] | None:
        own = self._ensemble.own
        is_excited = own and any(each.gap < 0 for each in own.neighbours)
        if not len(self.history.rows) or self._integrals.unrestricted or is_excited:
            return None
        expectation = self._expectation(math.fsum(self.history.rows["denominator"]))
        with one_thread():
            turn = expectation.turn(self._ensemble.state.energy_scale)
        return expectation, self._replica.ranks.broadcast(turn)

    def _one_body_sums(self) -> Vector:
        sums = super()._one_body_sums()
        if (found := self._turn()) is None:
            return sums
        model, norm = self._model, math.fsum(self.history.rows["denominator"])
        turn = found[1][np.ix_(model.order, model.order)]
        filled = sum(np.diag(np.arange(len(turn)) < k) * norm for k in model.system.electrons)
        return np.einsum("pr,rq->pq", turn, np.einsum("rs,qs->rq", sums + filled, turn)) - filled

    def _statistics(self) -> Arrays:
        own = self._ensemble.own
        found = {**super()._statistics(), "echo": np.array([OWN_ECHO if own else ECHO])}
        return found | ({"own_turn": own.turn} if own and own.turn is not None else {})

    def _current(self) -> Arrays:
        if (found := self._turn()) is None:
            return super()._current()
        expectation, turn = found
        with one_thread():
            gain = expectation.energy_after(turn) - expectation.energy()
        return {**super()._current(), "turn": turn, "turn_energy": np.array([gain])}
