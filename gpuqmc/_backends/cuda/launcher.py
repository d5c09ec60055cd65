"""Loads one system's kernels on a device, and launches them."""

import ctypes
import weakref
from dataclasses import dataclass
from typing import Any

from gpuqmc._backends.base import ON_DEVICE, Array, Context
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cuda.compiler import PREFIX
from gpuqmc._backends.cuda.device import Device

WARP = 32
# Grids are at most this many times what the device holds at once. Blocks that start late even out
# the load.
WAVES = 4


@dataclass(frozen=True)
class _Function:
    handle: Any
    block: int
    resident_blocks: int  # that the device holds at once


class Launcher:
    def __init__(self, device: Device, codec: Codec, guided: bool = False) -> None:
        self._device, self._driver = device, device.driver
        cubin = device.compiler.compile(codec, device.architecture, guided).cubin
        self._module = self._driver("cuModuleLoadData", cubin)
        # A notebook may make many runs. At exit the context takes its modules with it.
        weakref.finalize(self, _unload, self._driver.api, self._module).atexit = False
        self._functions: dict[tuple[str, int], _Function] = {}

    def spare_shared_bytes(self, name: str) -> int:
        """The most shared memory that a launch may add to the kernel's own."""
        return self._device.most_shared_bytes - self._get(self._handle(name), "SHARED_SIZE_BYTES")

    def __call__(
        self,
        name: str,
        context: Context,
        count: int,
        *more: Array | int | ctypes.Structure,
        threads: int | None = None,
        shared_bytes: int = 0,
        waves: int = WAVES,
    ) -> None:
        """Starts a thread for each item, unless told how many are of use, and does not wait."""
        function = self._functions.get((name, shared_bytes)) or self._prepare(name, shared_bytes)
        threads = threads or (context.record.spawns.capacity if count == ON_DEVICE else count)
        blocks = min(-(-threads // function.block), waves * function.resident_blocks)
        typed = map(_typed, (context.record, count, *more))
        # On CuPy's stream, so in order with its copies and its reuse of memory.
        stream = self._device.cupy.cuda.get_current_stream().ptr
        shape = blocks, 1, 1, function.block, 1, 1
        arguments = tuple(zip(*typed, strict=True))  # the values, then their types
        self._driver("cuLaunchKernel", function.handle, *shape, shared_bytes, stream, arguments, 0)

    def _prepare(self, name: str, shared_bytes: int) -> _Function:
        handle = self._handle(name)
        if shared_bytes:  # past 48 KiB, a kernel must ask first
            limit = self._attribute("MAX_DYNAMIC_SHARED_SIZE_BYTES")
            self._driver("cuFuncSetAttribute", handle, limit, self.spare_shared_bytes(name))
        block = self._get(handle, "MAX_THREADS_PER_BLOCK") // WARP * WARP
        resident = self._driver(
            "cuOccupancyMaxActiveBlocksPerMultiprocessor", handle, block, shared_bytes
        )
        function = _Function(handle, block, max(resident, 1) * self._device.multiprocessors)
        self._functions[name, shared_bytes] = function
        return function

    def _handle(self, name: str) -> Any:
        return self._driver("cuModuleGetFunction", self._module, (PREFIX + name).encode())

    def _attribute(self, name: str) -> Any:
        return getattr(self._driver.api.CUfunction_attribute, f"CU_FUNC_ATTRIBUTE_{name}")

    def _get(self, handle: Any, attribute: str) -> int:
        return int(self._driver("cuFuncGetAttribute", self._attribute(attribute), handle))


def _typed(value: Array | int | ctypes.Structure) -> tuple[Any, Any]:
    if isinstance(value, ctypes.Structure):
        return value, None
    return (value, ctypes.c_int64) if isinstance(value, int) else (value.data.ptr, ctypes.c_void_p)


def _unload(api: Any, module: Any) -> None:
    """Its kernels may still be running. An error here has no one to go to."""
    api.cuCtxSynchronize()
    api.cuModuleUnload(module)
