"""The species of a reaction, from a job file or from Python."""

import os
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import number
from gpuqmc._options.settings import Settings
from gpuqmc._readers.formats import is_geometry_text
from gpuqmc._readers.frames import Frame
from gpuqmc._readers.job import job_table, options_in
from gpuqmc._runs import session
from gpuqmc._studies.folder import OF_THE_WHOLE, file_stem

_OWN = ("name", "weight")
_FORM = "a [[species]] table for each, with its system and weight"


@dataclass(frozen=True)
class Species:
    name: str
    weight: float
    source: Any
    options: dict[str, Any]

    @property
    def file(self) -> str:
        return file_stem(self.name) + ".h5"


def _of_job(path: Path) -> tuple[list[Any], dict[str, Any]]:
    text, table = job_table(path)
    tables = table.pop("species", None)
    if not isinstance(tables, list) or not all(isinstance(each, dict) for each in tables):
        raise InputError(f"{path}: it lists no species; add {_FORM}")
    headers = [found.start() for found in re.finditer(r"(?m)^[ \t]*\[\[ *species *\]\]", text)]
    listed = []
    for place, each in enumerate(tables):
        # Without the text before it, so that a fault is found on this table's line.
        start = headers[place] if len(headers) == len(tables) else 0
        own_text = "\n" * text.count("\n", 0, start) + text[start:]
        own = {key: each.pop(key) for key in _OWN if key in each}
        listed.append(own | options_in(path, own_text, each))
    return listed, options_in(path, text, table)


def _name_for(source: Any, taken: Sequence[str]) -> str:
    is_file = isinstance(source, str | os.PathLike) and not is_geometry_text(os.fspath(source))
    stem = Path(source).name.removesuffix(".xyz") if is_file else "species"
    return stem if is_file and stem not in taken else f"{stem}-{len(taken) + 1}"


def _species(entry: Any, common: Mapping[str, Any], taken: Sequence[str]) -> Species:
    if not isinstance(entry, Mapping):
        raise InputError("it must be a dict, such as {'system': 'n.xyz', 'weight': 2}")
    own = {key: value for key, value in entry.items() if value is not None}
    if "weight" not in own:
        raise InputError("it has no weight: 1 for a product, or -1 for a reactant")
    if (weight := number(-1e6, 1e6)("weight", own.pop("weight"))) == 0:
        raise InputError("its weight is 0")
    if (source := own.pop("system", common.get("system"))) is None:
        raise InputError("it names no system")
    name = own.pop("name", None) or _name_for(source, taken)
    if not isinstance(name, str):
        raise InputError(f"its name must be text, not {name!r:.60}")
    if shared := [key for key in OF_THE_WHOLE if key in own]:
        raise InputError(f"{shared[0]} is for the reaction as a whole")
    options = {key: value for key, value in common.items() if key != "system"}
    # Two runs with one seed draw the same random numbers, and their noise would be related.
    options["seed"] = (
        Settings(seed=common.get("seed")).seed + zlib.crc32(ascii(name).encode())
    ) % 2**64
    source, options = session.with_job(source, options | own)
    options = {key: value for key, value in options.items() if key not in OF_THE_WHOLE}
    if isinstance(source, str) and is_geometry_text(source):
        source = Frame(name, source)
    return Species(name, weight, source, options)


def read_species(source: Any, options: Mapping[str, Any]) -> tuple[list[Species], dict[str, Any]]:
    """With the options of the whole. A species' own come before those of the call, and those
    before the job's."""
    _, common = session.with_job(None, options)
    if isinstance(source, str | os.PathLike):
        source, of_job = _of_job(Path(os.path.expanduser(source)))  # noqa: PTH111 (never raises)
        common = session.overridden(of_job, common)
    if not isinstance(source, Sequence) or not source:
        raise InputError(f"a reaction is a list of species, or a job file with {_FORM}")
    listed: list[Species] = []
    for place, entry in enumerate(source, 1):
        try:
            species = _species(entry, common, [each.name for each in listed])
            if species.file.lower() in [each.file.lower() for each in listed]:
                raise InputError(f"its name, {species.name}, is too like that of another")
        except InputError as error:
            raise InputError(f"species {place}: {error}") from None
        listed.append(species)
    return listed, {key: value for key, value in common.items() if key in Settings.names()}
