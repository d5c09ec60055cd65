"""The device's memory. Its addresses are those of locked pages, and its bytes lie elsewhere."""

import ctypes
import mmap
import weakref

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
        self._next = ALIGNMENT
        locked = _pages(addresses)
        self._locked, self.first_address = locked.base, locked.ctypes.data
        start, size = ctypes.c_void_p(self.first_address), ctypes.c_size_t(addresses)
        assert ctypes.CDLL(None).mprotect(start, size, 0) == 0

    def allocate(self, size: int) -> Allocation:
        start = self._next
        self._next += (size // ALIGNMENT + 2) * ALIGNMENT
        assert self._next <= len(self.bytes), "the emulation has run out of addresses"
        self.allocated[start : start + size] = 1
        allocation = Allocation(self.bytes[start : start + size])
        allocation.data.fill(0xA5)  # not zeros, which a kernel might rely on
        weakref.finalize(allocation, self._free, start, size).atexit = False
        return allocation

    def address_of(self, view: np.ndarray) -> int:
        return self.first_address + view.ctypes.data - self.bytes.ctypes.data

    def _free(self, start: int, size: int) -> None:
        self.allocated[start : start + size] = 0
