"""The schedule of a run to a set accuracy: a ladder of ever larger cores and populations.

On each rung the walkers grow, settle, and are sampled until the energy is bounded well enough, or
until only a higher rung could do better. See docs/accuracy.md.
"""

import math

import numpy as np

from gpuqmc._dynamics.rungs import Rungs
from gpuqmc._dynamics.sampler import Arrays
from gpuqmc._dynamics.schedules import Schedule
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.totals import Totals

REVIEW_SPACING, MOST_REVIEWS = 1.4, 4  # by then a higher rung would have cost no more


class Ladder(Schedule):
    def __init__(self, simulation: Simulation, rungs: Rungs) -> None:
        super().__init__(simulation)
        self.rungs, self.hold = rungs, rungs.hold

    def before_step(self) -> bool:
        state, climb = self.simulation.state, self.rungs.climb
        if climb.ended:
            self.rungs.build_next()
            self.simulation.begin_growth("rung")
            climb.ended = False
        return (state.step - state.growth_from) % climb.core_reuse == 0

    def after_step(self, results: list[Totals]) -> None:
        state = self.simulation.state
        if state.sampling_from is None:
            if state.steady_from is not None and self.rungs.has_settled(state.steady_from):
                self.begin_sample()
        elif state.step >= self.rungs.climb.next_review:
            self.review()

    def begin_sample(self) -> None:
        state = self.simulation.state
        state.sampling_from, self.rungs.climb.reviews = state.step, 0
        self._review_after(state.step, self.rungs.begin_sample())

    def _review_after(self, sampling_from: int, steps: float) -> None:
        stride = self.rungs.stride()
        self.rungs.climb.next_review = sampling_from + stride * math.ceil(steps / stride)

    def review(self) -> None:
        """Measures the rung so far, and ends it unless more of the same is the best way on."""
        simulation, state, climb = self.simulation, self.simulation.state, self.rungs.climb
        assert state.sampling_from is not None
        if (rung := self.rungs.measure(state.sampling_from)) is None:
            simulation.drop_sample()
            return
        climb.rungs[len(climb.rungs) - (climb.reviews > 0) :] = [rung]
        climb.reviews += 1
        reached = climb.meets(self.rungs.accuracy, simulation.settings.target_error)
        if reached or self.rungs.needs_higher() or climb.reviews == MOST_REVIEWS:
            climb.ended = True
            self.rungs.end_sample()
        else:
            sampled = state.step - state.sampling_from
            self._review_after(state.sampling_from, REVIEW_SPACING * sampled)

    def arrays(self) -> Arrays:
        if self.simulation.state.climb is None:  # the space was solved exactly
            return {}
        changes = np.array([replica.core_changes() for replica in self.simulation.replicas])
        return {"core_changes": changes, **self.rungs.arrays()}

    def restore(self, arrays: Arrays) -> None:
        simulation = self.simulation
        if simulation.state.climb is None:
            return
        self.rungs.require_reachable()
        ours = simulation.ranks.own(simulation.subspaces.core.hashes)
        rows = slice(ours.start, ours.stop)
        for replica, changes in zip(simulation.replicas, arrays["core_changes"], strict=True):
            replica.context["core.changes"][rows] = simulation.model.backend.upload(changes[rows])
        self.rungs.restore(arrays)
