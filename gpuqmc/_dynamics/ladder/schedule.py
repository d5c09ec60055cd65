"""The schedule of a run to a set accuracy: a ladder of ever larger cores and populations.

On each rung the walkers grow, settle, and are sampled until the energy is bounded well enough, or
until only a higher rung could do better. See docs/accuracy.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuqmc._dynamics.control.schedules import Schedule
from gpuqmc._dynamics.ladder.rungs import REVIEW_SPACING, Rungs
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Cut
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.totals import Totals


class Ladder(Schedule):
    """Several states that share a core and a time step climb abreast, after the `lower` ones. The
    last one's ladder steers them all."""

    def __init__(
        self, simulation: Simulation, rungs: Rungs, lower: Sequence[Rungs] | None = None
    ) -> None:
        super().__init__(simulation)
        self.rungs, self.hold, self._team = rungs, rungs.hold, [*(lower or ()), rungs]
        self._steers = lower is None or len(self._team) == simulation.settings.states
        self._restored: tuple[int, Cut | None] = -1, None  # a step, and what was stored with it

    @property
    def has_ended(self) -> bool:
        """Whether its rung has."""
        climb = self.simulation.state.climb
        return bool(climb and climb.ended)

    def climb_on(self) -> None:
        """Builds the next rung, if this one has ended."""
        if self.rungs.climb.ended:
            self.rungs.build_next()
            self.simulation.begin_growth("rung")
            self.rungs.climb.ended = False

    def before_step(self) -> bool:
        self.climb_on()
        state = self.simulation.state
        return (state.step - state.growth_from) % self.rungs.climb.core_reuse == 0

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
        state = self.simulation.state
        assert state.sampling_from is not None
        measured = [rungs.measure(state.sampling_from) for rungs in self._team]
        for rungs, rung in zip(self._team, measured, strict=True):
            if rung:  # also if another state's began too early, so that all have the same samples
                climb = rungs.climb
                climb.rungs[len(climb.rungs) - (climb.reviews > 0) :] = [rung]
                climb.reviews += 1
        if not all(measured):
            for rungs in self._team:
                rungs.simulation.drop_sample()
            return
        short = [each for each in self._team if not each.has_solved()]
        excesses = [each.simulation.property_excess() for each in short]
        sampled = state.step - state.sampling_from
        longer = self.rungs.longer_sample(sampled, self.rungs.climb.reviews)
        is_last = longer is None or any(x.at_best > 1 for x in excesses)
        is_last &= not any(x.wants_longer for x in excesses)
        if is_last or not short or any(rungs.needs_higher() for rungs in short):
            for rungs in self._team:
                rungs.climb.ended = True
                rungs.end_sample()
        else:
            self._review_after(state.sampling_from, longer or REVIEW_SPACING * sampled)

    def cut(self, last: "Ladder") -> Cut | None:
        """What the rung in hand has measured since its last review."""
        state = self.simulation.state
        climb, began = state.climb, state.sampling_from
        if self._restored[0] == state.step:  # only a step readies the kernels to measure
            return self._restored[1]
        if climb is None or began is None or climb.ended:
            return None
        if climb.rungs and climb.rungs[-1].last_step == state.step:
            return None
        planned = (self if self._steers else last).rungs.climb.next_review - began
        share = 1.0 if climb.reviews else (state.step - began) / planned
        below = sum(rung.last_step <= state.growth_from for rung in climb.rungs)
        rung = self.rungs.measure_so_far(began)
        cut = Cut(rung, share, below) if rung else None
        # An earlier sample of this rung stands until this one can replace it.
        return None if cut and cut.is_short and below < len(climb.rungs) else cut

    def arrays(self) -> Arrays:
        aim = {"aim": np.array([self.rungs.aim])} if self.rungs.aim else {}
        if self.simulation.state.climb is None:  # it is solved exactly, or has not begun
            return aim
        changes = np.array([replica.core_changes() for replica in self.simulation.replicas])
        return {"core_changes": changes, **aim, **self.rungs.arrays()}

    def restore(self, arrays: Arrays) -> None:
        simulation = self.simulation
        if simulation.state.climb is None:
            return
        climb = simulation.state.climb
        self._restored, climb.cut = (simulation.state.step, climb.cut), None
        self.rungs.require_reachable()
        ours = simulation.ranks.own(simulation.subspaces.core.hashes)
        rows = slice(ours.start, ours.stop)
        for replica, changes in zip(simulation.replicas, arrays["core_changes"], strict=True):
            replica.context["core.changes"][rows] = simulation.model.backend.upload(changes[rows])
        self.rungs.aim = int(arrays["aim"][0]) if "aim" in arrays else 0
        self.rungs.restore(arrays)
