"""PySCF's atomic-orbital Hamiltonian in the molecular orbitals that are correlated."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import ao2mo

from gpuqmc._hamiltonian.system import Integrals, Molecule

Matrix = NDArray[np.float64]

MAX_STORED_AOS = 270  # their integrals take 5 GB; past that PySCF recomputes them as it goes
_SLAB_BYTES = 1_200_000_000


def _transformer(host: Any, aos: int, active: int) -> Callable[[Sequence[Matrix]], Matrix]:
    """Four sets of orbitals -> (pq|rs) as a matrix, packed where two sets are the same."""
    if getattr(host, "with_df", None):
        return lambda orbitals: host.with_df.ao2mo(orbitals)
    source = host._eri
    if source is None:
        store = aos <= min(MAX_STORED_AOS, max(100, 2 * active))
        source = host.mol.intor("int2e", aosym="s8") if store else host.mol
    elif np.size(source) == aos**4:
        source = ao2mo.restore(8, np.asarray(source, dtype=float), aos)
    return lambda orbitals: ao2mo.general(source, orbitals, verbose=0)


def _slabs(orbitals: int, rows: int) -> Iterator[tuple[int, int]]:
    """As few ranges of p as will do, since each is a pass over the atomic-orbital integrals."""
    first = 0
    for last in range(1, orbitals + 1):
        # The first slab is a packed triangle, and the others are rectangles.
        wider = (last + 1 - first) * (last + 1) if first else (last + 1) * (last + 2) // 2
        if wider > rows or last == orbitals:
            yield first, last
            first = last


def _fill_two_body(integrals: Integrals, host: Any, active: Sequence[Matrix]) -> None:
    """A slab of rows at a time, so that the square matrix over pairs never exists."""
    aos, orbitals = active[0].shape
    transform = _transformer(host, aos, orbitals)
    pairs = orbitals * (orbitals + 1) // 2
    for spin, left in enumerate(active):
        for first, last in _slabs(orbitals, rows=_SLAB_BYTES // (4 * aos * (aos + 1))):
            for other in range(spin + 1):
                right = left[:, :last] if other == spin else active[other]
                slab = transform((left[:, first:last], left[:, :last], right, right))
                for p in range(first, last):
                    for q in range(p + 1):
                        pair = p * (p + 1) // 2 + q
                        row = spin * pairs + pair
                        start = row * (row + 1) // 2 + other * pairs
                        size = pair + 1 if other == spin else pairs
                        values = slab[pair if first == 0 else (p - first) * last + q, :size]
                        integrals.two_body[start : start + size] = values


def active_integrals(
    host: Any, hcore: Matrix, constant: float, core: Sequence[Matrix], active: Sequence[Matrix]
) -> Integrals:
    """`host` has the two-electron integrals. The orbitals are one set, or alpha and beta."""
    integrals = Integrals.zeros(active[0].shape[1], unrestricted=len(active) == 2)
    fock = np.broadcast_to(hcore, (2, *hcore.shape[-2:]))
    if core[0].size:
        density = np.array([core[spin] @ core[spin].T for spin in (0, -1)])
        coulomb, exchange = host.get_jk(host.mol, density)
        fock = hcore + coulomb.sum(axis=0) - exchange
        constant += float(np.sum(density * (hcore + fock))) / 2
    for spin in (0, -1):
        one_body = active[spin].T @ fock[spin] @ active[spin]
        integrals.one_body[spin] = (one_body + one_body.T) / 2
    _fill_two_body(integrals, host, active)
    return replace(integrals, constant=float(constant))


def describe_molecule(mol: Any, core: Matrix, active: Matrix) -> Molecule | None:
    if mol.natm == 0 or mol.nao != len(active):  # a model Hamiltonian has no positions
        return None
    with mol.with_common_orig((0, 0, 0)):
        dipole = -mol.intor_symmetric("int1e_r")
    frozen = 2 * np.einsum("xab,ab->x", dipole, core @ core.T)
    nuclei = mol.atom_charges() @ mol.atom_coords()
    return Molecule(np.ascontiguousarray(active), active.T @ dipole @ active, nuclei + frozen)


def rotation_generators(mol: Any, active: Matrix) -> NDArray[np.float64] | None:
    """r x grad about a linear molecule's axis, or about an atom's three."""
    if mol.natm == 0 or mol.nao != len(active):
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
