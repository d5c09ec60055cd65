"""The trexio package, which is an extra, and its files as values by name."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._readers.sparse import BATCH, Batch


class TrexioFile:
    def __init__(self, path: Path, library: Any, handle: Any) -> None:
        self.path, self._library, self._handle = path, library, handle

    def _call(self, function: str, *arguments: Any) -> Any:
        try:
            return getattr(self._library, function)(self._handle, *arguments)
        except (self._library.Error, ValueError, IndexError, OverflowError, MemoryError) as error:
            verb, _, name = function.partition("_")
            raise InputError(f"{self.path}: TREXIO cannot {verb} {name} ({error})") from None

    def __contains__(self, name: str) -> bool:
        return hasattr(self._library, f"has_{name}") and bool(self._call(f"has_{name}"))

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise InputError(f"{self.path}: this TREXIO file has no {name}")
        value = self._call(f"read_{name}")
        if np.asarray(value).dtype.kind == "f" and not np.isfinite(value).all():
            raise InputError(f"{self.path}: its {name} is not finite")
        return value

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is get)

    def __setitem__(self, name: str, value: Any) -> None:
        self._call(f"write_{name}", value)

    def size(self, name: str) -> int:
        return int(self._call(f"read_{name}_size"))

    def _stored_indices(self, name: str) -> int:
        """The library does not compare them with the number of values. 0 in the text form."""
        if self.path.is_dir():
            return 0
        with self.path.open("rb") as stream, h5py.File(stream, "r") as file:
            return int(file[name.partition("_eri")[0]][f"{name}_indices"].size)

    def batches(self, name: str) -> Iterator[Batch]:
        """Of a sparse array: values, and indices from 0."""
        size = self.size(name)
        for start in range(0, size, BATCH):
            indices, values, count, _ = self._call(f"read_{name}", start, min(BATCH, size - start))
            if count != len(values) or self._stored_indices(name) not in (0, size * len(indices.T)):
                raise InputError(f"{self.path}: its {name} is cut off or damaged")
            yield values, indices

    def append(self, name: str, start: int, *arrays: np.ndarray) -> None:
        if count := len(arrays[0]):
            self._call(f"write_{name}", start, count, *map(np.ascontiguousarray, arrays))


@contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[TrexioFile]:
    try:
        import trexio
    except ImportError:
        raise InputError(
            f"{path}: TREXIO files need the trexio package: pip install 'gpuqmc[trexio]'"
        ) from None
    form = trexio.TREXIO_TEXT if path.is_dir() else trexio.TREXIO_HDF5
    try:
        handle = trexio.File(str(path), mode, form)
    except (trexio.Error, AssertionError, TypeError) as error:
        raise InputError(f"{path}: TREXIO cannot open it ({error})") from None
    with handle:
        yield TrexioFile(path, trexio, handle)
