"""Files that hold a molecule in a form that we do not read, so that a refusal can name them."""

import re

from gpuqmc._errors import InputError

_LABEL = r"[ \t]*+[a-z]{1,2}\d*+"
_SIGNS = {
    "Gaussian's output": r"^ Entering Gaussian System",
    "Gaussian's input": r"^[ \t]*+%(?:chk|mem|nproc\w*)=|^[ \t]*+#[^\n]*+\n(?:[^\n]++\n){0,9}?"
    r"[ \t]*+\n(?:[^\n]++\n){1,5}?[ \t]*+\n[ \t]*+[-+]?\d[ \t,]++\d",
    "ORCA's input": r"^[ \t]*+\*[ \t]*+(?:xyz|int|gzmt)\w*+[ \t]++[-+]?\d",
    "Q-Chem's input": r"^[ \t]*+\$molecule\b",
    "GAMESS's input": r"^[ \t]*+\$(?:data|contrl)\b",
    "Turbomole's coord file": r"^[ \t]*+\$coord\b",
    "Psi4's input": r"^[ \t]*+molecule\b[\w \t]*+\{",
    "Molpro's input": r"^[ \t]*+geometry[ \t]*+=[ \t]*+\{",
    "a Molden file": r"^[ \t]*+\[Molden Format\]",
    "a PDB file": r"^(?:ATOM  |HETATM)[ \d]{5} ",
    "an SDF or MOL file": r" V[23]000[ \t]*+$",
    "a MOL2 file": r"^@<TRIPOS>",
    "a CIF file": r"^[ \t]*+_atom_site[_.]",
    "a Z-matrix": rf"^{_LABEL}[ \t]*+[;\n]\s*+{_LABEL}[ \t,]++(?:1|{_LABEL})[ \t,]++[\w.]++[ \t]*+"
    rf"(?:;|$)|^{_LABEL}[ \t]++\d++[ \t]++\d*+\.\d++[ \t]*+$",
}
_SEARCHED = 20_000  # characters


def refuse_other_programs(name: str, text: str) -> None:
    for kind, sign in _SIGNS.items():
        if re.search(sign, text[:_SEARCHED], re.I | re.M):
            raise InputError(
                f"{name}: it is {kind}, which gpuqmc does not read. Give each atom's element and "
                "Cartesian x, y and z on a line, as in an xyz file, and the basis and charge as "
                "options"
            ) from None
