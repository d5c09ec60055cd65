"""The one time limit of a command, which each stage of each of its runs obeys.

A loop that can save asks `time_left`. Work that cannot be saved half done calls `check` as it
goes. Each rank has its own clock, so under MPI that work belongs in `Ranks.on_root`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import perf_counter, thread_time
from typing import Any

from gpuqmc._errors import OutOfTimeError

# CPU seconds of a command in which no work is abandoned, so that a small system reaches its first
# checkpoint however short the limit.
GRACE = 2.0


@dataclass(frozen=True)
class _Limit:
    end: float  # by perf_counter
    began: float  # by thread_time


_limit: ContextVar[_Limit | None] = ContextVar("limit", default=None)


@contextmanager
def _under(limit: _Limit | None) -> Iterator[None]:
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """From now on. Within another limit, the earlier end counts."""
    limit = _limit.get()
    if seconds is not None:
        end = perf_counter() + min(seconds, time_left())
        limit = _Limit(end, limit.began if limit else thread_time())
    with _under(limit):
        yield


@contextmanager
def unlimited() -> Iterator[None]:
    """For work that must end once it has begun."""
    with _under(None):
        yield


def carried(work: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread to do under this one's limit, which it would not otherwise know."""
    limit, now = _limit.get(), thread_time()

    def limited(*arguments: Any) -> Any:
        with _under(limit and _Limit(limit.end, limit.began + thread_time() - now)):
            return work(*arguments)

    return limited


def time_left() -> float:
    """In seconds. It is infinite if there is no limit, and negative once that has passed."""
    return limit.end - perf_counter() if (limit := _limit.get()) else math.inf


def check(stage: str) -> None:
    """Abandons the work in hand if the time is up."""
    limit = _limit.get()
    if limit and time_left() <= 0 and thread_time() - limit.began >= GRACE:
        raise OutOfTimeError(stage)
