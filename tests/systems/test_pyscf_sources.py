"""PySCF objects and arrays, against PySCF's own energies."""

import numpy as np
import pytest
from input_oracles import (
    WATER,
    assert_obeys_irreps,
    dense,
    exact_energy,
    hubbard,
    load,
    mean_field,
    mo_integrals,
    plane_wave_ring,
    reference_energy,
)
from pyscf import ao2mo, dft, fci, gto, mcscf, scf
from pyscf.pbc import gto as periodic
from pyscf.pbc import scf as periodic_scf

from gpuqmc._errors import InputError
from gpuqmc._readers import ao_integrals, transform
from gpuqmc._readers.load import system_from_arrays


def in_a_field(mol):
    solver = scf.RHF(mol)
    hcore = solver.get_hcore() + 0.02 * mol.intor("int1e_r")[1]
    solver.get_hcore = lambda *_: hcore
    return solver


KINDS = {
    "RHF": {"symmetry": True},
    "ROHF": {"charge": 1, "spin": 1},
    "more beta": {"charge": 1, "spin": -1},
    "X2C": {"method": lambda mol: scf.RHF(mol).x2c()},
    "fitted": {"method": lambda mol: scf.RHF(mol).density_fit()},
    "second order": {"method": lambda mol: scf.RHF(mol).newton()},
    "fitted Hessian": {"method": lambda mol: scf.RHF(mol).newton().density_fit()},
    "field": {"method": in_a_field},
    "ECP": {"atom": "H 0 0 0; I 0 0 1.6", "basis": "lanl2dz", "ecp": "lanl2dz"},
    "UHF": {"method": scf.UHF, "charge": 1, "spin": 1, "symmetry": True},
}


