"""Geometries in the xyz format, and the looser lists of atoms that people type."""

import re
from dataclasses import dataclass

import numpy as np
from pyscf.data.elements import ELEMENTS, charge
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import GHOST, Atom
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.text import excerpt, fault, plain, real_number

_CLOSEST = 0.05  # angstrom; nearer atoms are one atom typed twice
_FARTHEST = 1e6
_Row = tuple[str, list[str]]  # an element, and the words after it
_Line = tuple[int, str]  # with its number
# As PySCF, Psi4, Gaussian and ORCA write a ghost atom.
_GHOSTS = (r"(?:ghost[-_:]?|x[-_:]|@)(.+)", r"gh\((.+)\)", r"(.+)(?:-bq|:)")
_MULTIPLICITIES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet")


@dataclass(frozen=True)
class Geometry:
    atoms: list[Atom]
    comment: str
    warnings: tuple[str, ...]


def _uncommented(line: str) -> str:
    return re.split("[#!]", line, maxsplit=1)[0].strip(" \t,;")


def _element(word: str) -> str | None:
    """From O, o, O1 or 8."""
    if re.fullmatch("[0-9]{1,3}", word):
        return ELEMENTS[int(word)] if 0 < int(word) < len(ELEMENTS) else None
    label = re.fullmatch(r"([A-Za-z]{1,2})(?:_?[0-9]+|\([0-9]+\))?", word)
    symbol = label[1].capitalize() if label else ""
    return "H" if symbol in ("D", "T") else symbol if symbol in ELEMENTS[1:] else None


def _symbol(word: str) -> str | None:
    """An element, or its ghost."""
    for pattern in _GHOSTS:
        if (ghost := re.fullmatch(pattern, word, re.I)) and (element := _element(ghost[1])):
            return GHOST + element
    return _element(word)


def _split(line: str) -> list[str]:
    """Commas part the columns, unless spaces do: then one inside a number is its decimal mark."""
    words = [word.strip(",") for word in re.split(r"[\s;]+", _uncommented(line))]
    words = [word for word in words if word]
    if len(words) >= 4 and all(re.fullmatch(r"[^,.]*,[^,.]*|[^,]*", word) for word in words):
        return [word.replace(",", ".") for word in words]
    return re.split(r"[\s,;]+", _uncommented(line))


def _is_atom(line: str) -> bool:
    words = _split(line)
    numbers = [real_number(word) for word in words[1:4]]
    return len(words) >= 4 and _symbol(words[0]) is not None and None not in numbers


def _row(name: str, number: int, line: str) -> _Row:
    words = _split(line)
    if len(words) < 4:
        raise fault(name, number, f"{excerpt(line)} is not an element and its x, y and z")
    element = _symbol(words[0])
    if element is None:
        raise fault(name, number, f"{excerpt(words[0])} is not an element")
    return element, words[1:]


def _first_coordinate(name: str, number: int, rows: list[_Row]) -> int:
    """Columns after z are charges or forces. Some programs put one before x, though."""
    if not all(len(words) == 4 and real_number(words[3]) is not None for _, words in rows):
        return 0
    if all(real_number(words[0]) == charge(element) for element, words in rows):
        return 1  # the nuclear charge, as GAMESS has it
    if all(re.fullmatch("-?[0-9]+", words[0]) for _, words in rows):
        raise fault(name, number, "four numbers follow each element: keep only x, y and z")
    return 0


def _may_be_atom(line: str) -> bool:
    """Even a mistyped one: a label, and then numbers."""
    label, *words = _split(line)
    is_label = real_number(label) is None or _element(label) is not None
    return is_label and sum(real_number(word) is not None for word in words[:3]) >= 2


def _atom_lines(name: str, text: str) -> tuple[list[_Line], str, list[_Line]]:
    """The lines that should each hold an atom, the comment, and any text after the atoms."""
    every = plain(text).split("\n")
    lines = [(n, line) for n, line in enumerate(every, 1) if _uncommented(line)]
    if not lines:
        raise InputError(f"{name}: there are no atoms in it")
    start, first = lines[0]
    count = re.fullmatch("([0-9]{1,9})(?: +atoms?)?", _uncommented(first), re.I)
    if not count:
        return lines, "", []
    comment = every[start] if start < len(every) and not _is_atom(every[start]) else ""
    lines = [(n, line) for n, line in lines[1:] if not (comment and n == start + 1)]
    expected = int(count[1])
    if not comment.strip() and len(lines) > expected and not _may_be_atom(lines[0][1]):
        comment = lines.pop(0)[1]  # after a blank line
    if len(lines) > expected and _uncommented(lines[expected][1]) == _uncommented(first):
        raise fault(
            name, lines[expected][0], "a second geometry starts here: keep only one, or use 'curve'"
        )
    while len(lines) > expected and _uncommented(lines[-1][1]).lower() in ("end", "$end", "*"):
        lines.pop()
    if not 0 < expected <= len(lines) or any(_may_be_atom(line) for _, line in lines[expected:]):
        raise fault(name, start, f"it announces {expected} atoms, but {len(lines)} lines follow")
    return lines[:expected], comment, lines[expected:]


