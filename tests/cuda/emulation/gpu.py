"""The emulated device: its properties, its counters, and its kernels."""

import ctypes
import re
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from emulation import build
from emulation.memory import ADDRESSES, Memory
from gpuqmc._backends.cuda.compiler import PREFIX, Resources, resources
from gpuqmc._cache import cache_directory

STREAM = 0x5EA0  # CuPy's current one: not the default, so that a launch must ask for it


class Launch(ctypes.Structure):
    """See runtime.h."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("entry", "arguments")),
        ("image", ctypes.c_void_p * 4),
        *((name, ctypes.c_void_p) for name in ("memory", "allocated", "history")),
        *(
            (name, ctypes.c_long)
            for name in ("memory_bytes", "blocks", "threads", "shared", "seed")
        ),
    )


@dataclass
class Function:
    name: str
    library: ctypes.CDLL
    parameters: list[tuple[str, int]]  # "struct", "integer" or "float", and the size
    most_threads: int
    uses: Resources
    most_dynamic_bytes: int


def _parameter(declaration: str) -> tuple[str, int]:
    if array := re.search(r"\.b8 \w+\[(\d+)\]", declaration):
        return "struct", int(array[1])
    ((kind, bits),) = re.findall(r"\.([usbf])(\d+) ", declaration)
    return "float" if kind == "f" else "integer", int(bits) // 8


def _compiled(cubin: bytes) -> list[str]:
    """The source, PTX and log that the backend stored with this cubin."""
    for path in (cache_directory() / "kernels").glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo("cubin").file_size == len(cubin) and archive.read("cubin") == cubin:
                return [archive.read(name).decode() for name in ("source", "ptx", "log")]
    raise AssertionError("this is not a cubin that NVRTC made")


@dataclass
class Gpu:
    architecture: int = 90
    devices: int = 1
    driver_version: int = 13_000
    runtime_version: int | None = None  # by default NVRTC's
    uuid: bytes = bytes(16)
    capacity: int = 2**31
    most_shared_bytes: int = 227 * 1024
    seed: int = 1  # of the order of blocks and threads
    edit: Callable[[str], str] = str  # plants a fault in the source, for g++ only
    memory: Memory = field(default_factory=Memory)
    counts: Counter[str] = field(default_factory=Counter)
    launches: Counter[str] = field(default_factory=Counter)
    current: int | None = None  # the device whose context is current
    fault: str = ""  # as on a GPU, the next call finds it, and so does every later one

    def load(self, cubin: bytes) -> dict[str, Function]:
        source, ptx, log = _compiled(cubin)
        assert re.search(rf"\.target sm_{self.architecture}\b", ptx)
        entries = re.findall(r"\.entry (\w+)\((.*?)\)\s*\.maxntid (\d+)", ptx, re.S)
        parameters = {name: list(map(_parameter, text.split(","))) for name, text, _ in entries}
        counts = {name: len(kinds) for name, kinds in parameters.items()}
        library = ctypes.CDLL(build.kernels(self.edit(source), counts))
        self._run = ctypes.CDLL(build.runtime()).run_launch
        self._run.restype = ctypes.c_char_p
        used = {PREFIX + name: uses for name, uses in resources(log).items()}
        return {
            name: Function(
                name,
                library,
                parameters[name],
                int(threads),
                used[name],
                min(48 * 1024, self.most_shared_bytes) - used[name].shared_bytes,
            )
            for name, _, threads in entries
        }

    def run(self, function: Function, blocks: int, threads: int, shared: int, values: list) -> None:
        self.launches[function.name.removeprefix(PREFIX)] += 1
        memory = self.memory
        arguments = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        image = (ctypes.c_void_p * 4)()
        function.library.describe_image(image)
        launch = Launch(
            ctypes.cast(getattr(function.library, f"call_{function.name}"), ctypes.c_void_p),
            ctypes.addressof(arguments),
            image,
            *(array.ctypes.data for array in (memory.bytes, memory.allocated, memory.history)),
            *(ADDRESSES, blocks, threads, shared, self.seed * 2**20 + self.launches.total()),
        )
        with memory.unlocked():
            # AddressSanitizer keeps its own marks between the shared variables.
            fault = self._run(ctypes.byref(launch), not build.under_address_sanitiser())
        self.fault = f"{function.name}: {fault.decode()}" if fault else ""
