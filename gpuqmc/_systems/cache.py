"""Systems that take long to compute, kept on disk. The cache is never needed, only quicker."""

import contextlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path

import h5py

from gpuqmc._errors import InputError
from gpuqmc._systems.storage import read_system, write_system
from gpuqmc._systems.system import System


def cache_directory() -> Path:
    """Where cached files belong. It may not exist yet."""
    if chosen := os.environ.get("GPUQMC_CACHE"):
        return Path(chosen)
    if shared := os.environ.get("XDG_CACHE_HOME"):
        return Path(shared) / "gpuqmc"
    # Unlike Path.home, this survives a container's user who has no home.
    return Path(os.path.expanduser("~/.cache/gpuqmc"))  # noqa: PTH111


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
