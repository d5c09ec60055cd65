"""The index of a study's folder: which run files belong together, and how they were asked for."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError, RunError
from gpuqmc._options import outline
from gpuqmc._options.basis import parse_basis, with_paths
from gpuqmc._report.result import Result
from gpuqmc._runs.run_file import read_snapshot

KINDS, FORMAT = ("reaction", "curve", "batch"), 1
LAUNCH = ("backend", "threads", "checkpoint_seconds", outline.KEYWORD)


def kind_of(path: Path) -> str | None:
    return next((kind for kind in KINDS if (path / f"{kind}.json").is_file()), None)


@contextmanager
def reading_index(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    file = path / f"{kind}.json"
    try:
        index = json.loads(file.read_bytes())
        if index["format"] != FORMAT:
            raise InputError(f"{file} has format {index['format']}: open it with a newer gpuqmc")
        yield index
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{file} is damaged, or is not gpuqmc's ({error}): move it away and repeat the call "
            f"that began the {kind}, which keeps its runs"
        ) from None


def write_index(path: Path, kind: str, index: Mapping[str, Any]) -> None:
    """A kill at any moment leaves a whole index."""
    file = path / f"{kind}.json"
    partial = file.with_suffix(f".{os.getpid()}.partial")
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
    try:
        partial.write_text(json.dumps({"format": FORMAT, **index}, indent=1))
        partial.replace(file)
    except OSError as error:
        raise RunError(f"cannot write {file}: {error.strerror}") from None


def stored_result(
    path: Path, file: str | None, is_kept: bool = True
) -> tuple[Result | None, str | None]:
    """Or else why it cannot be read, which costs no other run. Neither, if it has not begun."""
    if file is None or not (path := path / Path(file).name).exists():
        return None, None
    try:
        found = read_snapshot(path)
    except InputError as error:
        return None, str(error)
    if not is_kept:
        found = replace(found, settings=replace(found.settings, output=None))
    return Result(found), None


def repeatable(source: Any, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """A call as JSON, to be made again from any directory. None if it holds a PySCF object."""

    def with_basis(given: Mapping[str, Any]) -> Mapping[str, Any]:
        if given.get("basis") is None:
            return given
        return {**given, "basis": with_paths(parse_basis("basis", given["basis"]), anchored)}

    def anchored(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [anchored(each) for each in value]
        if isinstance(value, Mapping):
            return {**with_basis(value), "system": anchored(value.get("system"))}
        is_name = isinstance(value, str | os.PathLike)
        name = os.path.expanduser(value) if is_name else ""  # noqa: PTH111 (never raises)
        return str(Path(name).absolute()) if os.path.isfile(name) else value  # noqa: PTH113

    forgotten = (*LAUNCH, "max_time", "output", "overwrite")
    kept = {k: v for k, v in options.items() if k not in forgotten and v is not None}
    try:
        return dict(
            json.loads(json.dumps({"source": anchored(source), "options": with_basis(kept)}))
        )
    except TypeError:
        return None
