"""A file of basis functions and core potentials, in NWChem's format.

PySCF's parser evaluates what is not a number, and parts the elements only at the comments that the
Basis Set Exchange writes. So it is given one element at a time, in text that is written here from
checked numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pyscf import gto
from pyscf.data.elements import ATOMIC_NAMES, ELEMENTS

from gpuqmc._errors import InputError
from gpuqmc._readers.text import excerpt, fault, plain, read_small_text, real_number
from gpuqmc._scf.basis_sets import ElementBasis, is_contracted_for_relativity

_MOMENTA = tuple("SPDFGHIK")
_SYMBOLS = {
    word.upper(): symbol
    for symbol, name in zip(ELEMENTS[1:], ATOMIC_NAMES[1:], strict=False)
    for word in (symbol, name)
}
_OTHER_FORMATS = {
    r"^\s*\*{4}\s*$": "Gaussian's or Psi4's",
    r"^\s*\$(basis|ecp)\b": "Turbomole's",
    r"^\s*(\$data|%basis|newgto)\b": "that of GAMESS or ORCA",
    r"^\s*basis\s*=\s*\{": "Molpro's",
}


@dataclass
class _Entry:
    """A line that starts with an element, and the rows of numbers under it."""

    line: int
    element: str
    words: list[str]  # after the element
    rows: list[list[float]] = field(default_factory=list)


@dataclass
class _Block:
    kind: str  # BASIS, ECP or SO
    header: str  # empty where the file has none
    entries: list[_Entry] = field(default_factory=list)


def _blocks(path: Path, text: str) -> Iterator[_Block]:
    block = _Block("BASIS", "")
    for number, whole in enumerate(text.split("\n"), 1):
        line = re.split("[#!]", whole)[0].upper()
        if not (words := line.split()):
            continue
        if words[0] in ("BASIS", "ECP", "SO", "END"):
            yield block
            block = _Block("BASIS", "") if words[0] == "END" else _Block(words[0], line)
        elif "LIBRARY" in words:
            raise fault(path, number, "NWChem's library is not at hand; give the basis's name")
        elif words[0] in _SYMBOLS and len(words) > 1:
            block.entries.append(_Entry(number, _SYMBOLS[words[0]], words[1:]))
        else:
            row = [value for value in map(real_number, words) if value is not None]
            if len(row) < len(words) or not block.entries:
                cause = "is neither an element and its shell, such as 'Fe S', nor a shell's numbers"
                raise fault(path, number, f"{excerpt(whole)} {cause}")
            block.entries[-1].rows.append(row)
    if block.header:
        raise InputError(f"{path}: its {block.kind} block has no END, so it may be cut off")
    yield block


def _shell_text(path: Path, entry: _Entry) -> str:
    kind, rows = " ".join(entry.words), entry.rows
    if kind not in (*_MOMENTA, "SP"):
        raise fault(path, entry.line, f"{excerpt(kind)} is not a shell, such as S, SP or D")
    widths = {len(row) for row in rows}
    if len(widths) != 1 or min(widths) < 2 or (kind == "SP" and widths != {3}):
        cause = "needs rows of one length, each an exponent and its coefficients"
        raise fault(path, entry.line, f"this {kind} shell {cause}")
    exponents, *columns = zip(*rows, strict=True)
    if not (1e-8 < min(exponents) <= max(exponents) < 1e12 and all(map(any, columns))):
        cause = "needs exponents between 1e-8 and 1e12, and coefficients that are not all 0"
        raise fault(path, entry.line, f"this {kind} shell {cause}")
    return "\n".join([f"{entry.element} {kind}", *(" ".join(map(repr, row)) for row in rows)])


def _potential_text(path: Path, entry: _Entry) -> str:
    kind, *rest = entry.words
    if kind == "NELEC":
        counts = map(str, range(0, gto.charge(entry.element), 2))
        if entry.rows or " ".join(rest) not in counts:
            raise fault(path, entry.line, "nelec must be an even number, below the atomic number")
        return f"{entry.element} NELEC {rest[0]}"
    if rest or kind not in (*_MOMENTA[:6], "UL"):
        raise fault(path, entry.line, f"{excerpt(kind)} is not nelec, ul or a shell from S to H")
    if not entry.rows or any(len(r) != 3 or r[0] not in range(7) or r[1] <= 0 for r in entry.rows):
        cause = "needs rows of a power from 0 to 6, a positive exponent and a coefficient"
        raise fault(path, entry.line, f"this part of a core potential {cause}")
    terms = (f"{int(power)} {exponent!r} {size!r}" for power, exponent, size in entry.rows)
    return "\n".join([f"{entry.element} {kind}", *terms])


class BasisFile:
    def __init__(self, path: Path) -> None:
        text = plain(read_small_text(path))
        for mark, owner in _OTHER_FORMATS.items():
            if re.search(mark, text, re.I | re.M):
                raise InputError(f"{path}: its format is {owner}; save the basis in NWChem's")
        self.path = path
        self._entries: dict[tuple[str, str], list[_Entry]] = defaultdict(list)
        self._cartesian: set[str] = set()
        for block in _blocks(path, text):
            if re.search(r'"(CD|XC|RI|FIT)', block.header):  # for fitting
                continue
            earlier = set(self._entries)
            for entry in block.entries:
                if (block.kind, entry.element) in earlier:
                    raise fault(path, entry.line, f"{entry.element} is in an earlier block too")
                self._entries[block.kind, entry.element].append(entry)
                if "CARTESIAN" in block.header.split():
                    self._cartesian.add(entry.element)

    def basis_of(self, element: str) -> ElementBasis:
        path, entries = self.path, self._entries["BASIS", element]
        if not entries:
            raise InputError(f"{path}: it has no basis functions for {element}")
        texts = [_shell_text(path, entry) for entry in entries]
        for place, text in enumerate(texts):
            if text in texts[:place]:
                raise fault(path, entries[place].line, f"{element} has this shell twice")
        shells = gto.basis.parse("\n".join(texts), optimize=False)
        potential = None
        if parts := self._entries["ECP", element]:
            kinds = [part.words[0] for part in parts]
            if "NELEC" not in kinds or len(kinds) < 2 or len(set(kinds)) < len(kinds):
                cause = "needs its nelec and its parts, each once"
                raise fault(path, parts[0].line, f"the core potential of {element} {cause}")
            potential = gto.basis.parse_ecp("\n".join(_potential_text(path, p) for p in parts))
        return ElementBasis(
            str(path),
            shells,
            potential,
            is_relativistic=not potential and is_contracted_for_relativity(shells, element),
            is_cartesian=element in self._cartesian,
        )
