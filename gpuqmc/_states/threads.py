"""A run's threads, as the survey sees them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_threads: ContextVar[int] = ContextVar("threads", default=1)
MOST_THREADS = 8  # a survey's launches last only milliseconds


@contextmanager
def surveying_on(threads: int) -> Iterator[None]:
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def survey_threads() -> int:
    return min(_threads.get(), MOST_THREADS)
