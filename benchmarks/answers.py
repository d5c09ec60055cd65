"""A gap, an atomisation energy and a curve in cc-pVDZ, against FCI.

See docs/reactions.md.
"""

import argparse
import math
import os
import subprocess
import sys
from pathlib import Path
from time import process_time
from typing import Any

from accuracy_set import FCI, Molecule
from peer_programs import run_dice
from pyscf import fci, gto, mcscf, scf
from pyscf.data.nist import BOHR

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
# By the bond in bohr. The two ends are published, and `dice` gives those written out here.
N2_FCI = {
    2.118: FCI["n2"],
    2.4: -109.23850,
    2.7: -109.16049,
    3.0: FCI["n2-3.0"],
    3.3: -109.03033,
    3.6: -108.99518,
    3.9: -108.97616,
    4.2: FCI["n2-4.2"],
}
# Dice's eps1 and error bar, in a loose run and a tight one.
DICE_RUNS = dict.fromkeys((2.4, 2.7, 3.6), ((1e-3, 3e-4), (2e-4, 1e-4)))
DICE_RUNS |= {3.3: ((4e-4, 1e-4), (1e-4, 1e-4)), 3.9: ((1e-3, 3e-4), (1e-4, 1e-4))}


def references(**_: Any) -> None:
    """PySCF's FCI with a frozen core, which takes some minutes."""
    for name, (atoms, spin) in SMALL.items():
        group = "D2h" if name == "atom" else True
        mol = gto.M(atom=atoms, basis="cc-pvdz", spin=spin, symmetry=group, verbose=0)
        cas = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-11), mol.nao - 1, mol.nelectron - 2)
        cas.fcisolver = (fci.direct_spin1_symm if spin else fci.direct_spin0_symm).FCI(mol)
        cas.fcisolver.conv_tol = 1e-8
        print(f"{name}: {cas.kernel()[0]:.7f}", flush=True)


def dice(executable: Path, output: str, **_: Any) -> None:
    """N2's energies, extrapolated along a line to a second-order correction of 0."""
    folder = Path(output)
    folder.mkdir(exist_ok=True)
    for length, runs in sorted(DICE_RUNS.items()):
        molecule = Molecule([("N", (0, 0, 0)), ("N", (0, 0, length * BOHR))], "D2h", 2)
        fcidump = molecule.written(folder / f"n2-{length}.FCIDUMP")
        loose, tight = (
            run_dice(executable, folder / f"{length}-{threshold}", fcidump, threshold, error)
            for threshold, error in runs
        )
        far, near = (run.variational - run.energy for run in (loose, tight))
        share = near / (far - near)
        energy = tight.energy + share * (tight.energy - loose.energy)
        error = math.hypot((1 + share) * tight.error, share * loose.error)
        print(f"{length}: {energy:.5f} +- {error:.5f}, from {tight.energy:.5f}", flush=True)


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


def _cells(point: gpuqmc.Result, exact: float) -> str:
    miss, bound = 1e3 * (point.energy - exact), 1e3 * (point.uncertainty or math.nan)
    cores = ", ".join(str(rung["core_size"]) for rung in point.to_dict()["rungs"])
    work = point.history["walkers"].sum() / 1e6
    return f"{miss:+.2f} | {bound:.2f} | {abs(miss) <= bound} | {cores} | {work:.1f}"


def _start_up() -> float:
    """The CPU seconds of a process whose run is next to nothing."""
    code = "import gpuqmc; gpuqmc.run('H 0 0 0\\nH 0 0 1', basis='sto-3g', progress=False)"
    before = os.times()
    subprocess.run([sys.executable, "-c", code], check=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def curve(accuracy: str = "1mHa", output: str | None = None, **options: Any) -> None:
    """And then each point alone. One process runs both, so neither is timed starting up."""
    frames = [f"N 0 0 0\nN 0 0 {length}\n" for length in N2_FCI]
    options |= {"unit": "bohr", "progress": False}
    gpuqmc.run(frames[0], accuracy="10mHa", **options)  # for the imports
    started = process_time()
    found = gpuqmc.curve(frames, accuracy=accuracy, output=output, **options)
    between = process_time()
    print(found, flush=True)
    apart = [gpuqmc.run(frame, accuracy=accuracy, **options) for frame in frames]
    ended = process_time()
    columns = "error, mHa | bound | holds | cores | million walker-steps"
    print(f"| bohr | {columns} | alone: {columns} |")
    for frame, point in zip(found.frames, found.points, strict=True):
        (length, exact), both = list(N2_FCI.items())[frame - 1], (point, apart[frame - 1])
        print(f"| {length} | {' | '.join(_cells(each, exact) for each in both)} |")
    print(f"CPU seconds: {between - started:.1f} as a curve, and {ended - between:.1f} apart")
    print(f"A command of its own would add {_start_up():.1f} to the curve, and to each point apart")


def main() -> None:
    cases = {case.__name__: case for case in (gap, atomisation, curve, references, dice)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--accuracy", help="default: 0.3kcal/mol, or 1mHa for the curve")
    parser.add_argument("--output", help="a folder, from which the same command resumes")
    parser.add_argument("--executable", type=Path, help="Dice's, for `dice`")
    parser.add_argument("--max-time", default="10m")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--threads", type=int)
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    if given["case"] == "dice" and not {"executable", "output"} <= given.keys():
        parser.error("dice needs --executable and --output")
    cases[given.pop("case")](basis="cc-pvdz", frozen="auto", **given)


if __name__ == "__main__":
    main()
