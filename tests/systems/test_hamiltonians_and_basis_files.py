"""X2C, Cartesian functions, pseudopotentials and basis files, beside PySCF's own SCF."""

from pathlib import Path

import pytest
from input_oracles import load, mean_field, reference_energy
from pyscf import gto, qmmm, scf
from pyscf.gto.basis.parse_nwchem import convert_basis_to_nwchem, convert_ecp_to_nwchem

from gpuqmc._errors import InputError
from gpuqmc._readers.job import read_job
from gpuqmc._report.comparable import check_comparable
from gpuqmc._runs.description import describe

HCL = "H 0 0 0\nCl 0 0 1.3\n"
SMALL = {"active": "2,2"}


def x2c(mol):
    return scf.RHF(mol).x2c()


def basis_text(name, *elements, header='BASIS "ao basis" SPHERICAL PRINT'):
    """Without the comments by which PySCF's own parser parts the elements."""
    parts = [convert_basis_to_nwchem(e, gto.load(name, e)).split("\n", 1)[1] for e in elements]
    return "\n".join([header, *parts, "END\n"])


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"basis": "sto-3g", "relativistic": "X2C"}, {"method": x2c}),
        ({"basis": "6-31g*", "cartesian": True}, {"cart": True}),
        ({"basis": "ccecp-cc-pvdz"}, {"ecp": "ccecp"}),
        ({"basis": "bfd-vdz"}, {"ecp": "bfd"}),
        ({"basis": "cc-pvdz-dk", "relativistic": "none"}, {}),
    ],
)
def test_the_hamiltonian_is_pyscfs(options, settings):
    system = load(HCL, **options, **SMALL)
    expected = mean_field(HCL, options["basis"], **settings).e_tot
    assert reference_energy(system) == pytest.approx(expected, abs=1e-7)
    assert system.origin.hamiltonian == ("x2c" if "method" in settings else "nonrelativistic")


@pytest.mark.parametrize("is_file", [False, True])
def test_a_relativistic_basis_gets_x2c(is_file, tmp_path):
    (path := tmp_path / "kr.nw").write_text(basis_text("cc-pvdz-dk", "Kr"))
    system = load("Kr 0 0 0\n", basis=path if is_file else "cc-pvdz-dk", active="8,8")
    expected = mean_field("Kr 0 0 0", "cc-pvdz-dk", x2c).e_tot
    assert reference_energy(system) == pytest.approx(expected, abs=1e-5)
    assert "so X2C is used" in system.warnings[0]


def test_an_object_in_a_relativistic_basis_is_taken_as_it_is_with_a_warning():
    system = load(mean_field(HCL, "cc-pvdz-dk"), **SMALL)
    assert system.origin.hamiltonian == "nonrelativistic"
    assert "contracted for a relativistic" in system.warnings[0]


def test_x2c_with_a_core_potential_is_refused():
    with pytest.raises(InputError, match="X2C needs all electrons, but Cl"):
        load(HCL, basis="Cl:lanl2dz,H:sto-3g", relativistic="x2c")


@pytest.mark.parametrize("word", ["SPHERICAL", "CARTESIAN"])
def test_a_basis_file_beside_its_job(word, tmp_path):
    text = basis_text("6-31g*", "H", "Cl", header=f"basis {word}")
    (tmp_path / "my basis.nw").write_text(text.lower().replace("\n", "  # remark\r\n"))
    (job := tmp_path / "job.toml").write_text(f'basis = "my basis.nw"\ngeometry = """{HCL}"""')
    source, options = read_job(job)
    expected = mean_field(HCL, "6-31g*", **({"cart": True} if word == "CARTESIAN" else {}))
    system = load(source, **options, **SMALL)
    assert reference_energy(system) == pytest.approx(expected.e_tot, abs=1e-6)


def test_a_file_with_a_core_potential_for_one_element(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    potential = convert_ecp_to_nwchem("Cl", gto.basis.load_ecp("lanl2dz", "Cl"))
    Path("mine").write_text(f"{basis_text('lanl2dz', 'Cl')}ECP\n{potential}\nEND\n")
    system = load(HCL, basis="Cl:mine,H:lanl2dz", **SMALL)
    expected = mean_field(HCL, "lanl2dz", ecp="lanl2dz").e_tot
    assert reference_energy(system) == pytest.approx(expected, abs=1e-6)
    assert dict(system.origin.basis)["Cl"].startswith("custom-")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("He S\n 1+1 1.0", "line 2: '1.1 1.0' is neither"),
        ("He S\n 1.0 1.0\n 2.0", "rows of one length"),
        ("He S\n -1.0 1.0", "exponents between"),
        ("He Q\n 1.0 1.0", "'Q' is not a shell"),
        ("H S\n 1.0 1.0", "no basis functions for He"),
        ("BASIS\nHe S\n 1.0 1.0", "no END"),
        ("BASIS\n* library sto-3g\nEND", "library"),
        ("He 0\nS 1 1.00\n 1.0 1.0\n****", "Gaussian"),
        ("He S\n 1.0 1.0\nHe S\n 1.0 1.0", "this shell twice"),
        ("He S\n 1.0 1.0\nECP\nHe ul\n2 1.0 1.0\nEND", "needs its nelec"),
    ],
)
def test_a_faulty_basis_file_names_the_cause(text, cause, tmp_path):
    (path := tmp_path / "basis.nw").write_text(text)
    with pytest.raises(InputError, match=cause):
        load("He 0 0 0\n", basis=path)


def test_a_valence_basis_in_a_file_needs_its_potential(tmp_path):
    (path := tmp_path / "au.nw").write_text(basis_text("def2-svp", "Au"))
    with pytest.raises(InputError, match="cannot hold the 1s electrons of Au"):
        load("Au 0 0 0\n", basis=path)


def compared(*fields):
    one, other = (describe(load(field, **SMALL)) for field in fields)
    return check_comparable([(1, one), (-1, other)])


def test_two_hamiltonians_are_not_subtracted():
    with pytest.raises(InputError, match=r"X2C in .* nonrelativistic in"):
        compared(mean_field(HCL, "sto-3g", x2c), mean_field(HCL, "sto-3g"))
    with pytest.raises(InputError, match="core potentials do not match"):
        compared(*(mean_field(HCL, "bfd-vdz", ecp=name) for name in ("bfd", "ccecp")))


def test_point_charges_may_be_meant_to_differ():
    plain = mean_field(HCL, "sto-3g")
    charged = qmmm.mm_charge(scf.RHF(plain.mol), [(0, 0, 4)], [0.1]).run()
    assert "custom" in compared(charged, plain)[0]
    assert compared(plain, plain) == []
