"""xyz and TOML files as people type them."""

import gzip
import re

import numpy as np
import pytest
from input_oracles import exact_energy, load, mean_field, reference_energy, saved
from pyscf import symm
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
    "forces after": "3\n\n" + ATOMS.replace("\n", " 0.1 0 0.2\n").replace("0.0", "0"),
    "labels after": "3\n\n" + ATOMS.replace("\n", " qm\n").replace("0.0", "0"),
    "semicolons": ATOMS.replace("\n", "; ", 1),
    "counted semicolons": "3\nwater; bent\n" + ATOMS.replace("\n", ";"),
    "Gaussian's labels": XYZ.replace("O ", "O(Iso=18) ").replace("H ", "H(iso=2, Fragment=2) "),
    "box in the comment": "3\n20 20 20 90 90 90\n" + ATOMS,
    "three lengths and a step": "3\n20 20.0 20.0 5\n" + ATOMS,
    "columns in another order": "3\nProperties=id:I:1:species:S:1:pos:R:3\n"
    + re.sub("(?m)^(?=.)", "7 ", ATOMS),
    "ORCA's end of a frame": XYZ + ">\n",
    **{
        f"open box, {pbc}": XYZ.replace("water", f'Lattice="9 0 0 0 9 0 0 0 9" pbc={pbc} e=1')
        for pbc in ("[F, F, F]", "{F F F}", "'False False False'", "F", '"0 0 0"')
    },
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
        (XYZ + "1\nneon\nNe 0 0 0\n", "line 6: a second geometry"),
        (f"{XYZ}>\n{XYZ}", "line 7: a second geometry .* 'curve'"),
        (XYZ + XYZ, "line 6: a second geometry"),
        (XYZ.replace("O ", "Oo "), "line 3: 'Oo' is not an element"),
        (XYZ.replace(" 0.1173", ""), "line 3: .* is not an element and its x, y and z"),
        (XYZ.replace("0.1173", "nan"), "line 3: 'nan' is not a coordinate"),
        (XYZ.replace("0.1173", "len('ab')"), "line 3: .* is not a coordinate"),
        (XYZ.replace("-0.7572", "- 0.7572"), "line 5: "),
        (XYZ.replace("0.7572", "0. 7572", 1), "line 4: .* columns"),
        (XYZ.replace("-0.7572", "0.7572"), "line 5: .* at the place of the one on line 4"),
        (re.sub("([OH]) ", r"\1 0 ", XYZ), "line 3: .* may be a flag"),
        (re.sub(r"(\.\d+)", r"\1 1", XYZ), "line 3: .* flags in MOPAC's columns"),
        ("O 0 0 0 0.0 0.0 0.0\nH 1 0 0 0.96 0.0 0.0\n", "line 1: .* internal coordinates"),
        ("O 0 0.0 0 0.0 0 0.0\nH 1 0.96 0 0.0 0 0.0\n", "line 1: .* an atom's number"),
        ("O 15.995 0.0 0.0 0.0\nH 1.008 0.0 0.0 1.0\n", "line 1: .* its mass"),
        ("O 8.0 0.0 0.0 0.0 16.0\nH 1.0 0.0 0.0 1.0 1.0\n", "line 1: .* its nuclear charge"),
        ("I 25.0 0.0 0.0 0.0\nH 1.0 0.0 0.0 1.6\n", "line 1: .* outside a core"),
        (ATOMS.replace("\n", ", "), "line 1: it has several atoms"),
        (ATOMS.replace("\n", "; 5\n"), "line 1: '5' is not an element"),
        ("8 0.0 0.0 0.0 1 0.0 0.0 1.0\n", "line 1: .* several atoms"),
        (ATOMS.replace("\n", " bohr\n"), "line 1: 'bohr' after the coordinates"),
        ("0 1\n" + ATOMS, "line 1: .* a charge and a multiplicity"),
        (XYZ.replace("O ", "O(Znuc=7.5) "), "line 3: .* is not an element"),
        ("3\n20 20 20 90 90 90\n" + ATOMS[17:], "announces 3 atoms, but 2"),
        (XYZ.replace("water", "Properties=pos:R:3:Z:I:1:f:R:3"), "4 columns, .* name 7"),
        (XYZ.replace("water", "# Step: 0 forces{atomic_unit}"), "holds forces"),
        (XYZ.replace("water", 'Lattice="5 0 0 0 5 0 0 0 5" pbc=[F, F, T]'), "periodic"),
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


