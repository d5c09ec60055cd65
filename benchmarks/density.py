"""Density matrices at full size. See docs/density.md."""

import argparse
from time import perf_counter, process_time
from typing import Any

import numpy as np
from pyscf import cc, fci, gto, mcscf, scf

import gpuqmc
from gpuqmc._statistics.property_bound import DEBYE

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


def _timed(label: str, system: Any, **options: Any) -> gpuqmc.Result:
    wall, cpu = perf_counter(), process_time()
    result = gpuqmc.run(system, progress=False, **options)
    times = f"{perf_counter() - wall:.0f} s, or {process_time() - cpu:.0f} s of CPU"
    print(f"{label}: {times}\n{result}", flush=True)
    return result


def _ozone(field: float = 0.0) -> Any:
    """In a field along its axis, which acts on the electrons alone."""
    atoms = "O 0 0 0.441224; O 0 1.082525 -0.220612; O 0 -1.082525 -0.220612"
    mean_field = scf.RHF(gto.M(atom=atoms, basis="cc-pvdz", symmetry=True, verbose=0))
    one_body = mean_field.get_hcore() + field * mean_field.mol.intor("int1e_r")[2]
    return mean_field.set(get_hcore=lambda *_: one_body).run(conv_tol=1e-11)


def ozone() -> None:
    """Its dipole, to 0.02 debye."""
    _timed("Dipole", _ozone(), frozen=3, accuracy=2e-3, dipole_accuracy=0.02)


def ozone_cost() -> None:
    """What its matrices add to the time of its energy."""
    for options in {}, {"properties": True}, {"density_matrices": True}:
        _timed(", ".join(options) or "energy", _ozone(), frozen=3, accuracy=2e-3, **options)


def ozone_field() -> None:
    """Its dipole from energies in a field. Noise calls for a strong one, so CCSD(T) gives what the
    field's higher orders add."""
    strong, weak = 0.04, 0.002

    def slope(energy: Any, field: float) -> tuple[float, float]:
        (up, error), (down, its_error) = energy(field), energy(-field)
        return DEBYE * (down - up) / (2 * field), DEBYE * np.hypot(error, its_error) / (2 * field)

    def of_ccsd_t(field: float) -> tuple[float, float]:
        solver = cc.CCSD(_ozone(field), frozen=3).run(conv_tol=1e-9)
        return solver.e_tot + solver.ccsd_t(), 0.0

    def of_walkers(field: float) -> tuple[float, float]:
        result = _timed(f"Field {field}", _ozone(field), frozen=3, accuracy=2.5e-3)
        return result.energy, result.error

    molecule = _ozone().mol
    nuclear = DEBYE * molecule.atom_charges() @ molecule.atom_coords()[:, 2]
    (limit, _), (bent, _) = slope(of_ccsd_t, weak), slope(of_ccsd_t, strong)
    print(f"CCSD(T): {nuclear + limit:.4f} D, and {nuclear + bent:.4f} D in the strong field")
    found, error = slope(of_walkers, strong)
    print(f"Walkers: {nuclear + found + limit - bent:.4f} +- {error:.4f} D")


def copies() -> None:
    """Three distant, stretched HF in 6-31G, beside PySCF's FCI for one."""

    def field_of(count: int) -> Any:
        atoms = [f"F {200 * k} 0 0; H {200 * k} 0 1.4" for k in range(count)]
        return scf.RHF(gto.M(atom=";".join(atoms), basis="6-31g", verbose=0)).run(conv_tol=1e-11)

    one = mcscf.CASCI(field_of(1), 10, 8).run()
    dipole = 3 * one._scf.dip_moment(dm=one.make_rdm1(), verbose=0)
    occupations = np.linalg.eigvalsh(one.fcisolver.make_rdm1(one.ci, 10, 8))[::-1].repeat(3)
    for options in {"properties": True}, {"occupation_accuracy": 3e-3}:
        found = _timed("Three HF", field_of(3), frozen=3, **options).density_matrices
        print(f"Error of the dipole: {found.dipole - dipole}, within {found.dipole_uncertainty} D")
        print(f"Of the occupations: {np.abs(found.natural_occupations - occupations).max():.5f}")


def formaldehyde() -> None:
    """Its four lowest singlets in STO-3G, with all electrons, beside PySCF's FCI."""
    atoms = "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.59; H 0 -0.94 -0.59"
    mean_field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)).run()
    found = _timed("Formaldehyde", atoms, basis="sto-3g", states=4, properties=True).states
    orbitals = mean_field.mo_coeff
    roots: list[tuple[float, Any]] = []
    for irrep, count in ("A1", 2), ("A2", 1), ("B1", 1), ("B2", 1):
        solver = fci.addons.fix_spin(fci.FCI(mean_field), 0.3, 0)
        energies, vectors = solver.kernel(wfnsym=irrep, nroots=count)
        roots += zip(np.atleast_1d(energies), vectors if count > 1 else [vectors], strict=True)
    (lowest, ground), *excited = sorted(roots, key=lambda root: root[0])
    position = orbitals.T @ mean_field.mol.intor("int1e_r") @ orbitals
    for state, (energy, vector) in zip(found[1:], excited, strict=False):
        between = fci.direct_spin1.trans_rdm1(ground, vector, len(orbitals), mean_field.mol.nelec)
        exact = 2 / 3 * (energy - lowest) * np.sum(np.tensordot(position, between) ** 2)
        ours = f"{state.oscillator_strength:.5f} within {state.oscillator_strength_uncertainty:.5f}"
        print(f"{state.irrep}, {state.excitation_energy:.3f} eV: {ours}, and FCI has {exact:.5f}")


def formaldehyde_diffuse() -> None:
    """Its three lowest singlets in 6-31+G*, each in its own orbitals."""
    atoms = "C 0 0 -0.602985; O 0 0 0.605394; H 0 0.934673 -1.182174; H 0 -0.934673 -1.182174"
    found = _timed("Formaldehyde", atoms, basis="6-31+g*", frozen=2, states=3, properties=True)
    for state in found.states:
        dipole, bound = state.density_matrices.dipole, state.density_matrices.dipole_uncertainty
        print(f"{state.irrep}: {dipole.round(3)}, within {bound} D")


def main() -> None:
    of_one_state = convergence, ozone, ozone_cost, ozone_field, copies
    cases = {case.__name__: case for case in (*of_one_state, formaldehyde, formaldehyde_diffuse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    cases[parser.parse_args().case]()


if __name__ == "__main__":
    main()
