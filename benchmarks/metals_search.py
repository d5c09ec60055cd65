"""A wide search for the SCF solutions of a 3d atom or hydride, by PySCF alone.

It shares no code with gpuqmc. For each spin it starts from three of PySCF's guesses, and from every
filling of the 3d and 4s orbitals that symmetry does not repeat. The lowest solutions are followed
down their instabilities, and CCSD(T) with a neon core ranks them.
"""

import warnings
from collections.abc import Iterator
from itertools import chain, combinations_with_replacement, product
from typing import Any

import numpy as np
from pyscf import cc, gto, scf, symm

BASIS = "def2-svp"
GUESSES = ("minao", "atom", "1e")
WINDOW = 0.1  # hartree above the lowest SCF, within which solutions get a CCSD(T)
EACH_SPIN = 3  # solutions that do


def _field(mol: Any, spin: int, eri: np.ndarray) -> Any:
    mol = mol.copy()
    mol.spin = spin
    field = scf.hf_symm.ROHF(mol).set(conv_tol=1e-7, max_cycle=30, chkfile=None, conv_check=False)
    field._eri = eri
    return field


def _fillings(field: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """Of the orbitals of the first Fock matrix that are most like 3d, 4s and hydrogen's 1s."""
    mol, overlap = field.mol, field.get_ovlp()
    density = scf.hf.init_guess_by_minao(mol)
    levels, orbitals = field.eig(field.get_hcore() + scf.hf.get_veff(mol, density), overlap)
    minimal = gto.M(atom=mol.atom, basis="minao", spin=None)
    shells = minimal.search_ao_label(["3d", "4s", "H 1s"])
    cross = gto.intor_cross("int1e_ovlp", minimal, mol)[shells] @ orbitals
    core = levels.argsort()[:9]
    likeness = (cross**2).sum(axis=0)
    likeness[core] = 0
    valence = sorted(likeness.argsort()[-len(shells) :], key=levels.__getitem__)
    full = np.zeros(len(levels))
    full[core] = 2
    if mol.natm == 2:  # the bond
        bond = max(valence, key=lambda p: abs(cross[-1, p]) * (levels[p] < 0))
        full[bond] = 2
        valence.remove(bond)
    alike: dict[Any, list[int]] = {}
    for p in valence:
        alike.setdefault((round(levels[p], 5), orbitals.orbsym[p] == 0), []).append(p)
    choices = [combinations_with_replacement((2, 1, 0), len(each)) for each in alike.values()]
    for chosen in product(*choices):
        filling = full.copy()
        filling[list(chain(*alike.values()))] = list(chain(*chosen))
        if filling.sum() == mol.nelectron:
            yield orbitals, filling


def _stable(field: Any) -> Any:
    solver = field.newton().set(conv_tol=1e-9)
    solver.kernel(field.mo_coeff, field.mo_occ)
    for _ in range(4):
        turned, _, is_stable, _ = solver.stability(return_status=True)
        if is_stable:
            break
        solver.kernel(turned, solver.mo_occ)
    return solver.undo_soscf()


def _distinct(fields: list[Any]) -> list[Any]:
    ordered = sorted(fields, key=lambda field: field.e_tot)
    return [f for k, f in enumerate(ordered) if not k or f.e_tot > ordered[k - 1].e_tot + 2e-4]


def _described(field: Any, is_ranked: bool) -> dict[str, Any]:
    mol = field.mol
    irrep = np.bitwise_xor.reduce(np.append(0, field.get_orbsym()[field.mo_occ == 1]))
    populations = np.diag(field.make_rdm1().sum(axis=0) @ field.get_ovlp())
    found = {
        "multiplicity": mol.spin + 1,
        "irrep": symm.irrep_id2name(mol.groupname, int(irrep)),
        "d_electrons": round(populations[mol.search_ao_label(r"\dd")].sum(), 1),
        "scf": round(field.e_tot, 7),
    }
    if is_ranked:
        solver = cc.UCCSD(field.to_uhf(), frozen=5).run(conv_tol=1e-5, conv_tol_normt=3e-3)
        if solver.converged:
            found["ccsd_t"] = round(solver.e_tot + solver.ccsd_t(), 5)
    return found


def wide_search(atoms: str) -> dict[str, Any]:
    """How many SCFs were started, and the lowest few solutions of each spin."""
    warnings.simplefilter("ignore")
    group = "C2v" if "\nH " in atoms else "D2h"
    mol = gto.M(atom=atoms, basis=BASIS, spin=None, symmetry=group, verbose=0)
    eri = mol.intor("int2e", aosym="s8")
    by_spin: dict[int, list[Any]] = {}
    for orbitals, filling in _fillings(_field(mol, mol.spin, eri)):
        field = _field(mol, spin := int((filling == 1).sum()), eri)
        field = scf.addons.mom_occ(field, orbitals, 1.0 * np.array([filling > 0, filling > 1]))
        field.kernel(field.make_rdm1(orbitals, filling))
        del field.get_occ
        by_spin.setdefault(spin, []).append(field)
    for spin, fields in by_spin.items():
        fields += [_field(mol, spin, eri).run(init_guess=guess) for guess in GUESSES]
    ceiling = WINDOW + min(field.e_tot for fields in by_spin.values() for field in fields)
    solutions = []
    for _, fields in sorted(by_spin.items()):
        lowest = _distinct(fields)[:EACH_SPIN]
        low = [field for field in lowest if field.e_tot < ceiling] or lowest[:1]
        low[0] = _stable(low[0])
        solutions += [_described(f, f.e_tot < ceiling) for f in _distinct(low) if f.converged]
    return {"starts": sum(map(len, by_spin.values())), "solutions": solutions}