CATION = "He 0.0 0.0 0.0{}\nH 0.0 0.0 0.77{}\n"
COLUMN = "Properties=species:S:1:pos:R:3:initial_charges:R:1"


@pytest.mark.parametrize(
    "text",
    [
        f"2\n{COLUMN}\n" + CATION.format(" 0.334", " 0.667"),
        f"2\n{COLUMN} total_charge=1\n" + CATION.format(" 0.0", " 0.0"),
        '2\n{"Charge": 1.0}\n' + CATION.format("", ""),
    ],
)
def test_a_stated_charge_is_heeded_unless_the_option_is_set(text):
    system = load(text, basis="sto-3g")
    expected = mean_field(CATION.format("", ""), charge=1).e_tot
    assert reference_energy(system) == pytest.approx(expected, abs=1e-8)
    assert "+1" in system.warnings[0]
    assert load(text, basis="sto-3g", charge=0).electrons == (2, 1)


@pytest.mark.parametrize("unit", [None, "bohr"])
@pytest.mark.parametrize(
    ("comment", "length"),
    [
        ("# CELL(abcABC): 9 9 9 90 90 90 positions{atomic_unit} cell{angstrom}", BOHR),
        ("# CELL(abcABC): 9 9 9 90 90 90 positions{angstrom} cell{atomic_unit}", 1),
        ("# x_centroid{nanometer}", 10),
        ("energy=-1.1 units=Bohr", BOHR),
    ],
)
def test_a_stated_unit_is_heeded(comment, length, unit):
    system = load(f"2\n{comment}\nH 0 0 0\nH 0 0 {0.74 / length}\n", basis="sto-3g", unit=unit)
    expected = mean_field("H 0 0 0; H 0 0 0.74").e_tot
    assert reference_energy(system) == pytest.approx(expected, abs=1e-8)
    assert not system.warnings


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("2\nNetCharge +1\n{}", "charge"),
        ("2\nthe cation\n{}", "charge"),
        ("2\n1 2\n{}", "charge"),
        ("2\nH2+\n{}", "charge"),
        ("2\ncharge=0.5\n{}", "charge"),
        ("2\nH2, in bohr\n{}", "unit"),
        ("2\ncoordinates (a.u.)\n{}", "unit"),
        ("2\n# CELL(abcABC): 9 9 9 90 90 90\n{}", "unit"),
        ("# in atomic units\n{}", "unit"),
        ("2\n\n{}units bohr\n", "unit"),
    ],
)
def test_a_hint_is_refused_until_the_option_settles_it(text, option):
    text = text.format("H 0 0 0\nH 0 0 1\n")
    with pytest.raises(InputError, match=f"option '{option}'"):
        load(text, basis="sto-3g")
    settled = load(text, basis="sto-3g", **{option: {"charge": 0, "unit": "angstrom"}[option]})
    assert settled.electrons == (1, 1)


@pytest.mark.parametrize(
    ("comment", "warns"),
    [
        ("spin_multiplicity=3", True),
        ("charge=0 spin=3", True),
        ("a triplet", True),
        ("total_charge=0.0 spin=1 Properties=species:S:1:pos:R:3:charge:R:1", False),
        ("energy=-1.1 after optimisation and classification", False),
        ("Au", False),
        ("H2 - converted from bohr to angstrom; energy in atomic units", False),
        ("E = -1.1 a.u., gradient 1e-5 Eh/bohr", False),
    ],
)
def test_a_comment_that_names_another_spin(comment, warns):
    warnings = load(f"2\n{comment}\nH 0 0 0\nH 0 0 1\n", basis="sto-3g").warnings
    assert ["option 'spin'" in warning for warning in warnings] == [True] * warns


