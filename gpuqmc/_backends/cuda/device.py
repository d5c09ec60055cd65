"""Finds a GPU and the software to drive it, or names what is missing."""

import ctypes
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpuqmc._backends.cuda.compiler import INSTALL, Compiler
from gpuqmc._errors import InputError, RunError

NO_DRIVER = "no NVIDIA driver is installed (libcuda.so.1 cannot be loaded)"
OLDEST_ARCHITECTURE = 70  # for __grid_constant__
OUT_OF_MEMORY = 2  # in the driver's numbering and the runtime's


def _has_driver_library() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def _release(version: int) -> tuple[int, int]:
    return version // 1000, version % 1000 // 10


class Driver:
    """The driver's API, with exceptions in place of status codes."""

    def __init__(self) -> None:
        try:
            self.api: Any = importlib.import_module("cuda.bindings.driver")
        except ImportError:
            missing = f"CuPy and cuda-python are not both installed: {INSTALL}"
            both = f"{NO_DRIVER}, and {missing}"
            raise InputError(missing if _has_driver_library() else both) from None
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

        self.compiler = Compiler()
        try:
            self.cupy: Any = importlib.import_module("cupy")
        except ImportError:
            raise InputError(f"CuPy is not installed, or cannot be imported: {INSTALL}") from None
        self._check_versions()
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

    def _check_versions(self) -> None:
        """A driver runs the cubins of any CUDA up to its own major version."""
        driver, nvrtc = _release(self.driver("cuDriverGetVersion")), self.compiler.version
        runtime = _release(self.cupy.cuda.runtime.runtimeGetVersion())
        releases = {"driver": driver, "NVRTC": nvrtc, "CuPy's runtime": runtime}
        self.versions = {name: "{}.{}".format(*release) for name, release in releases.items()}
        self.versions["CuPy"] = self.cupy.__version__
        if driver[0] < nvrtc[0]:
            raise InputError(
                f"version mismatch: the driver supports CUDA {self.versions['driver']}, and the "
                f"installed packages are for CUDA {nvrtc[0]}: update the driver"
                + ", or install the extra 'cuda12' instead"
                * (driver[0] == 12)
            )
        if runtime[0] != nvrtc[0]:
            raise InputError(
                f"version mismatch: CuPy is for CUDA {runtime[0]}, and cuda-python for CUDA "
                f"{nvrtc[0]}: {INSTALL}, and only one"
            )
        known = [a for a in self.compiler.architectures() if a >= OLDEST_ARCHITECTURE]
        if self.architecture not in known:
            raise InputError(
                f"version mismatch: {self.name} is sm_{self.architecture}, and with NVRTC "
                f"{self.versions['NVRTC']} the kernels need sm_{min(known)} to sm_{max(known)}"
                + ": install the extra 'cuda12' instead, which compiles for it"
                * (nvrtc[0] > 12 and OLDEST_ARCHITECTURE <= self.architecture < min(known))
            )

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
