"""Files in the conventions of other programs. We made them, and PySCF gave their energies."""

import re
import shutil
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from input_oracles import (
    exact_energy,
    fcidump_text,
    load,
    mean_field,
    mo_integrals,
    one_body_records,
    saved,
    two_body_records,
)
from pyscf import ao2mo, fci, mcscf, scf
from pyscf.tools import fcidump
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from gpuqmc._errors import InputError
from gpuqmc._readers.fcidump import records as record_reader

FOLDER = Path(__file__).parents[1] / "data" / "writers"
B1, B2, A1, WATER = -74.69490914, -74.39936318, -74.60588465, -75.01250015
FILES = {  # the energy, and a word of each warning that is about the reading
    "molcas_h2o_cation_2b2.FCIDUMP": (B2,),
    "molcas_h2o_cation_2b2.H5FCIDUMP": (B2,),
    "molcas_h2o_cation_2a1.FCIDUMP": (A1,),
    "molcas_ch2_3b1.FCIDUMP": (-38.47196349,),
    "molpro_h2o_cation_2b1.FCIDUMP": (B1,),
    "isym0_h2o_cation.FCIDUMP": (B1, "ISYM=0"),
    "cp2k_h2o.FCIDUMP": (WATER, "multiplicity"),
    "cp2k_h4_triplet.FCIDUMP": (-1.93375723, "above NORB", "multiplicity"),
    "orca_oh.FCIDUMP": (-74.38715128, "doublet"),
    "trexio_tools_oh_rohf.FCIDUMP": (-74.38718474, "spatial"),
    "trexio_tools_h3_uhf.FCIDUMP": (-1.56835186, "first half"),
    "fort.55": (WATER,),
}
H4, H3 = "H 0 0 0; H 0 0 1; H 0 0.3 2; H 0.2 0 3.1", "H 0 0 0; H 0 0 1.1; H 0 0.9 2.3"


def on_reading(system):
    return [warning for warning in system.warnings if "hartree lower" not in warning]


@pytest.mark.parametrize("name", FILES)
def test_by_its_content_alone(tmp_path, name):
    energy, *words = FILES[name]
    system = load(shutil.copy(FOLDER / name, tmp_path / "misnamed.xyz"))
    assert exact_energy(system) == pytest.approx(energy, abs=2e-8)
    assert len(on_reading(system)) == len(words)
    assert all(word in warning for word, warning in zip(words, on_reading(system), strict=True))


def test_a_geometry_needs_no_suffix(tmp_path):
    assert load(saved(tmp_path, "2\n\nH 0 0 0\nH 0 0 0.74\n", "h2"), basis="sto-3g").orbitals == 2


@pytest.mark.parametrize(
    ("pattern", "replacement", "energy"),
    [(r"[ ]+", " ", B2), (r"= +", "=", B2), ("ISYM=2", "ISYM=2,", B1), (r",\n", ",", B1)],
)
def test_a_retyped_header_is_not_read_in_silence(tmp_path, pattern, replacement, energy):
    text = (FOLDER / "molcas_h2o_cation_2b2.FCIDUMP").read_text()
    path = saved(tmp_path, re.sub(pattern, replacement, text))
    system = load(path)
    assert exact_energy(system) == pytest.approx(energy, abs=2e-8)
    assert re.search("ISYM=2 .* 'irrep' settles", *on_reading(system))
    settled = load(path, irrep=3)
    assert exact_energy(settled) == pytest.approx(B2, abs=2e-8)
    assert not on_reading(settled)


def test_a_lone_isym_does_not_make_a_file_that_of_molcas(tmp_path):
    text = (FOLDER / "molpro_h2o_cation_2b1.FCIDUMP").read_text()
    system = load(saved(tmp_path, text.replace("ISYM=2,\n /", "ISYM=2\n &END")))
    assert (system.irrep + 1, system.warnings) == (2, ())


def test_spin_orbitals_with_one_fault_are_not_read_as_spatial_ones(tmp_path):
    text = (FOLDER / "trexio_tools_h3_uhf.FCIDUMP").read_text()
    with pytest.raises(InputError, match="changes a spin"):
        load(saved(tmp_path, text.replace("&END\n", "&END\n0.1 4 1 2 2\n")))


def spin_orbital_file(folder, solved, alpha, beta, header="", coupling=0.0):
    """Each orbital is a column of `alpha` times spin up, plus that of `beta` times spin down."""
    mol, size = solved.mol, alpha.shape[1]
    eri = sum(
        ao2mo.general(mol, (a, a, b, b), compact=False).reshape((size,) * 4)
        for a in (alpha, beta)
        for b in (alpha, beta)
    )
    h1 = sum(part.T @ solved.get_hcore() @ part for part in (alpha, beta))
    flips = coupling * alpha.T @ mol.intor("int1e_cg_irxp")[1] @ beta
    records = [*two_body_records(eri), *one_body_records(h1 + flips + flips.T)]
    header = f"NORB={size},NELEC={mol.nelectron},{header}"
    return saved(folder, fcidump_text(header, [*records, (mol.energy_nuc(), 0, 0, 0, 0)]))


