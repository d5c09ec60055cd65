"""Several ranks, over mpi4py. Only buffers cross, never pickles."""

import ctypes
import io
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, TypeVar

import h5py
import numpy as np
from mpi4py import MPI

from gpuqmc._backends import machine
from gpuqmc._backends.base import Array, Backend
from gpuqmc._errors import InputError, OutOfTimeError, RunError, printable
from gpuqmc._hamiltonian.storage import read_system, write_system
from gpuqmc._hamiltonian.system import System
from gpuqmc._parallel.ranks import Ranks

T = TypeVar("T")
LARGEST_MESSAGE = 2**30  # bytes; before MPI 4, a count is a 32-bit integer
PATIENCE = 5.0  # seconds that a failed rank waits to learn if all have failed alike


def is_cuda_aware() -> bool:
    if (chosen := os.environ.get("GPUQMC_CUDA_AWARE_MPI")) is not None:
        return chosen == "1"
    if os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1":  # Cray's MPICH
        return True
    query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
    return bool(query and query())


def _wait(*requests: Any) -> None:
    """Yields while it waits. MPI would spin, which is ruinous with more ranks than cores."""
    while not MPI.Request.Testall(requests):
        os.sched_yield()


class MpiRanks(Ranks):
    def __init__(self, largest_message: int = LARGEST_MESSAGE) -> None:
        self._largest = largest_message
        self._world, self._failures = MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.Dup()
        self.rank, self.size = self._world.rank, self._world.size
        node = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = node.rank, node.size
        # A launcher may have bound each rank to its own cores, or left them all to all.
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        first_cores = np.empty(node.size, np.int64)
        node.Allgather(np.array([min(cores)], np.int64), first_cores)
        self._sharing_cores = sum(core in cores for core in first_cores.tolist())
        node.Free()
        self._cuda_aware = is_cuda_aware()

    def threads(self) -> int:
        return max(machine.usable_cores() // self._sharing_cores, 1)

    def _pieces(self, array: Array, start: int = 0, end: int | None = None) -> list[Array]:
        """Rows start to end, in messages that are short enough."""
        end = array.shape[0] if end is None else end
        if start >= end:
            return []
        rows = max(self._largest // (array.nbytes // array.shape[0]), 1)
        return [array[first : min(first + rows, end)] for first in range(start, end, rows)]

    def _reaches(self, backend: Backend) -> bool:
        return backend.name == "cpu" or self._cuda_aware

    @contextmanager
    def _reachable(
        self, backend: Backend, array: Array, read: bool = True, written: bool = True
    ) -> Iterator[Array]:
        """The array itself if MPI can use its memory, and else a copy on the host."""
        if self._reaches(backend):
            backend.synchronise()  # MPI knows nothing of our stream
            yield array
            return
        staging = backend.staging(array)
        if read:
            backend.stage(array, staging)
        yield staging
        if written:
            backend.unstage(array, staging)

    def gather_numbers(self, numbers: list[int]) -> list[list[int]]:
        ours, everyone = np.array(numbers, np.int64), np.empty((self.size, len(numbers)), np.int64)
        _wait(self._world.Iallgather(ours, everyone))
        return everyone.tolist()

    def gather(self, array: np.ndarray) -> list[np.ndarray]:
        gathered = []
        for rank, (length,) in enumerate(self.gather_numbers([len(array)])):
            is_ours = rank == self.rank
            part = array.copy() if is_ours else np.empty((length, *array.shape[1:]), array.dtype)
            pieces = self._pieces(part.reshape(-1).view(np.uint8))
            _wait(*(self._world.Ibcast(piece, rank) for piece in pieces))
            gathered.append(part)
        return gathered

    def on_root(self, action: Callable[[], T]) -> T | None:
        outcome, complaint = None, ""
        if self.rank == 0:
            try:
                outcome = action()
            except InputError as error:
                complaint = f"I{error}"
            except OutOfTimeError as error:
                complaint = f"T{error.stage}"
        if sent := self.broadcast_bytes(complaint.encode(errors="backslashreplace")):
            raise (InputError if sent[:1] == b"I" else OutOfTimeError)(sent[1:].decode())
        return outcome

    def share_system(self, load: Callable[[], System]) -> System:
        system, image = self.on_root(load), io.BytesIO()
        if system is not None:
            with h5py.File(image, "w") as file:
                write_system(file, system)
        received = self.broadcast_bytes(image.getbuffer())
        if system is not None:
            return system
        with h5py.File(io.BytesIO(received), "r") as file:
            return read_system(file)

    def stream_to_root(self, pieces: Iterator[np.ndarray], like: Array) -> Iterator[np.ndarray]:
        if self.rank == 0:
            return self._receive_streams(pieces, like)
        # Synchronous sends, so that pieces cannot pile up on rank 0.
        for piece in pieces:
            _wait(self._world.Issend(np.array([len(piece)], np.int64), 0))
            _wait(self._world.Issend(piece, 0))
        _wait(self._world.Issend(np.zeros(1, np.int64), 0))
        return iter(())

    def _receive_streams(self, own: Iterator[np.ndarray], like: Array) -> Iterator[np.ndarray]:
        yield from own
        length = np.zeros(1, np.int64)
        for rank in range(1, self.size):
            while True:
                _wait(self._world.Irecv(length, rank))
                if length[0] == 0:
                    break
                piece = np.empty((length[0], *like.shape[1:]), like.dtype)
                _wait(self._world.Irecv(piece, rank))
                yield piece

    def add_up(self, backend: Backend, array: Array) -> None:
        self.bytes_sent += 2 * array.nbytes * (self.size - 1) // self.size  # as round a ring
        with self._reachable(backend, array) as memory:
            for piece in self._pieces(memory):
                if isinstance(piece, np.ndarray):
                    _wait(self._world.Iallreduce(MPI.IN_PLACE, piece))
                else:  # Open MPI has no non-blocking reduction of device memory
                    self._world.Allreduce(MPI.IN_PLACE, piece)

    def share_segments(self, backend: Backend, array: Array) -> None:
        length = array.shape[0] // self.size
        spans = [(rank * length, (rank + 1) * length) for rank in range(self.size)]
        begin, end = ours = spans[self.rank]
        if self._reaches(backend):
            backend.synchronise()
            self._exchange(array, [ours] * self.size, array, spans)
            return
        # Only our segment leaves the device, and only the others' go to it.
        staging = backend.staging(array)
        backend.stage(array[begin:end], staging[begin:end])
        self._exchange(staging, [ours] * self.size, staging, spans)
        for theirs in (slice(begin), slice(end, None)):
            backend.unstage(array[theirs], staging[theirs])

    def swap_counts(self, counts: list[int]) -> list[int]:
        ours, received = np.array(counts, np.int64), np.empty(self.size, np.int64)
        _wait(self._world.Ialltoall(ours, received))
        return received.tolist()

    def swap(
        self, backend: Backend, outgoing: Array, sent: list[int], incoming: Array, got: list[int]
    ) -> None:
        def spans(counts: list[int]) -> list[tuple[int, int]]:
            ends = list(accumulate(counts))
            return list(zip([0, *ends], ends, strict=False))

        to, of = spans(sent), spans(got)
        with (
            self._reachable(backend, outgoing[: sum(sent)], written=False) as source,
            self._reachable(backend, incoming[: sum(got)], read=False) as target,
        ):
            self._exchange(source, to, target, of)
            target[slice(*of[self.rank])] = source[slice(*to[self.rank])]

    def _exchange(
        self, source: Array, to: list[tuple[int, int]], target: Array, of: list[tuple[int, int]]
    ) -> None:
        """Sends and receives one span of rows for each other rank."""
        peers = [(self.rank + offset) % self.size for offset in range(1, self.size)]
        receives = [(piece, peer) for peer in peers for piece in self._pieces(target, *of[peer])]
        sends = [(piece, peer) for peer in peers for piece in self._pieces(source, *to[peer])]
        self.bytes_sent += sum(piece.nbytes for piece, _ in sends)
        _wait(
            *(self._world.Irecv(piece, peer) for piece, peer in receives),
            *(self._world.Isend(piece, peer) for piece, peer in sends),
        )

    def require_all_failed(self, error: BaseException) -> None:
        everyone_failed, deadline = self._failures.Ibarrier(), time.monotonic() + PATIENCE
        while not everyone_failed.Test():
            if time.monotonic() > deadline:
                self._abort(error)
            time.sleep(0.01)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.require_all_failed(error)
            raise
        self._world.Free()
        self._failures.Free()

    def _abort(self, error: BaseException) -> None:
        """The other ranks are waiting for this one, and cannot be told in any other way."""
        if isinstance(error, InputError | RunError):
            print(f"gpuqmc: error on rank {self.rank}: {printable(str(error))}", file=sys.stderr)
        else:
            traceback.print_exception(error)
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        MPI.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)
