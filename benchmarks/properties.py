"""How often the bounds on properties hold, against PySCF's FCI. See docs/density.md.

Each case is kept off the exact route. Its runs stay in the folder, so that a second call only
analyses them.
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto, mcscf, mp, scf
from scipy.linalg import block_diag

import gpuqmc
from gpuqmc._options.outline import Outline

APART = 500.0  # angstrom, at which copies no longer polarise each other


@dataclass(frozen=True)
class Case:
    family: str
    atoms: str
    electrons: int  # that are correlated in one copy, and its orbitals
    orbitals: int
    spin: int = 0
    basis: str = "6-31g"
    copies: int = 1
    states: int = 1
    linked: bool = True
    is_own: bool = False  # whether each state has its own orbitals and references
    first_size: int = 60  # of the core, so that much of a small space is outside it


def _bent(centre: str, end: str, y: float, z: float) -> str:
    return f"{centre} 0 0 0; {end} 0 {y} {z}; {end} 0 {-y} {z}"


def _pair(first: str, second: str, length: float) -> str:
    return f"{first} 0 0 0; {second} 0 0 {length}"


def _own(atoms: str, electrons: int, orbitals: int, **options: Any) -> Case:
    return Case("Own orbitals", atoms, electrons, orbitals, is_own=True, first_size=150, **options)


WATER, OZONE = _bent("O", "H", 0.757, 0.587), _bent("O", "O", 1.089, 0.667)
AMMONIA = "N 0 0 0; H 0.95 0.1 0.3; H -0.5 0.85 0.4; H -0.4 -0.9 0.25"
FORMALDEHYDE = "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.59; H 0 -0.94 -0.59"
HCN = "H 0 0 -1.07; C 0 0 0; N 0 0 1.16"
FITTED = {
    "water": Case("Molecules", WATER, 8, 11, basis="cc-pvdz"),
    "ammonia": Case("Molecules", AMMONIA, 8, 10),
    "co": Case("Molecules", _pair("C", "O", 1.13), 10, 10),
    "hcn": Case("Molecules", HCN, 10, 10),
    "ozone": Case("Molecules", OZONE, 12, 10),
    "formaldehyde": Case("Molecules", FORMALDEHYDE, 10, 10),
    "bh": Case("Molecules", _pair("B", "H", 1.23), 4, 18, basis="cc-pvdz"),
    "lif": Case("Molecules", _pair("Li", "F", 1.56), 8, 10),
    "beo": Case("Molecules", _pair("Be", "O", 1.33), 8, 11),
    "hno": Case("Molecules", "N 0 0 0; O 0 0 1.21; H 0 1.01 -0.34", 12, 10),
    "bf": Case("Molecules", _pair("B", "F", 1.26), 10, 10),
    "singlet-methylene": Case("Molecules", _bent("C", "H", 0.86, 0.7), 6, 12),
    "amidogen": Case("Radicals", _bent("N", "H", 0.8, 0.63), 7, 11, 1),
    "methylene": Case("Radicals", _bent("C", "H", 0.99, 0.42), 6, 12, 2),
    "cn": Case("Radicals", _pair("C", "N", 1.17), 9, 10, 1),
    "formyl": Case("Radicals", "C 0 0 0; O 0 0 1.18; H 0 0.92 -0.63", 9, 10, 1),
    "nh": Case("Radicals", _pair("N", "H", 1.04), 6, 12, 2, "cc-pvdz"),
    "bo": Case("Radicals", _pair("B", "O", 1.2), 9, 10, 1),
    "hf-1.4": Case("Stretched bonds", _pair("F", "H", 1.4), 8, 10),
    "hf-1.7": Case("Stretched bonds", _pair("F", "H", 1.7), 8, 10),
    "water-1.5": Case("Stretched bonds", _bent("O", "H", 1.14, 0.88), 8, 10),
    "co-1.35": Case("Stretched bonds", _pair("C", "O", 1.35), 10, 10),
    "bh-1.9": Case("Stretched bonds", _pair("B", "H", 1.9), 4, 18, basis="cc-pvdz"),
    "ammonia-1.3": Case("Stretched bonds", AMMONIA.replace("0.95 0.1", "1.5 0.1"), 8, 10),
    "3-hf-1.4": Case("Copies", _pair("F", "H", 1.4), 6, 7, copies=3, first_size=200),
    "3-water": Case("Copies", WATER, 8, 6, basis="sto-3g", copies=3, first_size=100),
    "2-co": Case("Copies", _pair("C", "O", 1.13), 6, 8, copies=2, first_size=200),
    "6-lih": Case("Copies", _pair("Li", "H", 2.0), 2, 5, copies=6, first_size=200),
    "4-bh": Case("Copies", _pair("B", "H", 1.23), 4, 5, basis="sto-3g", copies=4, first_size=200),
    "2-ozone": Case("Copies", OZONE, 8, 6, copies=2, first_size=100),
    "3-hf-full": Case("Copies", _pair("F", "H", 1.1), 8, 10, copies=3, first_size=300),
    "2-hcn": Case("Copies", HCN, 10, 10, copies=2, first_size=300),
    "2-ozone-full": Case("Copies", OZONE, 12, 10, copies=2, first_size=300),
    "3-co": Case("Copies", _pair("C", "O", 1.2), 10, 9, copies=3, first_size=300),
    "water-2": Case("Selected ladder", _bent("O", "H", 1.51, 1.17), 8, 10, linked=False),
    "hf-2.2": Case("Selected ladder", _pair("F", "H", 2.2), 8, 10, linked=False),
    "co-1.6": Case("Selected ladder", _pair("C", "O", 1.6), 8, 9, linked=False),
    "ozone-selected": Case("Selected ladder", OZONE, 12, 10, linked=False),
    "cn-selected": Case("Selected ladder", _pair("C", "N", 1.17), 9, 9, 1, linked=False),
    "ammonia-selected": Case("Selected ladder", AMMONIA, 8, 9, linked=False),
    "water-states": Case("Several states", WATER, 8, 9, states=3),
    "formaldehyde-states": Case("Several states", FORMALDEHYDE, 8, 8, states=3),
    "methylene-states": Case("Several states", _bent("C", "H", 0.86, 0.7), 6, 10, states=2),
    "ammonia-states": Case("Several states", AMMONIA, 6, 9, states=2),
    "water-2.4-own": _own(_bent("O", "H", 1.82, 1.41), 8, 10),
    "hf-2.2-own": _own(_pair("F", "H", 2.2), 8, 10),
    "2-hf-2.2-own": _own(_pair("F", "H", 2.2), 6, 8, copies=2),
    "water-states-own": _own(WATER, 8, 10, states=3),
    "formaldehyde-states-own": _own(FORMALDEHYDE, 10, 10, states=4),
    "methylene-states-own": _own(_bent("C", "H", 0.86, 0.7), 6, 12, states=3),
    "ammonia-states-own": _own(AMMONIA, 8, 9, states=2),
}
# No factor was set on these.
UNSEEN = {
    "h2s": Case("Molecules", _bent("S", "H", 0.96, 0.93), 8, 10),
    "hcl": Case("Molecules", _pair("Cl", "H", 1.27), 8, 11, basis="cc-pvdz"),
    "hof": Case("Molecules", "O 0 0 0; F 0 0 1.44; H 0 0.96 -0.13", 14, 11),
    "hnc": Case("Molecules", "H 0 0 -1.0; N 0 0 0; C 0 0 1.17", 10, 10),
    "sio": Case("Molecules", _pair("Si", "O", 1.51), 10, 10),
    "cs": Case("Molecules", _pair("C", "S", 1.54), 10, 10),
    "so2": Case("Molecules", _bent("S", "O", 1.24, 0.72), 12, 10),
    "cf2": Case("Molecules", _bent("C", "F", 1.03, 0.79), 12, 10),
    "alh": Case("Molecules", _pair("Al", "H", 1.65), 4, 16, basis="cc-pvdz"),
    "nacl": Case("Molecules", _pair("Na", "Cl", 2.36), 8, 10),
    "ph2": Case("Radicals", _bent("P", "H", 1.02, 0.99), 7, 10, 1),
    "no2": Case("Radicals", _bent("N", "O", 1.1, 0.47), 11, 10, 1),
    "hoo": Case("Radicals", "O 0 0 0; O 0 0 1.33; H 0 0.94 -0.24", 13, 10, 1),
    "bef": Case("Radicals", _pair("Be", "F", 1.36), 9, 10, 1),
    "so": Case("Radicals", _pair("S", "O", 1.48), 12, 10, 2),
    "hcl-1.9": Case("Stretched bonds", _pair("Cl", "H", 1.9), 8, 10),
    "clf-2.0": Case("Stretched bonds", _pair("Cl", "F", 2.0), 14, 11),
    "h2s-1.7": Case("Stretched bonds", _bent("S", "H", 1.22, 1.18), 8, 10),
    "3-hcl": Case("Copies", _pair("Cl", "H", 1.6), 6, 7, copies=3, first_size=200),
    "2-cs": Case("Copies", _pair("C", "S", 1.54), 10, 9, copies=2, first_size=200),
    "2-so2": Case("Copies", _bent("S", "O", 1.24, 0.72), 12, 9, copies=2, first_size=200),
    "hcl-2.6": Case("Selected ladder", _pair("Cl", "H", 2.6), 8, 9, linked=False),
    "sio-1.9": Case("Selected ladder", _pair("Si", "O", 1.9), 8, 9, linked=False),
    "hno-states": Case("Several states", "N 0 0 0; O 0 0 1.21; H 0 1.01 -0.34", 8, 8, states=2),
    "cf2-states": Case("Several states", _bent("C", "F", 1.03, 0.79), 8, 8, states=2),
    "h2s-states": Case("Several states", _bent("S", "H", 0.96, 0.93), 8, 8, states=3),
    "hcl-2.6-own": _own(_pair("Cl", "H", 2.6), 8, 10),
    "h2s-2.4-own": _own(_bent("S", "H", 1.72, 1.67), 8, 10),
    "hno-states-own": _own("N 0 0 0; O 0 0 1.21; H 0 1.01 -0.34", 12, 10, states=2),
    "cf2-states-own": _own(_bent("C", "F", 1.03, 0.79), 12, 10, states=2),
    "h2s-states-own": _own(_bent("S", "H", 0.96, 0.93), 8, 10, states=4),
    "amidogen-states-own": _own(_bent("N", "H", 0.8, 0.63), 7, 10, spin=1, states=3),
}
CASES = FITTED | UNSEEN


def one_copy(case: Case) -> Any:
    """Its CASCI, in which a closed shell keeps the leading natural virtuals of MP2."""
    molecule = gto.M(atom=case.atoms, basis=case.basis, spin=case.spin, symmetry=True, verbose=0)
    field = scf.RHF(molecule).run(conv_tol=1e-10)
    cas = mcscf.CASCI(field, case.orbitals, case.electrons).set(canonicalization=False)
    if not case.spin and case.states == 1:
        filled, orbitals = molecule.nelectron // 2, np.array(field.mo_coeff)
        density = mp.MP2(field, frozen=cas.ncore).run().make_rdm1()[filled:, filled:]
        orbitals[:, filled:] = orbitals[:, filled:] @ np.linalg.eigh(-density)[1]
        cas.mo_coeff = orbitals
    plain = mcscf.CASCI(scf.RHF(molecule.copy().build(symmetry=False)), cas.ncas, cas.nelecas)
    return plain.set(mo_coeff=np.array(cas.mo_coeff), canonicalization=False)


def all_copies(case: Case, one: Any) -> Any:
    count, active = case.copies, slice(one.ncore, one.ncore + one.ncas)
    places = one.mol.atom_coords(unit="angstrom")
    atoms = [
        (name, place + APART * copy * np.eye(3)[0])
        for copy in range(count)
        for name, place in zip(one.mol.elements, places, strict=True)
    ]
    molecule = gto.M(atom=atoms, basis=case.basis, spin=case.spin, verbose=0)
    edges = one.ncore, one.ncore + one.nelecas[1], active.stop
    blocks = [block_diag(*[part] * count) for part in np.split(one.mo_coeff, edges, axis=1)]
    cas = mcscf.CASCI(scf.RHF(molecule), count * one.ncas, count * case.electrons)
    return cas.set(mo_coeff=np.hstack(blocks))


def exact_values(case: Case, one: Any) -> dict[str, np.ndarray]:
    """For each state. Those of copies follow from those of one."""
    one.fix_spin_(0.3, case.spin * (case.spin + 2) / 4)
    one.fcisolver.set(nroots=case.states + 2 * (case.states > 1), conv_tol=1e-11, max_cycle=300)
    one.kernel()
    vectors = one.ci if case.states > 1 else [one.ci]
    active = one.mo_coeff[:, one.ncore :][:, : one.ncas]
    position = active.T @ one.mol.intor("int1e_r") @ active
    found = defaultdict(list)
    for vector, energy in zip(vectors[: case.states], np.atleast_1d(one.e_tot), strict=False):
        own, between = (
            one.fcisolver.trans_rdm1(bra, vector, one.ncas, one.nelecas)
            for bra in (vector, vectors[0])
        )
        dipole = scf.hf.dip_moment(one.mol, one.make_rdm1(ci=vector), verbose=0)
        moment = np.tensordot(position, between)
        found["dipole"].append(case.copies * dipole)
        found["natural_occupations"].append(np.repeat(np.linalg.eigvalsh(own)[::-1], case.copies))
        found["oscillator_strength"].append(2 / 3 * (energy - np.min(one.e_tot)) * moment @ moment)
    return {name: np.array(values) for name, values in found.items()}


def widest_dipole_bound(result: gpuqmc.Result) -> float:
    bounds = (state.density_matrices.dipole_uncertainty for state in result.states)
    return max(float(np.linalg.norm(bound)) for bound in bounds if bound is not None)


def solved(name: str, first_seed: int, folder: Path) -> tuple[list[gpuqmc.Result], Any]:
    """Twice on small rungs, where the bias is large. A linked ladder runs once more on its own, and
    its second run must halve the first one's bound on the dipole, which makes its samples long."""
    case, known = CASES[name], folder / f"{name}.npz"
    is_linked = case.is_own or (case.linked and case.states == 1)
    runs = [(2e-3, case.first_size), (1e-3, case.first_size), (1e-3, None)][: 2 + is_linked]
    paths = [folder / f"{name}-{seed}.h5" for seed in range(first_seed, first_seed + len(runs))]
    if not all(path.exists() for path in [known, *paths]):
        one = one_copy(case)
        for number, (path, (accuracy, size)) in enumerate(zip(paths, runs, strict=True)):
            if path.exists():
                continue
            options: dict[str, Any] = {"properties": True, "threads": 1, "progress": False}
            options |= {"states": case.states, "multiplicity": case.spin + 1, "output": path}
            options |= {"accuracy": accuracy * case.copies**0.5, "seed": first_seed + number}
            options["_plan"] = Outline(False, False, case.linked, size, selected=not case.is_own)
            if number == 1 and is_linked:
                options["dipole_accuracy"] = widest_dipole_bound(gpuqmc.analyse(paths[0])) / 2
            gpuqmc.run(all_copies(case, one), **options)
        if not known.exists():
            np.savez(known, allow_pickle=False, **exact_values(case, one))
    return list(map(gpuqmc.analyse, paths)), np.load(known)