def test_atoms_on_one_line_are_no_file_name():
    atoms = "H 0 0 0; H 0 0 0.74"
    expected = mean_field(atoms).e_tot
    assert reference_energy(load(atoms, basis="sto-3g")) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("O\nH 1 0.96\nH 1 0.96 2 104.5\n", "a Z-matrix"),
        ("3\nwater\nO1\nH2 O1 r\nH3 O1 r H2 a\n\nr=0.96\na=104.5\n", "a Z-matrix"),
        ("0 1\nO; H 1 0.96; H 1 0.96 2 104.5", "a Z-matrix"),
        (f"%mem=1GB\n#p hf/sto-3g\n\nwater\n\n0 1\n{ATOMS}\n", "Gaussian's input"),
        (f"# hf/sto-3g\n\nwater\n\n0,1\n{ATOMS}\n", "Gaussian's input"),
        (f"! HF STO-3G\n* xyz 0 1\n{ATOMS}*\n", "ORCA's input"),
        (f"$molecule\n0 1\n{ATOMS}$end\n", "Q-Chem's input"),
        ("$coord\n0.0 0.0 0.0 h\n0.0 0.0 1.4 h\n$end\n", "Turbomole's"),
        ("HETATM    1  O   HOH     1       0.000   0.000   0.117\n", "a PDB file"),
    ],
)
@pytest.mark.parametrize("name", ["input", "input.xyz"])
def test_another_programs_file_is_named(tmp_path, name, text, kind):
    with pytest.raises(InputError, match=f"it is {kind}"):
        load(saved(tmp_path, text, name), basis="sto-3g")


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
        ({"basis": "../basis.nw"}, "cannot be read"),
        ({"basis": "mine"}, "no basis functions for O"),
        ({"basis": "uncmine"}, "would read the file"),
        ({"basis": {"O": "sto-3g"}}, "no basis is given for H"),
        ({"basis": "aug-cc-pv5z"}, "limit of 256"),
        ({"basis": "sto-3g", "spin": 1}, "cannot have spin 1"),
        ({"basis": "sto-3g", "charge": 11}, "more than its 10 electrons"),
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


@pytest.mark.parametrize(
    "text", ["a." * 100_000 + "a = 1", "a = " + "[" * 100_000], ids=["keys", "lists"]
)
def test_a_job_that_is_nested_without_end(tmp_path, text):
    with pytest.raises(InputError, match="nested too deeply"):
        read_job(saved(tmp_path, text, "job.toml"))


def test_a_job_needs_a_system(tmp_path):
    with pytest.raises(InputError, match="names no system"):
        read_job(saved(tmp_path, "walkers = 1e6", "job.toml"))


@pytest.mark.parametrize(
    ("atoms", "options", "cause"),
    [
        (30_000, {"basis": "sto-3g"}, "more atoms than the limit of 500"),
        (500, {"basis": "sto-3g"}, "500 orbitals .* limit of 256"),
        (500, {"basis": "cc-pvtz", "active": "2,2"}, "7000 basis functions .* limit of 4096"),
    ],
)
def test_a_large_geometry_is_refused_before_any_search(monkeypatch, atoms, options, cause):
    monkeypatch.setattr(symm, "detect_symm", lambda *_, **__: pytest.fail("it sought a symmetry"))
    with pytest.raises(InputError, match=cause):
        load("".join(f"H 0 0 {z}\n" for z in range(atoms)), **options)


def test_a_geometry_gives_the_same_bits_twice():
    first, second = (load(XYZ, basis="6-31g").integrals for _ in range(2))
    np.testing.assert_array_equal(first.two_body, second.two_body)
    np.testing.assert_array_equal(first.one_body, second.one_body)
