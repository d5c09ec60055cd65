"""Units of energy."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from scipy import constants

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import number, suggestion

_EV = constants.value("Hartree energy in eV")
_KJ_PER_MOLE = constants.value("Hartree energy") * constants.Avogadro / constants.kilo
PER_HARTREE: Mapping[str, float] = MappingProxyType(
    {
        "Ha": 1.0,
        "mHa": 1e3,
        "uHa": 1e6,
        "eV": _EV,
        "meV": 1e3 * _EV,
        "kcal/mol": _KJ_PER_MOLE / constants.calorie,
        "kJ/mol": _KJ_PER_MOLE,
        "cm-1": constants.value("hartree-inverse meter relationship") * constants.centi,
    }
)
_SPELLINGS = (
    (r"^[µμ]|^micro", "u"),
    (r"^milli", "m"),
    (r"(?:hartrees?|e_?h|h|a\.?u\.?)$", "ha"),
    (r"^(kcal|kj)(?:/mole?|mol\^?-1)?$", r"\1/mol"),
    (r"^(?:cm\^-1|1?/cm)$", "cm-1"),
)


def unit_named(word: Any) -> str:
    """The key of `PER_HARTREE`, from any usual spelling."""
    spelt = str(word).lower().replace(" ", "")
    for pattern, usual in _SPELLINGS:
        spelt = re.sub(pattern, usual, spelt)
    for unit in PER_HARTREE:
        if unit.lower() == spelt:
            return unit
    raise InputError(f"unknown unit of energy {word!r:.60}: {suggestion(spelt, PER_HARTREE)}")


def positive_energy(name: str, value: Any) -> float:
    """In hartree, from a number of them, or from text such as 1kcal/mol or 0.02 eV."""
    pattern = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?+) *([^\d\s.,_].*)"
    found = re.fullmatch(pattern, value.strip()) if isinstance(value, str) else None
    size, unit = found.groups() if found else (value, "Ha")
    return float(number(0, above=True)(name, size)) / PER_HARTREE[unit_named(unit)]
