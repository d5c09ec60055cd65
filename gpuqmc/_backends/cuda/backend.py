"""Memory from CuPy, and kernels from NVRTC."""

import gc
from contextlib import nullcontext
from functools import partial
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike

from gpuqmc._backends.base import ON_DEVICE, Array, Backend, Context, Kernel
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.columns import Extent
from gpuqmc._backends.cuda.device import Device
from gpuqmc._backends.cuda.launcher import Launcher
from gpuqmc._backends.cuda.shapes import Shapes
from gpuqmc._backends.cuda.spare import Spare

# CuPy's pool splits a cached block for a smaller array, and cannot free it while a part is in use.
# A column that has been outgrown would stay for good, so larger arrays go round the pool.
LARGEST_POOLED = 2**20


class CudaBackend(Backend):
    name = "cuda"
    fuses_steps = True

    def __init__(self, local_rank: int = 0, threads: int = 1) -> None:
        """Raises InputError, which names what is missing, if there is no GPU to use."""
        self.device = device = Device(local_rank)
        self.threads = threads
        self.description = f"GPU {device.number}, {device.name}, sm_{device.architecture}"
        self.memory_id = int(device.uuid, 16) % (2**61 - 1)
        self._cupy, self._checked = device.cupy, device.translating_errors
        self._launchers: dict[tuple[Codec, bool], Launcher] = {}
        # By the id of a context. They live as long as a kernel that is bound to it.
        self._shapes: WeakValueDictionary[int, Shapes] = WeakValueDictionary()

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
        extent = Extent(tuple(np.atleast_1d(shape).tolist()), np.dtype(dtype).type)
        try:
            return self._allocate(extent)
        except MemoryError:
            for shapes in self._shapes.values():
                shapes.spare.give_up()
            gc.collect()  # an earlier run may hold its arrays in a cycle
            self._empty_pool()
            return self._allocate(extent)

    def _allocate(self, extent: Extent) -> Array:
        is_pooled = extent.nbytes <= LARGEST_POOLED
        with self._checked(), nullcontext() if is_pooled else self._cupy.cuda.using_allocator(None):
            return self._cupy.empty(*extent)

    def _empty_pool(self) -> None:
        with self._checked():
            self._cupy.get_default_memory_pool().free_all_blocks()

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
        with self._checked():
            return super().zeros(shape, dtype)

    def upload(self, array: np.ndarray) -> Array:
        """Not by cupy.asarray, which would pin a host copy of each large table, and keep it."""
        uploaded = self.empty(array.shape, array.dtype)
        self.unstage(uploaded, np.ascontiguousarray(array))
        return uploaded

    def download(self, array: Array) -> np.ndarray:
        host = np.empty(array.shape, array.dtype)
        self.stage(array, host)
        return host

    def address(self, array: Array) -> int:
        return int(array.data.ptr)

    def bind(self, name: str, codec: Codec, context: Context) -> Kernel:
        launch = self._launcher(codec, name.startswith("guided_"))
        run: Kernel = partial(launch, name, context)
        if name in Shapes.NAMES:
            shapes = self._shapes.setdefault(
                id(context), Shapes(launch, context, Spare(context, self._unused_bytes))
            )
            run = getattr(shapes, name)

        def kernel(count: int) -> None:
            if count > 0 or count == ON_DEVICE:
                with self._checked():
                    run(int(count))

        return kernel

    def _launcher(self, codec: Codec, guided: bool = False) -> Launcher:
        if (codec, guided) not in self._launchers:
            self._launchers[codec, guided] = Launcher(self.device, codec, guided)
        return self._launchers[codec, guided]

    def locate(
        self, codec: Codec, context: Context, keys: np.ndarray, hashes: np.ndarray
    ) -> np.ndarray:
        places = self.empty(len(hashes), np.int64)
        if len(hashes):
            wanted = self.upload(keys), self.upload(hashes)
            with self._checked():
                self._launcher(codec)("locate", context, len(hashes), *wanted, places)
        return self.download(places)

    def splice(
        self, codec: Codec, column: Array, count: int, places: np.ndarray, added: np.ndarray
    ) -> Array:
        spliced, words = self.empty(column.shape, column.dtype), added[0].nbytes // 4
        new = len(added), self.upload(added), self.upload(places + np.arange(len(places)))
        with self._checked():
            launch, rows = self._launcher(codec), count + len(added)
            launch("splice", Context(self), rows, words, column, *new, spliced)
        return spliced

    def search(self, ascending: Array, values: list[int]) -> list[int]:
        with self._checked():
            places = self._cupy.searchsorted(ascending, self.upload(np.array(values, np.uint64)))
        return self.download(places).tolist()

    def sort(self, hashes: Array) -> None:
        self.empty(hashes.shape, hashes.dtype)  # makes room for Thrust's second copy
        with self._checked():
            hashes.sort()
        self._empty_pool()  # of that copy, before anything splits it

    def synchronise(self) -> None:
        with self._checked():
            self._cupy.cuda.get_current_stream().synchronize()

    def free_bytes(self) -> int:
        return self._unused_bytes() + sum(s.spare.copy_bytes() for s in self._shapes.values())

    def _unused_bytes(self) -> int:
        self._empty_pool()
        with self._checked():
            return int(self._cupy.cuda.runtime.memGetInfo()[0])

    def staging(self, array: Array) -> np.ndarray:
        with self._checked():  # from CuPy's pool, which rounds sizes up
            memory = self._cupy.cuda.alloc_pinned_memory(max(array.nbytes, 1))
        return np.frombuffer(memory, np.uint8, array.nbytes).view(array.dtype).reshape(array.shape)

    def stage(self, array: Array, staging: np.ndarray) -> None:
        if array.nbytes:
            with self._checked():
                array.get(out=staging)

    def unstage(self, array: Array, staging: np.ndarray) -> None:
        if array.nbytes:
            with self._checked():
                array.set(staging)
            self.synchronise()  # the copy may still be reading the host's memory
