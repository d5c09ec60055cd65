"""xyz and TOML files as people type them."""

import gzip
import re

import numpy as np
import pytest
from input_oracles import exact_energy, load, mean_field, reference_energy, saved
from pyscf.data.nist import BOHR

from gpuqmc._errors import InputError
from gpuqmc._readers.job import read_job
from gpuqmc._readers.text import read_small_text
from gpuqmc._readers.xyz import parse_geometry

ATOMS = "O 0.0 0.0 0.1173\nH 0.0 0.7572 -0.4692\nH 0.0 -0.7572 -0.4692\n"
XYZ = "3\nwater\n" + ATOMS

GEOMETRIES = {
    "plain": XYZ,
    "no count": ATOMS,
    "no comment": "3\n" + ATOMS,
    "empty comment": "\n 3 \n\n" + ATOMS + "\n\n",
    "comment of numbers": "3\n0 1\n" + ATOMS,
    "remarks": "3\n# water\n" + ATOMS.replace("\n", " ! atom\n") + "END",
    "lower case": XYZ.lower(),
    "labels": XYZ.replace("O ", "O1 ").replace("H ", "H_2 "),
    "atomic numbers": XYZ.replace("O ", "8 ").replace("H ", "1 "),
    "tabs and CRLF": XYZ.replace(" ", "\t").replace("\n", "\r\n"),
    "commas": XYZ.replace(" ", ","),
    "commas and spaces": XYZ.replace(" ", ", "),
    "decimal commas": XYZ.replace(".", ","),
    "spreadsheet": XYZ.replace(".", ",").replace(" ", ";"),
    "pasted": XYZ.replace("-", "\u2212").replace(" ", "\xa0"),
    "exponents": XYZ.replace("0.1173", "1.173D-01"),
    "charges after": "3\n\n" + ATOMS.replace("\n", " 0.41\n"),
    "nuclear charges before": XYZ.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "),
    "extended": '3\nProperties=species:S:1:pos:R:3:f:R:3 pbc="F F F"\n'
    + ATOMS.replace("\n", " 1 2 3\n"),
    "QM9": "3\ngdb 3\t799.6\t437.9\t\n"
    + ATOMS.replace("\n", "\t-0.59\n").replace("0.1173", "1.173*^-1").replace("0.0", "0")
    + "1671.4\t3803.6\t3907.7\nO\tO\nInChI=1S/H2O/h1H2\tInChI=1S/H2O/h1H2\n",
    "double spaced": XYZ.replace("\n", "\n\n"),
    "fenced": f"```xyz\n{XYZ}```\n",
    "UTF-16": XYZ.encode("utf-16"),
    "code page": XYZ.replace("water", "Å").encode("cp1252"),
}


@pytest.mark.parametrize("form", GEOMETRIES)
def test_spellings_of_a_geometry(tmp_path, form):
    geometry = parse_geometry(form, read_small_text(saved(tmp_path, GEOMETRIES[form])))
    assert not geometry.warnings
    assert geometry.atoms == [
        ("O", (0, 0, 0.1173)),
        ("H", (0, 0.7572, -0.4692)),
        ("H", (0, -0.7572, -0.4692)),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no atoms"),
        (XYZ.replace("3", "4", 1), "line 1: it announces 4 atoms, but 3"),
        ("2\n" + ATOMS, "line 1: it announces 2 atoms, but 3"),
        (XYZ + "Oo 1 2 3\n", "line 1: it announces 3 atoms, but 4"),
        (XYZ + "1\nneon\nNe 0 0 0\n", "line 1: it announces 3 atoms, but 6"),
        (XYZ + XYZ, "line 6: a second geometry"),
        (XYZ.replace("O ", "Oo "), "line 3: 'Oo' is not an element"),
        (XYZ.replace(" 0.1173", ""), "line 3: .* is not an element and its x, y and z"),
        (XYZ.replace("0.1173", "nan"), "line 3: 'nan' is not a coordinate"),
        (XYZ.replace("0.1173", "len('ab')"), "line 3: .* is not a coordinate"),
        (XYZ.replace("-0.7572", "- 0.7572"), "line 5: "),
        (XYZ.replace("0.7572", "0. 7572", 1), "line 4: .* columns"),
        (XYZ.replace("-0.7572", "0.7572"), "line 5: .* at the place of the one on line 4"),
        (re.sub("([OH]) ", r"\1 0 ", XYZ), "line 3: four numbers"),
        (XYZ.replace("water", 'Lattice="5 0 0 0 5 0 0 0 5"'), "periodic"),
    ],
)
def test_bad_geometries(text, message):
    with pytest.raises(InputError, match=message):
        parse_geometry("water.xyz", text)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"basis": "STO-3G", "frozen": 1}, {}),
        ({"basis": "6-31G(d,p)"}, {"basis": "6-31g**"}),
        ({"basis": "sto-3g", "charge": "+1"}, {"charge": 1, "spin": 1}),
        ({"basis": "sto-3g", "spin": 2}, {"spin": 2}),
        ({"basis": "sto-3g", "unit": "Bohr"}, {"unit": "bohr"}),
        ({"basis": "O:sto-3g, h:sto-3g"}, {}),
    ],
)
def test_the_scf_energy_of_a_geometry(tmp_path, capfd, options, expected):
    system = load(saved(tmp_path, gzip.compress(XYZ.encode()), "Water.XYZ.gz"), **options)
    assert reference_energy(system) == pytest.approx(mean_field(**expected).e_tot, abs=1e-8)
    assert system.irrep_names == ("A1", "B1", "B2", "A2")
    assert capfd.readouterr() == ("", "")


