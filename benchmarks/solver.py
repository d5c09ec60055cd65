"""CASSCF with this solver, beside PySCF's own. See docs/solver.md.

It uses only public names, so another installation's Python can run it too.
"""

import argparse
from collections.abc import Callable
from contextlib import suppress
from time import process_time
from typing import Any

import numpy as np
from pyscf import ao2mo, cc, gto, mcscf, mp, scf

import gpuqmc


def _n2(orbitals: int) -> Any:
    molecule = gto.M(atom="N 0 0 0; N 0 0 1.4", basis="cc-pvdz", symmetry="D2h", verbose=0)
    return mcscf.CASSCF(scf.RHF(molecule).run(), orbitals, 10)


def _chain() -> Any:
    """Ten H2, with 1.7e10 determinants. MP2's natural orbitals are near the optimum."""
    atoms = [("H", (0, 0, 2.2 * unit + side)) for unit in range(10) for side in (0, 0.74)]
    mean_field = scf.RHF(gto.M(atom=atoms, basis="6-31g", symmetry="D2h", verbose=0)).run()
    _, orbitals = mcscf.addons.make_natural_orbitals(mp.MP2(mean_field).run())
    return mcscf.CASSCF(mean_field, 20, 20).set(mo_coeff=orbitals)


CASES: dict[str, Callable[[], Any]] = {
    "n2-10": lambda: _n2(10),
    "n2-14": lambda: _n2(14),
    "chain": _chain,
}
SOLVERS: dict[str, Callable[[], Any]] = {
    "default": lambda: gpuqmc.FCIQMCSolver(threads=1),
    "population": lambda: gpuqmc.FCIQMCSolver(
        walkers=2e4, target_error=1e-3, core_delay=100, initiator_threshold=10, threads=1
    ),
    "pyscf": lambda: None,
}


def _check_by_fci(ours: Any) -> None:
    exact = mcscf.CASSCF(ours._scf, ours.ncas, ours.nelecas)
    exact.set(max_cycle_macro=0, canonicalization=False).kernel(ours.mo_coeff)
    matrices = exact.fcisolver.make_rdm12(exact.ci, ours.ncas, ours.nelecas)
    gradient = np.linalg.norm(exact.get_grad(exact.mo_coeff, matrices))
    print(f"PySCF's FCI in these orbitals: {exact.e_tot:.7f}, with a gradient of {gradient:.1e}")


def _check_by_ccsd_t(ours: Any) -> None:
    """Which is nearly exact for weakly coupled pairs."""
    (one_body, constant), n = ours.get_h1eff(), ours.ncas
    model = gto.M(verbose=0).set(nelectron=sum(ours.nelecas), incore_anyway=True)
    field = scf.RHF(model).set(_eri=ao2mo.restore(8, ours.get_h2eff(), n))
    field.set(get_hcore=lambda *_: one_body, get_ovlp=lambda *_: np.eye(n))
    coupled = cc.CCSD(field.run(init_guess="1e")).run()
    print(f"PySCF's CCSD(T) in these orbitals: {constant + coupled.e_tot + coupled.ccsd_t():.7f}")


def timed(case: str, solver: str, limit: float, is_checked: bool) -> float:
    """CPU seconds, without those of the starting orbitals."""
    calculation = CASES[case]()
    calculation.fcisolver = SOLVERS[solver]() or calculation.fcisolver
    started, energies = process_time(), {}

    def note(variables: dict[str, Any]) -> None:
        if variables["rota"] is None:  # a macro-iteration has ended
            energies[variables["imacro"]] = energy = variables["e_tot"]
            print(f"{len(energies):3} {process_time() - started:6.1f} s {energy:.7f}", flush=True)
            if process_time() - started > limit:
                raise TimeoutError

    with suppress(TimeoutError):
        calculation.kernel(callback=note)
    seconds, result = process_time() - started, getattr(calculation.fcisolver, "result", None)
    bound = f", within {result.uncertainty:.2g}" if result and result.uncertainty else ""
    end = "converged" if calculation.converged else "not converged"
    print(f"{case}, {solver}: {energies[len(energies)]:.7f}{bound}, {end}, in {seconds:.1f} s")
    if is_checked and solver != "pyscf":
        (_check_by_ccsd_t if case == "chain" else _check_by_fci)(calculation)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--limit", type=float, default=3600, help="CPU seconds for each")
    parser.add_argument("--check", action="store_true", help="by PySCF, in the final orbitals")
    given = parser.parse_args()
    first, *others = (timed(given.case, each, given.limit, given.check) for each in given.solvers)
    for solver, seconds in zip(given.solvers[1:], others, strict=True):
        print(f"{given.solvers[0]} over {solver}: {first / seconds:.3f}")


if __name__ == "__main__":
    main()
