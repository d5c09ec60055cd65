"""PySCF's atomic-orbital Hamiltonian in the molecular orbitals that are correlated."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._hamiltonian.system import Integrals, Molecule
from gpuqmc._readers.ao_integrals import Matrix, Repulsion, is_periodic

_SLAB_BYTES = 1_200_000_000


def _slabs(orbitals: int, rows: int) -> Iterator[tuple[int, int]]:
    """As few ranges of p as will do, since each is a pass over the atomic-orbital integrals."""
    first = 0
    for last in range(1, orbitals + 1):
        # The first slab is a packed triangle, and the others are rectangles.
        wider = (last + 1 - first) * (last + 1) if first else (last + 1) * (last + 2) // 2
        if wider > rows or last == orbitals:
            yield first, last
            first = last


def _fill_two_body(integrals: Integrals, repulsion: Repulsion, active: Sequence[Matrix]) -> None:
    """A slab of rows at a time, so that the square matrix over pairs never exists."""
    aos, orbitals = active[0].shape
    pairs = orbitals * (orbitals + 1) // 2
    for spin, left in enumerate(active):
        for first, last in _slabs(orbitals, rows=_SLAB_BYTES // (4 * aos * (aos + 1))):
            for other in range(spin + 1):
                right = left[:, :last] if other == spin else active[other]
                deadline.check("transforming the integrals")
                slab = repulsion.transformed((left[:, first:last], left[:, :last], right, right))
                for p in range(first, last):
                    for q in range(p + 1):
                        pair = p * (p + 1) // 2 + q
                        row = spin * pairs + pair
                        start = row * (row + 1) // 2 + other * pairs
                        size = pair + 1 if other == spin else pairs
                        values = slab[pair if first == 0 else (p - first) * last + q, :size]
                        integrals.two_body[start : start + size] = values


def _fill_fourfold(integrals: Integrals, eri: Matrix, active: Sequence[Matrix]) -> None:
    def block(left: Matrix, right: Matrix) -> Matrix:
        turned = eri
        for orbitals in (left, left, right, right):
            turned = np.tensordot(turned, orbitals, axes=(0, 0))
        return turned.reshape(integrals.orbitals**2, -1)

    square = np.block([[block(left, right) for right in active] for left in active])
    for row, values in integrals.rows():
        values[:] = square[row, : row + 1]


def active_integrals(
    repulsion: Repulsion,
    hcore: Matrix,
    constant: float,
    core: Sequence[Matrix],
    active: Sequence[Matrix],
) -> Integrals:
    """The orbitals are one set, or alpha and beta."""
    fourfold = repulsion.fourfold
    integrals = Integrals.zeros(active[0].shape[1], len(active) == 2, fourfold is not None)
    fock = np.broadcast_to(hcore, (2, *hcore.shape[-2:]))
    if core[0].size:
        density = np.array([core[spin] @ core[spin].T for spin in (0, -1)])
        coulomb, exchange = repulsion.fields(density)
        fock = hcore + coulomb.sum(axis=0) - exchange
        constant += float(np.sum(density * (hcore + fock))) / 2
    for spin in (0, -1):
        one_body = active[spin].T @ fock[spin] @ active[spin]
        integrals.one_body[spin] = (one_body + one_body.T) / 2
    if fourfold is None:
        _fill_two_body(integrals, repulsion, active)
    else:
        _fill_fourfold(integrals, fourfold, active)
    return replace(integrals, constant=float(constant))


def _is_molecule(mol: Any, orbitals: Matrix) -> bool:
    """A model Hamiltonian has no positions, and a crystal no origin."""
    return bool(mol.natm and mol.nao == len(orbitals) and not is_periodic(mol))


def describe_molecule(mol: Any, core: Matrix, active: Matrix) -> Molecule | None:
    if not _is_molecule(mol, active):
        return None
    with mol.with_common_orig((0, 0, 0)):
        dipole = -mol.intor_symmetric("int1e_r")
    frozen = 2 * np.einsum("xab,ab->x", dipole, core @ core.T)
    nuclei = mol.atom_charges() @ mol.atom_coords()
    return Molecule(np.ascontiguousarray(active), active.T @ dipole @ active, nuclei + frozen)


def rotation_generators(mol: Any, active: Matrix) -> NDArray[np.float64] | None:
    """r x grad about a linear molecule's axis, or about an atom's three."""
    if not _is_molecule(mol, active):
        return None
    positions = mol.atom_coords() - mol.atom_coords()[0]
    if mol.natm == 1:
        axes = np.eye(3) if getattr(mol, "_symm_axes", None) is None else mol._symm_axes
    else:
        axes = positions[1:2] / np.linalg.norm(positions[1])
        if np.abs(np.cross(positions, axes)).max() > 1e-5:
            return None
    with mol.with_common_orig(mol.atom_coords()[0]):
        generators = np.einsum("kx,xab->kab", axes, mol.intor("int1e_cg_irxp"))
    generators = active.T @ generators @ active
    return (generators - generators.transpose(0, 2, 1)) / 2
