"""A gap, an atomisation energy and a curve in cc-pVDZ, against FCI. See docs/reactions.md."""

import argparse
from typing import Any

from accuracy_set import FCI
from pyscf import fci, gto, mcscf, scf

import gpuqmc
from gpuqmc._options.units import PER_HARTREE

KCAL = PER_HARTREE["kcal/mol"]
# The atoms in angstrom, and 2S.
SMALL = {
    "singlet": ("C 0 0 0\nH 0 0.8611 0.6986\nH 0 -0.8611 0.6986\n", 0),
    "triplet": ("C 0 0 0\nH 0 0.9911 0.4212\nH 0 -0.9911 0.4212\n", 2),
    "atom": ("N 0 0 0\n", 3),
}
PYSCF_FCI = {"singlet": -39.0230333, "triplet": -39.0417399, "atom": -54.4785509}  # `references`
LENGTHS = (2.118, 2.4, 2.7, 3.0, 3.3, 3.6, 3.9, 4.2)  # bohr
N2_FCI = {2.118: FCI["n2"], 3.0: FCI["n2-3.0"], 4.2: FCI["n2-4.2"]}


def references(**_: Any) -> None:
    """PySCF's FCI with a frozen core, which takes some minutes."""
    for name, (atoms, spin) in SMALL.items():
        group = "D2h" if name == "atom" else True
        mol = gto.M(atom=atoms, basis="cc-pvdz", spin=spin, symmetry=group, verbose=0)
        cas = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-11), mol.nao - 1, mol.nelectron - 2)
        cas.fcisolver = (fci.direct_spin1_symm if spin else fci.direct_spin0_symm).FCI(mol)
        cas.fcisolver.conv_tol = 1e-8
        print(f"{name}: {cas.kernel()[0]:.7f}", flush=True)


def _species(name: str, weight: float) -> dict[str, Any]:
    atoms, spin = SMALL[name]
    return {"name": name, "system": atoms, "multiplicity": spin + 1, "weight": weight}


def _report(found: gpuqmc.Reaction, exact: float) -> None:
    miss = abs(found.energy - exact)
    holds = found.uncertainty is not None and miss <= max(found.uncertainty, 1e-6)
    print(found)
    print(f"FCI has {KCAL * exact:.3f} kcal/mol, which is {KCAL * miss:.3f} away. Within: {holds}")


def gap(accuracy: str = "0.3kcal/mol", **options: Any) -> None:
    species = [_species("singlet", 1), _species("triplet", -1)]
    found = gpuqmc.reaction(species, accuracy=accuracy, **options)
    _report(found, PYSCF_FCI["singlet"] - PYSCF_FCI["triplet"])


def atomisation(accuracy: str = "0.3kcal/mol", **options: Any) -> None:
    molecule = {"name": "N2", "system": "N 0 0 0\nN 0 0 2.118\n", "unit": "bohr", "weight": -1}
    found = gpuqmc.reaction([_species("atom", 2), molecule], accuracy=accuracy, **options)
    _report(found, 2 * PYSCF_FCI["atom"] - FCI["n2"])


def curve(accuracy: str = "1mHa", **options: Any) -> None:
    frames = [f"N 0 0 0\nN 0 0 {length}\n" for length in LENGTHS]
    found = gpuqmc.curve(frames, unit="bohr", accuracy=accuracy, **options)
    print(found)
    for length, point in zip(found.coordinates.tolist(), found.points, strict=True):
        if length in N2_FCI and point.uncertainty is not None:
            miss, bound = 1e3 * (point.energy - N2_FCI[length]), 1e3 * point.uncertainty
            print(
                f"{length} bohr: {miss:+.2f} mHa from FCI. Within {bound:.2f}: {abs(miss) <= bound}"
            )


def main() -> None:
    cases = {case.__name__: case for case in (gap, atomisation, curve, references)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--accuracy", help="default: 0.3kcal/mol, or 1mHa for the curve")
    parser.add_argument("--output", help="a folder, from which the same command resumes")
    parser.add_argument("--max-time", default="10m")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--threads", type=int)
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    cases[given.pop("case")](basis="cc-pvdz", frozen="auto", **given)


if __name__ == "__main__":
    main()
