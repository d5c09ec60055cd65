"""A study's folder gives only its own energies, and loses nothing that is in it."""

import json
import tarfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from fci_oracle import fci_energy, xyz
from pyscf import ao2mo, fci, gto, mcscf, mp, scf
from scipy.stats import ortho_group

import gpuqmc
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system
from gpuqmc._report.picture_file import is_picture
from gpuqmc._runs.reuse import has_same_hamiltonian
from gpuqmc._studies import folder

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"threads": 1, "progress": False}
SMALL = {"basis": "sto-3g", "output": "out", **QUIET}
H2 = [f"H 0 0 0; H 0 0 {length}" for length in (0.7, 0.9, 1.1)]
LIH = [f"Li 0 0 0; H 0 0 {length}" for length in (1.4, 1.6, 2.4)]
SPECIES = [
    {"name": "H", "system": xyz("H 0 0 0"), "weight": 2},
    {"name": "H2", "system": xyz(H2[0]), "weight": -1},
]


@pytest.fixture
def no_pictures(monkeypatch):
    """They take most of a small curve's time."""
    monkeypatch.setattr(gpuqmc.Curve, "plot", lambda *_: None)


def contents():
    return {path: path.read_bytes() for path in Path("out").iterdir()}


def field(atoms, basis="6-31g", **settings):
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(**settings)


def active_space(atoms, natural=False, **settings):
    mean_field = field(atoms, **settings)
    cas = mcscf.CASCI(mean_field, 4, 2)
    if natural:  # other virtual orbitals, which leave the reference's energy as it is
        _, turn = np.linalg.eigh(-mp.MP2(mean_field, frozen=1).run().make_rdm1()[2:, 2:])
        cas.mo_coeff = np.hstack([cas.mo_coeff[:, :2], cas.mo_coeff[:, 2:] @ turn])
    return cas


def test_other_active_orbitals_are_another_hamiltonian(no_pictures):
    canonical = [active_space(LIH[k]) for k in (0, 1)]
    natural = [active_space(LIH[k], natural=True) for k in (0, 1)]
    first = gpuqmc.curve(canonical, output="out", **QUIET)
    again = [active_space(LIH[k], init_guess="1e") for k in (0, 1)]
    again[1].mo_coeff = again[1].mo_coeff * -((-1) ** np.arange(11))
    same = gpuqmc.curve(again, output="out", **QUIET)
    assert (same.energies.tolist(), same.warnings) == (first.energies.tolist(), [])

    # A call that stops has not compared the later points, and does not give them.
    for points in ([canonical[0], natural[1]], natural):
        assert gpuqmc.curve(points, output="out", max_time=1e-6, **QUIET).frames == [1]
    assert gpuqmc.analyse("out").frames == [1]
    found = gpuqmc.curve(natural, output="out", **QUIET)
    assert found.energies == pytest.approx([cas.kernel()[0] for cas in natural], abs=1e-7)
    assert "point-2.h5 was a run of other integrals" in found.warnings[0]
    assert gpuqmc.analyse("out/point-2.h5.superseded").energy == first.energies[1]


def test_integrals_are_compared_whatever_their_orbitals():
    mean_field = field(H2[0])
    mol = mean_field.mol

    def system(orbitals):
        eri = ao2mo.restore(1, ao2mo.full(mol, orbitals), 4)
        h1 = orbitals.T @ mean_field.get_hcore() @ orbitals
        return load_system((h1, eri), SystemOptions(electrons=2))

    own = system(mean_field.mo_coeff)
    turned = mean_field.mo_coeff @ ortho_group.rvs(4, random_state=0)
    assert has_same_hamiltonian(own, system(turned))
    two_body = own.integrals.two_body
    for place in np.flatnonzero(np.abs(two_body) > 1e-2):
        changed = two_body + 1e-4 * (np.arange(len(two_body)) == place)
        other = replace(own, integrals=replace(own.integrals, two_body=changed))
        assert not has_same_hamiltonian(own, other)


def test_a_scan_and_a_reaction_compare_their_hamiltonians_too():
    canonical, natural = active_space(LIH[0]), active_space(LIH[0], natural=True)
    scan = partial(gpuqmc.scan, walkers=100, method="initiator", output="scan", **QUIET)
    assert scan(canonical).to_dict() == scan(canonical).to_dict()
    with pytest.raises(gpuqmc.InputError, match="another system"):
        scan(natural)
    for cas in (canonical, natural):
        found = gpuqmc.reaction([{"system": cas, "weight": 1}], output="out", **QUIET)
        assert found.energy == pytest.approx(cas.copy().kernel()[0], abs=1e-7)


