"""The schedule of a run to a set accuracy: a ladder of ever larger cores and populations.

On each rung the walkers grow, settle, and are sampled until the energy is bounded well enough, or
until only a higher rung could do better. See docs/accuracy.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuqmc._dynamics.control.schedules import Schedule
from gpuqmc._dynamics.ladder.rungs import Rungs
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals

REVIEW_SPACING, MOST_REVIEWS = 1.4, 4  # by then a higher rung would have cost no more


class Ladder(Schedule):
    """Several states climb abreast, as they share a core and a time step. The last one's ladder
    steers them all."""

    def __init__(self, simulation: Simulation, rungs: Rungs, lower: Sequence[Rungs] = ()) -> None:
        super().__init__(simulation)
        self.rungs, self.hold, self._team = rungs, rungs.hold, [*lower, rungs]
        self._steers = len(self._team) == simulation.settings.states

    def before_step(self) -> bool:
        state, climb = self.simulation.state, self.rungs.climb
        if climb.ended:
            self.rungs.build_next()
            self.simulation.begin_growth("rung")
            climb.ended = False
        return (state.step - state.growth_from) % climb.core_reuse == 0

    def after_step(self, results: list[Totals]) -> None:
        state = self.simulation.state
        self.rungs.after_step()
        if not self._steers:
            return
        if state.sampling_from is None:
            steady = [rungs.simulation.state.steady_from for rungs in self._team]
            latest = max(step or 0 for step in steady)
            if None not in steady and all(rungs.has_settled(latest) for rungs in self._team):
                self.begin_sample()
        elif state.step >= self.rungs.climb.next_review:
            self.review()

    def begin_sample(self) -> None:
        step = self.simulation.state.step
        for rungs in self._team:
            rungs.simulation.state.sampling_from, rungs.climb.reviews = step, 0
        self._review_after(step, max(rungs.begin_sample() for rungs in self._team))

    def _review_after(self, sampling_from: int, steps: float) -> None:
        stride = self.rungs.stride()
        self.rungs.climb.next_review = sampling_from + stride * math.ceil(steps / stride)

    def review(self) -> None:
        """Measures the rung so far, and ends it unless more of the same is the best way on."""
        state, target_error = self.simulation.state, self.simulation.settings.target_error
        assert state.sampling_from is not None
        measured = [rung for rungs in self._team if (rung := rungs.measure(state.sampling_from))]
        if len(measured) < len(self._team):
            for rungs in self._team:
                rungs.simulation.drop_sample()
            return
        for rungs, rung in zip(self._team, measured, strict=True):
            climb = rungs.climb
            climb.rungs[len(climb.rungs) - (climb.reviews > 0) :] = [rung]
            climb.reviews += 1
        short = [
            each for each in self._team if not each.climb.has_solved(each.accuracy, target_error)
        ]
        is_last = self.rungs.climb.reviews == MOST_REVIEWS
        if is_last or not short or any(rungs.needs_higher() for rungs in short):
            for rungs in self._team:
                rungs.climb.ended = True
                rungs.end_sample()
        else:
            sampled = state.step - state.sampling_from
            self._review_after(state.sampling_from, REVIEW_SPACING * sampled)

    def arrays(self) -> Arrays:
        if self.simulation.state.climb is None:  # the space was solved exactly
            return {}
        changes = np.array([replica.core_changes() for replica in self.simulation.replicas])
        aim = {"aim": np.array([self.rungs.aim])} if self.rungs.aim else {}
        return {"core_changes": changes, **aim, **self.rungs.arrays()}

    def restore(self, arrays: Arrays) -> None:
        simulation = self.simulation
        if simulation.state.climb is None:
            return
        self.rungs.require_reachable()
        ours = simulation.ranks.own(simulation.subspaces.core.hashes)
        rows = slice(ours.start, ours.stop)
        for replica, changes in zip(simulation.replicas, arrays["core_changes"], strict=True):
            replica.context["core.changes"][rows] = simulation.model.backend.upload(changes[rows])
        self.rungs.aim = int(arrays["aim"][0]) if "aim" in arrays else 0
        self.rungs.restore(arrays)
