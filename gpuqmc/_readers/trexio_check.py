"""A sentence in the TREXIO files that we write, by which a reader can tell their Hamiltonian.

Such a file holds the core Hamiltonian, but no two-electron integrals. One determinant's energy
shows whether those were the exact ones of its basis.
"""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.orbitals import Orbitals
from gpuqmc._hamiltonian.system import Determinant

_SENTENCE = "With the alpha orbitals ({}) and the beta orbitals ({}) filled, the energy is {}."
_PATTERN = re.escape(_SENTENCE).replace(r"\{\}", "{}").format(*[r"([\d ]+)"] * 2, r"(-?\d+\.\d+)")


def with_hamiltonian(
    orbitals: Orbitals,
    core: NDArray[np.float64],
    constant: float,
    filled: Determinant,
    energy: float,
) -> Orbitals:
    """`core` is [set, p, q], and `energy` that of the `filled` orbitals, from 0 in each set."""
    alpha, beta = (" ".join(map(str, string)) for string in filled)
    sentence = _SENTENCE.format(alpha, beta, f"{energy:.10f}")
    fields = {"nucleus_repulsion": float(constant), "metadata_description": sentence}
    return replace(orbitals, basis=orbitals.basis | fields, core_hamiltonian=core)


def stated_energy(description: str) -> tuple[Determinant, float] | None:
    if not (found := re.fullmatch(_PATTERN, description)):
        return None
    alpha, beta = (tuple(map(int, string.split())) for string in found.groups()[:2])
    return (alpha, beta), float(found[3])
