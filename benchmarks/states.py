"""Excited states against PySCF's FCI. See docs/states.md."""

import argparse
from typing import Any

import numpy as np
from pyscf import fci, gto, mcscf, scf

import gpuqmc

# By bond length in angstrom, from `c2 --fci`, which takes some minutes for each.
C2_FCI = {
    1.25: (-75.641257, -75.522910, -75.518813),
    1.6: (-75.568766, -75.542264, -75.537007),
}
WATER = "O 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n"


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


def water(**options: Any) -> None:
    """The first oscillator strength in 6-31G with a frozen core, and the exported states."""
    field = scf.RHF(gto.M(atom=WATER, basis="6-31g", symmetry=True, verbose=0)).run(conv_tol=1e-11)
    exact = []
    for irrep in ("A1", "B1"):
        cas = mcscf.CASCI(field, 12, 8).set(canonicalization=False)
        cas.fcisolver = fci.direct_spin0_symm.FCI(field.mol).set(wfnsym=irrep)
        exact.append(cas.run())
    active = field.mo_coeff[:, 1:]
    density = fci.direct_spin1.trans_rdm1(exact[0].ci, exact[1].ci, 12, 8)
    dipole = np.einsum(
        "xij,ip,jq,pq->x", field.mol.intor("int1e_r"), active, active, density, optimize=True
    )
    strength = 2 / 3 * (exact[1].e_tot - exact[0].e_tot) * dipole @ dipole

    # A CAS object that has not run leaves the irrep open, and has the same orbitals as `exact`.
    result = gpuqmc.run(
        mcscf.CASCI(field, 12, 8), states=2, density_matrices=True, determinants=2e4,
        progress=False, **options,
    )  # fmt: skip
    print(result, f"PySCF        f = {strength:.6f}", sep="\n")
    for state, cas in zip(result.states, exact, strict=True):
        overlap = abs(np.vdot(state.wave_function(2e4).to_fci_vector(), cas.ci))
        print(f"{1e3 * (state.energy - cas.e_tot):+.3f} mHa from FCI, overlap {overlap:.6f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", choices=["c2", "water"])
    parser.add_argument("--lengths", type=float, nargs="+", default=list(C2_FCI))
    parser.add_argument("--fci", action="store_true", help="compute C2's FCI energies again")
    parser.add_argument("--walkers", type=float)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    options = {"walkers": arguments.walkers, "threads": arguments.threads}
    if arguments.molecule == "c2":
        c2(arguments.lengths, arguments.fci, **options)
    else:
        water(**options)


if __name__ == "__main__":
    main()
