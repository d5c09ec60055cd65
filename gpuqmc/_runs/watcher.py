"""What a run tells of its progress. `_report` has the watchers that show it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._runs.goal import Goal


class Watcher:
    """This one shows nothing."""

    def update(self, goal: Goal, now: float) -> None:
        pass


Watch = Callable[[Simulation], AbstractContextManager[Watcher]]


def unwatched(simulation: Simulation) -> AbstractContextManager[Watcher]:
    return nullcontext(Watcher())
