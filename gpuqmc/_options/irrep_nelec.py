"""The option `irrep_nelec`: a configuration, by the electrons in each irrep."""

import re
from collections.abc import Mapping
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import count

IrrepElectrons = tuple[tuple[str, tuple[int, int]], ...]  # alpha and beta, by the irrep's name


def _pair(name: str, irrep: str, value: Any) -> tuple[int, int]:
    parts = re.findall(r"[^\s,/()\[\]]+", value) if isinstance(value, str) else value
    parts = parts if isinstance(parts, list | tuple) else [parts]
    numbers = [count(0, 4096)(f"{name} of {irrep}", part) for part in parts]
    if len(numbers) == 1:
        return numbers[0] - numbers[0] // 2, numbers[0] // 2
    if len(numbers) != 2 or numbers[0] < numbers[1]:
        raise InputError(
            f"{name} of {irrep} must be a count, or alpha/beta with no more beta than alpha "
            f"electrons, not {value!r:.60}"
        )
    return numbers[0], numbers[1]


def parse_irrep_nelec(name: str, value: Any) -> IrrepElectrons:
    """`A1:6/5,B1:2`, or a dict as PySCF's: {"A1": (6, 5), "B1": 2}."""
    entries = list(value.items()) if isinstance(value, Mapping) else value
    if isinstance(value, str):
        parts = re.split(r"[,; ]+(?=[A-Za-z][^\s,;:=]*\s*[:=])", value.strip())
        entries = [re.split(r"\s*[:=]", part) for part in parts]
    is_listed = isinstance(entries, list | tuple) and entries
    if not is_listed or any(not isinstance(e, list | tuple) or len(e) != 2 for e in entries):
        raise InputError(f"write {name} as A1:6/5,B1:2, not {value!r:.60}")
    found = tuple((str(word).strip(), _pair(name, word, each)) for word, each in entries)
    if len({word.lower() for word, _ in found}) < len(found):
        raise InputError(f"{name} names an irrep twice")
    return found
