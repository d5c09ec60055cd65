"""Stands in for `cuda.bindings.driver`, with the real module's enumerations and signatures."""

import ctypes
import inspect
from types import SimpleNamespace

from cuda.bindings import driver as real

from emulation.gpu import STREAM, Function, Gpu

Status = real.CUresult
OK = Status.CUDA_SUCCESS
INVALID = (Status.CUDA_ERROR_INVALID_VALUE,)
REGISTERS_PER_BLOCK = 2**16


def _kind(value: object) -> tuple[str, int]:
    if isinstance(value, ctypes.Structure):
        return "struct", ctypes.sizeof(value)
    is_float = isinstance(value, ctypes.c_float | ctypes.c_double)
    return "float" if is_float else "integer", ctypes.sizeof(value)


class DriverStandIn:
    CUresult = Status
    CUdevice_attribute = real.CUdevice_attribute
    CUfunction_attribute = real.CUfunction_attribute

    def __init__(self, gpu: Gpu) -> None:
        self._gpu, self._calls = gpu, _Calls(gpu)

    def __getattr__(self, name: str):
        call, signature = getattr(self._calls, name), inspect.signature(getattr(real, name))

        def checked(*arguments):
            signature.bind(*arguments)
            if self._gpu.fault:
                return (Status.CUDA_ERROR_LAUNCH_FAILED,)
            if not name.startswith(("cuInit", "cuDevice", "cuDriver", "cuCtxSet")):
                assert self._gpu.current is not None, f"{name} needs a current context"
            return call(*arguments)

        setattr(self, name, checked)
        return checked


class _Calls:
    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu

    def cuInit(self, flags):
        return (OK if self._gpu.devices else Status.CUDA_ERROR_NO_DEVICE,)

    def cuDriverGetVersion(self):
        return OK, self._gpu.driver_version

    def cuDeviceGetCount(self):
        return OK, self._gpu.devices

    def cuDeviceGet(self, number):
        assert 0 <= number < self._gpu.devices
        return OK, real.CUdevice(number)

    def cuDeviceGetName(self, length, device):
        return OK, b"Emulated device\0".ljust(length)

    def cuDeviceGetUuid(self, device):
        return OK, SimpleNamespace(bytes=self._gpu.uuid + bytes([int(device)]))

    def cuDeviceGetAttribute(self, attribute, device):
        values = {
            "COMPUTE_CAPABILITY_MAJOR": self._gpu.architecture // 10,
            "COMPUTE_CAPABILITY_MINOR": self._gpu.architecture % 10,
            "MULTIPROCESSOR_COUNT": self._gpu.multiprocessors,
            "MAX_SHARED_MEMORY_PER_BLOCK_OPTIN": self._gpu.most_shared_bytes,
            # An RTX 4090's.
            "CLOCK_RATE": 2_520_000,
            "MEMORY_CLOCK_RATE": 10_501_000,
            "GLOBAL_MEMORY_BUS_WIDTH": 384,
        }
        return OK, values[attribute.name.removeprefix("CU_DEVICE_ATTRIBUTE_")]

    def cuDevicePrimaryCtxRetain(self, device):
        return OK, SimpleNamespace(device=int(device))

    def cuCtxSetCurrent(self, context):
        self._gpu.current = context.device
        return (OK,)

    def cuCtxSynchronize(self):
        return (OK,)

    def cuModuleLoadData(self, image):
        return OK, self._gpu.load(image)

    def cuModuleUnload(self, module):
        module.clear()
        return (OK,)

    def cuModuleGetFunction(self, module, name):
        found = module.get(name.decode())
        return (OK, found) if found else (Status.CUDA_ERROR_NOT_FOUND, None)

    def cuFuncGetAttribute(self, attribute, function: Function):
        values = {
            "MAX_THREADS_PER_BLOCK": function.kernel.most_threads,
            "SHARED_SIZE_BYTES": function.uses.shared_bytes,
        }
        return OK, values[attribute.name.removeprefix("CU_FUNC_ATTRIBUTE_")]

    def cuFuncSetAttribute(self, function: Function, attribute, value):
        assert attribute.name == "CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES"
        if value + function.uses.shared_bytes > self._gpu.most_shared_bytes:
            return INVALID
        function.most_dynamic_bytes = value
        return (OK,)

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, function: Function, threads, shared):
        return OK, int(shared <= function.most_dynamic_bytes)

    def cuLaunchKernel(self, function: Function, *arguments):
        blocks, grid_y, grid_z, threads, block_y, block_z, shared, stream, passed, extra = arguments
        assert (grid_y, grid_z, block_y, block_z, extra) == (1, 1, 1, 1, 0)
        assert stream == STREAM, "a launch on another stream than CuPy's is out of order with it"
        if not (0 < blocks < 2**31 and 0 < threads <= min(function.kernel.most_threads, 1024)):
            return INVALID
        if shared > function.most_dynamic_bytes:
            return INVALID
        if threads * function.uses.registers > REGISTERS_PER_BLOCK:
            return (Status.CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES,)

        values = [
            value if kind is None else kind(value) for value, kind in zip(*passed, strict=True)
        ]
        if (kinds := list(map(_kind, values))) != function.kernel.parameters:
            raise TypeError(
                f"{function.kernel.name} takes {function.kernel.parameters}, not {kinds}"
            )
        self._gpu.run(function, blocks, threads, shared, values)
        return (OK,)
