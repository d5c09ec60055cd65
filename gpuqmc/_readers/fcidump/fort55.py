"""MRCC's fort.55: the records of an FCIDUMP, between a header and a trailer of plain numbers."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TextIO

from gpuqmc._errors import InputError
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump.header import MAX_LENGTH, Header
from gpuqmc._readers.fcidump.read import read_listed_integrals
from gpuqmc._readers.text import fault, plain
from gpuqmc._states.draft import Draft

# The orbitals and electrons, the labels on any number of lines, and a line that holds a mark.
HEADER = re.compile(
    r"\s*+(?:[!#`][^\n]*+\s++)*+(?P<NORB>\d{1,9})[ \t,]++(?P<NELEC>\d{1,9})[ \t,]*+\n"
    r"(?P<ORBSYM>(?:[\s,]*+\d{1,2}(?![\d.]))++)[\s,]++(?:150000|-\d)[ \t,]*+(?=\n|\Z)"
)
_CONSTANT = re.compile(r"[^\s,](?:[ \t,]++0){4}[ \t,]*+\n")


def _read_header(path: Path, stream: TextIO) -> tuple[Header, str, int]:
    text = plain(stream.read(MAX_LENGTH))
    if not (found := HEADER.match(text)):
        raise InputError(f"{path}: not a fort.55")
    words = {key: re.findall(r"\d+", value) for key, value in found.groupdict().items()}
    lines = {key: 1 + text.count("\n", 0, found.start(key)) for key in words}
    if (count := len(words["ORBSYM"])) not in (norb := int(found["NORB"]), 2 * norb):
        raise fault(path, lines["ORBSYM"], f"{count} symmetry labels do not fit {norb} orbitals")
    return Header(path, words, lines), text[found.end() :], 1 + text.count("\n", 0, found.end())


def _without_trailer(header: Header, text: str) -> str:
    """Some writers end with the order of the orbitals, once for each spin."""
    norb = header.integer("NORB") or 0
    ends = [found.end() for found in _CONSTANT.finditer(text)]
    words = text[ends[-1] :].replace(",", " ").replace("```", "").split() if ends else []
    numbers = [str(p + 1) for p in range(min(norb, len(words)))]
    is_trailer = len(numbers) == norb and sorted(words) in (sorted(numbers), sorted(2 * numbers))
    return text[: ends[-1]] if is_trailer else text


def read_fort55(path: Path, options: SystemOptions) -> Draft:
    draft = read_listed_integrals(path, options, _read_header, _without_trailer)
    is_told = options.spin is not None or options.reference is not None
    if not draft.integrals.unrestricted or is_told:
        return draft
    spin = (options.electrons or draft.electrons or 0) % 2
    note = f"{path}: a fort.55 holds no spin, so MS2 is taken as {spin}; 'spin' sets another"
    return replace(draft, warnings=(*draft.warnings, note))
