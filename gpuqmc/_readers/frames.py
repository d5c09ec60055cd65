"""The frames of an xyz file that holds several geometries."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._readers.other_programs import refuse_other_programs
from gpuqmc._readers.text import plain

# From a name and a molecule to its mean field, and whether that is stable.
Scf = Callable[[str, Any], tuple[Any, bool]]

COUNT = re.compile(r"\s*+([0-9]{1,9})(?: +atoms?)?[\s,;]*+(?:[#!].*)?", re.I)


@dataclass(frozen=True)
class Frame:
    """One geometry, as a source for `load_system`."""

    name: str
    text: str
    solve: Scf | None = None  # in place of an SCF from the usual first guess
    keep: Callable[[Any], None] | None = None  # is given the mean field that was used in the end
    searches: bool = True  # a metal's solutions, whatever `solve` would give
    first_line: int = 1  # of its file


def split_frames(name: str, text: str) -> list[Frame]:
    """Each keeps its line numbers. What is wrong within a frame is left for its reader to say."""
    # ORCA parts the frames of a scan by a line with only a '>'.
    lines = ["" if line.strip() == ">" else line for line in plain(text).split("\n")]
    starts: list[int] = []
    for number, line in enumerate(lines):
        is_comment = bool(starts) and number == starts[-1] + 1  # which may be a number too
        if COUNT.fullmatch(line) and not is_comment:
            starts.append(number)
    if not starts:
        refuse_other_programs(name, text)
        raise InputError(
            f"{name}: it has no frames; each is the number of atoms, a comment, and the atoms"
        )
    starts[0] = 0
    return [
        Frame(f"{name}, frame {k}", "\n".join(lines[start:end]) + "\n", first_line=start + 1)
        for k, (start, end) in enumerate(zip(starts, [*starts[1:], len(lines)], strict=True), 1)
    ]
