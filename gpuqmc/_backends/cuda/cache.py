"""Compiled kernels, and the devices that have passed their comparison, kept on disk."""

import contextlib
import hashlib
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path

from gpuqmc._backends.records import KERNEL_SOURCE
from gpuqmc._cache import cache_directory

Files = dict[str, bytes]


def source_digest() -> str:
    """Changes with any kernel."""
    digest = hashlib.sha256()
    for path in sorted([*KERNEL_SOURCE.glob("*.h"), *(KERNEL_SOURCE / "cuda").iterdir()]):
        digest.update(path.name.encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


def cached(folder: str, key: object, compute: Callable[[], Files]) -> Files:
    """A zip file holds each entry, as its checksums show damage. The cache is never needed."""
    name = hashlib.sha256(repr((key, source_digest())).encode()).hexdigest()[:32]
    path = cache_directory() / folder / f"{name}.zip"
    unreadable = OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile
    with contextlib.suppress(*unreadable), zipfile.ZipFile(path) as archive:
        return {member: archive.read(member) for member in archive.namelist()}
    files = compute()
    with contextlib.suppress(OSError):
        _store(path, files)
    return files


def _store(path: Path, files: Files) -> None:
    """Other ranks may be reading or writing the same entry, so it appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with zipfile.ZipFile(partial, "w") as archive:
            for member, content in files.items():
                archive.writestr(member, content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
