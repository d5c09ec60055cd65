"""The linked shift's core: chosen from the guide, and again from the walkers' mean."""

import math
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import constant
from gpuqmc._dynamics.ensemble import Ensemble
from gpuqmc._dynamics.estimators.sampler import Sampler
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.linked_shift import KINDS, LEAST_INERTIA, LEVELS, LinkedShift
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._states.selected_ci import Expansion, SelectedCi
from gpuqmc._tables.model import Determinants

Vector = NDArray[np.float64]

EXACT_LEVELS = 4  # of the guide
LONE_SHIFT = -0.6  # scaled: about what a triple or quadruple outside the core feels
# A first coefficient is good to about this share. A mean weight is good to about this many walkers.
FIRST_DOUBT, MEAN_DOUBT = 0.15, 0.6
LEAST_OF_CI = 0.08  # a guide has smaller coefficients better than a small CI has
TOW = 1 / 23  # non-initiators for each walker in the core, over the scaled sum of its |H_ij|
# Rates of the core's modes, for a step: the most that is allowed, and the usual one.
QUICKEST, BULK, POWERS = 1.0, 0.35, 6


class LinkedCore(Sampler):
    """It sums the core's weights and the links over the sample."""

    is_reported = False

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._shifts = [cast(LinkedShift, replica.shift_kind) for replica in simulation.replicas]
        self.shift = self._shifts[0]
        self._start_from(np.zeros(0))

    def _start_from(self, first: Vector) -> None:
        """The coefficients with which the core was chosen."""
        self._first = first
        self._energies: Vector | None = None
        self._trial: Vector | None = None
        self._is_leading: NDArray[np.bool_] | None = None
        self._foretold: float | None = None
        self.clear(self._simulation)

    def clear(self, ensemble: Ensemble) -> None:
        self._sums, self._links = np.zeros(len(self._first)), np.zeros((LEVELS, KINDS))
        self._steps = 0

    @property
    def guide(self) -> Guide:
        return self.shift.guide

    def energies(self) -> Vector:
        """The core's H_ii - E_ref."""
        if self._energies is None:
            each = self._simulation
            diagonal = each.model.diagonal_energies(each.subspaces.core)
            self._energies = diagonal - each.reference_energy
        return self._energies

    def is_leading(self) -> NDArray[np.bool_]:
        """The rows whose spawns within the core are exact."""
        if self._is_leading is None:
            context = self._simulation.replicas[0].context
            ranks = context.backend.download(context["core.ranks"])
            self._is_leading = ranks < context.record.core.exact_ranks
        return self._is_leading

    def trial(self) -> Vector:
        """The trial function, on the core."""
        if self._trial is None:
            subspaces = self._simulation.subspaces
            self._trial = self._first * subspaces.core.is_in(subspaces.trial)
        return self._trial

    def after_step(self, ensemble: Ensemble, results: list[Totals]) -> None:
        if ensemble.state.sampling_from is not None:
            for replica in ensemble.replicas:
                self._sums += ensemble.model.backend.download(replica.context["core.weights"])
            self._links += np.mean([shift.links for shift in self._shifts], axis=0)
            self._steps += 1

    @property
    def mean_links(self) -> Vector:
        return self._links / max(self._steps, 1)

    def coefficients(self) -> Vector:
        """On the core, beside 1 on the reference. A weight counts as it rises from its noise."""
        if not self._steps:
            return self._first
        subspaces = self._simulation.subspaces
        (place,) = np.flatnonzero((subspaces.core.keys == subspaces.trial.keys[0]).all(axis=1))
        mean, on_reference = self._sums / self._sums[place], self._sums[place] / self._steps
        doubt = (FIRST_DOUBT * np.maximum(np.abs(mean), np.abs(self._first))) ** 2
        trust = doubt / (doubt + (MEAN_DOUBT / on_reference) ** 2)
        return self._first + trust * (mean - self._first)

    def likeness(self) -> float:
        """The squared overlap of the mean weights with those that the core began with."""
        first, mean = self._first, self._sums
        return math.fsum(first * mean) ** 2 / (math.fsum(first**2) * math.fsum(mean**2))

    def best_wave(self) -> tuple[Determinants, Vector]:
        """The core and its coefficients, as they would be with no penalty on other states."""
        simulation, values = self._simulation, self.coefficients()
        if simulation.deflation and self._steps:
            values = values + simulation.deflation.mixing(values).change
        rows, reference = simulation.subspaces.core, simulation.subspaces.trial.hashes[0]
        return rows, values / values[rows.hashes == reference]

    def reweighted(self) -> Guide:
        """With the walkers' own coefficients on the references."""
        rows = self.guide.reference_rows(model := self._simulation.model)
        shares = np.where(rows.is_closed | (not model.system.parity), 1, math.sqrt(0.5))
        return self.guide.reweighted((shares * rows.values_from(*self.best_wave())).tolist())

    def _known(self) -> tuple[Determinants, Vector] | None:
        """What walkers have measured, these or a pilot's, or else the largest of a small CI."""
        model, own = self._simulation.model, self._simulation.own
        if len(self._first):
            return self.best_wave()
        if not (own and own.system.guess):
            return None
        rows, values = model.from_guess(own.system.guess)
        values = values / self.guide.reference_rows(model)[:1].values_from(rows, values)
        is_known = np.abs(values) > (0 if own.pilot else LEAST_OF_CI)
        return rows[is_known], values[is_known]

    def ranked(self, size: int) -> tuple[Determinants, Vector]:
        """The best rows for a core of this size, the reference first, and their coefficients. The
        other references come next, with the leading rows of any neighbours."""
        simulation, known = self._simulation, self._known()
        model, scale = simulation.model, simulation.state.energy_scale
        if len(self._first) and simulation.own:
            simulation.steer_by(self.reweighted())
        kept = references = self.guide.reference_rows(model)
        rows = self.guide.leading_rows(model, 2 * size)
        for more in simulation.deflation.rows if simulation.deflation else ():
            kept, rows = kept + more, rows + more[~more.is_in(rows)]
        values = self.guide.coefficients(model, rows)
        if known:
            is_new = ~rows.is_in(known[0])
            rows, values = known[0] + rows[is_new], np.append(known[1], values[is_new])
        energy = model.system.integrals.diagonal_energy(model.system.reference) + LONE_SHIFT * scale
        found = SelectedCi(model, 20, scale, is_rough=True).candidates(
            Expansion(rows, np.array([energy]), values[:, None]), 2 * size
        )
        new, guessed = model.from_keys(found.keys), found.coefficients
        if len(references) == 1 and not simulation.own:  # an exact Phi is better than a few terms
            levels = np.bitwise_count(new.bits & ~references.bits).sum(axis=(1, 2))
            is_exact = levels <= EXACT_LEVELS
            guessed[is_exact] = self.guide.coefficients(model, new[is_exact])
        sizes = np.abs(np.append(values, guessed))
        least = np.partition(sizes, -size)[-size] if size < len(sizes) else 0.0
        is_likely = np.abs(guessed) >= least  # all that are kept are among the rows
        rows, values = rows + new[is_likely], np.append(values, guessed[is_likely])
        is_kept = rows.is_in(kept)
        order = np.lexsort((-np.abs(values), ~is_kept, rows.hashes != references.hashes[0]))[:size]
        order = order[(is_kept | (values != 0))[order]]
        return rows[order], values[order]

    def walkers_for(self, values: Vector) -> Vector:
        """About the population for each walker on the reference, by the size of the core."""
        time_step = self._simulation.state.time_step
        tow = TOW * time_step.typical_ratio / time_step.energy_scale
        return (1 + tow) * np.cumsum(np.abs(values))

    def foretold_population(self, overlap: float) -> float:
        """That of the first coefficients, at this overlap with the trial function."""
        if self._foretold is None:
            self._foretold = self.walkers_for(self._first)[-1] / math.fsum(self.trial() ** 2)
        return overlap * self._foretold

    def install(
        self, rows: Determinants, values: Vector, on_reference: float, trial_size: int | None = None
    ) -> float:
        """Starts the walkers again from these ranked rows. Returns <trial|psi>.

        The non-initiators live for a step or two, so they are simply born again.
        """
        simulation, state = self._simulation, self._simulation.state
        in_trial = slice(trial_size)
        by_hash = np.argsort(rows.hashes, kind="stable")
        self._start_from(values[by_hash])
        overlap = math.fsum(values[in_trial] ** 2)
        for shift in self._shifts:
            shift.begin(state.energy_scale, math.fsum(values**2) / overlap - 1)
        for replica in simulation.replicas:
            replica.walkers.count = 0
        simulation.populate(rows, on_reference * values)
        coefficients = values[in_trial].astype(np.float32)
        simulation.adopt(Subspaces(rows[by_hash], rows[in_trial], coefficients))
        inertia = self._stable_inertia() if simulation.own else 0.0
        for shift in self._shifts:
            shift.stable_inertia = inertia
        state.shifts = [self.guide.correlation] * len(simulation.replicas)
        return on_reference * overlap

    def _times_h(self, vector: Vector) -> Vector:
        """(H - E_ref) among the leading rows, of a vector on those whose largest element
        is about 1."""
        simulation, tau = self._simulation, self._simulation.state.tau
        replica = simulation.replicas[0]
        weights = replica.context["core.weights"]
        weights[:] = simulation.model.backend.upload((1e3 * vector).astype(np.float32))
        replica.context["step.tau"] = tau
        replica.kernels.project_core(replica.core_size)
        coupled = replica.core_changes().astype(np.float64) / (-1e3 * tau)
        return self.energies() * vector + coupled * self.is_leading()

    def _stable_inertia(self) -> float:
        """Each step multiplies a mode of the core by 1 - pace tau (H - S). The power method finds
        the quickest, and the inertia is raised until that no longer swings. Only many low rows
        need more than a single reference does."""
        tau, hashes = self._simulation.state.tau, self._simulation.subspaces.core.hashes
        slowing = constant("kCoreSlowing") * tau * self.energies().clip(0)
        vector, inertia = np.sign(self._first) * np.sqrt(np.abs(self._first)), 0.0
        vector *= self.is_leading()
        references = self.guide.reference_rows(self._simulation.model).hashes
        vector[hashes == references[0]] *= -1
        for _ in range(POWERS):
            vector = vector / np.abs(vector).max()
            image = tau * (self._times_h(vector) - self.guide.correlation * vector)
            needed = math.fsum(vector * (image / QUICKEST - slowing * vector))
            inertia = max(inertia, needed / math.fsum(vector * vector))
            vector = image / (max(inertia, LEAST_INERTIA) + slowing) - BULK * vector
        return inertia

    def variational_energy(self) -> float:
        """<H> of the mean wave function, cut to the core's leading rows."""
        vector = self.coefficients() * self.is_leading()
        excess = math.fsum(vector * self._times_h(vector)) / math.fsum(vector**2)
        return self._simulation.reference_energy + excess

    def arrays(self) -> Arrays:
        steps = np.array([self._steps])
        return {"first": self._first, "sums": self._sums, "links": self._links, "steps": steps}

    def restore(self, arrays: Arrays) -> None:
        if arrays:
            self._first, self._sums = arrays["first"], arrays["sums"].copy()
            self._links, self._steps = arrays["links"].copy(), int(arrays["steps"][0])
