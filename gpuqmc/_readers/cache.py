"""Systems that take long to compute, kept on disk. The cache is never needed, only quicker."""

import contextlib
import uuid
from collections.abc import Callable

import h5py

from gpuqmc._cache import cache_directory
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.storage import read_system, write_system
from gpuqmc._hamiltonian.system import System


def cached_system(key: str, compute: Callable[[], System]) -> System:
    path = cache_directory() / "systems" / f"{key}.h5"
    with contextlib.suppress(OSError, InputError), h5py.File(path, "r", locking=False) as file:
        return read_system(file)
    system = compute()
    # Others may be reading or writing the same entry, so it appears whole or not at all.
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with contextlib.suppress(OSError, RuntimeError):
            path.parent.mkdir(parents=True, exist_ok=True)
            # The latest HDF5 format has checksums on its own structures too.
            with h5py.File(partial, "w", libver="latest", locking=False) as file:
                write_system(file, system)
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return system
