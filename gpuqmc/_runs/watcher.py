"""What a run tells of its progress. `_report` has the watchers that show it."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from gpuqmc._dynamics.run import Run
from gpuqmc._runs.goal import Goal

Place = tuple[int, int]  # of a run in a scan's series: its number from 1, and how many there are


class Watcher:
    """This one shows nothing."""

    def update(self, goal: Goal, now: float) -> None:
        pass


class Watch(Protocol):
    def __call__(self, run: Run, place: Place | None = None) -> AbstractContextManager[Watcher]: ...


def unwatched(run: Run, place: Place | None = None) -> AbstractContextManager[Watcher]:
    return nullcontext(Watcher())
