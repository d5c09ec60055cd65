"""The linked shift: one shift for each level of excitation, which gives the non-initiators back
what the guide says their rejected spawns were worth. See kernels/linked.h, and
docs/linked-shift.md for the derivation."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import WEIGHT_UNIT, constant
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.step.logarithm import logarithm
from gpuqmc._dynamics.step.population import Population
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.shift_kinds import ShiftKind
from gpuqmc._dynamics.step.time_step import TimeStep
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._options.settings import Settings
from gpuqmc._tables.model import Model

LEVELS, KINDS = constant("kMostLevel") + 1, constant("kLinkKinds")
# Places among the sums: see kernels/links.h. Only the third stays in `LinkedShift.links`.
COST, SQUARES, NEXT_ORDER, NEXT_SQUARES = ((0, place) for place in range(4))
WORTH, WORTH_COUNT = (1, 0), (1, 1)
LEAST_WORTH = 2.5  # of the last step's mean: see rounding_by_guide
LONG_STEP = 0.35  # scaled: about the life of a walker
SPAWN, SPAWN_SHARE = 3.0, 1 / 6  # an initiator's usual one: in walkers, and at most of n_a
LONE_SHARE = 1.6  # a non-initiator's attempts, over the root of an initiator's: see Linked::effort
WEIGHINGS = 2.5  # of rejected spawns, for each walker. They then take about a quarter of the time
FIRST_BONUS, MOST_BONUS = 85, 300
# The guide's next order weighs a window of the links, from this step of a core on.
QUIET_STEPS, FIRST_WINDOW, NARROWEST_WINDOW, WIDEST_WINDOW = 7, 1 / 16, 1 / 256, 1 / 4
WHOLE_WINDOW = 0.4  # the time of that, over a step's, for each column of the guide's tables
BIRTH_STEPS = 3  # for which a new core waits for its non-initiators
# The reference dies at the correlation energy, which grows with the system. Its inertia is at least
# this, and this many times its death in a step, or the step would be unstable.
LEAST_INERTIA, INERTIA = 0.5, 1.4
# Beside a tight core the guide starts the valence electrons poorly, and the bound is narrow. So the
# core's pace is up to this many times quicker for these steps, which are before any sample.
HASTE, HASTY_STEPS, TIGHT_CORE = 2.0, 9, 1.5  # the last is the energy scale over the run's
MEMORY = 30  # steps, of the means that set the shifts
FIRST_SHIFT, WIDEST_SHIFT = -0.2, 2.5  # scaled; the first is for each level


class LinkedShift(ShiftKind):
    has_long_step = True

    def __init__(self, guide: Guide | None = None) -> None:
        """A space that is solved exactly takes no step, and has no guide."""
        super().__init__(guide)
        self.links = np.zeros((LEVELS, KINDS))  # the last step's sums, over <trial|psi>
        self.owed = 0.0  # what they added to its energy
        self._means, self._steps = np.zeros((LEVELS, KINDS)), 0
        self._shifts = np.zeros(LEVELS, np.float32)
        self._beyond_trial, self._scale = 0.0, 1.0  # the second is of the Hamiltonian's energies
        self._tau, self._is_hasty = 0.0, False
        self.stable_inertia = 0.0  # the least that the couplings in this core allow
        self._scores, self._bonus = np.zeros(0, np.int32), FIRST_BONUS  # which all scores get
        self._variances = np.zeros(2)  # of the links, and of the next order in a whole window
        self._window, self._mean_worth = FIRST_WINDOW, 0.0

    @property
    def guide(self) -> Guide:
        assert self._guide is not None
        return self._guide

    def ratios(self, model: Model) -> list[float]:
        return model.moves.ratios

    def _equip_generator(self, replica: Population, time_step: TimeStep) -> None:
        replica.model.moves.equip(replica.context)

    def tune(self, time_step: TimeStep, settings: Settings) -> None:
        """The step's length sets the attempts, and not the size of a spawn."""
        time_step.tau = settings.tau or LONG_STEP / time_step.energy_scale
        spawn = min(SPAWN, max(SPAWN_SHARE * settings.initiator_threshold, 0.5))
        time_step.effort = max(round(time_step.tau * time_step.typical_ratio / spawn), 2)

    def begin(self, scale: float, beyond_trial: float) -> None:
        """For a new core, which has this weight beyond the trial function's, beside that."""
        if not self._steps:
            self._shifts[:] = FIRST_SHIFT * scale * np.arange(LEVELS)
        self._steps, self._beyond_trial = 0, beyond_trial

    def slowness(self, tau: float) -> float:
        """How many times more slowly than a small molecule's the core's lowest rows relax."""
        return max(self._least_inertia(tau) / LEAST_INERTIA, 1.0)

    def _least_inertia(self, tau: float) -> float:
        return max(-INERTIA * tau * self.guide.correlation, self.stable_inertia)

    def inertia(self, tau: float) -> float:
        return LEAST_INERTIA * self.slowness(tau)

    def equip(self, replica: Population, time_step: TimeStep) -> None:
        super().equip(replica, time_step)
        context, effort, self._scale = replica.context, time_step.effort, time_step.energy_scale
        self.guide.equip(context, replica.model)
        self._scores = self.guide.scores(replica.model.system)
        sums = replica.model.backend.zeros((constant("kLinkStripes"), LEVELS, KINDS), np.int64)
        self._tau = time_step.tau
        self._is_hasty = energy_scale(replica.model.given) > TIGHT_CORE * self._scale
        context.update("links", sums=sums, seed=replica.link_seed)
        context["step.method"] = constant("kLinkedMethod")
        context["step.lone_effort"] = LONE_SHARE * math.sqrt(effort)
        context["step.unit_death"] = time_step.tau * context.record.hamiltonian.energy_unit
        replica.walkers.reindex(replica.walkers.count)  # which now marks the initiators

    def before_step(self, replica: Population, shift: float) -> None:
        scores = self._scores.copy()
        scores[2 * replica.model.codec.orbitals + 1 :] += self._bonus
        replica.context.upload("links", shifts=self._shifts.copy(), scores=scores)
        replica.context["links.sums"].fill(0)
        replica.context["links.least_worth"] = max(LEAST_WORTH * self._mean_worth, 1e-30)
        replica.context["links.inertia"] = inertia = self.inertia(self._tau)
        pace = 1.0
        if self._is_hasty and self._steps < HASTY_STEPS:
            pace = inertia / max(self._least_inertia(self._tau), inertia / HASTE)
        replica.context["links.core_pace"] = pace * (self._steps >= BIRTH_STEPS)
        has_window = self._steps >= QUIET_STEPS and not self.guide.is_crowded
        replica.context["links.window"] = int(self._window * 2**64) * has_window

    def before_initiator_rule(self, replica: Population) -> None:
        if replica.context.record.links.window:
            replica.kernels.weigh_next_order(max(replica.walkers.count, replica.spawns.capacity))

    def after_initiator_rule(self, replica: Population) -> None:
        replica.kernels.weigh_parents(replica.walkers.count)

    def before_annihilation(self, replica: Population) -> None:
        replica.kernels.cohere(replica.spawns.count)

    def after_step(self, replica: Population, totals: Totals) -> Totals:
        """What this step's shifts failed to give back goes into the trial energy."""
        step = replica.context.record.step
        sums = replica.total_of("links.sums").sum(axis=0) / 2.0 ** constant("kLinkBits") / step.tau
        cost, squares = sums[COST] * step.tau, np.array([sums[SQUARES], sums[NEXT_SQUARES]])
        self._mean_worth = sums[WORTH] / (sums[WORTH_COUNT] or 1.0)
        sums[WORTH] = sums[WORTH_COUNT] = 0.0
        sums[COST] = sums[SQUARES] = sums[NEXT_SQUARES] = 0.0
        sums[NEXT_ORDER] /= self._window
        if self._steps >= QUIET_STEPS:
            self._set_window(squares, WHOLE_WINDOW * replica.context.record.cluster.width)
        given = (step.shift - self._shifts.astype(np.float64)) * sums[:, -1]
        owed = math.fsum(sums[:, :-1].ravel()) - math.fsum(given)
        self.links = sums / max(totals.trial_denominator * WEIGHT_UNIT, 1.0)
        self._steps += 1
        if self._steps > 1:  # the first step makes the non-initiators
            self._means += (self.links - self._means) / min(self._steps / 2, MEMORY)
            self._set_shifts(step.shift)
            allowed = WEIGHINGS * totals.population * WEIGHT_UNIT
            change = round(-6 * logarithm(max(cost, 1.0) / allowed))
            self._bonus = min(self._bonus + min(change, 16), MOST_BONUS)
        owed /= 1 + self._beyond_trial + math.fsum(self._means[:, -1])  # <Phi|psi> / <trial|psi>
        self.owed = owed / max(totals.trial_denominator * WEIGHT_UNIT, 1.0)
        return totals._replace(trial_numerator=totals.trial_numerator + round(owed / WEIGHT_UNIT))

    def _set_window(self, squares: NDArray[np.float64], cost: float) -> None:
        """For the least variance in a given time."""
        share = 1 / min(self._steps - QUIET_STEPS + 1, MEMORY)
        self._variances += share * (squares / [1, self._window] - self._variances)
        if self._variances[0] > 0:
            best = math.sqrt(self._variances[1] / (self._variances[0] * cost))
            self._window = min(max(best, NARROWEST_WINDOW, self._window / 2), WIDEST_WINDOW)

    def _set_shifts(self, shift: float) -> None:
        """A level with too little weight to tell keeps its shift, or follows the quadruples'."""
        shifts, widest = self._shifts, WIDEST_SHIFT * self._scale
        for level in range(2, LEVELS):
            *rejected, weight = self._means[level].tolist()
            usual = float(shifts[level] if level <= 4 else shifts[4] * level / 4)
            weight, doubt = max(weight, 0.0), 1e-4 if level <= 4 else 5e-4 if level <= 6 else 3e-3
            found = (shift * weight - math.fsum(rejected) + doubt * usual) / (weight + doubt)
            shifts[level] = min(max(found, -widest), widest)

    def arrays(self) -> Arrays:
        counts = np.array([self._steps, self._bonus, self._beyond_trial, self.stable_inertia])
        counts = np.append(counts, [self._window, *self._variances, self._mean_worth])
        return {"means": self._means, "shifts": self._shifts, "counts": counts}

    def restore(self, arrays: Arrays) -> None:
        self._means, self._shifts = arrays["means"].copy(), arrays["shifts"].copy()
        steps, bonus, self._beyond_trial, *newer = arrays["counts"].tolist()
        self._steps, self._bonus = int(steps), int(bonus)
        if len(newer) > 1:
            self.stable_inertia, self._window, *self._variances[:] = newer[:4]
            self._mean_worth = sum(newer[4:])