def test_a_basis_brings_its_core_potential():
    system = load("Rb 0 0 0\nH 0 0 2.4\n", basis="def2-svp")
    expected = mean_field("Rb 0 0 0; H 0 0 2.4", "def2-svp", ecp="def2-svp")
    assert system.electrons == (5, 5)
    assert reference_energy(system) == pytest.approx(expected.e_tot, abs=1e-8)


@pytest.mark.parametrize("error", [1e-7, 3e-6, 1e-5, 1e-4])
def test_a_geometry_that_is_almost_symmetric(error):
    text = ATOMS.replace("-0.7572", f"{-0.7572 + error:.9f}")
    system = load(text, basis="sto-3g")
    assert reference_energy(system) == pytest.approx(mean_field(text).e_tot, abs=1e-8)
    assert not system.warnings


def test_one_electron():
    system = load("H 0 0 0\n", basis="cc-pvdz")
    assert system.electrons == (1, 0)
    assert reference_energy(system) == pytest.approx(-0.499278, abs=1e-6)


def test_a_comment_that_the_options_do_not_follow():
    text = f"2\ncharge=1, in bohr\nHe 0 0 0\nH 0 0 {0.77 / BOHR}\n"
    assert len(load(text, basis="sto-3g").warnings) == 2
    assert not load(text, basis="sto-3g", charge=1, unit="bohr").warnings


@pytest.mark.parametrize(
    ("comment", "option"),
    [
        ('Properties=species:S:1:pos:R:3 total_charge=1 pbc="F F F"', "charge"),
        ('{"Charge": -1.0}', "charge"),
        ("NetCharge +1", "charge"),
        ("the cation", "charge"),
        ("spin_multiplicity=3", "spin"),
        ("charge=0 spin=3", "spin"),
        ("a triplet", "spin"),
        ("total_charge=0.0 spin=1 Properties=species:S:1:pos:R:3:charge:R:1", None),
        ("energy=-1.1 after optimisation and classification", None),
    ],
)
def test_what_a_comment_may_say(comment, option):
    warnings = load(f"2\n{comment}\nH 0 0 0\nH 0 0 1\n", basis="sto-3g").warnings
    assert [re.search("option '(.*)'", warning)[1] for warning in warnings] == [option] * bool(
        option
    )


def test_text_after_the_atoms_is_not_dropped_in_silence():
    (warning,) = parse_geometry("water.xyz", XYZ + "units bohr\n").warnings
    assert "line 6: 'units bohr'" in warning


@pytest.mark.parametrize("ghost", ["ghost-He", "Gh(He)", "@He", "X-he", "He-Bq", "He:"])
def test_a_ghost_atom_lends_its_basis(ghost):
    system = load(f"2\n\nHe 0 0 0\n{ghost} 1 0 0\n", basis="cc-pvdz")
    assert (system.orbitals, system.electrons) == (10, (1, 1))
    assert exact_energy(system) == pytest.approx(-2.88793369, abs=1e-8)  # PySCF's FCI


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "sto-3g", "active": "5,4"}, "odd number"),
        ({"basis": "sto-3g", "active": "12,7"}, "more than the 10"),
        ({"basis": "sto-3g", "active": "4,5"}, "at most 4 orbitals"),
        ({"basis": "sto-3g", "active": "6,2"}, "overfill"),
        ({"basis": "sto-3g", "active": "4,2", "spin": 2}, "overfill"),
        ({"basis": "sto-3g", "active": "2,4", "spin": 4}, "fewer than its 4 unpaired"),
        ({"basis": "sto-3g", "active": "66"}, "ELECTRONS,ORBITALS"),
        ({"basis": "sto-3g", "active": "4,4", "frozen": 1}, "leave out 'frozen'"),
        ({"basis": "sto-3g", "frozen": "core"}, "or auto"),
        ({}, "needs the option 'basis'"),
        ({"basis": "cc-pvdx"}, "did you mean 'ccpvdz'"),
        ({"basis": "cc-pvdz-pp"}, "no basis cc-pvdz-pp for O"),
        ({"basis": "gth-dzvp"}, "pseudopotential"),
        ({"basis": "H S\n 1+1 1.0"}, "name of a basis"),
        ({"basis": "../basis.nw"}, "name of a basis"),
        ({"basis": "mine"}, "would read the file"),
        ({"basis": "uncmine"}, "would read the file"),
        ({"basis": {"O": "sto-3g"}}, "no basis is given for H"),
        ({"basis": "aug-cc-pv5z"}, "limit of 256"),
        ({"basis": "sto-3g", "spin": 1}, "cannot have spin 1"),
        ({"basis": "sto-3g", "charge": 10}, "no electrons"),
        ({"basis": "sto-3g", "electrons": 9}, "set 'charge'"),
    ],
)
def test_bad_options_for_a_geometry(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "H S\n 1.0 1.0\n", "mine")
    with pytest.raises(InputError, match=message):
        load(XYZ, **options)


