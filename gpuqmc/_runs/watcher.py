"""What a run tells of its progress. `_report` has the watchers that show it."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._runs.goal import Goal

Rung = tuple[int, int]  # of a scan: its number from 1, and how many its ladder has


class Watcher:
    """This one shows nothing."""

    def update(self, goal: Goal, now: float) -> None:
        pass


class Watch(Protocol):
    def __call__(
        self, simulation: Simulation, rung: Rung | None = None
    ) -> AbstractContextManager[Watcher]: ...


def unwatched(simulation: Simulation, rung: Rung | None = None) -> AbstractContextManager[Watcher]:
    return nullcontext(Watcher())