@pytest.mark.parametrize("frozen", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_the_reference_has_the_scf_energy(kind, frozen):
    solved = mean_field(**KINDS[kind])
    system = load(solved, frozen=frozen)
    assert reference_energy(system) == pytest.approx(solved.e_tot, abs=1e-9)
    assert system.electrons == tuple(n - frozen for n in solved.mol.nelec)
    assert len(system.warnings) == (kind == "fitted")
    assert_obeys_irreps(system)


@pytest.mark.parametrize("kind", ["RHF", "ROHF", "X2C", "fitted", "field"])
def test_frozen_core_fci(kind):
    solved = mean_field(**KINDS[kind])
    expected = mcscf.CASCI(solved, 6, solved.mol.nelectron - 2).run().e_tot
    assert exact_energy(load(solved, frozen=1)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("kind", ["RHF", "UHF", "fitted"])
def test_the_transformation_in_slabs(monkeypatch, kind):
    solved = mean_field(**KINDS[kind])
    whole = load(solved).integrals.two_body
    monkeypatch.setattr(transform, "_SLAB_BYTES", 2500)
    np.testing.assert_allclose(load(solved).integrals.two_body, whole, rtol=0, atol=1e-12)


def test_integrals_that_pyscf_has_not_stored(monkeypatch):
    solved = mean_field().copy()
    solved._eri = None
    monkeypatch.setattr(ao_integrals, "MAX_STORED_AOS", 0)
    np.testing.assert_allclose(dense(load(solved)), mo_integrals(solved)[1], rtol=0, atol=1e-8)


def test_orbitals_of_any_origin_give_the_same_fci():
    mol = mean_field().mol
    expected = fci.FCI(mean_field()).kernel()[0]
    smeared = scf.addons.smearing(scf.RHF(mol), sigma=0.2).run()
    for solved in (dft.RKS(mol, xc="lda").run(), smeared):
        system = load(solved)
        assert exact_energy(system) == pytest.approx(expected, abs=1e-8)
        assert not system.warnings


def test_a_model_hamiltonian():
    h1, eri = hubbard([(p, (p + 1) % 6) for p in range(6)], 6, 2.0)
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = 6, True
    solved = scf.RHF(mol)
    solved.get_hcore, solved.get_ovlp, solved._eri = lambda *_: h1, lambda *_: np.eye(6), eri
    system = load(solved.run())
    assert exact_energy(system) == pytest.approx(
        fci.direct_spin1.kernel(h1, eri, 6, 6)[0], abs=1e-8
    )
    assert system.molecule is None


def test_a_stretched_bond_keeps_the_determinant_of_the_object():
    solved = mean_field("N 0 0 0; N 0 0 2.5", symmetry=True)
    assert reference_energy(load(solved)) == pytest.approx(solved.e_tot, abs=1e-9)


def test_a_casscf_is_its_active_space_unless_frozen_is_given():
    solved = mean_field(symmetry=True)
    cas = mcscf.CASSCF(solved, 4, 4).run()
    assert load(cas).orbitals == 4
    assert exact_energy(load(cas)) == pytest.approx(cas.e_tot, abs=1e-7)
    assert exact_energy(load(cas, frozen=0)) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    expected = mcscf.CASCI(solved, 6, 8).kernel(cas.mo_coeff)[0]
    assert exact_energy(load(cas, frozen=1)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("kind", ["RHF", "fitted"])
def test_a_casci_keeps_its_state_whether_it_has_run_or_not(kind):
    cas = mcscf.CASCI(mean_field(**KINDS[kind] | {"symmetry": True}), 5, (4, 2))
    cas.fcisolver.wfnsym = "A1"
    before = exact_energy(load(cas))
    cas.run()
    assert [before, exact_energy(load(cas))] == pytest.approx([cas.e_tot] * 2, abs=1e-7)


def test_the_dipole_of_the_reference():
    solved = mean_field(charge=1, spin=1)
    system = load(solved, frozen=1)
    diagonal = np.einsum("xpp->px", system.molecule.dipole_integrals)
    dipole = system.molecule.dipole_constant + diagonal[list(sum(system.reference, ()))].sum(axis=0)
    np.testing.assert_allclose(dipole, solved.dip_moment(unit="au", verbose=0), atol=1e-9)


def test_unusable_objects():
    mol = mean_field().mol
    cell = periodic.M(atom="He 0 0 0", a=3 * np.eye(3), basis="sto-3g", verbose=0)
    moved, complex_orbitals = mean_field().copy(), mean_field().copy()
    moved.mol = gto.M(atom=WATER.replace("0.1173", "0.3"), verbose=0)
    complex_orbitals.mo_coeff = complex_orbitals.mo_coeff * 1j
    for source, message in [
        (scf.RHF(mol), "no orbitals yet"),
        (scf.RHF(mol).run(max_cycle=1), "not converged"),
        (scf.RHF(mol).newton().run(max_cycle=1), "not converged"),
        (mcscf.CASCI(scf.RHF(mol).run(max_cycle=1), 2, 2), "not converged"),
        (mcscf.CASSCF(mean_field(), 2, 2), "convergence"),
        (scf.GHF(mol), "spinor"),
        (periodic_scf.KRHF(cell), "periodic"),
        (scf.RHF(mol).ddCOSMO(), "solvent"),
        (moved, "not orthonormal"),
        (complex_orbitals, "complex"),
        (mol, "not a system"),
    ]:
        with pytest.raises(InputError, match=message):
            load(source)


def test_a_system_passes_through():
    system = load(mean_field())
    assert load(system) is system
    with pytest.raises(InputError, match="'frozen' does not apply"):
        load(system, frozen=1)


@pytest.mark.parametrize("packing", [1, 4, 8])
def test_arrays_in_each_packing(packing):
    solved = mean_field("H 0 0 0; H 0 0 0.74", "cc-pvdz", symmetry=True)
    h1, eri = mo_integrals(solved)
    packed = ao2mo.restore(packing, eri, 10) + 1e-11
    before = packed.copy()
    system = system_from_arrays(
        "H2", h1, packed, 10, 2, solved.energy_nuc(), solved.get_orbsym(), 5
    )
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel(wfnsym=5)[0], abs=1e-7)
    assert_obeys_irreps(system)
    np.testing.assert_array_equal(packed, before)


def test_arrays_of_complex_orbitals():
    h1, eri = plane_wave_ring(4)
    np.testing.assert_array_equal(dense(system_from_arrays("", h1, eri, 4, 2, 0)), eri)


def test_bad_arrays():
    h1, eri = mo_integrals(mean_field())
    for arguments, message in [
        ((np.triu(h1), eri, 7, 10), "h1 is not Hermitian"),
        ((h1, np.triu(eri), 7, 10), "eri is not Hermitian"),
        ((h1 * np.nan, eri, 7, 10), "finite"),
        ((h1, eri * 1j, 7, 10), "complex"),
        ((h1, eri[1:], 7, 10), "does not fit"),
        ((h1, eri, 7, (8, 2)), "overfill"),
    ]:
        with pytest.raises(InputError, match=message):
            system_from_arrays("arrays", *arguments, 0.0)
