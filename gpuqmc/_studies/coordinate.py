"""The bond, angle or torsion that a path of geometries follows."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray
from pyscf.data.elements import charge
from pyscf.data.nist import BOHR
from pyscf.data.radii import COVALENT

from gpuqmc._hamiltonian.origin import Atom

Values = NDArray[np.float64]
_BONDED = 1.3  # times the sum of the covalent radii
_DEGREES_PER_ANGSTROM = 100  # a bend or twist that counts as much as a stretch


def _bonds(elements: Sequence[str], positions: Values) -> list[tuple[int, int]]:
    """Those of any frame, and each atom's to its nearest neighbour."""
    radii = BOHR * COVALENT[[min(charge(element), len(COVALENT) - 1) for element in elements]]
    least = np.linalg.norm(positions[:, :, None] - positions[:, None], axis=-1).min(axis=0)
    np.fill_diagonal(least, np.inf)
    bonded = (least < _BONDED * (radii[:, None] + radii)) | (least == least.min(axis=0))
    return [
        (i, j) for i, j in combinations(range(len(elements)), 2) if bonded[i, j] or bonded[j, i]
    ]


def _unit(vectors: Values) -> Values:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _candidates(elements: Sequence[str], r: Values) -> Iterator[tuple[tuple[int, ...], Values]]:
    """Atoms, and their coordinate in each frame: in angstrom or degrees."""
    bonds = _bonds(elements, r)
    beside = [[i + j - k for i, j in bonds if k in (i, j)] for k in range(len(elements))]
    for i, j in bonds:
        yield (i, j), np.linalg.norm(r[:, i] - r[:, j], axis=-1)
    for j, others in enumerate(beside):
        for i, k in combinations(others, 2):
            cosine = (_unit(r[:, i] - r[:, j]) * _unit(r[:, k] - r[:, j])).sum(axis=-1)
            yield (i, j, k), np.degrees(np.arccos(cosine.clip(-1, 1)))
    for j, k in bonds:
        axis = _unit(r[:, k] - r[:, j])
        for i, m in product(beside[j], beside[k]):
            one, other = np.cross(axis, r[:, i] - r[:, j]), np.cross(axis, r[:, m] - r[:, k])
            if len({i, j, k, m}) == 4 and np.linalg.norm([one, other], axis=-1).min() > 0.1:
                sine, cosine = (np.cross(one, other) * axis).sum(-1), (one * other).sum(-1)
                yield (i, j, k, m), np.degrees(np.unwrap(np.arctan2(sine, cosine)))


def coordinate_of(geometries: Sequence[Sequence[Atom]], unit: str) -> tuple[str, list[float]]:
    """Its name, and its values. Where none tells the frames apart, their numbers do."""
    best, name, values = 0.0, "frame", np.arange(1.0, len(geometries) + 1)
    elements = [element for element, _ in geometries[0]]
    if len(elements) < 2 or any([e for e, _ in atoms] != elements for atoms in geometries):
        return name, values.tolist()
    scale = BOHR if unit == "bohr" else 1.0
    positions = scale * np.array([[position for _, position in atoms] for atoms in geometries])
    found = list(_candidates(elements, positions))
    # Two fragments that part need never be bonded.
    pairs = combinations(range(len(elements)), 2)
    apart = [((i, j), np.linalg.norm(positions[:, i] - positions[:, j], axis=-1)) for i, j in pairs]
    for candidates in (found, sorted(apart, key=lambda pair: pair[1].min())):
        for atoms, along in candidates:
            size = along if len(atoms) == 2 else along / _DEGREES_PER_ANGSTROM
            if np.ptp(size) > 1.05 * best and np.diff(np.sort(size)).min() > 1e-5:
                label = "-".join(f"{elements[k]}{k + 1}" for k in atoms)
                name = f"{label} / {unit if len(atoms) == 2 else 'degrees'}"
                best, values = np.ptp(size), along / scale if len(atoms) == 2 else along
        if best > 0.02:
            break
    return name, values.round(8).tolist()
