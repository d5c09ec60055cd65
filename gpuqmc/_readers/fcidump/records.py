"""The lines `value i j k l` of an FCIDUMP, read a batch at a time."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._readers.text import excerpt, fault, plain, real_number

BATCH_CHARACTERS = 1 << 20
MAX_INTEGRAL = 1e12  # hartree; nothing physical is near it, and sums of such stay finite
_MAX_LINE = 10_000
_MAX_TRAILER = 50_000
_RECORD = np.dtype([("value", "f8"), ("indices", "i4", 4)])
_FORTRAN_TO_C = str.maketrans("Dd,", "ee ")
_IMAGINARY_NOISE = 1e-8
_NUMBER = r"[-+]?+[\d.]++(?:[edq][-+]?+\d++)?+"
# Fortran's (re,im), which may be wrapped; Python's re+imj; and two columns.
_COMPLEX = re.compile(
    rf"^[ \t]*+(?:\(\s*+({_NUMBER})\s*+,\s*+([^\s()]++)\s*+\)"
    rf"|\(?({_NUMBER})({_NUMBER})[ij]\)?"
    rf"|({_NUMBER})[ \t,]++(?=[-+\d]*+\.)({_NUMBER})(?=(?:[\s,]++\d++){{4}}[ \t,]*+$))",
    re.I | re.M,
)
_WRAPPED = re.compile(r"^[ \t]*+[-+\d]*+\.[^\s,]*+(?:[\s,]++\d++){4}[ \t,]*+$", re.M)
_RECORD_START = re.compile(r"^[ \t]*+(?:\(|[-+\d]*+\.[^)\n]*+$)", re.M)


class LayoutError(InputError):
    """The records contradict this layout. They may yet fit another."""


def _words(line: str) -> list[str]:
    """None for a blank line, a comment, a second end mark, or the end of a Markdown block."""
    words = re.split("[!#]", line, maxsplit=1)[0].replace(",", " ").split()
    return [] if len(words) == 1 and words[0].upper() in ("/", "&END", "$END", "```") else words


@dataclass(frozen=True)
class Records:
    path: Path
    first_line: int
    lines: list[str]
    values: NDArray[np.float64]
    indices: NDArray[np.integer]  # [ijkl, record], as in the file: from 1, and 0 for none
    has_complex_form: bool = False  # its values were written with imaginary parts, all zero

    def quote(self, record: int) -> str:
        if not self.lines:  # of a binary file
            indices = " ".join(str(index) for index in self.indices[:, record] if index)
            return f"{self.path}: the integral {self.values[record]:.10g} of orbitals ({indices})"
        offset = [n for n, line in enumerate(self.lines) if _words(line)][record]
        return str(fault(self.path, self.first_line + offset, excerpt(self.lines[offset])))

    def refuse(
        self, bad: NDArray[np.bool_], cause: str, kind: type[InputError] = InputError
    ) -> None:
        """Raises for the first record that is marked bad, if any is."""
        if bad.any():
            raise kind(f"{self.quote(int(bad.argmax()))} {cause}")


def _why_unreadable(words: list[str], last: bool) -> str:
    if re.search(r"\(|[\d.][ij]$", words[0]):
        return "is a complex integral with an imaginary part, and only real ones are supported"
    if len(words) == 6 and real_number(words[1]) is not None and "." in words[1]:
        return "has two values: complex integrals are not supported"
    if len(words) < 5 and last:
        return "is incomplete: the file is cut off"
    if len(words) == 5 and real_number(words[0]) is None:
        return "does not start with a finite number"
    return "is not a value and four orbital indices"


def _parse_slowly(path: Path, first_line: int, lines: list[str], final: bool) -> NDArray[np.void]:
    """Reads the rarer spellings, and finds the line that is at fault."""
    table = []
    for offset, line in enumerate(lines):
        if not (words := _words(line)):
            continue
        value, *indices = (real_number(word) for word in words)
        whole = [int(i) for i in indices if i is not None and i.is_integer() and abs(i) < 2**31]
        if value is None or len(indices) != 4 or len(whole) != 4:
            cause = _why_unreadable(words, final and not "".join(lines[offset + 1 :]).strip())
            raise fault(path, first_line + offset, f"{excerpt(line)} {cause}")
        table.append((value, whole))
    return np.array(table, dtype=_RECORD)


def _on_one_line(record: re.Match[str], words: str) -> str:
    """Followed by as many line ends as it had, so that the later lines keep their numbers."""
    return words + "\n" * record[0].count("\n")


def _real_part(value: re.Match[str]) -> str:
    real, imaginary = filter(None, value.groups())
    size = real_number(imaginary)
    is_real = size is not None and abs(size) <= _IMAGINARY_NOISE
    return _on_one_line(value, real) if is_real else value[0]


def _parse_quickly(text: str) -> NDArray[np.void] | None:
    if any(character in text for character in "Dd,"):
        text = text.translate(_FORTRAN_TO_C)
    try:
        # The added record spares a warning when the batch holds nothing but commas.
        # NumPy before 2.3 reads the index 1.5 as 1, and only warns.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            return np.loadtxt([*text.split("\n"), "0 0 0 0 0"], _RECORD, comments=None, ndmin=1)[
                :-1
            ]
    except (ValueError, DeprecationWarning):
        return None


def _parse(path: Path, line: int, text: str, final: bool) -> Records:
    complex_values = 0
    if (table := _parse_quickly(text)) is None:
        text, complex_values = _COMPLEX.subn(_real_part, text)
        table = _parse_quickly(text)
    if table is None:
        text = _WRAPPED.sub(lambda record: _on_one_line(record, " ".join(record[0].split())), text)
        table = _parse_quickly(text)
    lines = text.split("\n")
    if table is None:
        table = _parse_slowly(path, line, lines, final)
    values, indices = table["value"].copy(), table["indices"].T.copy()
    records = Records(path, line, lines, values, indices, complex_values > 0)
    records.refuse(~np.isfinite(values), "does not start with a finite number")
    records.refuse(np.abs(values) > MAX_INTEGRAL, "is too large for an integral")
    return records


def read_records(
    path: Path,
    stream: TextIO,
    pending: str,
    line: int,
    after_batch: Callable[[int, int], None],
    without_trailer: Callable[[str], str] | None = None,
) -> Iterator[Records]:
    """`pending` was read from the stream already, and starts on `line`.

    `after_batch` gets the number of characters so far, and the line.
    """
    characters = 0
    while text := pending + stream.read(BATCH_CHARACTERS):
        ending = stream.readline(_MAX_LINE)
        text = plain(text + ending)
        if len(ending) == _MAX_LINE:
            raise fault(path, line + text.count("\n", 0, -1), "the line is too long for a record")
        pending = stream.read(_MAX_TRAILER if without_trailer else 1)
        if without_trailer and len(pending) < _MAX_TRAILER:
            text, pending = without_trailer(text + plain(pending)), ""
        # The last record may go on in the next batch.
        if pending and (starts := list(_RECORD_START.finditer(text, max(len(text) - 500, 0)))):
            text, pending = text[: starts[-1].start()], text[starts[-1].start() :] + pending
        if text.strip() and len((records := _parse(path, line, text, not pending)).values):
            yield records
        line, characters = line + text.count("\n"), characters + len(text)
        after_batch(characters, line)
