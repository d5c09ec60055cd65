"""The options that say which system to solve."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import MAX_ORBITALS, Determinant
from gpuqmc._options.basis import Basis, parse_basis
from gpuqmc._options.irrep_nelec import IrrepElectrons, parse_irrep_nelec
from gpuqmc._options.option import Option, Options
from gpuqmc._options.parsers import choice, count, switch

GEOMETRY_OPTIONS = ("basis", "cartesian", "relativistic", "irrep_nelec", "charge", "unit")
_LARGEST = 16 * MAX_ORBITALS  # frozen orbitals are numbered too
_orbital = count(1, _LARGEST)


def _irrep(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return value.strip()
    return int(count(1, 8)(name, value))


def _unit(name: str, value: Any) -> str:
    word = str(value).strip().lower()
    spellings = {"a": "angstrom", "å": "angstrom", "ang": "angstrom", "au": "bohr", "a.u.": "bohr"}
    return str(choice("angstrom", "bohr")(name, spellings.get(word, word.removesuffix("s"))))


def _relativistic(name: str, value: Any) -> str:
    word = re.sub("[-_ ]", "", str(value).lower())
    is_x2c = word in ("x2c1e", "sfx2c", "sfx2c1e")
    return str(choice("x2c", "none")(name, "x2c" if is_x2c else value))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def _frozen(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        if value.strip().lower() != "auto":
            raise InputError(f"{name} must be a number of orbitals, or auto, not {value!r:.60}")
        return "auto"
    return int(count(0, _LARGEST)(name, value))


def _active(name: str, value: Any) -> tuple[int, int]:
    """`6,8`, `(6e, 8o)` or a pair of numbers."""
    sizes = value
    if isinstance(value, str):
        text = re.sub(r"[\s,]+", ",", value.lower().strip("()[] "))
        found = re.fullmatch(r"([0-9]+)(?:e,?|,)([0-9]+)o?", text)
        sizes = found.groups() if found else None
    if not _is_list(sizes) or len(sizes) != 2:
        raise InputError(f"write {name} as ELECTRONS,ORBITALS, such as 6,8, not {value!r:.60}")
    electrons = count(0, _LARGEST)("the number of active electrons", sizes[0])
    orbitals = count(1, MAX_ORBITALS)("the number of active orbitals", sizes[1])
    if electrons > 2 * orbitals:
        raise InputError(f"{name}: {electrons} electrons overfill {orbitals} orbitals")
    return electrons, orbitals


def _spin_string(value: Any) -> tuple[int, ...]:
    label = "an orbital of the reference (they count from 1)"
    orbitals: list[int] = []
    if isinstance(value, str):
        for word in re.findall(r"[^,\s]+", re.sub(r"\s*-\s*", "-", value)):
            ends = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", word)
            if not ends:
                raise InputError(f"reference: '{word}' is not an orbital or a range such as 1-5")
            first, last = _orbital(label, ends[1]), _orbital(label, ends[2] or ends[1])
            if last < first:
                raise InputError(f"reference: the range {word} runs backwards")
            orbitals += range(first, last + 1)
    elif _is_list(value):
        orbitals = [_orbital(label, orbital) for orbital in value]
    else:
        orbitals = [_orbital(label, value)]
    if len(set(orbitals)) < len(orbitals):
        raise InputError(
            "reference: an orbital is listed twice; write ALPHA/BETA, such as 1-5/1-4, "
            "or the doubly occupied orbitals once"
        )
    return tuple(sorted(orbitals))


def _reference(name: str, value: Any) -> Determinant:
    """`1-4,6` is a closed shell, and `1-5/1-4` is alpha, then beta. Lists do as well."""
    if isinstance(value, str):
        strings = value.split("/")
    elif isinstance(value, dict) and set(value) == {"alpha", "beta"}:
        strings = [value["alpha"], value["beta"]]
    elif _is_list(value) and len(value) and all(_is_list(string) for string in value):
        strings = list(value)
    else:
        strings = [value]
    if len(strings) > 2:
        raise InputError(f"{name} has one list of orbitals, or two (alpha/beta), not {value!r}")
    alpha, beta = _spin_string(strings[0]), _spin_string(strings[-1])
    if not alpha and not beta:
        raise InputError(f"{name} names no orbital")
    return alpha, beta


@dataclass(kw_only=True)
class SpinOptions(Options):
    """Those that the solver takes too."""

    multiplicity: Option[int, int | None] = Option(
        None, count(1, MAX_ORBITALS + 1), "2S + 1 of the state: 1 for the lowest singlet"
    )
    spin_pairs: Option[bool, bool | None] = Option(
        None, switch, "hold a determinant and its spin-flipped partner as one; needs spin 0"
    )


@dataclass(kw_only=True)
class SystemOptions(SpinOptions):
    """None leaves the choice to the source. Orbitals count from 1, and frozen ones count too."""

    basis: Option[str | os.PathLike[str] | Mapping[str, str], Basis | None] = Option(
        None,
        parse_basis,
        "basis of a geometry: cc-pvdz, a file in NWChem's format, or O:6-31g,H:sto-3g",
    )
    cartesian: Option[bool, bool | None] = Option(
        None, switch, "Cartesian basis functions: six for a d shell, and ten for an f shell"
    )
    relativistic: Option[str, str | None] = Option(
        None,
        _relativistic,
        "Hamiltonian of a geometry: x2c (spin-free) or none (default: what the basis is made for)",
    )
    charge: Option[int, int | None] = Option(
        None, count(-100, 100), "charge of a geometry (default 0)"
    )
    unit: Option[str, str | None] = Option(
        None, _unit, "unit of a geometry: angstrom (default), bohr"
    )
    # A count or "auto", which the readers turn into a count.
    frozen: Option[int | str, Any] = Option(
        None, _frozen, "how many of the lowest orbitals to freeze, or auto for the chemical core"
    )
    active: Option[str | Sequence[int], tuple[int, int] | None] = Option(
        None, _active, "correlate only these electrons and orbitals, around the highest occupied"
    )
    spin: Option[int, int | None] = Option(
        None, count(-MAX_ORBITALS, MAX_ORBITALS), "alpha minus beta electrons: 2 for a triplet"
    )
    irrep: Option[int | str, int | str | None] = Option(
        None, _irrep, "irrep of the state: 1 to 8 as in an FCIDUMP, or a name: B1g, E2gx"
    )
    irrep_nelec: Option[str | Mapping[str, int | Sequence[int]], IrrepElectrons | None] = Option(
        None,
        parse_irrep_nelec,
        "configuration of a geometry's SCF: electrons, or alpha/beta, by irrep: Ag:6/4,B1g:1",
    )
    electrons: Option[int, int | None] = Option(
        None, count(1, _LARGEST), "electrons, frozen ones included"
    )
    reference: Option[str | Sequence[int] | Sequence[Sequence[int]], Determinant | None] = Option(
        None, _reference, "occupied orbitals from 1, frozen included: 1-4,6 or alpha/beta 1-5/1-4"
    )

    def __post_init__(self) -> None:
        if self.active and self.frozen is not None:
            raise InputError("'active' freezes all that lies below it, so leave out 'frozen'")

    def refuse(self, names: Iterable[str], kind: str) -> None:
        """An option that would have no effect is a mistake that the user should hear of."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"the option '{name}' does not apply to {kind}")

    def refuse_without_atoms(self, name: str) -> None:
        if self.frozen == "auto" or self.active:
            option = "'active'" if self.active else "frozen 'auto'"
            raise InputError(
                f"{name}: {option} needs a geometry or a PySCF mean field; for integrals alone, "
                "give 'frozen' as a number of orbitals"
            )
