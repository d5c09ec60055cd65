"""The device's memory. The host's pages for it are locked, except during a copy or a launch."""

import ctypes
import mmap
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from emulation.build import under_address_sanitiser

ADDRESSES = 2**29  # none is used twice, so that a use after free is seen
ALIGNMENT = 512  # of CuPy's pool
HISTORY_BYTES = 16
MAP_NORESERVE = 0x4000


def _pages(size: int) -> np.ndarray:
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_NORESERVE
    return np.frombuffer(mmap.mmap(-1, size, flags), np.uint8)


class Allocation:
    """Freed when the last array that views it has gone."""

    def __init__(self, data: np.ndarray) -> None:
        self.data = data


class Memory:
    def __init__(self) -> None:
        self.bytes, self.allocated = _pages(ADDRESSES), _pages(ADDRESSES)
        self.history = _pages(HISTORY_BYTES * ADDRESSES)
        self.in_use = self.peak = 0
        self._next = ALIGNMENT
        self._libc, self._sanitised = ctypes.CDLL(None), under_address_sanitiser()
        self._protect(0)

    def allocate(self, size: int) -> Allocation:
        start = self._next
        self._next += (size // ALIGNMENT + 2) * ALIGNMENT
        assert self._next <= ADDRESSES, "the emulation has run out of addresses"
        self._mark(start - ALIGNMENT, self._next - start + ALIGNMENT, False)
        self._mark(start, size, True)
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
        self._mark(start, size, False)

    def _mark(self, start: int, size: int, allocated: bool) -> None:
        self.allocated[start : start + size] = allocated
        if self._sanitised:
            mark = self._libc[f"__asan_{'un' * allocated}poison_memory_region"]
            mark(ctypes.c_void_p(self.bytes.ctypes.data + start), ctypes.c_size_t(size))

    def _protect(self, access: int) -> None:
        address, size = ctypes.c_void_p(self.bytes.ctypes.data), ctypes.c_size_t(ADDRESSES)
        assert self._libc.mprotect(address, size, access) == 0