def ratios(result: gpuqmc.Result, exact: Any) -> dict[str, list[float]]:
    """Error over bound, for each state: the worst of a property's components."""
    found = defaultdict(list)
    for number, state in enumerate(result.states):
        for name in exact:
            owner = state if name == "oscillator_strength" else state.density_matrices
            if (bound := getattr(owner, f"{name}_uncertainty")) is not None:
                error = np.abs(getattr(owner, name) - exact[name][number])
                found[name].append(float(np.max(error / (bound + 1e-6))))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seed", type=int, default=1, help="of each case's first run")
    parser.add_argument("--folder", type=Path, required=True)
    asked = parser.parse_args()
    asked.folder.mkdir(exist_ok=True)
    table: dict[tuple[str, str], list[float]] = defaultdict(list)
    for name in asked.cases:
        results, exact = solved(name, asked.seed, asked.folder)
        for result in results:
            found = ratios(result, exact)
            print(
                name, {key: np.round(each, 2).tolist() for key, each in found.items()}, flush=True
            )
            for key, each in found.items():
                for group in CASES[name].family, "Unseen" if name in UNSEEN else "Fitted":
                    table[key, group] += each
    for (key, group), each in sorted(table.items()):
        held = sum(ratio <= 1 for ratio in each)
        print(f"{key}, {group}: {held} of {len(each)} held, and the worst is {max(each):.2f}")


if __name__ == "__main__":
    main()