def parse_geometry(name: str, text: str, unit: str = "angstrom") -> Geometry:
    lines, comment, after = _atom_lines(name, text)
    # QM9 has a charge after each z, and then the frequencies, SMILES and InChI.
    is_qm9 = bool(after) and after[-1][1].lstrip().startswith("InChI=")
    if re.search(r"\bLattice\s*=", comment, re.I) and not re.search('pbc="F F F"', comment, re.I):
        raise InputError(f"{name}: it has a lattice, and periodic systems are not supported")
    columns = re.search(r"\bProperties\s*=\s*\"?(\S*)", comment, re.I)
    if columns and not re.match(r"\w+:[SI]:1:pos:R:3", columns[1], re.I):
        raise InputError(f"{name}: its first columns must be the species and the position")
    rows = [_row(name, number, line) for number, line in lines]
    first = 0 if columns or is_qm9 else _first_coordinate(name, lines[0][0], rows)
    atoms: list[Atom] = []
    for (number, line), (element, words) in zip(lines, rows, strict=True):
        if len(words) != len(rows[0][1]):
            raise fault(name, number, f"{excerpt(line)} has not the columns of line {lines[0][0]}")
        position = []
        for word in words[first : first + 3]:
            value = real_number(word)
            if value is None or abs(value) > _FARTHEST:
                raise fault(name, number, f"{excerpt(word)} is not a coordinate")
            position.append(value)
        atoms.append((element, (position[0], position[1], position[2])))
    positions = np.array([position for _, position in atoms]) * (BOHR if unit == "bohr" else 1)
    if close := KDTree(positions).query_pairs(_CLOSEST):
        one, other = (lines[atom][0] for atom in min(close))
        raise fault(name, other, f"this atom is at the place of the one on line {one}")
    if not after or is_qm9:
        return Geometry(atoms, comment, ())
    number, line = after[0]
    note = f"{name}, line {number}: {excerpt(line)} follows the atoms, and is ignored with the rest"
    return Geometry(atoms, comment, (note,))


def _stated(key: str, comment: str) -> float | None:
    """The number in `key=1`, `total_key: +1` or `"key": 1.0`."""
    number = r"[+-]?[0-9]{1,2}(?:\.[0-9]*)?"
    found = re.search(rf"""(?:{key})["']?\s*[=:]?\s*["']?({number})(?![0-9])""", comment, re.I)
    return float(found[1]) if found else None


def comment_warnings(name: str, comment: str, options: SystemOptions, spin: int) -> list[str]:
    """The comment has no set meaning, so it decides nothing. But it may show a missed option."""
    bare = re.fullmatch(r"\s*([+-]?[0-9]{1,2})[\s,]+([1-9])\s*", comment)
    words = re.findall("[a-z]+", comment.lower())
    said_charge = int(bare[1]) if bare else _stated("charge|chrg|chg", comment)
    is_charged = said_charge or {"anion", "cation", "dianion", "dication"} & set(words)
    named = next((n for n, word in enumerate(_MULTIPLICITIES, 1) if word in words), None)
    multiplicity = int(bare[2]) if bare else _stated("mult[a-z]*", comment) or named
    other_spin = (
        multiplicity not in (None, spin + 1)
        or _stated("uhf|unpaired[a-z_]*|magmom", comment) not in (None, spin)
        or _stated("spin", comment) not in (None, spin / 2, spin, spin + 1)  # S, 2S or 2S + 1
    )
    unheeded = {
        "unit": ("angstrom", bool(re.search(r"\bbohrs?\b|\ba\.u\.|atomic units", comment, re.I))),
        "charge": (0, bool(is_charged)),
        "spin": (spin, other_spin and options.multiplicity is None),
    }
    return [
        f"{name}: its comment is {excerpt(comment)}, but the option '{key}' is not set, "
        f"so it is {default}"
        for key, (default, differs) in unheeded.items()
        if differs and getattr(options, key) is None
    ]
