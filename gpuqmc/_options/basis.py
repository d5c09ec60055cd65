"""The option `basis`: a name or a file, for all atoms or for each element."""

import os
import re
from collections.abc import Callable
from typing import Any

from gpuqmc._errors import InputError

# One basis for all atoms, or (element, basis) pairs.
Basis = str | tuple[tuple[str, str], ...]

NAME = re.compile(r"\w[\w ()*+,@-]*")


def is_path(word: str) -> bool:
    """No name of a basis has a dot or a slash."""
    return bool(re.search("[./]", word))


def parse_basis(name: str, value: Any) -> Basis:
    """Never the text of a basis, which PySCF would evaluate."""

    def checked(word: Any) -> str:
        if isinstance(word, os.PathLike):
            word = os.path.join(os.curdir, word)  # noqa: PTH118 (a Path drops the ./)
        text = word.strip() if isinstance(word, str) else ""
        if not (NAME.fullmatch(text) or (is_path(text) and text.isprintable())):
            raise InputError(
                f"{name} must be the name of a basis, such as cc-pvdz, or of a file, such as "
                f"basis.nw, not {word!r:.60}"
            )
        return text

    if isinstance(value, str) and re.match(r"[^./]*[:=]", value):
        entries = re.split(r"[,; ]+(?=[A-Za-z]+\s*[:=])", value.strip())
        value = tuple(tuple(re.split("[:=]", entry, maxsplit=1)) for entry in entries)
    if isinstance(value, dict):
        value = tuple(value.items())
    if not isinstance(value, tuple):
        return checked(value)
    if not value or any(not isinstance(entry, tuple) or len(entry) != 2 for entry in value):
        raise InputError(f"write a {name} for each element as O:cc-pvtz,H:cc-pvdz")
    return tuple((str(element).strip().capitalize(), checked(word)) for element, word in value)


def with_paths(basis: Basis, moved: Callable[[str], str]) -> str | dict[str, str]:
    """As the option takes it, with each file's path changed."""
    if isinstance(basis, str):
        return moved(basis) if is_path(basis) else basis
    return {element: moved(word) if is_path(word) else word for element, word in basis}
