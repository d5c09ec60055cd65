"""A basis by its name, with the core potential or the Hamiltonian that it was made for."""

import os
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.lib.exceptions import BasisNotFoundError
from scipy.linalg import block_diag

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import suggestion

# STO-3G hydrogen reaches 0.93. Of PySCF's valence bases that lack a potential, the small-core
# lanthanides come nearest, with 0.89.
_LEAST_1S_SHARE = 0.9
_RELATIVISTIC = re.compile(r"dk[h\d]*$|x2c|zora|^ano(r\d?|rcc.*)?$")
_LEAST_MISFIT = 0.01  # hartree, in a 1s level
# Families whose potentials are kept apart from their bases. They soften even hydrogen's nucleus.
_PSEUDOPOTENTIAL = re.compile(r"ccecp(he|reg|28|36)?|bfd")


@dataclass(frozen=True)
class ElementBasis:
    word: str  # its name or its file
    shells: Any  # in PySCF's form, as is the potential
    potential: Any = None
    is_relativistic: bool = False  # it is contracted for such a Hamiltonian
    is_cartesian: bool = False


def holds_core(shells: Any, element: str) -> bool:
    """Whether the s functions bind one electron to the bare nucleus by nearly Z^2 / 2."""
    tables = [
        np.array([row for row in shell[1:] if not isinstance(row, int)])  # an int is Dirac's kappa
        for shell in shells
        if shell[0] == 0
    ]
    if not tables:
        return False
    exponents = np.concatenate([table[:, 0] for table in tables])
    contractions = block_diag(*(table[:, 1:] for table in tables))
    charge, product = gto.charge(element), np.outer(exponents, exponents)
    total = np.add.outer(exponents, exponents)
    overlap = (2 * np.sqrt(product) / total) ** 1.5
    hamiltonian = overlap * (3 * product / total - 2 * charge * np.sqrt(total / np.pi))
    norms, axes = np.linalg.eigh(contractions.T @ overlap @ contractions)
    kept = norms > 1e-9 * norms[-1]
    functions = contractions @ axes[:, kept] / np.sqrt(norms[kept])
    lowest = np.linalg.eigvalsh(functions.T @ hamiltonian @ functions)[0]
    return bool(lowest < -_LEAST_1S_SHARE * charge**2 / 2)


def is_contracted_for_relativity(shells: Any, element: str) -> bool:
    """Whether contraction costs the bare nucleus's 1s level clearly less with X2C than without."""
    s_shells = [shell for shell in shells if shell[0] == 0]
    if not s_shells:
        return False

    def levels(basis: Any) -> tuple[float, float]:
        atom = gto.M(atom=[(element, (0, 0, 0))], basis={element: basis}, spin=None, verbose=0)
        field = scf.rohf.ROHF(atom)
        axes = scf.addons.canonical_orth_(field.get_ovlp())
        plain, x2c = (
            np.linalg.eigvalsh(axes.T @ each.get_hcore() @ axes)[0]
            for each in (field, field.sfx2c1e())
        )
        return float(plain), float(x2c)

    (plain, x2c), (best_plain, best_x2c) = levels(s_shells), levels(gto.uncontract(s_shells))
    has_core = x2c < -_LEAST_1S_SHARE * gto.charge(element) ** 2 / 2
    return has_core and plain - best_plain > x2c - best_x2c + _LEAST_MISFIT


def _key(name: str) -> str:
    return name.lower().translate(str.maketrans("", "", "-_ "))


def is_known(word: str) -> bool:
    return _key(_plain_name(word)) in gto.basis.ALIAS


def is_relativistic_name(word: str) -> bool:
    """An uncontracted basis suits any Hamiltonian."""
    return not word.lower().startswith("unc") and bool(
        _RELATIVISTIC.search(_key(_plain_name(word)))
    )


def _refuse_file(name: str) -> None:
    if os.path.isfile(name):  # noqa: PTH113 (never raises)
        raise InputError(
            f"PySCF would read the file '{name}' in place of that basis: rename it, or write "
            f"./{name} for the file"
        )


def _plain_name(word: str) -> str:
    """Without the marks that truncate or uncontract it."""
    stem = word.split("@")[0]
    return stem[3:] if stem.lower().startswith("unc") else stem


def load_shells(word: str, element: str) -> Any:
    name = _plain_name(word)
    for candidate in (word, name):
        _refuse_file(candidate)
    if "gth" in _key(name):
        raise InputError(f"the basis {word} needs a pseudopotential: pass a PySCF object instead")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises another package before it raises
        try:
            return gto.format_basis({element: word})[element]
        except (BasisNotFoundError, AssertionError, LookupError, ValueError, OSError):
            if is_known(name):
                raise InputError(f"PySCF has no basis {word} for {element}") from None
            hint = suggestion(_key(name), gto.basis.ALIAS)
            hint = hint if hint.endswith("?") else "use a name such as cc-pvdz"
            raise InputError(f"unknown basis '{word}' for {element}: {hint}") from None


def _stored_potential(name: str, element: str) -> Any:
    _refuse_file(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return gto.basis.load_ecp(name, element)
        except (RuntimeError, TypeError, LookupError, OSError):
            return None


def core_potential(word: str, element: str, shells: Any) -> Any:
    """None for an all-electron basis. A valence basis has its own, or that of its family."""
    name = _plain_name(word)
    if prefix := _PSEUDOPOTENTIAL.match(_key(name)):
        if potential := _stored_potential(prefix[0], element):
            return potential
        raise InputError(f"PySCF has the basis {word} for {element}, but not its potential")
    if own := _stored_potential(name, element):
        return own
    if holds_core(shells, element):
        return None
    family = "def2-svp" if "def2" in _key(name) else None
    family = "cc-pvdz-pp" if "ccp" in _key(name) and _key(name).endswith("pp") else family
    return _stored_potential(family, element) if family else None


def named_basis(word: str, element: str) -> ElementBasis:
    shells = load_shells(word, element)
    potential = core_potential(word, element, shells)
    return ElementBasis(word, shells, potential, not potential and is_relativistic_name(word))


def check_core(basis: ElementBasis, element: str) -> None:
    """A relativistic contraction holds the core, though it fails this test from about cerium on."""
    if not (basis.potential or basis.is_relativistic or holds_core(basis.shells, element)):
        raise InputError(
            f"the basis {basis.word} cannot hold the 1s electrons of {element}: it is made for a "
            "core potential that is not kept with it. Choose another, or give a file in NWChem's "
            "format that has both"
        )