@pytest.mark.parametrize(
    "text",
    [
        'system = "w.xyz"\nbasis = "sto-3g"\nwalkers = 1e6\ninitiator_threshold = 3',
        '```toml\nsystem = "w.xyz"\nbasis = "sto-3g"\nwalkers = 1e6\ninitiator_threshold = 3\n```',
        'System = "w.xyz"\nBasis = "sto-3g"\nwalkers = 1_000_000\ninitiator-threshold = 3.0',
        '[system]\nfile = "w.xyz"\nbasis = "sto-3g"\n[run]\nwalkers = 1e6\ninitiator.threshold = 3',
        "molecule = {xyz = 'w.xyz', basis.name = 'sto-3g'}\n"
        "[fciqmc]\nwalkers\xa0= 1e6\n'initiator threshold' = 3",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_spellings_of_a_job(tmp_path, text, encoding):
    job = saved(tmp_path, text.replace("\n", "\r\n").encode(encoding), "job.toml")
    expected = {"basis": "sto-3g", "walkers": 10**6, "initiator_threshold": 3}
    assert read_job(job) == (str(tmp_path / "w.xyz"), expected)


def test_a_job_with_a_built_in_and_an_output(tmp_path):
    job = saved(tmp_path, 'system = "Butadiene"\n[output]\nfile = "b.h5"', "job.toml")
    assert read_job(job) == ("butadiene", {"output": str(tmp_path / "b.h5")})


@pytest.mark.parametrize("geometry", [f'"""\n{ATOMS}"""', repr(ATOMS.replace("\n", "; "))])
def test_a_job_with_its_own_atoms(tmp_path, geometry):
    text = f'geometry = {geometry}\n[basis]\nO = "sto-3g"\nH = "sto-3g"'
    source, options = read_job(saved(tmp_path, text, "job.toml"))
    assert reference_energy(load(source, **options)) == pytest.approx(mean_field().e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# wakers = 1\nwakers = 1e6", "line 3: unknown option 'wakers': did you mean 'walkers'"),
        ("[run]\nsteps = 1\nmult = 3", "line 4: .* 'multiplicity'"),
        ("walkers = 2.5", "line 2: walkers must be a whole number"),
        ("walkers = 1,000", "line 2: .* not valid TOML"),
        ("method = initiator", 'line 2: .* "quotes"'),
        ("overwrite = True", "line 2: .* lower case"),
        ('output = "C:\\data\\a.h5"', "line 2: .*single quotes"),
        ('output = "C:\\runs\\new.h5"', "line 2: .*single quotes"),
        ("seed = 1\n[run]\nseed = 2", "line 4: .* set twice"),
        ('fcidump = "FCIDUMP"', "line 2: .* set twice"),
        ('output = "\xe9.h5"', "line 2: .* UTF-8"),
    ],
)
def test_bad_jobs(tmp_path, text, message):
    with pytest.raises(InputError, match=f"job.toml, {message}"):
        read_job(saved(tmp_path, f'system = "n2"\n{text}\n'.encode("cp1252"), "job.toml"))


def test_a_job_needs_a_system(tmp_path):
    with pytest.raises(InputError, match="names no system"):
        read_job(saved(tmp_path, "walkers = 1e6", "job.toml"))


def test_a_geometry_gives_the_same_bits_twice():
    first, second = (load(XYZ, basis="6-31g").integrals for _ in range(2))
    np.testing.assert_array_equal(first.two_body, second.two_body)
    np.testing.assert_array_equal(first.one_body, second.one_body)
