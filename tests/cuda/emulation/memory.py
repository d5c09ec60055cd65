"""The device's memory. The host's pages for it are locked, except during a copy or a launch."""

import ctypes
import mmap
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ptx.executor import HISTORY_BYTES

ALIGNMENT = 512  # of CuPy's pool
MAP_NORESERVE = 0x4000


def _pages(size: int) -> np.ndarray:
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_NORESERVE
    return np.frombuffer(mmap.mmap(-1, size, flags), np.uint8)


class Allocation:
    """Freed when the last array that views it has gone."""

    def __init__(self, data: np.ndarray) -> None:
        self.data = data


class Memory:
    def __init__(self, addresses: int = 2**29, finds_races: bool = True) -> None:
        """No address is used twice, so that a use after free is seen."""
        self.bytes, self.allocated = _pages(addresses), _pages(addresses)
        self.history = _pages(HISTORY_BYTES * addresses) if finds_races else None
        self.in_use = self.peak = 0
        self._next = ALIGNMENT
        self._libc = ctypes.CDLL(None)
        self._protect(0)

    def allocate(self, size: int) -> Allocation:
        start = self._next
        self._next += (size // ALIGNMENT + 2) * ALIGNMENT
        assert self._next <= len(self.bytes), "the emulation has run out of addresses"
        self.allocated[start : start + size] = 1
        allocation = Allocation(self.bytes[start : start + size])
        with self.unlocked():
            allocation.data.fill(0xA5)  # not zeros, which a kernel might rely on
        self.in_use += size
        self.peak = max(self.peak, self.in_use)
        weakref.finalize(allocation, self._free, start, size).atexit = False
        return allocation

    @contextmanager
    def unlocked(self) -> Iterator[None]:
        self._protect(mmap.PROT_READ | mmap.PROT_WRITE)
        try:
            yield
        finally:
            self._protect(0)

    def _free(self, start: int, size: int) -> None:
        self.in_use -= size
        self.allocated[start : start + size] = 0

    def _protect(self, access: int) -> None:
        address, size = ctypes.c_void_p(self.bytes.ctypes.data), ctypes.c_size_t(len(self.bytes))
        assert self._libc.mprotect(address, size, access) == 0
