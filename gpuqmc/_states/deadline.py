"""A run's time limit, as the survey sees it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

# Seconds that any survey may take, so that a short limit does not cost a run its state.
GRACE = 10.0
_end: ContextVar[float] = ContextVar("end", default=math.inf)


@contextmanager
def surveying_within(seconds: float | None) -> Iterator[None]:
    token = _end.set(perf_counter() + (seconds or math.inf))
    try:
        yield
    finally:
        _end.reset(token)


class Deadline:
    def __init__(self) -> None:
        self._end = max(_end.get(), perf_counter() + GRACE)
        self.was_met = False

    def has_passed(self) -> bool:
        self.was_met = self.was_met or perf_counter() > self._end
        return self.was_met