def in_pairs(alpha, beta):
    return np.kron(alpha, [1, 0]), np.kron(beta, [0, 1])


def turn(kind, size):
    random = np.random.default_rng(1)
    if kind == "pairs":
        return block_diag(*(ortho_group.rvs(2, random_state=random) for _ in range(size // 2)))
    if kind == "shuffled":
        return np.eye(size)[:, [0, 1, 3, 2, *range(4, size)]]
    return ortho_group.rvs(size, random_state=random)


@pytest.mark.parametrize("kind", ["pairs", "shuffled", "all"])
@pytest.mark.parametrize(("atoms", "header"), [(H4, "IGENERAL=1"), (H4, "UHF=T"), (H3, "MS2=0")])
def test_turned_spin_orbitals(tmp_path, kind, atoms, header):
    solved = mean_field(atoms, spin=None)
    parts = in_pairs(solved.mo_coeff, solved.mo_coeff)
    alpha, beta = (part @ turn(kind, part.shape[1]) for part in parts)
    system = load(spin_orbital_file(tmp_path, solved, alpha, beta, header))
    assert (system.orbitals, system.integrals.unrestricted) == (solved.mol.nao, False)
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    assert "turned" in system.warnings[0]


def test_turned_spin_orbitals_to_six_decimals(tmp_path):
    solved = mean_field("Li 0 0 0; H 0 0 1.6")
    parts = (part @ turn("pairs", 12) for part in in_pairs(solved.mo_coeff, solved.mo_coeff))
    text = spin_orbital_file(tmp_path, solved, *parts).read_text()
    rounded = re.sub(r"\S+e[-+]\d+", lambda value: f"{float(value[0]):.6f}", text)
    expected = fci.FCI(solved).kernel()[0]
    assert exact_energy(load(saved(tmp_path, rounded))) == pytest.approx(expected, abs=1e-5)


def test_turned_spin_orbitals_of_an_unrestricted_active_space(tmp_path):
    solved = mean_field(H3, "6-31g", scf.UHF, spin=1)
    alpha, beta = (part @ turn("pairs", 8) for part in in_pairs(*solved.mo_coeff[:, :, :4]))
    system = load(spin_orbital_file(tmp_path, solved, alpha, beta, "MS2=1"))
    assert exact_energy(system) == pytest.approx(mcscf.UCASCI(solved, 4, 3).kernel()[0], abs=1e-8)


@cache
def non_collinear():
    solved = mean_field("H 0 0 0; H 0 0 1.6; H 0 1.39 0.8", "6-31g", spin=1)
    start = np.random.default_rng(0).normal(size=(12, 12))
    return solved, scf.GHF(solved.mol).run(0.05 * (start + start.T), conv_tol=1e-10).mo_coeff


def with_one_spin(path):
    """PySCF's FCI, with at most one electron in each orbital."""
    read = fcidump.read(str(path), verbose=False)
    arrays = read["H1"], read["H2"], read["ECORE"]
    return arrays, fci.direct_spin1.kernel(*arrays[:2], read["NORB"], (3, 0))[0] + read["ECORE"]


@pytest.mark.parametrize("header", ["MS2=1", "MS2=1 UHF=T"])
@pytest.mark.parametrize("mixing", [np.eye(8)[::-1], turn("all", 8), turn("all", 9)])
def test_an_active_space_of_non_collinear_orbitals(tmp_path, mixing, header):
    solved, orbitals = non_collinear()
    parts = np.split(orbitals[:, : len(mixing)] @ mixing, 2)
    arrays, expected = with_one_spin(spin_orbital_file(tmp_path, solved, *parts, "MS2=1"))
    path = spin_orbital_file(tmp_path, solved, *parts, header)
    for system in (load(path), load(arrays, electrons=3)):
        assert exact_energy(system) == pytest.approx(expected, abs=1e-8)
        assert ["conserve no spin" in warning for warning in system.warnings] == [True]
    with pytest.raises(InputError, match="set 'spin' to 3"):
        load(path, multiplicity=2)


@pytest.mark.parametrize("kept", [[0, 1, 2, 3], [4, 0, 3, 1, 2], [5, 4, 3, 2, 1, 0]])
def test_a_small_one_is_refused_until_its_spin_is_set(tmp_path, kept):
    solved, orbitals = non_collinear()
    path = spin_orbital_file(tmp_path, solved, *np.split(orbitals[:, kept], 2), "MS2=1")
    with pytest.raises(InputError, match="set 'spin' to 3"):
        load(path)
    assert exact_energy(load(path, spin=3)) == pytest.approx(with_one_spin(path)[1], abs=1e-8)


def test_a_quartets_orbitals_may_serve_a_doublet(tmp_path):
    """They obey Brillouin's theorem for one spin, as a GHF's do."""
    solved = mean_field(H3, "6-31g", scf.UHF, spin=3)
    path = spin_orbital_file(tmp_path, solved, solved.mo_coeff[0], np.zeros((6, 6)), "MS2=1")
    assert load(path).electrons == (2, 1)


@pytest.mark.parametrize("respaced", [False, True])
def test_pyscfs_isym_with_labels_from_one(tmp_path, respaced):
    solved = mean_field("N 0 0 0; H 0 0.80 0.63; H 0 -0.80 0.63", spin=1, symmetry=True)
    fcidump.from_scf(solved, str(path := tmp_path / "FCIDUMP"), molpro_orbsym=True)
    if respaced:
        path.write_text(re.sub(" +", "\t", path.read_text()))
    system = load(path)
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    assert "ISYM=1" in system.warnings[0]


def test_spin_orbit_coupling_is_refused(tmp_path):
    solved = mean_field(H4, spin=None)
    parts = in_pairs(solved.mo_coeff, solved.mo_coeff)
    with pytest.raises(InputError, match="spin-orbit"):
        load(spin_orbital_file(tmp_path, solved, *parts, coupling=0.1))


def test_both_sets_of_a_uhf_with_their_overlaps(tmp_path):
    solved = mean_field(H3, method=scf.UHF, spin=1)
    both = np.hstack(solved.mo_coeff)
    system = load(spin_orbital_file(tmp_path, solved, both, 0 * both, "MS2=1 UHF=.TRUE."))
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)


def fort55_text(header, records, trailer=""):
    return header + fcidump_text("", records).partition("&END\n")[2] + trailer


@pytest.mark.parametrize("batch", [1 << 20, 50])
def test_a_fort55_with_tabs_and_a_trailer_that_looks_like_records(tmp_path, monkeypatch, batch):
    monkeypatch.setattr(record_reader, "BATCH_CHARACTERS", batch)
    h1, eri = mo_integrals(mean_field("Be 0 0 0"))
    records = [*two_body_records(eri), *one_body_records(h1), (0.0, 0, 0, 0, 0)]
    text = fort55_text("\t5\t4\n1 1 1\n1 1\n 150000\n", records, "\t1\t2\t3\t4\t5\n" * 2)
    system = load(saved(tmp_path, text))
    assert exact_energy(system) == pytest.approx(-14.40365511, abs=1e-8)
    for old, new, cause in [
        ("1 1\n 150", "1\n 150", "line 2: 4 sym"),
        ("5\t4", "5\t11", "overfill"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(saved(tmp_path, text.replace(old, new)))
    with pytest.raises(InputError, match="nor a fort"):
        load(saved(tmp_path, text.replace(" 150000\n", "")))
    with pytest.raises(InputError, match="cut off"):
        load(saved(tmp_path, text[: len(text) // 2].rpartition("\n")[0]))


def test_an_unrestricted_fort55(tmp_path):
    solved = mean_field(H4, method=scf.UHF, spin=2)
    sets, end, records = solved.mo_coeff, (0.0, 0, 0, 0, 0), []
    for a, b in ((0, 0), (1, 1), (0, 1)):
        eri = ao2mo.general(solved.mol, sets[[a, a, b, b]], compact=False).reshape((4,) * 4)
        records += [*((eri[i], *np.add(i, 1)) for i in np.ndindex(eri.shape)), end]
    for orbitals in sets:
        records += [*one_body_records(orbitals.T @ solved.get_hcore() @ orbitals), end]
    records.append((solved.energy_nuc(), 0, 0, 0, 0))
    path = saved(tmp_path, fort55_text("4 4\n1 1 1 1\n 150000\n", records))
    assert exact_energy(load(path, spin=2)) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    assert any("holds no spin" in warning for warning in load(path).warnings)


def test_an_h5fcidump_names_its_irreps():
    system = load(FOLDER / "molcas_h2o_cation_2b2.H5FCIDUMP", irrep="A1")
    assert exact_energy(system) == pytest.approx(A1, abs=2e-8)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("NORB", 300, "more than the limit"),
        ("NORB", "six", "NORB must be 1 whole number"),
        ("MULTIPLICITY", 1, "cannot have spin"),
        ("CORE_ENERGY", None, "has no CORE_ENERGY"),
        ("FOCK_INDEX", None, "has no FOCK_INDEX"),
        ("FOCK_INDEX", np.full((10, 2), 7), "out of range"),
        ("FOCK_INDEX", np.ones((9, 2), int), "2 indices for each value"),
        ("TWO_EL_INT_VALUES", np.full(85, np.nan), "no number"),
    ],
)
def test_a_bad_h5fcidump(tmp_path, key, value, cause):
    path = shutil.copy(FOLDER / "molcas_h2o_cation_2b2.H5FCIDUMP", tmp_path)
    with h5py.File(path, "r+") as file:
        holder = file if key in file else file.attrs
        del holder[key]
        if value is not None:
            holder[key] = value
    with pytest.raises(InputError, match=cause):
        load(path)


def test_an_hdf5_file_that_is_cut_off(tmp_path):
    with pytest.raises(InputError, match="cut off"):
        load(saved(tmp_path, (FOLDER / "trexio_h2o.h5").read_bytes()[:9000]))
