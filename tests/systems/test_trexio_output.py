"""A result written to TREXIO, read back with the library alone, against PySCF's FCI."""

import numpy as np
import pytest
from input_oracles import exact_energy, load, mean_field, mo_integrals
from pyscf import fci, mcscf, qmmm, scf
from pyscf.tools import fcidump

import gpuqmc

trexio = pytest.importorskip("trexio")

LIH = "Li 0 0 0; H 0 0 1.6"


def solved_and_written(folder, source, **options):
    settings = {"density_matrices": True, "threads": 1, "progress": False}
    gpuqmc.run(source, output=folder / "run.h5", **settings, **options)
    result = gpuqmc.analyse(folder / "run.h5")
    result.to_trexio(folder / "state.h5")
    return result, trexio.File(str(folder / "state.h5"), "r", trexio.TREXIO_AUTO)


def fci_vector(file, orbitals, offset=0):
    count = trexio.read_determinant_num(file)
    electrons = trexio.read_electron_up_num(file), trexio.read_electron_dn_num(file)
    vector = np.zeros([fci.cistring.num_strings(orbitals, n) for n in electrons])
    alpha, beta = trexio.read_determinant_list(file, 0, count)[0].T.copy()
    addresses = map(fci.cistring.strs2addr, [orbitals] * 2, electrons, (alpha, beta >> offset))
    vector[tuple(addresses)] = trexio.read_determinant_coefficient(file, 0, count)[0]
    return vector, electrons


def two_body(file, name):
    """In PySCF's order."""
    gamma = np.zeros((trexio.read_mo_num(file),) * 4)
    indices, values, *_ = getattr(trexio, f"read_rdm_{name}")(file, 0, gamma.size)
    gamma[tuple(indices.T)] = values
    return gamma.swapaxes(1, 2)


@pytest.mark.parametrize("spin", [0, 2])
def test_determinants_and_densities_around_a_core_in_the_middle(tmp_path, spin):
    solved = mean_field(LIH).copy()
    solved.mo_coeff = solved.mo_coeff[:, [1, 2, 0, 3, 4, 5]]
    fcidump.from_mo(solved.mol, str(tmp_path / "FCIDUMP"), solved.mo_coeff)
    result, file = solved_and_written(tmp_path, tmp_path / "FCIDUMP", frozen=1, spin=spin)
    vector, electrons = fci_vector(file, 6)
    energy = fci.direct_spin1.energy(*mo_integrals(solved), vector, 6, electrons)
    assert energy + solved.energy_nuc() == pytest.approx(result.energy, abs=1e-7)
    assert trexio.read_mo_class(file)[2] == "Core"
    (up, down), (uu, ud, dd) = fci.direct_spin1.make_rdm12s(vector, 6, electrons)
    ud = ud + ud.transpose(2, 3, 0, 1)
    for name, expected in {"1e_up": up, "1e_dn": down, "1e": up + down}.items():
        np.testing.assert_allclose(getattr(trexio, f"read_rdm_{name}")(file), expected, atol=1e-6)
    for name, expected in {"2e_upup": uu, "2e_updn": ud, "2e_dndn": dd, "2e": uu + ud + dd}.items():
        np.testing.assert_allclose(two_body(file, name), expected, atol=1e-6)
    with pytest.raises(gpuqmc.InputError, match="exists"):
        result.to_trexio(tmp_path / "run.h5")


@pytest.mark.parametrize("method", [scf.ROHF, scf.UHF])
def test_a_molecule_comes_with_its_orbitals(tmp_path, method):
    solved = mean_field("Be 0 0 0; H 0 0 1.3", method=method, spin=1)
    result, file = solved_and_written(tmp_path, solved, frozen=1)
    vector, _ = fci_vector(file, 6, offset=6 * (method is scf.UHF))
    assert abs(np.vdot(vector, fci.FCI(solved).kernel()[1])) == pytest.approx(1, abs=1e-3)
    assert np.einsum("ppqq", two_body(file, "2e")) == pytest.approx(5 * 4, abs=1e-5)
    assert exact_energy(load(tmp_path / "state.h5")) == pytest.approx(result.energy, abs=1e-7)


@pytest.mark.parametrize("method", [scf.RHF, scf.UHF])
@pytest.mark.parametrize("term", ["x2c", "point charges"])
def test_an_export_keeps_its_core_hamiltonian(tmp_path, term, method):
    field = method(mean_field(LIH).mol)
    field = field.x2c() if term == "x2c" else qmmm.mm_charge(field, [(0, 2.0, 1.0)], [0.5])
    solved_and_written(tmp_path, field.run(conv_tol=1e-11), frozen=1)
    expected = (mcscf.CASCI if method is scf.RHF else mcscf.UCASCI)(field, 5, 2).kernel()[0]
    system = load(tmp_path / "state.h5")
    assert exact_energy(system) == pytest.approx(expected, abs=1e-7)
    assert "its own core Hamiltonian" in system.warnings[0]


def test_an_export_shows_that_its_repulsion_was_another(tmp_path):
    mol = mean_field(LIH).mol
    solved_and_written(tmp_path, scf.RHF(mol).density_fit().run(), frozen=1)
    (warning,) = load(tmp_path / "state.h5").warnings
    assert "density fitting" in warning
    (tmp_path := tmp_path / "screened").mkdir()
    solved_and_written(tmp_path, scf.RHF(mol).run(_eri=0.8 * mol.intor("int2e", aosym="s8")))
    with pytest.raises(gpuqmc.InputError, match="its Hamiltonian is not in the file"):
        load(tmp_path / "state.h5")
