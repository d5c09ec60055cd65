"""Writes run files so that a kill at any moment leaves the last good one."""

import errno
import fcntl
import io
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count, product
from pathlib import Path
from typing import Any

import h5py

from gpuqmc._dynamics.run import Run
from gpuqmc._errors import InputError, RunError
from gpuqmc._runs import run_file
from gpuqmc._runs.snapshot import Snapshot


class _Sink(io.FileIO):
    """Keeps the first write error for later. HDF5 cannot close a file after one, and may crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


class Output:
    """A run file that this run alone may write, until `release`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = path.resolve()  # a link keeps pointing at the run
        self._lock_path = self._target.with_name(self._target.name + ".lock")
        self._partial = self._target.with_name(self._target.name + ".partial")
        self._lock: int | None = None

    @classmethod
    def new(cls, name: str, overwrite: bool, inputs: Sequence[Path] = ()) -> "Output":
        """Whatever `overwrite` says, it spares the `inputs`, under any of their names."""
        path = Path(name).expanduser()
        if endangered := cls(path)._among(inputs):
            raise InputError(
                f"writing {name} would destroy {endangered}, which this run reads: choose another "
                "output"
            )
        output = cls.existing(path)
        if output.path.exists() and not overwrite:
            output.release()
            raise InputError(
                f"{name} exists: resume it, choose another output, or ask to overwrite it"
            )
        return output

    @classmethod
    def existing(cls, path: Path) -> "Output":
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file, so it cannot be a run file")
        output = cls(path)
        if output._is_obstructed():
            raise InputError(
                f"{output._partial} is not a checkpoint, and saving {path} would replace it: "
                "move it, or choose another output"
            )
        if not output._claim():
            raise InputError(f"another run is writing to {path}")
        return output

    @classmethod
    def numbered(cls, stem: str, inputs: Sequence[Path] = ()) -> "Output":
        """The first of stem.h5, stem-2.h5 and so on that is free."""
        for number in count(1):
            output = cls(Path(f"{stem}-{number}.h5" if number > 1 else f"{stem}.h5"))
            is_taken = output.path.exists() or output._among(inputs) or output._is_obstructed()
            if not is_taken and output._claim():
                if not output.path.exists():
                    break
                output.release()
        return output

    def _among(self, inputs: Sequence[Path]) -> Path | None:
        """One that is a file of ours."""
        for given, ours in product(inputs, (self._target, self._lock_path, self._partial)):
            with suppress(OSError, ValueError):  # it is no file's name
                if given.samefile(ours):
                    return given
        return None

    def _is_obstructed(self) -> bool:
        """A checkpoint that a kill cut short begins as HDF5 does, or is blank there."""
        with suppress(OSError), self._partial.open("rb") as file:
            return not b"\x89HDF\r\n\x1a\n".startswith(file.read(8).rstrip(b"\0"))
        return False

    def _claim(self) -> bool:
        """The kernel drops the lock if we are killed, so none is ever stale."""
        while self._lock is None:
            try:
                lock = os.open(self._lock_path, os.O_RDWR | os.O_CREAT, 0o666)
            except OSError as error:
                raise InputError(f"cannot write {self.path}: {error.strerror}") from None
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Only these mean busy. A file system without locks must not keep a run from going.
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    os.close(lock)
                    return False
            if os.fstat(lock).st_nlink:  # else its last owner removed it under us
                self._lock = lock
            else:
                os.close(lock)
        return True

    def release(self) -> None:
        if self._lock is not None:
            with suppress(OSError):
                if not os.fstat(self._lock).st_size:  # else it is someone else's file
                    self._lock_path.unlink()
            os.close(self._lock)
            self._lock = None

    @contextmanager
    def _replacement(self) -> Iterator[h5py.File]:
        try:
            with _Sink(self._partial, "w+") as sink:
                with suppress(OSError):  # the first checkpoint has no mode to keep
                    os.fchmod(sink.fileno(), stat.S_IMODE(self._target.stat().st_mode))
                try:
                    # From format 1.10 on, HDF5 checksums its own structures too.
                    with h5py.File(sink, "w", libver=("v110", "v110")) as file:
                        yield file
                finally:
                    if sink.failure:
                        raise sink.failure
                os.fsync(sink.fileno())
            self._partial.replace(self._target)
        finally:
            self._partial.unlink(missing_ok=True)
        with suppress(OSError):  # not every file system can sync a folder
            folder = os.open(self._target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def save(self, run: Run, snapshot: Snapshot) -> None:
        self._write(lambda file: run_file.write(file, run, snapshot))

    def amend(self, snapshot: Snapshot) -> None:
        """Gives the last checkpoint another status."""
        with run_file.RunFile.open(self._target) as last:
            self._write(lambda file: last.copy_to(file, snapshot))

    def _write(self, fill: Callable[[h5py.File], None]) -> None:
        try:
            with self._replacement() as file:
                fill(file)
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = f"the disk is full ({error.strerror})" if full else error.strerror or error
            raise RunError(f"cannot write {self.path}: {cause}") from None
