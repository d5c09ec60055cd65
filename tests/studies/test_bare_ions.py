"""An ion with no electron to correlate has the energy of its one determinant."""

from pathlib import Path

import pytest
from fci_oracle import fci_energy, xyz
from pyscf import gto, scf
from pyscf.tools import fcidump

import gpuqmc

QUIET = {"threads": 1, "progress": False}


def hartree_fock(atom, **molecule):
    return scf.RHF(gto.M(atom=atom, verbose=0, **molecule)).run(conv_tol=1e-11)


def test_a_proton_affinity():
    species = [
        {"system": xyz("He 0 0 0; H 0 0 0.77"), "charge": 1, "weight": 1},
        {"system": xyz("He 0 0 0"), "weight": -1},
        {"system": xyz("H 0 0 0"), "charge": 1, "weight": -1},
    ]
    found = gpuqmc.reaction(species, basis="cc-pvdz", frozen="auto", **QUIET)
    exact = fci_energy("He 0 0 0; H 0 0 0.77", "cc-pvdz", charge=1)
    assert found.energy == pytest.approx(exact - fci_energy("He 0 0 0", "cc-pvdz"), abs=1e-7)
    assert (found.converged, found.warnings) == (True, [])


@pytest.mark.parametrize("options", [{"basis": "6-31g", "frozen": 5}, {"basis": "lanl2dz"}])
def test_sodiums_ionisation(options):
    species = [{"system": xyz("Na 0 0 0"), "charge": q, "weight": 2 * q - 1} for q in (1, 0)]
    if "frozen" in options:  # one electron outside a frozen core has nothing to correlate with
        cation = hartree_fock("Na", basis="6-31g", charge=1).e_tot
        exact = cation - hartree_fock("Na", basis="6-31g", spin=1).e_tot
    else:
        exact = -hartree_fock("Na", basis="lanl2dz", ecp="lanl2dz", spin=1).e_tot
    assert gpuqmc.reaction(species, **options, **QUIET).energy == pytest.approx(exact, abs=1e-7)


def test_a_plain_run_of_any_source(in_tmp):
    field = hartree_fock("Li", basis="6-31g", charge=1)
    fcidump.from_scf(field, "FCIDUMP")
    geometry = {"system": xyz("Li 0 0 0"), "basis": "6-31g", "charge": 1}
    for call in (
        geometry | {"active": "0,4"},
        geometry | {"frozen": 1, "walkers": 100, "core_size": 0},
        {"system": field.to_uhf(), "frozen": 1},
        {"system": "FCIDUMP", "frozen": 1},
    ):
        found = gpuqmc.run(**call, **QUIET)
        assert (found.energy, found.status) == (pytest.approx(field.e_tot, abs=1e-8), "exact")
    with pytest.raises(gpuqmc.InputError, match="totally symmetric singlet"):
        gpuqmc.run("FCIDUMP", frozen=1, multiplicity=3, spin_pairs=True)
    Path("FCIDUMP").write_text(Path("FCIDUMP").read_text().replace("NELEC= 2", "NELEC=0"))
    with pytest.raises(gpuqmc.InputError, match="NELEC is 0"):
        gpuqmc.run("FCIDUMP")


def test_bare_nuclei_repel():
    frames = xyz("H 0 0 0; He 0 0 1", "H 0 0 0; He 0 0 2")
    found = gpuqmc.curve(frames, basis="sto-3g", unit="bohr", charge=3, **QUIET)
    assert found.energies == pytest.approx([2, 1])
