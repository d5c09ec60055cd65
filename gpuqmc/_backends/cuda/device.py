"""Finds a GPU and the software to drive it, or names what is missing."""

import ctypes
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpuqmc._backends.cuda import packages
from gpuqmc._backends.cuda.compiler import Compiler
from gpuqmc._errors import InputError, RunError

NO_DRIVER = "no NVIDIA driver is installed (libcuda.so.1 cannot be loaded)"
OLDEST_ARCHITECTURE = 70  # for __grid_constant__
OLDEST_OF_CUDA_13 = 75
OUT_OF_MEMORY = 2  # in the driver's numbering and the runtime's


def _cuda_of_driver() -> int | None:
    """Its major version, without cuda-python. None if there is no driver."""
    version = ctypes.c_int()
    try:
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    except OSError:
        return None
    return _release(version.value)[0]


def _release(version: int) -> tuple[int, int]:
    return version // 1000, version % 1000 // 10


def _dotted(release: tuple[int, ...]) -> str:
    return ".".join(map(str, release))


class Driver:
    """The driver's API, with exceptions in place of status codes."""

    def __init__(self) -> None:
        try:
            self.api: Any = importlib.import_module("cuda.bindings.driver")
        except ImportError:
            if (cuda := _cuda_of_driver()) is None:
                raise InputError(f"{NO_DRIVER}, nor is cuda-python") from None
            raise InputError(f"cuda-python is not installed: {packages.cure(cuda)}") from None
        try:
            (status,) = self.api.cuInit(0)
        except RuntimeError:
            raise InputError(NO_DRIVER) from None
        if status == self.api.CUresult.CUDA_ERROR_NO_DEVICE:
            raise InputError("the NVIDIA driver sees no GPU")
        if status:
            raise InputError(f"the NVIDIA driver cannot start ({status.name})")

    def __call__(self, function: str, *arguments: Any) -> Any:
        status, *results = getattr(self.api, function)(*arguments)
        if status == OUT_OF_MEMORY:
            raise MemoryError(f"the GPU's memory ran out in {function}")
        if status:
            raise RunError(f"CUDA failed in {function}: {status.name}")
        return results[0] if results else None


def sees_a_gpu() -> bool:
    """Quick, as it neither imports CuPy nor takes the device."""
    try:
        return bool(Driver()("cuDeviceGetCount"))
    except InputError:
        return False


class Device:
    """One GPU, which becomes the thread's current one."""

    def __init__(self, local_rank: int) -> None:
        self.driver = driver = Driver()  # first, as importing CuPy takes a second
        visible = driver("cuDeviceGetCount")
        if not visible:
            raise InputError("the NVIDIA driver sees no GPU")
        self.number = local_rank % visible
        self._handle = driver("cuDeviceGet", self.number)
        self.name = driver("cuDeviceGetName", 256, self._handle).split(b"\0")[0].decode().strip()
        self.uuid = bytes(driver("cuDeviceGetUuid", self._handle).bytes).hex()
        major, minor = (self._attribute(f"COMPUTE_CAPABILITY_{p}") for p in ("MAJOR", "MINOR"))
        self.architecture = 10 * major + minor
        self.multiprocessors = self._attribute("MULTIPROCESSOR_COUNT")
        self.most_shared_bytes = self._attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")

        supported = _release(driver("cuDriverGetVersion"))
        if self.architecture < OLDEST_ARCHITECTURE:
            raise InputError(
                f"{self.name} is sm_{self.architecture}, and the kernels need "
                f"sm_{OLDEST_ARCHITECTURE} or later"
            )
        is_dropped = self.architecture < OLDEST_OF_CUDA_13
        self._newest_cuda = min(supported[0], 12) if is_dropped else supported[0]
        if supported[0] < min(packages.SETS):
            raise InputError(f"the driver supports only CUDA {_dotted(supported)}: update it")

        self.compiler = Compiler(newest_cuda=self._newest_cuda)
        self.versions = {"driver": _dotted(supported), "NVRTC": _dotted(self.compiler.version)}
        self._require_usable_compiler(supported[0])
        self.cupy = self._import_cupy()
        # CuPy's runtime uses the primary context too, so memory and streams are common to both.
        try:
            with self.translating_errors():
                driver("cuCtxSetCurrent", driver("cuDevicePrimaryCtxRetain", self._handle))
                self.cupy.cuda.Device(self.number).use()
        except (RunError, MemoryError) as error:
            raise InputError(f"GPU {self.number} is busy or unavailable ({error})") from None

    def _attribute(self, name: str) -> int:
        attribute = getattr(self.driver.api.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return int(self.driver("cuDeviceGetAttribute", attribute, self._handle))

    def peaks(self) -> tuple[int, float, float]:
        """Its multiprocessors, their hertz, and the bytes a second of its memory."""
        names = "CLOCK_RATE", "MEMORY_CLOCK_RATE", "GLOBAL_MEMORY_BUS_WIDTH"
        kilohertz, memory_kilohertz, bits = map(self._attribute, names)
        return self.multiprocessors, 1e3 * kilohertz, 2 * 1e3 * memory_kilohertz * bits / 8

    def _cure(self) -> str:
        return packages.cure(self._newest_cuda)

    def _require_usable_compiler(self, cuda_of_driver: int) -> None:
        """A driver runs the cubins of any CUDA up to its own major version."""
        nvrtc, driver = self.versions["NVRTC"], self.versions["driver"]
        if self.compiler.version[0] > cuda_of_driver:
            raise InputError(
                f"version mismatch: the driver supports CUDA {driver}, and NVRTC is {nvrtc}: "
                f"update the driver, or {self._cure()}"
            )
        known = [a for a in self.compiler.architectures() if a >= OLDEST_ARCHITECTURE]
        if self.architecture not in known:
            raise InputError(
                f"version mismatch: {self.name} is sm_{self.architecture}, and with NVRTC {nvrtc} "
                f"the kernels need sm_{min(known)} to sm_{max(known)}: "
                + (self._cure() if self.architecture < min(known) else "install a newer NVRTC")
            )

    def _import_cupy(self) -> Any:
        if clashing := packages.clashing_cupys():
            both = " and ".join(clashing)
            raise InputError(f"{both} have overwritten each other: {self._cure()}")
        try:
            cupy = importlib.import_module("cupy")
        except ImportError:
            missing = "CuPy is not installed, or cannot be imported"
            raise InputError(f"{missing}: {self._cure()}") from None
        runtime, nvrtc = _release(cupy.cuda.runtime.runtimeGetVersion()), self.compiler.version
        if runtime[0] != nvrtc[0]:
            raise InputError(
                f"version mismatch: CuPy is for CUDA {runtime[0]}, and cuda-python for CUDA "
                f"{nvrtc[0]}: {self._cure()}"
            )
        self.versions |= {"CuPy's runtime": _dotted(runtime), "CuPy": cupy.__version__}
        return cupy

    @contextmanager
    def translating_errors(self) -> Iterator[None]:
        """CuPy's errors become ours. Its OutOfMemoryError is a MemoryError already."""
        try:
            yield
        except RunError:
            raise
        except (RuntimeError, self.cupy.cuda.compiler.CompileException) as error:
            if getattr(error, "status", None) == OUT_OF_MEMORY:
                raise MemoryError(str(error)) from None
            raise RunError(f"CUDA failed: {error}") from None
