"""PySCF objects that were restored, customised or approximated, against PySCF's own energies."""

import numpy as np
import pytest
from input_oracles import (
    WATER,
    exact_energy,
    hubbard,
    load,
    mean_field,
    mo_integrals,
    plane_wave_ring,
    reference_energy,
)
from pyscf import ao2mo, fci, gto, mcscf, scf, sgx
from pyscf.pbc import gto as periodic
from pyscf.pbc import scf as periodic_scf
from pyscf.tools import molden

from gpuqmc._errors import InputError

RING = hubbard([(p, (p + 1) % 6) for p in range(6)], 6, 4.0)
RING_FCI, FROZEN_WATER = -3.66870618, -75.01250015


def model(h1, eri, electrons, method=scf.RHF):
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = electrons, True
    solver = method(mol).set(init_guess="1e", _eri=eri)
    solver.get_hcore, solver.get_ovlp = lambda *_: h1, lambda *_: np.eye(len(h1))
    return solver.run(conv_tol=1e-11)


def with_core(solved, frozen):
    """FCI with exact integrals, in all orbitals but the frozen ones."""
    mol, orbitals = solved.mol, np.asarray(solved.mo_coeff)
    active = np.delete(np.arange(orbitals.shape[1]), frozen)
    cas = mcscf.CASCI(scf.RHF(mol), len(active), mol.nelectron - 2 * len(frozen))
    return cas.set(canonicalization=False).kernel(orbitals[:, [*frozen, *active]])[0]


@pytest.mark.parametrize("method", [scf.RHF, scf.UHF])
def test_a_model_with_fourfold_symmetry(method):
    solved = model(*plane_wave_ring(6, repulsion=4.0), 6, method)
    for frozen in (0, 1):
        system = load(solved, frozen=frozen)
        assert reference_energy(system) == pytest.approx(solved.e_tot, abs=1e-9)
        assert system.integrals.fourfold
    if method is scf.RHF:
        assert exact_energy(load(solved)) == pytest.approx(RING_FCI, abs=1e-8)


def test_a_model_that_is_not_hermitian():
    solved = model(*RING, 6)
    solved._eri = RING[1].copy()
    solved._eri[0, 1, 2, 3] = 0.1
    with pytest.raises(InputError, match="not Hermitian"):
        load(solved)


class Embedded(mcscf.casci.CASCI):
    def get_h1eff(self, *arguments):
        h1, constant = super().get_h1eff(*arguments)
        return h1 + np.diag([0.0, 0.02, -0.05, -0.1]), constant


@pytest.mark.parametrize("method", ["get_h1eff", "get_h2eff", "get_veff"])
def test_a_cas_with_its_own_hamiltonian(method):
    cas = (Embedded if method == "get_h1eff" else mcscf.CASCI)(mean_field(), 4, 4)
    if method != "get_h1eff":
        scaled = 0.8 * getattr(cas, method)()
        setattr(cas, method, lambda *_: scaled)
    assert exact_energy(load(cas.run())) == pytest.approx(cas.e_tot, abs=1e-8)
    with pytest.raises(InputError, match=f"{method} .* 'frozen'"):
        load(cas, frozen=1)


def test_a_casscf_that_fits_only_its_hessian_and_one_that_was_restored():
    cas = mcscf.CASSCF(mean_field(), 2, 2).approx_hessian().run(conv_tol=1e-10)
    assert exact_energy(system := load(cas)) == pytest.approx(cas.e_tot, abs=1e-8)
    assert not system.warnings
    restored = mcscf.CASSCF(mean_field(), 2, 2).set(mo_coeff=cas.mo_coeff)
    assert exact_energy(load(restored)) == pytest.approx(cas.e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("atoms", "basis", "charge", "cores"),
    [("Mg 0 0 0; Al 0 0 2.9", "sto-3g", 1, (1, 5)), ("Cu 0 0 0; Al 0 0 2.34", "3-21g", 0, (5, 5))],
)
def test_the_chemical_core_is_not_the_lowest_orbitals(atoms, basis, charge, cores):
    solved = scf.RHF(gto.M(atom=atoms, basis=basis, charge=charge, verbose=0)).run()
    keep = [*np.flatnonzero(solved.mo_occ), -1]
    solved.mo_coeff, solved.mo_occ = solved.mo_coeff[:, keep], solved.mo_occ[keep]
    solved.mo_energy = solved.mo_energy[keep]
    weights = solved.mo_coeff * (solved.get_ovlp() @ solved.mo_coeff)
    on_second = weights[solved.mol.aoslice_by_atom()[1, 2] :].sum(axis=0) > 0.5
    core = sorted(p for atom, n in enumerate(cores) for p in np.flatnonzero(on_second == atom)[:n])
    assert core != list(range(sum(cores)))
    assert load(solved, frozen="auto").frozen[0] == tuple(core)
    in_cas = load(mcscf.CASCI(solved, 2, 2), frozen="auto")
    assert exact_energy(in_cas) == pytest.approx(with_core(solved, core), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "energy"),
    [
        ({"basis": "6-31g", "frozen": 1}, -74.83855612),
        ({"basis": "cc-pvdz", "active": "6,8"}, -74.84769174),
    ],
)
def test_an_atom_gets_the_core_of_its_own_spin(options, energy):
    assert exact_energy(load("O 0 0 0\n", **options)) == pytest.approx(energy, abs=5e-8)


