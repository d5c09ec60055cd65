"""Small systems whose lowest state is easy to miss, and their spectra from PySCF's matrices."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg
from molecules import mean_field
from pyscf import ao2mo, fci, lib, mcscf
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True)
class Case:
    h1: np.ndarray
    eri: np.ndarray
    electrons: tuple
    constant: float = 0.0
    orbsym: np.ndarray | None = None

    def spectrum(self, count=8):
        """The lowest energies of this M_s, by dense diagonalisation."""
        n = len(self.h1)
        size = int(np.prod([fci.cistring.num_strings(n, k) for k in self.electrons]))
        if np.allclose(self.eri, self.eri.transpose(1, 0, 2, 3)):
            _, matrix = fci.direct_spin1.pspace(self.h1, self.eri, n, self.electrons, np=size)
        else:
            solver = fci.direct_nosym
            h = solver.absorb_h1e(self.h1, self.eri, n, self.electrons, 0.5)
            matrix = [np.ravel(solver.contract_2e(h, e, n, self.electrons)) for e in np.eye(size)]
        matrix = np.asarray(matrix)
        blocks, labels = connected_components(np.abs(matrix) > 1e-9)
        parts = (matrix[np.ix_(labels == k, labels == k)] for k in range(blocks))
        return np.sort(np.concatenate(list(map(np.linalg.eigvalsh, parts))))[:count] + self.constant


def ring(count, radius):
    angles = 2 * np.pi * np.arange(count) / count
    return "; ".join(f"H {radius * np.cos(a)} {radius * np.sin(a)} 0" for a in angles)


def ethene(twist):
    x, y = 0.92 * np.cos(np.radians(twist)), 0.92 * np.sin(np.radians(twist))
    hydrogens = f"H 0.92 0 1.25; H -0.92 0 1.25; H {x} {y} -1.25; H {-x} {-y} -1.25"
    return "C 0 0 0.7; C 0 0 -0.7; " + hydrogens


def methylene(angle):
    y, z = 1.1 * np.sin(np.radians(angle / 2)), 1.1 * np.cos(np.radians(angle / 2))
    return f"C 0 0 0; H 0 {y} {z}; H 0 {-y} {z}"


# Atoms, basis, spin of the SCF, active orbitals and electrons. Each is solved at its least M_s.
MOLECULES = {
    "B": ("B", "6-31g", 1, 8, 3),
    "C": ("C", "6-31g", 2, 8, 4),
    "N": ("N", "6-31g", 3, 8, 5),
    "O": ("O", "6-31g", 2, 8, 6),
    "F": ("F", "6-31g", 1, 8, 7),
    **{f"B2-{r}": (f"B 0 0 0; B 0 0 {r}", "sto-3g", 2, 8, 6) for r in (1.6, 2.2)},
    **{f"C2-{r}": (f"C 0 0 0; C 0 0 {r}", "sto-3g", 0, 8, 8) for r in (1.25, 1.7, 2.2)},
    **{f"N2-{r}": (f"N 0 0 0; N 0 0 {r}", "sto-3g", 0, 8, 10) for r in (1.1, 1.8, 2.6)},
    **{f"O2-{r}": (f"O 0 0 0; O 0 0 {r}", "sto-3g", 2, 8, 12) for r in (1.2, 1.8, 2.3)},
    **{f"BN-{r}": (f"B 0 0 0; N 0 0 {r}", "sto-3g", 0, 8, 8) for r in (1.3, 1.8)},
    **{f"NO-{r}": (f"N 0 0 0; O 0 0 {r}", "sto-3g", 1, 8, 11) for r in (1.15, 1.8)},
    **{f"CH-{r}": (f"C 0 0 0; H 0 0 {r}", "6-31g", 1, 8, 5) for r in (1.1, 2.2)},
    "H4-square": (ring(4, 0.92), "6-31g", 0, 8, 4),
    "H4-rectangle": ("H 0 0 0; H 1.2 0 0; H 0 1.4 0; H 1.2 1.4 0", "6-31g", 0, 8, 4),
    "H4-tetrahedron": ("H 0 0 0; H 1 1 0; H 1 0 1; H 0 1 1", "6-31g", 0, 8, 4),
    "H6-ring": (ring(6, 1.8), "sto-3g", 0, 6, 6),
    "H6-chain": ("; ".join(f"H 0 0 {2.2 * k}" for k in range(6)), "sto-3g", 0, 6, 6),
    "H6-octahedron": (ring(4, 1.1) + "; H 0 0 1.1; H 0 0 -1.1", "sto-3g", 0, 6, 6),
    **{f"CH2-{angle}": (methylene(angle), "6-31g", 0, 8, 6) for angle in (90, 104, 134)},
    **{f"ethene-{twist}": (ethene(twist), "sto-3g", 0, 8, 8) for twist in (0, 70, 90)},
}
# Sites, electrons and U.
RINGS = {f"hubbard-{n}-{k}-{u}": (n, k, u) for n, k, u in [
    (4, 4, 4), (5, 5, 4), (6, 4, 4), (6, 6, 8), (6, 5, 2), (7, 6, 6), (8, 4, 4), (8, 8, 2),
]}  # fmt: skip
NAMES = [
    *(f"{name}/{form}" for name in MOLECULES for form in ("labelled", "bare", "rotated")),
    *(f"{name}/{form}" for name in RINGS for form in ("sites", "waves")),
]


def _rotated(h1, eri):
    """Every orbital takes in some 10% of the others, which leaves no symmetry to be seen."""
    turn = np.random.default_rng(0).normal(size=h1.shape) * 0.1
    turn = scipy.linalg.expm(turn - turn.T)
    return turn.T @ h1 @ turn, ao2mo.restore(1, ao2mo.full(eri, turn), len(h1))


def _hubbard(sites, electrons, repulsion, form):
    counts = (electrons + 1) // 2, electrons // 2
    p, q, r, s = np.indices((sites,) * 4)
    if form == "waves":
        levels = -2 * np.cos(2 * np.pi * np.arange(sites) / sites)
        return Case(np.diag(levels), ((p - q + r - s) % sites == 0) * repulsion / sites, counts)
    hopping = -np.roll(np.eye(sites), 1, axis=0)
    return Case(hopping + hopping.T, float(repulsion) * ((p == q) & (q == r) & (r == s)), counts)


@cache
def _active_space(name):
    atoms, basis, spin, orbitals, electrons = MOLECULES[name]
    group = {1: "D2h"}.get(len(atoms.split(";")), True)
    field = mean_field(atoms, spin, group, basis)
    cas = mcscf.CASCI(field, orbitals, electrons)
    with lib.with_omp_threads(1):
        h1, constant = cas.get_h1eff()
        eri = ao2mo.restore(1, cas.get_h2eff(), orbitals)
    orbsym = np.array(field.get_orbsym()[cas.ncore :][:orbitals])
    return Case(h1, eri, ((electrons + 1) // 2, electrons // 2), constant, orbsym)


def case(name):
    name, form = name.split("/")
    if name in RINGS:
        return _hubbard(*RINGS[name], form)
    whole = _active_space(name)
    if form == "labelled":
        return whole
    h1, eri = _rotated(whole.h1, whole.eri) if form == "rotated" else (whole.h1, whole.eri)
    return Case(h1, eri, whole.electrons, whole.constant)


@cache
def _spectrum(name):
    return case(name).spectrum()


def spectrum(name):
    """A molecule's is the same in any orbitals."""
    stem = name.split("/")[0]
    return _spectrum(name if stem in RINGS else f"{stem}/labelled")
