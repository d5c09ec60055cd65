"""The emulated device: its properties, its counters, and its kernels."""

import re
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

from ptx import assembler
from ptx.executor import Executor, Fault

from emulation.memory import Memory
from emulation.pool import DeviceFull, Pool
from gpuqmc._backends.cuda.cache import cache_directory
from gpuqmc._backends.cuda.compiler import PREFIX, Resources, resources

STREAM = 0x5EA0  # CuPy's current one: not the default, so that a launch must ask for it

_kernels = lru_cache(maxsize=8)(assembler.kernels)


@dataclass
class Function:
    kernel: assembler.Kernel
    uses: Resources
    most_dynamic_bytes: int


def _compiled(cubin: bytes) -> list[str]:
    """The PTX and log that the backend stored with this cubin."""
    for path in (cache_directory() / "kernels").glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo("cubin").file_size == len(cubin) and archive.read("cubin") == cubin:
                return [archive.read(name).decode() for name in ("ptx", "log")]
    raise AssertionError("this is not a cubin that NVRTC made")


@dataclass
class Gpu:
    architecture: int = 90
    devices: int = 1
    driver_version: int = 13_000
    runtime_version: int | None = None  # by default NVRTC's
    uuid: bytes = bytes(15)  # and then the device's number
    capacity: int = 2**31
    multiprocessors: int = 1  # so that even short lists make a grid stride
    most_shared_bytes: int = 227 * 1024
    seed: int = 1  # of the order of blocks and warps
    edit: Callable[[str], str] = str  # plants a fault in the PTX
    memory: Memory = field(default_factory=Memory)
    counts: Counter[str] = field(default_factory=Counter)
    launches: Counter[str] = field(default_factory=Counter)
    is_pooling: bool = True  # whether CuPy takes its memory from its pool
    current: int | None = None  # the device whose context is current
    fault: str = ""  # as on a GPU, the next call finds it, and so does every later one

    def __post_init__(self) -> None:
        self.executor = Executor(self.memory.bytes, self.memory.allocated, self.memory.history)
        self.executor.first_address = self.memory.first_address
        self.functions: dict[str, Function] = {}  # of the last module
        self.pool, self.taken, self.most_taken = Pool(self), 0, 0  # the bytes that cudaMalloc gave

    def claim(self, size: int) -> None:
        if self.taken + size > self.capacity:
            raise DeviceFull
        self.taken += size
        self.most_taken = max(self.most_taken, self.taken)

    def release(self, size: int) -> None:
        self.taken -= size

    def load(self, cubin: bytes) -> dict[str, Function]:
        ptx, log = _compiled(cubin)
        assert re.search(rf"\.target sm_{self.architecture}\b", ptx)
        kernels, room = _kernels(self.edit(ptx)), min(48 * 1024, self.most_shared_bytes)
        self.functions = {
            name: Function(kernels[PREFIX + name], uses, room - uses.shared_bytes)
            for name, uses in resources(log).items()
        }
        return {PREFIX + name: function for name, function in self.functions.items()}

    def run(self, function: Function, blocks: int, threads: int, shared: int, values: list) -> None:
        self.launches[function.kernel.name.removeprefix(PREFIX)] += 1
        seed = self.seed * 2**20 + self.launches.total()
        try:
            self.executor.run(function.kernel, blocks, threads, shared, values, seed)
        except Fault as fault:
            self.fault = str(fault)

    def shares_reached(self) -> dict[str, float]:
        """Of the instructions of each kernel of the last module, and of "all"."""
        reached, lengths = {}, {}
        for name, function in self.functions.items():
            reached[name] = int(sum(self.executor.reached.get(function.kernel, ())))
            lengths[name] = len(function.kernel.statements)
        shares = {name: reached[name] / lengths[name] for name in reached}
        return shares | {"all": sum(reached.values()) / sum(lengths.values())}
