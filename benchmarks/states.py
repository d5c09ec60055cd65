"""The excited states of C2 against PySCF's FCI. See docs/excited-states.md."""

import argparse
from typing import Any

from pyscf import fci, gto, mcscf, scf

import gpuqmc

# By bond length in angstrom, from `--fci`, which takes some minutes for each.
C2_FCI = {
    1.25: (-75.641257, -75.522910, -75.518813),
    1.6: (-75.568766, -75.542264, -75.537007),
}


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
            for state, energy in zip(result.states, exact, strict=True)
        ]
        print(
            f"{length} A", *misses, f"{result.steps} steps", *result.warnings, sep=" | ", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", type=float, nargs="+", default=list(C2_FCI))
    parser.add_argument("--fci", action="store_true", help="compute C2's FCI energies again")
    parser.add_argument("--walkers", type=float)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    options = {name: getattr(arguments, name) for name in ("walkers", "steps", "threads")}
    c2(arguments.lengths, arguments.fci, **options)


if __name__ == "__main__":
    main()
