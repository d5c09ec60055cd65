"""How alike the orbitals and states of two geometries are.

Each atom is taken to carry its orthogonalised basis functions with it. The plain overlap would
fall with every step, as the cores move, and say nothing of a change of character.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf.gto.mole import ao_rotation_matrix
from scipy.spatial.transform import Rotation

from gpuqmc._hamiltonian.system import Guess

Matrix = NDArray[np.float64]
LEADING = 200  # determinants


def _overlap_to_power(mol: Any, power: float) -> Matrix:
    values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    return (vectors * values.clip(min=1e-12) ** power) @ vectors.T


def _rotation(old: Any, new: Any) -> Matrix:
    """That which best lays the old geometry on the new (Kabsch), and turns least about a line."""
    weights = old.atom_charges() + 1.0
    before, after = (
        r - weights @ r / weights.sum() for r in (old.atom_coords(), new.atom_coords())
    )
    # The axes themselves join in with little weight, and settle the turn that a line leaves open.
    after, before = (np.vstack([positions, np.eye(3)]) for positions in (after, before))
    with warnings.catch_warnings(action="ignore"):  # a line that is reversed may turn either way
        rotation, _ = Rotation.align_vectors(after, before, np.append(weights, [1e-6] * 3))
    return np.asarray(rotation.as_matrix())


def carrier(old: Any, new: Any) -> Matrix | None:
    """Takes one molecule's orthonormal orbitals to the other's. None if their bases differ."""
    if old.ao_labels() != new.ao_labels():
        return None
    turn = ao_rotation_matrix(old, _rotation(old, new).T)  # PySCF turns the axes, not the atoms
    return _overlap_to_power(new, -0.5) @ turn @ _overlap_to_power(old, 0.5)


def orbital_overlap(
    old: Any, old_orbitals: Matrix, new: Any, new_orbitals: Matrix
) -> Matrix | None:
    """[old orbital, new orbital]."""
    if (carry := carrier(old, new)) is None:
        return None
    return (carry @ old_orbitals).T @ new.intor_symmetric("int1e_ovlp") @ new_orbitals


def least_kept(overlap: Matrix) -> float:
    """The overlap of the worst orbital of one set with the space of the other."""
    return float(np.linalg.svd(overlap, compute_uv=False).min()) if overlap.size else 1.0


def state_overlap(old: Guess, new: Guess, orbitals: Matrix) -> float:
    """|<old|new>|, from the leading determinants of each."""
    kept = [np.argsort(-np.abs(g.coefficients), kind="stable")[:LEADING] for g in (old, new)]
    ours, theirs = (g.coefficients[rows] for g, rows in zip((old, new), kept, strict=True))
    between = np.ones((len(ours), len(theirs)))
    for spin in range(2):
        left, right = (
            np.nonzero(g.occupations[rows, spin])[1].reshape(len(rows), -1)
            for g, rows in zip((old, new), kept, strict=True)
        )
        if left.shape[1] != right.shape[1]:
            return 0.0
        for row, occupied in enumerate(left):
            between[row] *= np.linalg.det(orbitals[occupied][:, right].transpose(1, 0, 2))
    return float(abs(ours @ between @ theirs) / np.linalg.norm(ours) / np.linalg.norm(theirs))
