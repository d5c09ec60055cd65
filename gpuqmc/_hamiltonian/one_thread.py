"""Keeps PySCF and BLAS to one order of sums."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Threads add in any order, and the last bit of an integral can change a trajectory."""
    from pyscf import lib  # slow to import

    with threadpool_limits(1), lib.with_omp_threads(1):
        yield
