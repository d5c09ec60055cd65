"""TOML job files: a system and options, at the top level or grouped in any tables."""

import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.basis import with_paths
from gpuqmc._options.calls import RunCall
from gpuqmc._options.parsers import suggestion
from gpuqmc._readers.builtin import built_in_name
from gpuqmc._readers.formats import is_geometry_text
from gpuqmc._readers.text import excerpt, fault, plain, read_small_text

_PARSERS = {name: option.parse for name, option in RunCall.definitions().items()}
_SOURCES = ("system", "fcidump", "xyz", "geometry", "molecule", "atom", "atoms")
_OF_THE_TABLE = ("name", "file", "path", "source")  # `file` in [system] is the system
_REMARK = re.compile(r"[ \t]*#")
_BACKSLASHES = "put a path with backslashes in 'single quotes'"
# tomllib takes a time that grows as the square of a dotted key's parts.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){50}""")
_NOT_BY_SPELLING = {
    "mult": "did you mean 'multiplicity'?",
    "hphf": "did you mean 'spin_pairs'?",
    "ms2": "did you mean 'spin'?",
    "x2c": 'write relativistic = "x2c"',
    "ecp": "a basis brings its own core potential, by its name or in its file",
    "nelec": "did you mean 'electrons'?",
    "isym": "did you mean 'irrep'?",
    "symmetry": "the point group is found from the system; 'irrep' chooses the state",
    "n_a": "did you mean 'initiator_threshold'?",
    "time_step": "did you mean 'tau'?",
    "timestep": "did you mean 'tau'?",
}


def _normal(key: str) -> str:
    return re.sub(r"[-\s]+", "_", key.strip().lstrip("-").lower())


def _parse(path: Path, text: str) -> dict[str, Any]:
    too_deep = InputError(f"{path}: it is nested too deeply for a job file")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        place = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.S)
        if not place:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        line = text.split("\n")[int(place[2]) - 1]
        hint = place[1]
        if "\\" in line:
            hint += f"; {_BACKSLASHES}"
        elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
            hint += "; write true and false in lower case"
        elif re.search(r"=\s*[^\s\d\"'\[{.+-]|=\s*\d+-", line):
            hint += '; put text in plain "quotes"'
        raise fault(path, int(place[2]), f"{excerpt(line)} is not valid TOML ({hint})") from None


def _entries(
    table: dict[str, Any], keys: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each value with the keys that lead to it. A basis or a reference may itself be a table."""
    for key, value in table.items():
        whole = _normal(key) in ("basis", "reference", "irrep_nelec")
        if isinstance(value, dict) and not (whole and not set(value) & set(_OF_THE_TABLE)):
            yield from _entries(value, (*keys, key))
        else:
            yield (*keys, key), value


def _line_of(text: str, keys: tuple[str, ...]) -> int:
    """tomllib keeps no positions, so look for each key in turn."""
    position = 0
    for key in keys:
        word = rf"""(?:^|[\[{{.,])[ \t]*["']?({re.escape(key)})["']?[ \t]*[=.\]]"""
        for found in re.compile(word, re.M).finditer(text, position):
            if not _REMARK.match(text, text.rfind("\n", 0, found.start(1)) + 1):
                position = found.end(1)
                break
    return 1 + text.count("\n", 0, position)


def _option_name(keys: tuple[str, ...]) -> str:
    name = _normal(keys[-1])
    table = _normal(keys[-2]) if len(keys) > 1 else ""
    if name in _OF_THE_TABLE and (table in _PARSERS or table in _SOURCES):
        name = table
    elif f"{table}_{name}" in _PARSERS:  # `size` in [core]
        name = f"{table}_{name}"
    if name in _SOURCES:
        return "system"
    if name not in _PARSERS:
        hint = _NOT_BY_SPELLING.get(name) or suggestion(name, ["system", *_PARSERS])
        raise InputError(f"unknown option {excerpt(keys[-1])}: {hint}")
    return name


def _beside(job: Path, name: str) -> str:
    if "\ufffd" in name:
        raise InputError(f"the file name {excerpt(name)} is unreadable: save the job as UTF-8")
    if min(name) < " ":
        raise InputError(f"the file name {name!r} has a control character: {_BACKSLASHES}")
    name = os.path.expanduser(name)  # noqa: PTH111 (never raises)
    # Joined as text, since a Path drops the ./ that tells a file from a built-in name.
    return os.path.join(job.parent, name)  # noqa: PTH118


def _source(job: Path, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"the system must be a file name, a built-in name or atoms, not {value!r}")
    if is_geometry_text(value.strip()):
        return value + "\n"
    return built_in_name(value, job.parent) or _beside(job, value.strip())


def job_table(path: Path) -> tuple[str, dict[str, Any]]:
    """The text, and what TOML makes of it."""
    text = read_small_text(path)
    # Pasted spaces are mended only where TOML refuses them, since a file name may hold one.
    try:
        return text, _parse(path, text)
    except InputError:
        return plain(text), _parse(path, plain(text))


def options_in(path: Path, text: str, table: dict[str, Any]) -> dict[str, Any]:
    """Checked, and with any source as `system`. File names are relative to the job."""
    options: dict[str, Any] = {}
    for keys, value in _entries(table):
        try:
            name = _option_name(keys)
            if name in options:
                raise InputError(f"the option '{name}' is set twice")
            value = _source(path, value) if name == "system" else _PARSERS[name](name, value)
            if name == "basis":
                value = with_paths(value, lambda word: _beside(path, word))
            options[name] = _beside(path, value) if name == "output" else value
        except InputError as error:
            raise fault(path, _line_of(text, keys), str(error)) from None
    return options


def read_job(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """The source for `load_system`, and the other options."""
    text, table = job_table(path := Path(path))
    if isinstance(table.get("species"), list):
        raise InputError(f"{path} lists species: it is a job for 'gpuqmc reaction'")
    options = options_in(path, text, table)
    if "system" not in options:
        raise InputError(f'{path}: it names no system; add a line such as system = "FCIDUMP"')
    return options.pop("system"), options