def test_a_mean_field_from_a_chkfile(tmp_path):
    solved = scf.RHF(mean_field().mol).run(chkfile=str(tmp_path / "chk"), conv_tol=1e-11)
    mol, stored = scf.chkfile.load_scf(solved.chkfile)
    system = load(scf.RHF(mol).set(**stored), frozen=1)
    assert exact_energy(system) == pytest.approx(FROZEN_WATER, abs=1e-8)
    assert not system.warnings
    stored = {"mo_coeff": solved.eig(solved.get_hcore(), solved.get_ovlp())[1]}
    assert "not a converged" in load(scf.RHF(mol).set(mo_occ=solved.mo_occ, **stored)).warnings[0]


def from_molden(folder, solved):
    molden.from_scf(solved, str(folder / "molden"))
    mol, levels, orbitals, filling, *_ = molden.load(str(folder / "molden"))
    return scf.RHF(mol).set(verbose=0, mo_energy=levels, mo_coeff=orbitals, mo_occ=filling)


@pytest.mark.parametrize("charge", [0, 1])
def test_a_mean_field_from_a_molden_file_which_holds_no_charge(tmp_path, charge):
    solved = mean_field(charge=charge, spin=charge)
    system = load(from_molden(tmp_path, solved), active=(8 - charge, 6))
    assert exact_energy(system) == pytest.approx(with_core(solved, [0]), abs=1e-7)
    assert (system.warnings, system.origin.charge) == ((), charge)


def test_a_molden_file_holds_no_core_potential(tmp_path):
    solved = mean_field("H 0 0 0; I 0 0 1.6", "lanl2dz", ecp="lanl2dz")
    with pytest.raises(InputError, match="potential was lost"):
        load(from_molden(tmp_path, solved))


@pytest.mark.parametrize("decimals", [4, 6, 8])
def test_rounded_orbitals(decimals):
    rounded = mean_field().copy().set(mo_coeff=mean_field().mo_coeff.round(decimals))
    assert exact_energy(load(rounded, frozen=1)) == pytest.approx(FROZEN_WATER, abs=1e-6)


def test_a_seminumerical_mean_field_has_the_exact_integrals():
    solved = sgx.sgx_fit(scf.RHF(gto.M(atom=WATER, verbose=0))).run()
    system = load(solved, frozen=1)
    assert exact_energy(system) == pytest.approx(with_core(solved, [0]), abs=1e-8)
    assert not system.warnings


@pytest.mark.parametrize("exxdiv", [None, "ewald"])
def test_a_cell_at_the_gamma_point(exxdiv):
    atoms = "H 0 0 0; H 0 0 0.8; H 0 1.5 1.5; H 0 1.5 2.3"
    settings = {"basis": "gth-szv", "pseudo": "gth-pade", "mesh": [9] * 3, "precision": 1e-5}
    cell = periodic.M(atom=atoms, a=3.0 * np.eye(3), verbose=0, **settings)
    solved = periodic_scf.RHF(cell, exxdiv=exxdiv).run()
    system, orbitals = load(solved), solved.mo_coeff
    for each in (system, load(solved, frozen=1)):
        assert reference_energy(each) == pytest.approx(solved.e_tot, abs=1e-8)
    h1, eri = orbitals.T @ solved.get_hcore() @ orbitals, solved.with_df.ao2mo(orbitals)
    energy = fci.direct_spin1.kernel(h1, eri, 4, 4)[0] + cell.energy_nuc()
    madelung = 2 * periodic.cell.pbctools.madelung(cell, np.zeros((1, 3))) * bool(exxdiv)
    assert exact_energy(system) == pytest.approx(energy - madelung, abs=1e-8)


def test_plain_arrays():
    h1, eri = RING
    for arrays in ((h1, eri), [h1.tolist(), ao2mo.restore(4, eri, 6)], plane_wave_ring(6, 1, 4)):
        assert exact_energy(system := load(arrays, electrons=6)) == pytest.approx(
            RING_FCI, abs=1e-8
        )
        assert not any("physicists" in warning for warning in system.warnings)
    h1, eri = mo_integrals(solved := mean_field())
    system = load((h1, ao2mo.restore(8, eri, 7), solved.energy_nuc()), electrons=10, frozen=1)
    assert exact_energy(system) == pytest.approx(FROZEN_WATER, abs=1e-8)
    for arrays, cause in [((h1, eri), "set 'electrons'"), ((eri, h1), "first"), ((h1,), "h1, eri")]:
        with pytest.raises(InputError, match=cause):
            load(arrays)


def test_unrestricted_arrays():
    solved = mean_field(method=scf.UHF, charge=1, spin=1)
    cas = mcscf.UCASCI(solved, 4, 3).run()
    h1, constant = cas.get_h1eff()
    system = load((h1, cas.get_h2eff(), constant), electrons=3)
    assert exact_energy(system) == pytest.approx(cas.e_tot, abs=1e-8)
