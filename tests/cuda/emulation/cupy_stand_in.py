"""Stands in for `cupy`: only what the backend may use, and no more lenient than the real one."""

import math
import weakref
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
from cuda.bindings import nvrtc

from emulation.gpu import STREAM, Gpu
from emulation.memory import Allocation
from emulation.pool import DeviceFull


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, message: str, status: int = 719) -> None:  # a launch has failed
        super().__init__(message)
        self.status = status


class CompileException(Exception):
    pass


def _work(gpu: Gpu, **counts: int) -> None:
    if gpu.fault:
        raise CUDARuntimeError(gpu.fault)
    gpu.counts.update(counts)


def _allocate(gpu: Gpu, size: int) -> Allocation:
    """From the pool, or by cudaMalloc. Each has an error of its own."""
    try:
        if gpu.is_pooling and size:
            free = gpu.pool.returned.append, gpu.pool.take(size)
        else:
            gpu.claim(size)
            free = gpu.release, size
    except DeviceFull:
        if gpu.is_pooling:
            raise OutOfMemoryError(size) from None
        raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory", status=2) from None
    allocation = gpu.memory.allocate(size)
    weakref.finalize(allocation, *free).atexit = False
    return allocation


class DeviceArray:
    def __init__(self, gpu: Gpu, allocation: Allocation, view: np.ndarray) -> None:
        assert view.dtype.kind in "iuf" and view.ndim > 0
        self._gpu, self._allocation, self._view = gpu, allocation, view
        self.shape, self.dtype, self.ndim = view.shape, view.dtype, view.ndim
        self.nbytes = view.nbytes
        self.flags = SimpleNamespace(c_contiguous=view.flags.c_contiguous)
        self.data = SimpleNamespace(ptr=gpu.memory.address_of(view) if allocation.data.size else 0)

    def __array__(self, *arguments, **options):
        raise TypeError("the host cannot read a device array but by a copy")

    __iter__ = __bool__ = __array__

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        assert all(isinstance(part, slice | int) for part in parts)
        assert sum(isinstance(part, int) for part in parts) < self.ndim
        return DeviceArray(self._gpu, self._allocation, self._view[key])

    def __setitem__(self, key, source):
        target = self[key]
        assert isinstance(source, DeviceArray), "CuPy refuses to assign from a host array"
        assert (target.shape, target.dtype) == (source.shape, source.dtype)
        assert not np.may_share_memory(target._view, source._view), "a device copy must not overlap"
        _work(self._gpu, device_copies=1, copied_bytes=target.nbytes)
        target._view[...] = source._view

    def view(self, dtype):
        return DeviceArray(self._gpu, self._allocation, self._view.view(dtype))

    def reshape(self, *shape):
        assert self.flags.c_contiguous
        return DeviceArray(self._gpu, self._allocation, self._view.reshape(*shape))

    def fill(self, value):
        _work(self._gpu, fills=1, filled_bytes=self.nbytes)
        self._view.fill(value)

    def sort(self):
        assert self.ndim == 1 and self.flags.c_contiguous
        _work(self._gpu, sorted_bytes=self.nbytes)
        _allocate(self._gpu, self.nbytes)  # Thrust's second copy, which it frees at once
        self._view.sort()

    def get(self, *, out):
        self._require_like(out)
        _work(self._gpu, downloads=1, downloaded_bytes=self.nbytes, waits=1)
        out[...] = self._view

    def set(self, arr):
        self._require_like(arr)
        assert self.flags.c_contiguous
        _work(self._gpu, uploads=1, uploaded_bytes=self.nbytes)
        self._view[...] = arr

    def _require_like(self, host):
        assert isinstance(host, np.ndarray) and host.flags.c_contiguous
        assert (host.shape, host.dtype) == (self.shape, self.dtype)


def cupy_for(gpu: Gpu) -> SimpleNamespace:
    def empty(shape, dtype):
        assert all(type(length) is int for length in shape)
        allocation = _allocate(gpu, math.prod(shape) * np.dtype(dtype).itemsize)
        return DeviceArray(gpu, allocation, allocation.data.view(dtype).reshape(shape))

    @contextmanager
    def using_allocator(allocator):
        assert allocator is None  # which means no pool
        before, gpu.is_pooling = gpu.is_pooling, False
        try:
            yield
        finally:
            gpu.is_pooling = before

    def searchsorted(a, v):
        assert a.dtype == v.dtype
        places = empty(v.shape, np.int64)
        _work(gpu)
        places._view[:] = np.searchsorted(a._view, v._view)
        return places

    def synchronize():
        _work(gpu, waits=1)

    def select(device):
        def use():
            assert device == gpu.current, "CuPy and the driver must be on one device"

        return SimpleNamespace(use=use)

    runtime = SimpleNamespace(
        runtimeGetVersion=lambda: gpu.runtime_version or 1000 * nvrtc.nvrtcVersion()[1],
        memGetInfo=lambda: (gpu.capacity - gpu.taken, gpu.capacity),
    )
    return SimpleNamespace(
        __version__="emulated",
        empty=empty,
        searchsorted=searchsorted,
        get_default_memory_pool=lambda: SimpleNamespace(free_all_blocks=gpu.pool.free_all_blocks),
        cuda=SimpleNamespace(
            Device=select,
            using_allocator=using_allocator,
            get_current_stream=lambda: SimpleNamespace(ptr=STREAM, synchronize=synchronize),
            alloc_pinned_memory=lambda size: bytearray(2 ** size.bit_length()),
            runtime=runtime,
            compiler=SimpleNamespace(CompileException=CompileException),
        ),
    )
