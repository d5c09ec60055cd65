"""Launches a kernel, and counts what it does."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ptx.assembler import Kernel
from ptx.library import library

COUNTS = ("instructions", "active_lanes", "wavefronts", "requested", "uncached", "longest_warp")
HISTORY_BYTES = 16  # for each byte of memory


class Fault(Exception):
    pass


class Executor:
    """`allocated` has a flag for each byte of `memory`. Without a `history`, races are not looked
    for. Without `cache_bytes`, traffic is not counted."""

    def __init__(
        self,
        memory: np.ndarray,
        allocated: np.ndarray,
        history: np.ndarray | None = None,
        cache_bytes: int = 0,
    ) -> None:
        self._memory, self._allocated, self._history = memory, allocated, history
        self.cache_bytes = cache_bytes
        self.first_address = memory.ctypes.data  # by which kernels know it
        self.cached_table = (0, 0, 0)  # its offset and bytes, and those of a cache of its own
        self._clock = ctypes.c_uint32()
        self.counts: dict[str, np.ndarray] = {}  # COUNTS, by kernel
        self.reached: dict[Kernel, np.ndarray] = {}  # a flag for each instruction

    def run(
        self, kernel: Kernel, blocks: int, threads: int, shared: int, values: Sequence, seed: int
    ) -> None:
        assert threads % 32 == 0, "only whole warps are run"
        code, constants, registers = kernel.program
        parameters = np.zeros(kernel.parameter_bytes, np.uint8)
        for start, value in zip(kernel.parameter_offsets, values, strict=True):
            parameters[start : start + ctypes.sizeof(value)] = np.frombuffer(bytes(value), np.uint8)
        reached = self.reached.setdefault(kernel, np.zeros(len(code), bool))
        counts = self.counts.setdefault(kernel.name, np.zeros(len(COUNTS), np.int64))
        arrays = code, constants, reached, parameters, self._memory, self._allocated, self._history
        launch = (ctypes.c_int64 * 23)(  # see machine.h
            *(0 if array is None else array.ctypes.data for array in (*arrays, counts)),
            *(len(code), len(constants), registers),
            *(len(parameters), len(self._memory), kernel.shared_bytes + shared, kernel.local_bytes),
            *(self.cache_bytes, *self.cached_table, blocks, threads, seed),
            self.first_address,
        )
        complaint = ctypes.create_string_buffer(200)
        room = ctypes.c_size_t(len(complaint))
        library().run_launch(launch, ctypes.byref(self._clock), complaint, room)
        if complaint.value:
            raise Fault(f"{kernel.name}: {complaint.value.decode()}")
