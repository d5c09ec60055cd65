"""A reaction's species take turns, so that a stop at any time leaves a difference.

A run that is paused goes on with the same bits, so the turns leave no trace in the answer.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import State
from gpuqmc._runs.goal import Goal
from gpuqmc._runs.watcher import Place, Watch, Watcher

LEAD = 0.5  # a turn ends at this part of the roughest other species' roughness
PATIENCE = 3  # rungs, after which a species that has no bound gives up its turn too
SAMPLE = 256  # steps between two chances to pause, at a set population


def roughness(state: State) -> float:
    """Its bound. At a set population it is only in proportion to its error bar."""
    if state.climb is None:
        sampled = 0 if state.sampling_from is None else state.step - state.sampling_from
        return 1 / math.sqrt(sampled) if sampled > 0 else math.inf
    bound = state.climb.best_bound()
    if bound and bound.uncertainty is not None:
        return bound.uncertainty
    is_due = len(state.climb.rungs) >= PATIENCE
    return bound.bias + 2 * bound.rung.error if bound and is_due else math.inf


class _Turn(Watcher):
    def __init__(self, watcher: Watcher, enough: float) -> None:
        self._watcher, self._enough = watcher, enough

    def update(self, goal: Goal, now: float) -> None:
        self._watcher.update(goal, now)
        state = goal.run.first.state
        may_pause = state.climb.ended if state.climb else state.step % SAMPLE == 0
        if may_pause and roughness(state) < self._enough and not goal.reached():
            goal.is_paused = True


def ahead_of(rival: float) -> Callable[[Watch], Watch]:
    """Makes a watch pause its run once that is well ahead of a species of this roughness."""

    def steered(watch: Watch) -> Watch:
        @contextmanager
        def turn(run: Run, place: Place | None = None) -> Iterator[Watcher]:
            with watch(run, place) as watcher:
                yield _Turn(watcher, LEAD * rival)

        return turn

    return steered