def test_other_excited_states_are_not_taken_for_those_stored(no_pictures):
    options = SMALL | {"basis": "6-31g", "states": 2}
    gpuqmc.curve(xyz(*H2[:2]), **options)
    with pytest.raises(gpuqmc.InputError, match="another system or state"):
        gpuqmc.curve(xyz(*H2[:2]), irrep="Ag", **options)


@pytest.mark.parametrize("other", [{"relativistic": "x2c"}, {"cartesian": True}, {"basis": "b.nw"}])
def test_options_that_change_the_hamiltonian_are_told_apart(other):
    """The basis file keeps its name, and its change leaves the energy of H as it is."""
    shells = "H S\n 1.0 1.0\nH S\n 0.2 1.0\nH D\n {} 1.0\n"
    Path("b.nw").write_text(shells.format(1.0))
    call = partial(gpuqmc.reaction, SPECIES[:1], basis="b.nw", output="out", **QUIET)
    assert call().energy == call().energy
    if "basis" in other:
        Path("b.nw").write_text(shells.format(1.1))
    with pytest.raises(gpuqmc.InputError, match="another system"):
        call(**other)


def test_another_study_keeps_its_index(no_pictures):
    gpuqmc.curve(xyz(*H2[1:]), **SMALL)
    before = contents()
    for frames, other in ((LIH, {}), (H2, {"basis": "6-31g"}), (H2, {"seed": 2})):
        with pytest.raises(gpuqmc.InputError, match="choose another folder"):
            gpuqmc.curve(xyz(*frames), **SMALL | other)
        assert contents() == before
    assert gpuqmc.curve(xyz(*H2), **SMALL).frames == [1, 2, 3]

    gpuqmc.reaction(SPECIES, **SMALL | {"output": "h2"})
    with pytest.raises(gpuqmc.InputError, match="holds another reaction"):
        gpuqmc.reaction([{"system": xyz("He 0 0 0"), "weight": 1}], **SMALL | {"output": "h2"})
    assert list(gpuqmc.analyse("h2").species) == ["H", "H2"]


@pytest.mark.parametrize("name", ["curve.csv", "curve.png", "curve.json"])
def test_a_users_file_is_not_replaced(name, no_pictures):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    with pytest.raises(gpuqmc.InputError, match=name):
        gpuqmc.curve(xyz(*H2[:2]), **SMALL)
    assert contents() == {Path("out", name): b"mine"}


def test_files_in_the_way_of_a_run_or_edited_since_are_left(no_pictures):
    Path("out").mkdir()
    for name in ("point-1.h5", "H2.h5"):
        Path("out", name).write_text("mine")
    with pytest.raises(gpuqmc.InputError, match=r"H2\.h5 is not a run file"):
        gpuqmc.reaction(SPECIES, overwrite=True, **SMALL)
    gpuqmc.curve(xyz(*H2[:2]), **SMALL)
    Path("out/curve.csv").write_text("mine")
    found = gpuqmc.curve(xyz(*H2), **SMALL)
    assert found.converged and "curve.csv is not as gpuqmc wrote it" in found.warnings[0]
    assert list(contents().values()).count(b"mine") == 3


@pytest.mark.parametrize(
    ("damage", "overwrite"), [("empty", True), ("cut", False), ("integrals", False)]
)
def test_a_damaged_point_costs_that_point_alone(damage, overwrite, no_pictures):
    gpuqmc.curve(xyz(*H2), **SMALL)
    path = Path("out/point-2.h5")
    data, good = path.read_bytes(), Path("out/point-3.h5").stat().st_mtime_ns
    if damage == "integrals":
        with folder.RunFile.open(path) as file:
            integrals = file.system().integrals.two_body.tobytes()
        path.write_bytes(data.replace(integrals, bytes(len(integrals))))
    else:
        path.write_bytes(data[: 3000 * (damage == "cut")])
        found = gpuqmc.analyse("out")
        assert (found.frames, found.converged) == ([1, 3], False)
        assert found.warnings[0].startswith("Frame 2: out/point-2.h5 is damaged")
    found = gpuqmc.curve(xyz(*H2), overwrite=overwrite, **SMALL)
    assert found.energies == pytest.approx([fci_energy(atoms) for atoms in H2], abs=1e-7)
    assert (Path("out/point-3.h5").stat().st_mtime_ns == good) != overwrite
    assert overwrite or Path("out/point-2.h5.damaged").exists()


def test_a_damaged_species_and_a_lost_index(no_pictures):
    whole = gpuqmc.reaction(SPECIES, **SMALL)
    Path("out/H.h5").write_bytes(b"")
    assert list(gpuqmc.analyse("out").species) == ["H2"]
    assert gpuqmc.resume("out", **QUIET).energy == whole.energy

    first = gpuqmc.curve(xyz(*H2), **SMALL | {"output": "curve"})
    Path("curve/curve.json").unlink()
    Path("curve/point-1.h5").write_bytes(b"")
    again = gpuqmc.curve(xyz(*H2), **SMALL | {"output": "curve"})
    assert [p.provenance for p in again.points[1:]] == [p.provenance for p in first.points[1:]]
    assert again.energies[0] == first.energies[0]


