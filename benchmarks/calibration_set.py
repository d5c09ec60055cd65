"""Systems whose FCI energies are known from outside gpuqmc, in two halves. See calibration.py.

An energy is published, or from the Bethe ansatz, or from PySCF's FCI, or a sum of those over
fragments that do not interact. Lengths are in angstrom.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from pyscf import ao2mo, fci, gto, lo, mcscf, scf
from pyscf.data.nist import BOHR
from scipy.fft import dct
from scipy.linalg import block_diag
from scipy.optimize import fsolve


@dataclass(frozen=True, eq=False)
class Problem:
    """At the least M_s, so that the survey must find the spin, unless `is_named`."""

    one_body: np.ndarray
    two_body: np.ndarray  # with eightfold symmetry, packed
    constant: float
    electrons: int
    exact: Callable[[], float]  # slow, and so not found until it is needed
    multiplicity: int
    is_named: bool = False  # the run is told the multiplicity
    doubt: float = 0.0  # of `exact`
    unit: float = 1.0  # one hartree

    @property
    def spins(self) -> tuple[int, int]:
        return (self.electrons + 1) // 2, self.electrons // 2


def _full_ci(problem: Problem, labels: np.ndarray | None, irrep: int) -> float:
    """From a start with noise, so that no spin is left out. It checks the multiplicity."""
    h1, eri, n, spins = problem.one_body, problem.two_body, len(problem.one_body), problem.spins
    solver, symmetry = fci.direct_spin1.FCI(), {}
    diagonal = np.ravel(solver.make_hdiag(h1, eri, n, spins))
    start = np.random.default_rng(0).normal(size=len(diagonal))
    start /= (diagonal - diagonal.min() + 0.3) ** 3
    if labels is not None:
        solver, symmetry = fci.direct_spin1_symm.FCI(), {"orbsym": labels, "wfnsym": irrep}
        start = fci.addons.symmetrize_wfn(start, n, spins, labels, irrep)
    solver.set(conv_tol=1e-9, max_cycle=2000, max_space=30)
    start = np.ravel(start) / np.linalg.norm(start)
    energy, vector = solver.kernel(h1, eri, n, spins, ci0=start, **symmetry)
    found = solver.spin_square(vector, n, spins)[1]
    if not solver.converged or abs(found - problem.multiplicity) > 0.01:
        raise RuntimeError(f"PySCF's FCI gives multiplicity {found:.2f}, or has not converged")
    return float(energy) + problem.constant


def _problem(
    one_body: np.ndarray,
    two_body: np.ndarray,
    constant: float,
    electrons: int,
    multiplicity: int,
    known: float | None = None,
    labels: np.ndarray | None = None,
    irrep: int = 0,
) -> Problem:
    packed = ao2mo.restore(8, two_body, len(one_body))
    problem = Problem(one_body, packed, constant, electrons, lambda: known or 0.0, multiplicity)
    if known is not None:
        return problem
    return replace(problem, exact=cache(partial(_full_ci, problem, labels, irrep)))


@cache
def active_space(
    atoms: str, basis: str, electrons: int, orbitals: int, spin: int
) -> tuple[mcscf.casci.CASCI, np.ndarray]:
    """With its orbitals' irreps."""
    mol = gto.M(atom=atoms, basis=basis, spin=spin, symmetry=True, verbose=0)
    if abelian := {"Dooh": "D2h", "SO3": "D2h", "Coov": "C2v"}.get(mol.groupname):
        mol.build(symmetry=abelian)
    field = scf.RHF(mol).run(conv_tol=1e-11)
    cas = mcscf.CASCI(field, orbitals, electrons)
    return cas, np.array(field.get_orbsym()[cas.ncore :][:orbitals])


@cache
def molecule(
    atoms: str,
    basis: str,
    electrons: int,
    orbitals: int,
    spin: int = 0,
    known: float | None = None,
    doubt: float = 0.0,
) -> Problem:
    """An active space in RHF or ROHF orbitals. The ground state has their spin and irrep."""
    cas, labels = active_space(atoms, basis, electrons, orbitals, spin)
    (one_body, constant), irrep = cas.get_h1eff(), cas._scf.get_wfnsym()
    found = _problem(one_body, cas.get_h2eff(), constant, electrons, spin + 1, known, labels, irrep)
    return replace(found, doubt=doubt)


