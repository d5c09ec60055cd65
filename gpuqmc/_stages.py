"""What a slow load is busy with, for whoever wants to show it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gpuqmc import _deadline as deadline

Listener = Callable[[str], None]

CHOOSING_STATE = "finding the symmetry and the state"
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def announce(stage: str) -> None:
    """An empty stage says that the load has ended. The time limit may end it at any other."""
    if stage:
        deadline.check(stage)
    if listener := _listener.get():
        listener(stage)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
