"""The processes of a run. This class is the single one; `MpiRanks` is several."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from gpuqmc._backends import machine
from gpuqmc._backends.base import Array, Backend
from gpuqmc._hamiltonian.system import System

T = TypeVar("T")


class Ranks:
    rank = 0
    size = 1
    local_rank = 0  # among the ranks on this machine
    local_size = 1
    bytes_sent = 0

    def threads(self) -> int:
        """Our share of the machine's cores."""
        return machine.usable_cores()

    def first_hash(self, rank: int) -> int:
        """Rank r owns the hashes h with floor(h size / 2^64) = r."""
        return -(-rank * 2**64 // self.size)

    def own(self, sorted_hashes: np.ndarray) -> range:
        """The places of our hashes in an ascending array."""
        starts = np.array([self.first_hash(rank) for rank in range(self.size)], np.uint64)
        bounds = [*np.searchsorted(sorted_hashes, starts).tolist(), len(sorted_hashes)]
        return range(bounds[self.rank], bounds[self.rank + 1])

    def gather(self, array: np.ndarray) -> list[np.ndarray]:
        """Every rank's array, on every rank. They may differ in length."""
        return [array]

    def gather_numbers(self, numbers: list[int]) -> list[list[int]]:
        """Every rank's list of 64-bit integers, on every rank."""
        return [numbers]

    def on_root(self, action: Callable[[], T]) -> T | None:
        """Rank 0 acts. If it finds bad input or runs out of time, every rank raises its error."""
        return action()

    def share_system(self, load: Callable[[], System]) -> System:
        """Rank 0 loads it. Each rank's own SCF could give other signs to the orbitals."""
        return load()

    def broadcast(self, array: np.ndarray) -> np.ndarray:
        """Rank 0's array, on every rank. The others' may have any length."""
        return self.gather(array[:0] if self.rank else array)[0]

    def broadcast_bytes(self, data: bytes | memoryview) -> bytes:
        return self.broadcast(np.frombuffer(data, np.uint8)).tobytes()

    def stream_to_root(self, pieces: Iterator[np.ndarray], like: Array) -> Iterator[np.ndarray]:
        """On rank 0, every rank's pieces in order of rank, one at a time. Elsewhere, none."""
        return pieces

    def add_up(self, backend: Backend, array: Array) -> None:
        """Sums an array over ranks, in place."""

    def share_segments(self, backend: Backend, array: Array) -> None:
        """Each rank has filled its own equal part of the array, and gets the others'."""

    def swap_counts(self, counts: list[int]) -> list[int]:
        """Tells each rank its count, and returns each rank's count for us."""
        return counts

    def swap(
        self, backend: Backend, outgoing: Array, sent: list[int], incoming: Array, got: list[int]
    ) -> None:
        """Sends `sent[r]` rows to each rank r in turn, and takes `got[r]` from it."""
        incoming[: got[0]] = outgoing[: sent[0]]

    def require_all_failed(self, error: BaseException) -> None:
        """For a rank that has met this error. Unless the others have failed too, it ends them."""

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Within this, an error on one rank ends them all. It is the last use of the object."""
        yield
