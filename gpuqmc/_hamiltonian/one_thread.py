"""Keeps PySCF and BLAS to one order of sums."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

from threadpoolctl import threadpool_limits

_lock, _limit, _users = Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so it lasts until the last thread that wants it is done."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@contextmanager
def one_thread() -> Iterator[None]:
    """Threads add in any order, and the last bit of an integral can change a trajectory."""
    from pyscf import lib  # slow to import

    with threadpool_limits(1), lib.with_omp_threads(1):
        yield
