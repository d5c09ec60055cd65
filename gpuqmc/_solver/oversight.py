"""Watches the solver's runs: it shows them, and ends those that have done what is wanted."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gpuqmc._dynamics.run import Run
from gpuqmc._runs.goal import Goal, seconds_spent
from gpuqmc._runs.watcher import Place, Watch, Watcher
from gpuqmc._solver.log import Log


class _Overseer(Watcher):
    def __init__(self, limits: "Oversight", others: list[Watcher]) -> None:
        self._limits, self._others = limits, others

    def update(self, goal: Goal, now: float) -> None:
        for watcher in self._others:
            watcher.update(goal, now)
        run, limits = goal.run, self._limits
        short = [ladder.rungs for ladder in run.ladders if not ladder.rungs.has_solved()]
        if limits.enough and any(rungs.climb.ended for rungs in short):
            goal.is_paused = all(rungs.climb.has_solved(limits.enough) for rungs in short)
        if short and seconds_spent(run) > limits.patience:
            goal.is_paused = True


@dataclass(frozen=True)
class Oversight:
    """A `Watch`. Its limits are models and bounds, so every machine stops at the same step."""

    watch: Watch
    log: Log
    enough: float | None = None  # a bound, with which no higher rung is begun
    patience: float = math.inf  # modelled seconds

    @contextmanager
    def __call__(self, run: Run, place: Place | None = None) -> Iterator[Watcher]:
        with self.watch(run, place) as shown:
            yield _Overseer(self, [shown, self.log.watcher(run)])
