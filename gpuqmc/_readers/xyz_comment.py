"""What the comment of an xyz file says: stated in a format's own keys, or only hinted at in prose.

A stated unit or charge is heeded. A hint of one is refused until an option settles it.
"""

import re
from dataclasses import dataclass

from pyscf.data.nist import BOHR  # PySCF's own, so that a length in bohr reaches it unchanged

from gpuqmc._errors import InputError
from gpuqmc._readers.text import excerpt

# In angstrom.
LENGTHS = {"angstrom": 1.0, "ang": 1.0, "bohr": BOHR, "atomic_unit": BOHR}
LENGTHS |= {"nanometer": 10.0, "nm": 10.0, "picometer": 0.01, "pm": 0.01}
_MULTIPLICITIES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet")
CHARGE_AND_MULTIPLICITY = re.compile(r"\s*([+-]?[0-9]{1,2})[\s,]+([1-9])\s*")
_ATOMIC_UNITS = r"(?:a\.u\b|(?-i:au|AU|A0|a0)\b|atomic[ _]units?)"  # Au is gold
# By name, or as a formula with its sign that starts the remark: LiH+ or SO4(2-).
_ION = re.compile(
    r"(?i:(?<![a-z])(?:di|tri)?(?:an|cat)ion(?![a-z]))"
    r"|^\s*+\[?(?:[A-Z][a-z]?\d*+)++\]?[(^]?\d?[-+]\)?(?:\s*+$|\s++[a-z(])"
)
_HINT_OF_BOHR = re.compile(
    rf"(?<![/a-z])bohrs?\b|CELL\(abcABC\)|^\W*+(?:in )?{_ATOMIC_UNITS}\W*+$"
    rf"|\b(?:coord|geom|position|length|distance|unit)[a-z]*+\W++(?:are )?(?:in )?{_ATOMIC_UNITS}"
    r"|^(?!.{0,200}energ).{0,200}\bin atomic units",
    re.I | re.M,
)


@dataclass(frozen=True)
class Columns:
    """Where extended xyz has each property of an atom."""

    count: int
    species: int
    x: int
    charge: int | None
    moment: int | None


def _value(key: str, comment: str) -> str | None:
    """Of `key=value` or `"key": value`, without its quotes or brackets."""
    value = r"""(?:"([^"]*+)"|'([^']*+)'|[\[{]([^\]}]{0,200}+)|([^\s,;})]++))"""
    found = re.search(rf"""(?<![\w-])(?:{key})["']?\s*+[=:]\s*+{value}""", comment, re.I)
    return found and next(group for group in found.groups() if group is not None)


def refuse_periodic(name: str, comment: str) -> None:
    """A lattice is periodic unless `pbc` says that no direction is."""
    directions = re.findall(r"\w+", (_value("pbc", comment) or "T").lower())
    if re.search(r"\bLattice\s*=", comment, re.I) and not set(directions) <= {"f", "false", "0"}:
        raise InputError(
            f"{name}: it has a lattice, and periodic systems are not supported; for a molecule in "
            'a box, add pbc="F F F" to the comment'
        )


def stated_columns(name: str, comment: str) -> Columns | None:
    if not re.search(r"\bProperties\s*=", comment, re.I):
        return None
    listed, starts, count = (_value("Properties", comment) or "").lower(), {}, 0
    for key, width in re.findall(r"(\w{1,99}):[sirl]:([0-9]{1,4})", listed):
        starts[key], count = count, count + int(width)
    if "pos" not in starts or not (starts["pos"] or {"species", "z"} & set(starts)):
        raise InputError(f"{name}: its Properties must name the columns 'species' and 'pos'")

    def first_of(*keys: str) -> int | None:
        return next((starts[key] for key in keys if key in starts), None)

    return Columns(
        count,
        first_of("species", "z") or 0,
        starts["pos"],
        first_of("initial_charges", "charges", "charge"),
        first_of("initial_magmoms", "magmoms"),
    )


def stated_length(name: str, comment: str) -> float | None:
    """The unit of the coordinates in angstrom, as i-PI's positions{unit} or a key gives it."""
    if found := re.search(r"\b(?:positions|x_centroid)\{(\w*+)\}", comment):
        if found[1] not in LENGTHS:
            raise InputError(f"{name}: its positions are in an unknown unit, {excerpt(found[0])}")
        return LENGTHS[found[1]]
    if found := re.search(r"\b(?:forces|velocities|momenta|[fvp]_centroid)\{", comment):
        raise InputError(f"{name}: it holds {found[0][:-1]}, and not positions")
    word = _value("(?:length_|distance_)?units?", comment) or ""
    return LENGTHS.get(word.lower().removesuffix("s"))


def stated_charge(comment: str) -> float | None:
    word = _value("(?:total_?|tot_|net_?)?charge|chrg", comment) or ""
    return float(word) if re.fullmatch(r"[+-]?[0-9]{1,2}(?:\.[0-9]*)?", word) else None


def _number_after(key: str, text: str) -> float | None:
    """The number in `key=1`, `total_key: +1` or `key 1.0`."""
    number = r"[+-]?[0-9]{1,2}(?:\.[0-9]*)?"
    found = re.search(rf"""(?:{key})["']?\s*+[=:]?\s*+["']?({number})(?![0-9])""", text, re.I)
    return float(found[1]) if found else None


def hints_at_bohr(remark: str) -> bool:
    """A remark such as `converted from bohr to angstrom` is none."""
    return bool(_HINT_OF_BOHR.search(remark)) and not re.search("to [aå]ngstr", remark, re.I)


def hints_at_a_charge(remark: str) -> bool:
    bare = CHARGE_AND_MULTIPLICITY.fullmatch(remark)
    number = int(bare[1]) if bare else _number_after(r"charge|chrg|chg|\bq(?=\s*=)", remark)
    return bool(number or _ION.search(remark))


def hints_at_another_spin(remark: str, spin: int) -> bool:
    bare, words = CHARGE_AND_MULTIPLICITY.fullmatch(remark), re.findall("[a-z]+", remark.lower())
    named = next((n for n, word in enumerate(_MULTIPLICITIES, 1) if word in words), None)
    multiplicity = int(bare[2]) if bare else _number_after("mult[a-z]{0,9}", remark) or named
    return (
        multiplicity not in (None, spin + 1)
        or _number_after("uhf|unpaired[a-z_]{0,12}|magmom", remark) not in (None, spin)
        or _number_after("spin", remark) not in (None, spin / 2, spin, spin + 1)  # S, 2S or 2S + 1
    )
