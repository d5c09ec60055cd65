"""The two energies of N2 against walkers, and a CASSCF beyond exact FCI. See docs/density.md."""

import argparse
from time import perf_counter
from typing import Any

from pyscf import gto, mcscf, mp, scf

import gpuqmc

N2_FCI = -109.278339


def convergence() -> None:
    options: dict[str, Any] = {
        "initiator_threshold": 10,
        "core_delay": 100,
        "density_matrices": True,
        "threads": 1,
    }
    for method in ("initiator", "adaptive-shift"):
        for walkers, steps in ((10_000, 8000), (30_000, 4000), (100_000, 2200)):
            run = gpuqmc.run(
                "n2", walkers=walkers, method=method, steps=steps, progress=False, **options
            )
            both = (
                f"{1e3 * (e.energy - N2_FCI):+.1f} +- {1e3 * e.error:.1f}"
                for e in (run, run.density_matrices)
            )
            print(method, walkers, "projected {}, density {} mHa".format(*both), flush=True)


def casscf() -> None:
    """20 electrons in 20 orbitals, 1.7e10 determinants: a chain of ten H2 molecules."""
    atoms = [("H", (0, 0, 2.2 * unit + side)) for unit in range(10) for side in (0, 0.74)]
    molecule = gto.M(atom=atoms, basis="6-31g", symmetry="D2h", verbose=0)
    mean_field = scf.RHF(molecule).run()
    # MP2's natural orbitals are near the optimum, so few macro-iterations are needed.
    _, orbitals = mcscf.addons.make_natural_orbitals(mp.MP2(mean_field).run())
    calculation = mcscf.CASSCF(mean_field, 20, 20)
    solver = gpuqmc.FCIQMCSolver(
        walkers=2e4, target_error=1e-3, core_delay=100, initiator_threshold=10, threads=1
    )
    calculation.fcisolver, started = solver, perf_counter()
    energies: list[float] = []

    def note(variables: dict[str, Any]) -> None:
        if variables["e_tot"] not in energies:
            energies.append(variables["e_tot"])
            print(f"{perf_counter() - started:.0f} s: {energies[-1]:.6f}", flush=True)

    calculation.kernel(orbitals, callback=note)
    print(f"RHF {mean_field.e_tot:.6f}; converged: {calculation.converged}\n{solver.result}")


def main() -> None:
    cases = {case.__name__: case for case in (convergence, casscf)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    cases[parser.parse_args().case]()


if __name__ == "__main__":
    main()