@cache
def hydrogens(
    columns: int, spacing: float, rows: int = 1, row_spacing: float = 0.0, local: bool = True
) -> Problem:
    """A chain or sheet in STO-3G, in Lowdin's orbitals or else in the SCF's."""
    atoms = [("H", (i * spacing, j * row_spacing, 0)) for j in range(rows) for i in range(columns)]
    mol = gto.M(atom=atoms, basis="sto-3g", spin=len(atoms) % 2, verbose=0)
    c = lo.orth.lowdin(mol.intor("int1e_ovlp")) if local else scf.RHF(mol).run().mo_coeff
    one_body, count = c.T @ scf.hf.get_hcore(mol) @ c, len(atoms)
    return _problem(one_body, ao2mo.full(mol, c), mol.energy_nuc(), count, 1 + count % 2)


def bethe_ansatz(sites: int, repulsion: float) -> float:
    """The ground state of a half-filled ring of 4n + 2 sites, by the equations of Lieb and Wu."""
    charges = np.arange(sites) - (sites - 1) / 2
    spins = np.arange(sites // 2) - (sites // 2 - 1) / 2

    def faults(roots: np.ndarray, u: float) -> np.ndarray:
        k, rapidities = roots[:sites], roots[sites:]
        mixed = 2 * np.arctan((np.sin(k)[:, None] - rapidities) * 4 / u)
        among = 2 * np.arctan((rapidities[:, None] - rapidities) * 2 / u)
        of_charges = sites * k + mixed.sum(axis=1) - 2 * math.pi * charges
        return np.append(of_charges, mixed.sum(axis=0) + among.sum(axis=1) + 2 * math.pi * spins)

    roots = np.append(2 * math.pi * charges / sites, 40 * spins / sites)
    for u in np.geomspace(50, repulsion, 30):
        roots = fsolve(faults, roots, args=(u,), xtol=1e-12, full_output=True)[0]
    if np.abs(faults(roots, repulsion)).max() > 1e-8:
        raise RuntimeError("the Bethe ansatz has not converged")
    return float(-2 * np.cos(roots[:sites]).sum())


def hubbard(
    columns: int, repulsion: float, rows: int = 1, waves: bool = False, known: float | None = None
) -> Problem:
    """Half filled and periodic, with t = 1: on its sites, or in the standing waves of U = 0."""

    def ring(n: int) -> np.ndarray:
        return ((np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) > 0) * float(n > 1)

    hopping = -np.kron(np.eye(rows), ring(columns)) - np.kron(ring(rows), np.eye(columns))
    c = np.linalg.eigh(hopping)[1] if waves else np.eye(len(hopping))
    two_body = repulsion * np.einsum("xp,xq,xr,xs->pqrs", c, c, c, c, optimize=True)
    known = bethe_ansatz(columns, repulsion) if rows == 1 else known
    return _problem(c.T @ hopping @ c, two_body, 0.0, len(c), 1, known)


def apart(*parts: Problem) -> Problem:
    """Neutral fragments that do not interact. All but one are singlets."""
    one_body = block_diag(*(part.one_body for part in parts))
    whole, first = np.zeros((len(one_body),) * 4), 0
    for part in parts:
        n = len(part.one_body)
        whole[(slice(first, first + n),) * 4] = ao2mo.restore(1, part.two_body, n)
        first += n
    return Problem(
        one_body,
        ao2mo.restore(8, whole, first),
        sum(part.constant for part in parts),
        sum(part.electrons for part in parts),
        lambda: sum(part.exact() for part in parts),
        max(part.multiplicity for part in parts),
    )


def local(part: Problem, copies: int) -> Problem:
    return apart(*[part] * copies)


def spread(part: Problem, copies: int) -> Problem:
    """With each orbital spread over all the copies, like the canonical orbitals of a chain."""
    whole = local(part, copies)
    c = np.kron(dct(np.eye(copies), norm="ortho"), np.eye(len(part.one_body)))
    two_body = ao2mo.restore(8, ao2mo.full(whole.two_body, c), len(c))
    return replace(whole, one_body=c.T @ whole.one_body @ c, two_body=two_body)


def named(problem: Problem) -> Problem:
    return replace(problem, is_named=True)


def in_unit(problem: Problem, unit: float, offset: float = 0.0) -> Problem:
    return replace(
        problem,
        one_body=unit * problem.one_body,
        two_body=unit * problem.two_body,
        constant=unit * problem.constant + offset,
        exact=lambda: unit * problem.exact() + offset,
        doubt=unit * problem.doubt,
        unit=unit,
    )


def _pair(first: str, second: str, bond: float) -> str:
    return f"{first} 0 0 0; {second} 0 0 {bond}"


def _bent(centre: str, height: float, end: str, y: float, z: float) -> str:
    return f"{centre} 0 0 {height}; {end} 0 {y} {z}; {end} 0 {-y} {z}"


def _water(stretch: float) -> str:
    bond, angle = 1.84345 * BOHR * stretch, math.radians(110.565 / 2)
    return _bent("O", 0, "H", bond * math.sin(angle), bond * math.cos(angle))


def _nitrogen(bohr: float) -> str:
    return _pair("N", "N", bohr * BOHR)


water = partial(molecule, _water(1), "sto-3g", 8, 6)
larger_water = partial(molecule, _water(1), "6-31g", 8, 12)
beryllium = partial(molecule, "Be", "6-31g", 2, 8)
small_beryllium = partial(molecule, "Be", "6-31g", 2, 4)
hydrogen = partial(molecule, _pair("H", "H", 0.74), "6-31g", 2, 4)
lithium_hydride = partial(molecule, _pair("Li", "H", 1.6), "sto-3g", 2, 5)
fluoride = partial(molecule, _pair("F", "H", 0.92), "6-31g", 8, 10)
hydroxyl = partial(molecule, _pair("O", "H", 0.97), "6-31g", 7, 10, 1)
amino = partial(molecule, _bent("N", 0, "H", 0.8, 0.64), "6-31g", 7, 12, 1)
methylene = partial(molecule, _bent("C", 0, "H", 0.99, 0.42), "6-31g", 6, 12, 2)
whole_beryllium = partial(molecule, "Be", "cc-pcvdz", 4, 18)
whole_lithium_hydride = partial(molecule, _pair("Li", "H", 1.6), "6-311g", 4, 16)
_OZONE = _bent("O", 0.441224, "O", 1.082525, -0.220612)
_TRISULFUR = _bent("S", 0.665312, "S", 1.640064, -0.332656)
_CHLORINE_DIOXIDE = _bent("Cl", 0.37054, "O", 1.259082, -0.393699)
_W4 = 3e-4  # the doubt of CCSDTQ with the quintuples of the W4 set

Half = dict[str, Callable[[], Problem]]
# By family: the half on which a rule may be built, and the half that is held out.
FAMILIES: dict[str, tuple[Half, Half]] = {
    "molecules": (
        {
            "n2": lambda: molecule(_nitrogen(2.118), "cc-pvdz", 10, 26, 0, -109.278339),
            "o3": lambda: molecule(_OZONE, "cc-pvdz", 18, 39, 0, -224.9154, _W4),
            "water-hf": lambda: apart(larger_water(), fluoride()),
            "co-12": lambda: molecule(_pair("C", "O", 1.1283), "6-31g", 10, 12),
        },
        {
            "water": lambda: molecule(_water(1), "cc-pvdz", 10, 24, 0, -76.241860),
            "c2": lambda: molecule(_pair("C", "C", 1.24253), "cc-pvdz", 8, 26, 0, -75.72855, 1e-5),
            "s3": lambda: molecule(_TRISULFUR, "cc-pvdz", 18, 39, 0, -1192.9972, _W4),
            "bh-hf": lambda: apart(molecule(_pair("B", "H", 1.23), "cc-pvdz", 4, 18), fluoride()),
        },
    ),
    "radicals": (
        {
            "oh-water": lambda: apart(hydroxyl(), larger_water()),
            "o2-12": lambda: molecule(_pair("O", "O", 1.2075), "6-31g", 12, 12, 2),
            "ch2-be": lambda: apart(methylene(), beryllium()),
            "cn-12": lambda: molecule(_pair("C", "N", 1.1718), "6-31g", 9, 12, 1),
        },
        {
            "oclo": lambda: molecule(_CHLORINE_DIOXIDE, "cc-pvdz", 19, 39, 1, -609.5089, _W4),
            "nh2-hf": lambda: apart(amino(), fluoride()),
            "no-12": lambda: molecule(_pair("N", "O", 1.15), "6-31g", 11, 12, 1),
            "n-water": lambda: apart(molecule("N", "cc-pvdz", 5, 13, 3), water()),
        },
    ),
    "stretched": (
        {
            "n2-4.2": lambda: molecule(_nitrogen(4.2), "cc-pvdz", 10, 26, 0, -108.96695, 1e-5),
            "hf-2.0-x2": lambda: local(molecule(_pair("F", "H", 2.0), "6-31g", 8, 10), 2),
            "f2-2.2": lambda: molecule(_pair("F", "F", 2.2), "6-31g", 14, 12),
            "n2-2.8-spread-3": lambda: spread(molecule(_nitrogen(2.8), "6-31g", 6, 6), 3),
        },
        {
            "water-2re": lambda: molecule(_water(2), "cc-pvdz", 10, 24, 0, -75.951665),
            "n2-3.4-12": lambda: molecule(_nitrogen(3.4), "6-31g", 10, 12),
            "water-1.5re-x2": lambda: spread(molecule(_water(1.5), "6-31g", 8, 12), 2),
            "h2-1.6-spread-6": lambda: spread(molecule(_pair("H", "H", 1.6), "6-31g", 2, 4), 6),
        },
    ),
    "copies": (
        {
            "water-spread-2": lambda: spread(larger_water(), 2),
            "be-local-4": lambda: local(beryllium(), 4),
            "water-spread-4": lambda: spread(water(), 4),
            "lih-spread-8": lambda: spread(lithium_hydride(), 8),
            "h2-local-16": lambda: local(hydrogen(), 16),
            "be-spread-16": lambda: spread(small_beryllium(), 16),
        },
        {
            "hf-local-2": lambda: local(fluoride(), 2),
            "be-spread-4": lambda: spread(beryllium(), 4),
            "water-local-8": lambda: local(water(), 8),
            "be-spread-8": lambda: spread(small_beryllium(), 8),
            "be-local-16": lambda: local(small_beryllium(), 16),
            "h2-spread-16": lambda: spread(hydrogen(), 16),
        },
    ),
    "cores": (
        {
            "be-cv-spread-2": lambda: spread(whole_beryllium(), 2),
            "bh-311-spread-2": lambda: spread(molecule(_pair("B", "H", 1.23), "6-311g", 6, 16), 2),
            "be-cv-c2": lambda: apart(
                whole_beryllium(), molecule(_pair("C", "C", 1.24), "sto-3g", 8, 8)
            ),
            "lih-2.4-x2": lambda: local(molecule(_pair("Li", "H", 2.4), "cc-pvdz", 4, 19), 2),
        },
        {
            "ne-311-spread-2": lambda: spread(molecule("Ne", "6-311g", 10, 13), 2),
            "nh-lih-311": lambda: apart(
                molecule(_pair("N", "H", 1.036), "6-311g", 8, 16, 2), whole_lithium_hydride()
            ),
            "beh2-311-spread-2": lambda: spread(
                molecule(_bent("Be", 0, "H", 1.3, 0.3), "6-311g", 6, 19), 2
            ),
            "li-be-cv": lambda: apart(molecule("Li", "cc-pcvdz", 3, 18, 1), whole_beryllium()),
            "mg-water": lambda: apart(molecule("Mg", "6-31g", 12, 13), water()),
        },
    ),
    "chains": (
        {
            "h10": lambda: hydrogens(10, 1.8),
            "h4-x4": lambda: local(hydrogens(4, 1.8), 4),
            "h3x3-oblong": lambda: named(hydrogens(3, 1.6, 3, 2.0)),
            "h8-x2-scf": lambda: spread(hydrogens(8, 1.0, local=False), 2),
        },
        {
            "h10-water": lambda: apart(hydrogens(10, 1.6), water()),
            "h6-x3": lambda: local(hydrogens(6, 2.0), 3),
            "h5x2": lambda: named(hydrogens(5, 1.9, 2, 1.7)),
            "h11-scf": lambda: hydrogens(11, 1.3, local=False),
        },
    ),
    "lattices": (
        {
            "ring10-u8": lambda: hubbard(10, 8),
            "ring14-u2-waves": lambda: hubbard(14, 2, waves=True),
            "hubbard-4x4": lambda: hubbard(4, 4, rows=4, known=-13.62185),
            "ring14-u12": lambda: named(hubbard(14, 12)),
        },
        {
            "ring10-u4-waves": lambda: hubbard(10, 4, waves=True),
            "ring18-u1-waves": lambda: hubbard(18, 1, waves=True),
            "ring14-u8": lambda: named(hubbard(14, 8)),
            "ladder-4x2-x2": lambda: local(hubbard(4, 8, rows=2), 2),
        },
    ),
    "units": (
        {
            "water-x3-0.01": lambda: in_unit(spread(water(), 3), 0.01),
            "water-x3-27.2": lambda: in_unit(spread(water(), 3), 27.2),
            "ring10-0.1": lambda: in_unit(hubbard(10, 8), 0.1),
        },
        {
            "water-0.01": lambda: in_unit(larger_water(), 0.01),
            "be-x3-627.5": lambda: in_unit(spread(beryllium(), 3), 627.5),
            "nh2-0.1-offset": lambda: in_unit(amino(), 0.1, offset=1000.0),
        },
    ),
}
