"""What ISYM and MS2 mean, which depends on the program that wrote them."""

import re
from dataclasses import dataclass

from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump.header import Header

# OpenMolcas counts ISYM from 0. No key names it as the writer, but its Fortran formats do.
_MOLCAS_HEADER = re.compile(
    r" *&FCI NORB=[ \d]{3},NELEC=[ \d]{3},MS2=[ \d]{3}, *\n"
    r" *ORBSYM=(?: \d,)+ *\n *ISYM=\d *\n *&END *\n"
)
_LONE_ISYM = re.compile(r"^[ \t]*ISYM=\d[ \t]*+\n\s*+&END", re.M | re.I)
_SPACED_LABELS = re.compile(r"ORBSYM=(?:[ \t]+\d,)+[ \t]*\n", re.I)
_VALUE = re.compile(r"^[ \t]*+-?(\d*\.\d+)(?:[ED][-+]\d+)?(?:[ \t]++\d++){4}[ \t]*$", re.M | re.I)
_FIVE_COLUMNS = re.compile(r"\S *(?:    1){4} *\n")
# PySCF ends its labels without a comma, whether they count from 0 or from 1.
_PYSCF_HEADER = re.compile(r"ORBSYM\s*=[\d, \t]*\d\s+ISYM\s*=\s*1\s*,\s*&END", re.I)
_SETTLES = "'irrep' settles it, counted from 1 as ORBSYM is"


@dataclass(frozen=True)
class StatedIrrep:
    irrep: int | None = None  # 0..7
    doubt: str = ""  # why the first irrep may not be meant, so that the lowest is taken
    note: str = ""


def _has_eleven_digits(text: str) -> bool:
    values = [value.replace(".", "").lstrip("0") for value in _VALUE.findall(text[:20_000])]
    return {len(digits) for digits in values if digits} == {11}


def _counts_from_zero(header: Header) -> tuple[bool, bool]:
    """Whether OpenMolcas is the likelier writer, and whether the layout leaves no doubt."""
    text = header.text
    if _MOLCAS_HEADER.match(text):
        return True, True
    has_its_records = _has_eleven_digits(text)
    if _LONE_ISYM.search(text):
        is_like = has_its_records or bool(_SPACED_LABELS.search(text))
        return is_like, not is_like
    return False, not (has_its_records and _FIVE_COLUMNS.search(text))


def stated_irrep(header: Header, is_open_shell: bool, options: SystemOptions) -> StatedIrrep:
    isym = header.integer("ISYM") if header.words.get("ISYM") else None
    if isym is None:
        return StatedIrrep()
    if not 0 <= isym <= 8:
        return StatedIrrep(note=f"ISYM={isym} is no irrep of an abelian group, and is ignored")
    labels = header.integers("ORBSYM") or [1]
    if min(labels) == 0 or max(labels) > 8 or _PYSCF_HEADER.search(header.text[:5000]):
        # Only a closed shell is sure to fit PySCF's 1.
        doubt = "PySCF writes ISYM=1 for any state" if isym == 1 and is_open_shell else ""
        if isym:
            return StatedIrrep(isym - 1, doubt)
    from_zero, is_sure = _counts_from_zero(header)
    if isym == 0:
        doubt = "ISYM=0 is the first irrep to OpenMolcas, and no irrep to other programs"
        return StatedIrrep(0, "" if from_zero else doubt)
    if isym >= 1 << (max(labels) - 1).bit_length():  # from 0, it would be outside the group
        return StatedIrrep(isym - 1)
    irrep, other = (isym + 1, isym) if from_zero else (isym, isym + 1)
    if is_sure or options.irrep is not None or options.reference is not None:
        return StatedIrrep(irrep - 1)
    note = (
        f"its layout is partly that of OpenMolcas, which counts ISYM from 0: ISYM={isym} is "
        f"taken as irrep {irrep}, but may mean {other}; {_SETTLES}"
    )
    return StatedIrrep(irrep - 1, note=note)


def stated_spin(header: Header, electrons: int | None) -> tuple[int | None, str]:
    """MS2, mended with a note where it cannot fit the electrons and a writer is known for that."""
    spin = header.integer("MS2" if "MS2" in header.words else "MS")
    if spin is None or electrons is None or (electrons + spin) % 2 == 0:
        return spin, ""
    misfit = f"MS2={spin} cannot fit {electrons} electrons"
    if spin == 0:
        return 1, f"{misfit}, so it is taken as 1, a doublet; 'spin' sets another"
    has_labels = set(header.integers("ORBSYM") or [1]) != {1}
    if spin > 0 and header.integers("ISYM") == [0] and not has_labels:
        return spin - 1, (
            f"{misfit}, so it is taken as the multiplicity, which CP2K wrote there; "
            "'spin' sets another"
        )
    return spin, ""
