"""The atoms on the lines of a geometry: their elements, and which columns are x, y and z."""

import re
from dataclasses import dataclass

from pyscf.data.elements import ELEMENTS, MASSES, charge

from gpuqmc._hamiltonian.origin import GHOST
from gpuqmc._readers.text import excerpt, fault, real_number

_FARTHEST = 1e6
# As PySCF, Psi4, Gaussian and ORCA write a ghost atom.
_GHOSTS = (r"(?:ghost[-_:]?|x[-_:]|@)(.+)", r"gh\((.+)\)", r"(.+)(?:-bq|:)")
# Those of Gaussian's parameters of a nucleus that leave the Hamiltonian as it is.
_PARAMETERS = re.compile(r"\((?:(?:iso|fragment|spin|qmom|nmagm)=[-+.\d]++[, ]*+)++\)", re.I)
# A unit, or ORCA's basis or core potential for one atom.
_CHANGES_ATOM = re.compile(r"bohrs?|a\.u\.|nm|pm|(?:new|add)(?:gto|ecp)", re.I)
_KEEP_XYZ = "keep only the element and its Cartesian x, y and z"


@dataclass(frozen=True)
class Row:
    """What should be one atom."""

    name: str
    line: int
    text: str
    words: list[str]

    def element(self, column: int = 0) -> str:
        if element := symbol(self.words[column]):
            return element
        raise fault(self.name, self.line, f"{excerpt(self.words[column])} is not an element")

    def number(self, column: int, what: str = "a coordinate") -> float:
        value = real_number(self.words[column])
        if value is None or abs(value) > _FARTHEST:
            raise fault(self.name, self.line, f"{excerpt(self.words[column])} is not {what}")
        return value


def uncommented(line: str) -> str:
    return re.split("[#!]", line, maxsplit=1)[0].strip(" \t,;")


def _element(word: str) -> str | None:
    """From O, o, O1 or 8."""
    if re.fullmatch("[0-9]{1,3}", word):
        return ELEMENTS[int(word)] if 0 < int(word) < len(ELEMENTS) else None
    label = re.fullmatch(r"([A-Za-z]{1,2})(?:_?[0-9]+|\([0-9]+\))?", word)
    found = label[1].capitalize() if label else ""
    return "H" if found in ("D", "T") else found if found in ELEMENTS[1:] else None


def symbol(word: str) -> str | None:
    """An element, or its ghost."""
    for pattern in _GHOSTS:
        if (ghost := re.fullmatch(pattern, word, re.I)) and (element := _element(ghost[1])):
            return GHOST + element
    return _element(word)


def words_of(line: str) -> list[str]:
    """Commas part the columns, unless spaces do: then one inside a number is its decimal mark."""
    line = _PARAMETERS.sub("", uncommented(line)).replace('"', "")
    words = [word for part in re.split(r"[\s;]+", line) if (word := part.strip(","))]
    if len(words) >= 4 and all(re.fullmatch(r"[^,.]*+,[^,.]*+|[^,]*+", word) for word in words):
        return [word.replace(",", ".") for word in words]
    return re.split(r"[\s,;]+", line)


def is_atom(words: list[str]) -> bool:
    numbers = [real_number(word) for word in words[1:4]]
    return len(numbers) == 3 and None not in numbers and symbol(words[0]) is not None


def may_be_atom(words: list[str]) -> bool:
    """Even a mistyped one: a label, and then numbers."""
    is_label = real_number(words[0]) is None or _element(words[0]) is not None
    return is_label and sum(real_number(word) is not None for word in words[1:4]) >= 2


def rows_of(name: str, number: int, line: str) -> list[Row]:
    """Semicolons part atoms, as in PySCF, unless they part the columns of one."""
    parts = [part for part in uncommented(line).split(";") if part.strip()]
    if len(parts) < 2 or len(words_of(parts[0])) < 4:
        parts = [line]
    return [Row(name, number, part, words_of(part)) for part in parts]


def _leading_column(rows: list[Row]) -> str | None:
    """What the first number of each line is, if it follows from the element."""
    pairs = [(charge(row.element().removeprefix(GHOST)), row.number(1)) for row in rows]
    if all(value == number for number, value in pairs):
        return "nuclear charge"
    if all(abs(value / MASSES[number] - 1) < 0.01 for number, value in pairs):
        return "mass"
    is_of_element = len(set(pairs)) == len(dict(pairs))
    if is_of_element and all(v.is_integer() and 1 <= v <= number for number, v in pairs):
        return "charge outside a core"
    return None


def first_coordinate(rows: list[Row]) -> int:
    """The column of x. Those after z are ignored, unless others may as well be x, y and z."""
    first, width = rows[0], len(rows[0].words)
    for row in rows:
        later = (row.words[k : k + 4] for k in range(4, min(width, 20)))
        if any(is_atom(words) and real_number(words[0]) is None for words in later):
            raise fault(row.name, row.line, "it has several atoms: put each on a line of its own")
        if (word := next(filter(_CHANGES_ATOM.fullmatch, row.words[4:]), None)) is not None:
            lost = f"{excerpt(word)} after the coordinates would be ignored: give it as an option"
            raise fault(row.name, row.line, lost)
    if width == 4 or any(real_number(row.words[4]) is None for row in rows):
        return 1
    is_whole = [
        k < width and all(re.fullmatch("[-+]?[0-9]+", row.words[k]) for row in rows)
        for k in range(5)
    ]
    leading, cause = _leading_column(rows), None
    if leading == "nuclear charge" and width == 5:  # as GAMESS has it
        return 2
    if leading:
        cause = f"the first column after the element seems to be its {leading}"
    elif width > 5 and is_whole[2] and is_whole[4]:
        cause = "a whole number follows each coordinate, as the flags in MOPAC's columns do"
    elif all(is_whole[1:4]) and width > 6:
        cause = "three whole numbers lead the columns, as in ORCA's internal coordinates"
    elif width % 4 == 0 and is_whole[4] and all(row.words[0].isdigit() for row in rows):
        cause = "its columns may be those of several atoms"
    elif is_whole[1] and (width != 7 or any(is_whole[3:])):  # seven may be a position and a force
        cause = (
            "the first of the columns is a whole number, which may be a flag or an atom's number"
        )
    if cause:
        advice = _KEEP_XYZ + ("" if leading else "; if they come first, give them decimal points")
        raise fault(first.name, first.line, f"{cause}: {advice}")
    return 1
