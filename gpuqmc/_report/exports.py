"""Writes a file for the user. Unasked, it replaces only an earlier export of the same kind.

What a file is, its content tells, and never its name.
"""

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from io import TextIOWrapper
from pathlib import Path
from typing import Any, BinaryIO

from gpuqmc._errors import InputError, printable
from gpuqmc._runs.run_file import is_run_file

Recognise = Callable[[Path], bool]


def is_foreign(path: Path, is_ours: Recognise) -> bool:
    """An empty file, a pipe and a terminal hold nothing that could be lost."""
    if not (os.path.isfile(path) and path.stat().st_size):  # noqa: PTH113 (never raises)
        return False
    with suppress(OSError):
        return not is_ours(path)
    return True


def require_replaceable(path: Path, is_ours: Recognise, overwrite: bool) -> None:
    if not is_foreign(path, is_ours):
        return
    if is_run_file(path):
        raise InputError(f"{path} is a run file, which no export replaces: choose another name")
    if not overwrite:
        raise InputError(
            f"{path} exists, and is not an unchanged export of this kind from gpuqmc: choose "
            "another name, or ask to overwrite it"
        )


@contextmanager
def exporting(
    name: str | os.PathLike[str], is_ours: Recognise, overwrite: bool
) -> Iterator[BinaryIO]:
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (never raises)
    require_replaceable(path, is_ours, overwrite)
    try:
        with path.open("wb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(name)}: {error.strerror}") from None


def is_table(header: Sequence[str], path: Path) -> bool:
    """With this header, and whole rows that each start with a count."""
    with suppress(ValueError, csv.Error), path.open(newline="", encoding="utf-8") as file:
        if file.readline(2**12) == ",".join(header) + "\r\n":
            return all(len(row) == len(header) and row[0].isdigit() for row in csv.reader(file))
    return False


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(value, str):
        return value
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)


def write_table(
    path: str | os.PathLike[str],
    header: Sequence[str],
    rows: Iterable[Iterable[Any]],
    overwrite: bool,
) -> None:
    with (
        exporting(path, partial(is_table, header), overwrite) as file,
        TextIOWrapper(file, "utf-8", newline="") as text,
    ):
        writer = csv.writer(text)
        writer.writerow(header)
        writer.writerows(map(_cell, row) for row in rows)
