"""All the determinants of some electrons and an irrep."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.symmetry import Irreps


def _string_counts(irreps: Irreps, electrons: int) -> list[int]:
    """How many strings there are of each irrep."""
    counts = [[1] + [0] * 7] + [[0] * 8 for _ in range(electrons)]
    for label in irreps.tolist():
        for k in range(electrons, 0, -1):
            counts[k] = [counts[k][irrep] + counts[k - 1][irrep ^ label] for irrep in range(8)]
    return counts[electrons]


def dimensions(irreps: Irreps, electrons: tuple[int, int]) -> list[int]:
    """By irrep."""
    alpha, beta = map(_string_counts, irreps, electrons)
    return [sum(alpha[part] * beta[part ^ irrep] for part in range(8)) for irrep in range(8)]


def whole_space(irreps: Irreps, electrons: tuple[int, int], irrep: int) -> NDArray[np.bool_]:
    """[determinant, spin, orbital]."""
    strings, labels, orbitals = [], [], irreps.shape[1]
    for of_spin, count in zip(irreps, electrons, strict=True):
        chosen = np.array(list(combinations(range(orbitals), count)), np.int64)
        occupied = np.zeros((len(chosen), orbitals), bool)
        np.put_along_axis(occupied, chosen, True, axis=1)
        strings.append(occupied)
        labels.append(np.bitwise_xor.reduce(of_spin[chosen], axis=1))
    alpha, beta = np.nonzero(labels[0][:, None] ^ labels[1] == irrep)
    return np.stack([strings[0][alpha], strings[1][beta]], axis=1)
