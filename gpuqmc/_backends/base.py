"""What a backend must supply, and the argument that its kernels take."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpuqmc._backends import records
from gpuqmc._backends.codec import Codec

Array = Any  # NumPy's or CuPy's
Kernel = Callable[[int], None]  # takes the number of items
ON_DEVICE = -1  # in place of a count that only a GPU knows: see kernels/cuda/counts.h


class Backend(ABC):
    name: str
    description: str
    threads: int  # for the host's share of the work
    # It has the kernel `renew` in place of the CPU's `merge`, and takes counts that are ON_DEVICE.
    fuses_steps = False
    memory_id = 0  # names a GPU, among those of all machines

    @abstractmethod
    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array: ...

    @abstractmethod
    def upload(self, array: np.ndarray) -> Array:
        """May share memory with its argument."""

    @abstractmethod
    def download(self, array: Array) -> np.ndarray:
        """May share memory with its argument."""

    @abstractmethod
    def address(self, array: Array) -> int: ...

    @abstractmethod
    def bind(self, name: str, codec: Codec, context: "Context") -> Kernel:
        """A kernel that reads the context as it stands at each launch."""

    @abstractmethod
    def locate(
        self, codec: Codec, context: "Context", keys: np.ndarray, hashes: np.ndarray
    ) -> np.ndarray:
        """The row of the walkers before which each determinant would go, or -1 if it is listed."""

    @abstractmethod
    def splice(
        self, codec: Codec, column: Array, count: int, places: np.ndarray, added: np.ndarray
    ) -> Array:
        """A column of `count` rows, with at least one more added before these ascending places.
        It must have room for them, and may be changed."""

    @abstractmethod
    def search(self, ascending: Array, values: list[int]) -> list[int]:
        """How many of the hashes lie below each value."""

    @abstractmethod
    def sort(self, hashes: Array) -> None:
        """In place."""

    @abstractmethod
    def synchronise(self) -> None: ...

    @abstractmethod
    def free_bytes(self) -> int: ...

    def staging(self, array: Array) -> np.ndarray:
        """Host memory through which MPI can send or receive the array: pinned, for a GPU."""
        return array

    def stage(self, array: Array, staging: np.ndarray) -> None:  # noqa: B027
        """Copies the array to its staging memory, and waits for the copy."""

    def unstage(self, array: Array, staging: np.ndarray) -> None:  # noqa: B027
        """Copies the staging memory to its array, and waits for the copy."""

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
        array = self.empty(shape, dtype)
        array.fill(0)
        return array


class Context:
    """A `Context` of records.h. It checks the type of each array put in it, and keeps it alive.

    Fields are named by their path: `context["walkers.index.keys"] = keys`.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.record = records.STRUCTS["Context"]()
        self._arrays: dict[str, Array] = {}

    def __getitem__(self, path: str) -> Array:
        return self._arrays.get(path)

    def __setitem__(self, path: str, value: Any) -> None:
        *parents, field = path.split(".")
        struct = reduce(getattr, parents, self.record)
        if field in struct.pointees:
            if value is not None:
                _check_array(path, value, struct.pointees[field])
            self._arrays[path] = value
            value = None if value is None else self.backend.address(value)
        setattr(struct, field, value)

    def update(self, part: str, **values: Any) -> None:
        for field, value in values.items():
            self[f"{part}.{field}"] = value

    def upload(self, part: str, **values: Any) -> None:
        """As `update`, for arrays on the host."""
        for field, value in values.items():
            is_array = isinstance(value, np.ndarray)
            self[f"{part}.{field}"] = self.backend.upload(value) if is_array else value

    def share(self, source: "Context", *parts: str) -> None:
        """Points these parts at another context's arrays."""
        for part in parts:
            setattr(self.record, part, getattr(source.record, part))
            self._arrays = {p: a for p, a in self._arrays.items() if not p.startswith(part + ".")}
            for path, array in source._arrays.items():
                if path.startswith(part + "."):
                    self._arrays[path] = array


def _check_array(path: str, array: Array, pointee: Any) -> None:
    if issubclass(pointee, ctypes.Structure):
        fits = array.ndim == 2 and array.shape[1] * array.dtype.itemsize == ctypes.sizeof(pointee)
    else:
        fits = array.dtype == np.dtype(pointee)
    if not fits or not array.flags.c_contiguous:
        raise TypeError(f"{path} takes contiguous {pointee.__name__}, not {array.dtype}")
