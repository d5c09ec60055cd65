"""A basis by its name, with the core potential that it was made for."""

import os
import warnings
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.lib.exceptions import BasisNotFoundError
from scipy.linalg import block_diag

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import suggestion

# STO-3G hydrogen reaches 0.93. Of PySCF's valence bases that lack a potential, the small-core
# lanthanides come nearest, with 0.89.
_LEAST_1S_SHARE = 0.9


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


def _key(name: str) -> str:
    return name.lower().translate(str.maketrans("", "", "-_ "))


def _refuse_file(name: str) -> None:
    if os.path.isfile(name):  # noqa: PTH113 (never raises)
        raise InputError(f"PySCF would read the file '{name}' in place of that basis: rename it")


def _plain_name(word: str) -> str:
    """Without the marks that truncate or uncontract it."""
    stem = word.split("@")[0]
    return stem[3:] if stem.lower().startswith("unc") else stem


def load_shells(word: str, element: str) -> Any:
    name = _plain_name(word)
    for candidate in (word, name):
        _refuse_file(candidate)
    # These soften even hydrogen's nucleus, which the shells cannot show.
    if "gth" in _key(name) or _key(name).startswith(("ccecp", "bfd")):
        raise InputError(f"the basis {word} needs a pseudopotential: pass a PySCF object instead")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises another package before it raises
        try:
            return gto.format_basis({element: word})[element]
        except (BasisNotFoundError, AssertionError, LookupError, ValueError, OSError):
            if _key(name) in gto.basis.ALIAS:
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
    if own := _stored_potential(name, element):
        return own
    if holds_core(shells, element):
        return None
    family = "def2-svp" if "def2" in _key(name) else None
    family = "cc-pvdz-pp" if "ccp" in _key(name) and _key(name).endswith("pp") else family
    if shared := family and _stored_potential(family, element):
        return shared
    raise InputError(
        f"the basis {word} cannot hold the 1s electrons of {element}: it is made for a core "
        "potential that PySCF does not keep with it, or for a relativistic Hamiltonian. Choose "
        "another, or set up the molecule in PySCF and pass its mean field"
    )
