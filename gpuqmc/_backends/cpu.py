"""The kernels as a threaded host extension."""

import importlib
from bisect import bisect_left
from types import ModuleType

import numpy as np
from _gpuqmc_kernels import portable
from numpy.typing import DTypeLike

from gpuqmc._backends import machine
from gpuqmc._backends.base import Backend, Context, Kernel
from gpuqmc._backends.codec import Codec


def _flat_bytes(memory: object) -> np.ndarray:
    return np.frombuffer(memory, np.uint8)  # type: ignore[call-overload]


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, threads: int | None = None, instructions: str | None = None) -> None:
        self.instructions = instructions or ("avx2" if portable.has_avx2() else "portable")
        self.threads = threads or machine.usable_cores()
        plural = "s" * (self.threads > 1)
        self.description = f"CPU, {self.threads} thread{plural}, {self.instructions}"
        module: ModuleType = importlib.import_module(f"_gpuqmc_kernels.{self.instructions}")
        self._pool = module.Threads(self.threads)

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        return np.empty(shape, dtype)

    def upload(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array)

    def download(self, array: np.ndarray) -> np.ndarray:
        return array

    def address(self, array: np.ndarray) -> int:
        return int(array.ctypes.data)

    def bind(self, name: str, codec: Codec, context: Context) -> Kernel:
        return self._pool.bind(codec.name, name, _flat_bytes(context.record))

    def locate(
        self, codec: Codec, context: Context, keys: np.ndarray, hashes: np.ndarray
    ) -> np.ndarray:
        listed = context["walkers.index.hashes"][: context.record.walkers.index.count]
        firsts, ends = (np.searchsorted(listed, hashes, side) for side in ("left", "right"))
        places = firsts.copy()
        for tie in range((ends - firsts).max(initial=0)):  # unequal keys may share a hash
            (tied,) = np.nonzero(firsts + tie < ends)
            is_same = (context["walkers.index.keys"][firsts[tied] + tie] == keys[tied]).all(axis=1)
            places[tied[is_same]] = -1
        return places

    def splice(
        self, codec: Codec, column: np.ndarray, count: int, places: np.ndarray, added: np.ndarray
    ) -> np.ndarray:
        column[: count + len(added)] = np.insert(column[:count], places, added, 0)
        return column

    def search(self, ascending: np.ndarray, values: list[int]) -> list[int]:
        return [bisect_left(ascending, np.uint64(value)) for value in values]

    def sort(self, hashes: np.ndarray) -> None:
        hashes.sort()

    def synchronise(self) -> None:
        """Host kernels have ended when they return."""

    def free_bytes(self) -> int:
        return machine.free_bytes()

    def build_heat_bath(self, context: Context, rows: np.ndarray, entries: np.ndarray) -> None:
        self._pool.build_heat_bath(*map(_flat_bytes, (context.record, rows, entries)))

    def build_moves(
        self,
        context: Context,
        favours: np.ndarray,
        singles: np.ndarray,
        rows: np.ndarray,
        targets: np.ndarray,
    ) -> None:
        given = (np.ascontiguousarray(each, np.float32) for each in (favours, singles))
        self._pool.build_moves(*map(_flat_bytes, (context.record, *given, rows, targets)))
