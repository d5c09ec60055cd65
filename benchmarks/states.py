"""Excited states of C2 against PySCF's FCI, and of water against published values.

See docs/excited-states.md.
"""

import argparse
from typing import Any

from pyscf import fci, gto, mcscf, scf

import gpuqmc

# By bond length in angstrom, from `--fci`, which takes some minutes for each.
C2_FCI = {
    1.25: (-75.641257, -75.522910, -75.518813),
    1.6: (-75.568766, -75.542264, -75.537007),
}
# The geometry, in angstrom, and the vertical energies of FCI quality in aug-cc-pVDZ with a frozen
# core, in eV, are from the QUEST database (Loos, Jacquemin and others).
WATER = "O 0 0 -0.06990253\nH 0 0.75753211 0.51843474\nH 0 -0.75753211 0.51843474\n"
WATER_SINGLETS = (7.532, 9.318, 9.941)


def c2_mean_field(length: float) -> Any:
    molecule = gto.M(atom=f"C 0 0 0; C 0 0 {length}", basis="6-31g", symmetry="D2h", verbose=0)
    occupied = {"Ag": 4, "B1u": 4, "B2u": 2, "B3u": 2}
    return scf.RHF(molecule).run(irrep_nelec=occupied, conv_tol=1e-11)


def c2(lengths: list[float], recompute: bool, **options: Any) -> None:
    """The three lowest 1Ag states, with a frozen core."""
    for length in lengths:
        field, exact = c2_mean_field(length), C2_FCI.get(length)
        if recompute or exact is None:
            cas = mcscf.CASCI(field, 16, 8)
            cas.fcisolver = fci.direct_spin0_symm.FCI(field.mol)
            cas.fcisolver.set(nroots=3, wfnsym="Ag", conv_tol=1e-7, max_space=20)
            exact = tuple(cas.run().e_tot)
        result = gpuqmc.run(field, frozen=2, states=3, progress=False, **options)
        misses = [
            f"{energy:.6f} {1e3 * (state.energy - energy):+.2f} +- {1e3 * state.error:.2f} mHa"
            + (f", within {1e3 * state.uncertainty:.2f}" if state.uncertainty else "")
            for state, energy in zip(result.states, exact, strict=True)
        ]
        print(
            f"{length} A", *misses, f"{result.steps} steps", *result.warnings, sep=" | ", flush=True
        )


def water(accuracy: float | None, **options: Any) -> None:
    """The three lowest excited singlets. Two states of 0.9 mHa are within 0.05 eV of their gap."""
    options |= {"basis": "aug-cc-pvdz", "frozen": 1, "accuracy": accuracy or 9e-4}
    result = gpuqmc.run(WATER, states=4, **options)
    print(result)
    for state, published in zip(result.states[1:], WATER_SINGLETS, strict=True):
        miss, bound = state.excitation_energy - published, state.excitation_uncertainty
        verdict = "no bound" if bound is None else f"{'in' if abs(miss) <= bound else 'OUT'}side"
        print(f"1{state.irrep}: {miss:+.3f} eV from {published}, {verdict} {bound or 0:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", choices=("c2", "water"), default="c2")
    parser.add_argument("--lengths", type=float, nargs="+", default=list(C2_FCI))
    parser.add_argument("--fci", action="store_true", help="compute C2's FCI energies again")
    kinds = {"accuracy": float, "walkers": float, "steps": int, "threads": int}
    for name, kind in (kinds | {"max-time": str, "output": str}).items():
        parser.add_argument(f"--{name}", type=kind)
    options = vars(parser.parse_args())
    molecule, lengths, recompute = (options.pop(name) for name in ("molecule", "lengths", "fci"))
    if molecule == "water":
        water(**options)
    else:
        c2(lengths, recompute, **options)


if __name__ == "__main__":
    main()