def test_the_folders_of_the_first_release_go_on(monkeypatch):
    """Each was stopped after its first run."""
    with tarfile.open(Path(__file__).parents[1] / "data" / "folders-0.1.tar.xz") as archive:
        for entry in filter(tarfile.TarInfo.isfile, archive):
            Path(entry.name).parent.mkdir(exist_ok=True)
            Path(entry.name).write_bytes(archive.extractfile(entry).read())
    stored, picture = (Path("curve", name).read_bytes() for name in ("point-1.h5", "curve.png"))
    assert gpuqmc.analyse("curve").frames == [1]
    curve = gpuqmc.resume("curve", **QUIET)
    assert curve.energies == pytest.approx([fci_energy(f, frozen=1) for f in LIH], abs=1e-7)
    assert Path("curve/point-1.h5").read_bytes() == stored and not curve.warnings
    assert Path("curve/curve.png").read_bytes() != picture and is_picture(Path("curve/curve.png"))

    reaction = gpuqmc.resume("reaction", **QUIET)
    atoms = fci_energy("Li 0 0 0", spin=1, frozen=1) + fci_energy("H 0 0 0", spin=1)
    assert reaction.energy == pytest.approx(atoms - fci_energy(LIH[1], frozen=1), abs=1e-7)

    # Its SCF was a singlet's. With all orbitals correlated, that changes no energy.
    stored = Path("carbon/C.h5").read_bytes()
    found = gpuqmc.resume("carbon", **QUIET)
    atom, cation = (fci_energy("C 0 0 0", "6-31g", 2 - charge, 0, charge) for charge in (0, 1))
    assert found.energy == pytest.approx(atom - cation, abs=1e-6)
    assert Path("carbon/C.h5").read_bytes() == stored

    monkeypatch.setattr(gpuqmc.Curve, "plot", lambda *_: None)
    last = gpuqmc.resume("states", **QUIET).points[1]
    singlets = fci.FCI(field("H 0 0 0; H 0 0 1.0"), singlet=True).kernel(nroots=2)[0]
    assert [state.energy for state in last.states] == pytest.approx(singlets, abs=1e-7)


def test_the_index_is_written_a_bounded_number_of_times(monkeypatch, no_pictures):
    """Each write is as long as the curve."""
    writes, write = [], folder.write_index
    monkeypatch.setattr(folder, "write_index", lambda *given: writes.append(write(*given)))
    monkeypatch.setattr("gpuqmc._studies.curve_folder.MOST_WRITES", 2)
    frames = [(np.array([[-1.0 - k]]), np.ones((1, 1, 1, 1))) for k in range(12)]
    found = gpuqmc.curve(frames, electrons=2, output="out", **QUIET)
    assert found.energies == pytest.approx([-1 - 2 * k for k in range(12)])
    assert len(writes) == 3
    assert all(entry["file"] for entry in json.loads(Path("out/curve.json").read_text())["frames"])


def test_geometries_on_one_line_are_frames_and_species_like_any(no_pictures):
    gpuqmc.curve(H2[::2], **SMALL)
    refined = gpuqmc.curve(H2, **SMALL)
    assert refined.coordinates == pytest.approx([0.7, 0.9, 1.1])
    assert refined.energies == pytest.approx([fci_energy(each, "sto-3g") for each in H2])
    with pytest.raises(gpuqmc.InputError, match="other atoms"):
        gpuqmc.curve([H2[0], LIH[0]], basis="sto-3g", **QUIET)

    start = "H 0.00000000 0.00000000 0.00000000; H 0.00000000 0.00000000 0.7"  # of both their names
    species = [{"system": start + "0", "weight": 1}, {"system": start + "5", "weight": -1}]
    assert len(gpuqmc.reaction(species, basis="sto-3g", **QUIET).species) == 2


@pytest.mark.parametrize(("name", "ends"), [("steps", (5, 50)), ("target_error", (1e-3, 1e-5))])
def test_runs_to_an_earlier_end_do_not_pass_for_longer_ones(no_pictures, name, ends):
    early, late = ({name: end} for end in ends)
    for options in early, early:
        assert gpuqmc.curve(xyz(*H2[:2]), **SMALL, **options).frames == [1, 2]
    with pytest.raises(gpuqmc.InputError, match=f"another {name}: resume that file"):
        gpuqmc.curve(xyz(*H2[:2]), **SMALL, **late)
