"""One state along a path of geometries."""

import csv
import json
import math
import signal
import warnings
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fci_oracle import fci_energy, xyz
from molecules import mean_field
from plans import NEVER_EXACT, small_rungs
from pyscf import fci
from pyscf.tools import fcidump
from scipy.spatial.transform import Rotation

import gpuqmc
from gpuqmc._cli.main import main
from gpuqmc._dynamics.ladder.rungs import Rungs
from gpuqmc._dynamics.run import Run
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._studies.coordinate import coordinate_of
from gpuqmc._studies.overlap import state_overlap

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"threads": 1, "progress": False}
SMALL = {"basis": "sto-3g", **QUIET}


def diatomic(first, second, *lengths):
    return [f"{first} 0 0 0; {second} 0 0 {length}" for length in lengths]


def bent(centre, length, degrees, turn=(0, 0, 0), other=None):
    y, z = math.sin(math.radians(degrees / 2)), math.cos(math.radians(degrees / 2))
    arms = np.array([[0, y, z], [0, -y, z]]) * [[length], [other or length]]
    hydrogens = Rotation.from_rotvec(turn).apply(arms)
    return f"{centre} 0 0 0; " + "; ".join("H {:.8f} {:.8f} {:.8f}".format(*h) for h in hydrogens)


def test_the_points_keep_their_bounds_and_the_curve_resumes(capsys):
    def as_json(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    frames = diatomic("F", "H", 0.9, 1.3, 1.4, 1.5, 1.6)
    Path("hf.xyz").write_text(xyz(*frames, comment="=1+1"))
    Path("hf.toml").write_text('system = "hf.xyz"\nbasis = "6-31g"\nfrozen = 1\nthreads = 1')
    options = {"accuracy": "1kcal/mol", "output": "hf-curve", **NEVER_EXACT}
    stopped = gpuqmc.curve("hf.toml", max_time=1e-3, **options).to_dict()
    assert (stopped["status"], len(stopped["points"])) == ("out of time", 1)
    found = gpuqmc.resume("hf-curve", **NEVER_EXACT).to_dict()
    assert found["converged"] and found["coordinate"] == "F1-H2 / angstrom"
    assert all(point["rungs"] for point in found["points"])
    *others, worst = sorted(
        abs(point["energy"] - fci_energy(atoms, "6-31g", 0, 1)) / point["uncertainty"]
        for point, atoms in zip(found["points"], frames, strict=True)
    )
    assert max(others) < 1 and worst < 2  # of five bounds of 95%, one misses in 20% of trials
    assert as_json("analyse", "hf-curve") == found

    with Path("hf-curve/curve.csv").open() as file:
        row = list(csv.DictReader(file))[1]
    assert (row["coordinate"], row["comment"]) == ("1.3", "'=1+1")
    assert float(row["uncertainty"]) == found["points"][1]["uncertainty"]
    assert Path("hf-curve/curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("aim", "least_growth", "error", "size"),
    [
        (8000, 7, 1.0, 8000),
        (12_000, 6, 1.0, 9000),  # 6 (1 + 2 / 4): the most that this rung's bias may ask
        (4000, 3, 1.0, None),  # a usual rung gets there
        (8000, 9, 1.0, None),  # this system needs more than its neighbour
        (20_000, 15, 1.0, None),  # too far for this rung to check
        (8000, 7, 4.5, None),  # too noisy to check it
        (0, 7, 1.0, None),
    ],
)
def test_a_rung_leaps_to_its_neighbours_size_only_if_it_agrees(aim, least_growth, error, size):
    bound = SimpleNamespace(bias=4.0, rung=SimpleNamespace(error=error))
    climb = SimpleNamespace(size=1000, bounds=lambda: [bound])
    assert Rungs.leap(SimpleNamespace(aim=aim, accuracy=1.0, climb=climb), least_growth) == size


def test_a_point_leaves_out_rungs_that_its_neighbour_found_needless(monkeypatch):
    """Rungs this small are all noise, and would agree to a leap only by chance."""
    monkeypatch.setattr("gpuqmc._dynamics.ladder.linked_rungs.MOST_GROWTH", 2)  # for rungs to spare
    monkeypatch.setattr(Rungs, "leap", lambda self, _: self.aim * (self.aim > 2 * self.climb.size))
    frames = diatomic("F", "H", 0.9, 0.95)
    options = {"basis": "6-31g", "frozen": 1, "accuracy": 2e-4, **QUIET, **small_rungs(20)}
    whole = gpuqmc.curve(xyz(*frames), **options)
    sizes = ([rung["core_size"] for rung in point.to_dict()["rungs"]] for point in whole.points)
    first, second = (max(above / below for below, above in pairwise(each)) for each in sizes)
    assert first == 2 < second
    for point, atoms in zip(whole.points, frames, strict=True):
        assert abs(point.energy - fci_energy(atoms, "6-31g", 0, 1)) < point.uncertainty <= 2e-4

    steps, advance = [], Run.advance

    def interrupted_early_in_the_second(run):
        advance(run)
        steps.append(None)
        if len(steps) == whole.points[0].steps + 5:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "advance", interrupted_early_in_the_second)
    stopped = gpuqmc.curve(xyz(*frames), output="hf", **options)
    assert (stopped.status, stopped.points[1].steps) == ("interrupted", 5)
    assert gpuqmc.resume("hf", **QUIET).energies.tolist() == whole.energies.tolist()


def test_a_new_frame_costs_only_its_own_run():
    first = gpuqmc.curve(xyz(*diatomic("H", "H", 0.7, 1.1)), output="h2", **SMALL)
    written = Path("h2/point-2.h5").stat().st_mtime_ns
    frames = diatomic("H", "H", 0.7, 0.9, 1.1)
    more = gpuqmc.curve(xyz(*frames), output="h2", **SMALL)
    assert more.energies == pytest.approx([fci_energy(atoms) for atoms in frames], abs=1e-7)
    assert more.energies[2] == first.energies[1]
    assert Path("h2/point-2.h5").stat().st_mtime_ns == written
    with pytest.raises(gpuqmc.InputError, match="another system"):
        gpuqmc.curve(xyz(*frames), output="h2", **SMALL | {"basis": "6-31g"})


def test_it_stays_on_the_singlet_where_the_triplet_falls_below():
    frames = [bent("C", 1.1, angle) for angle in (70, 90, 110)]
    singlets, triplets = ([fci_energy(f, spin=s, frozen=1) for f in frames] for s in (0, 2))
    assert singlets[0] < triplets[0] and triplets[1] < singlets[1]
    found = gpuqmc.curve(xyz(*frames), frozen=1, **SMALL)
    assert found.energies == pytest.approx(singlets, abs=1e-6)
    assert found.changes == [(2, "3B1 is as low or lower; the curve stays on 1A1")]
    assert found.coordinate == "H2-C1-H3 / degrees"


def test_it_stays_on_sigma_where_delta_falls_below():
    frames = diatomic("C", "C", 1.7, 1.9)
    sigma, delta = (fci_energy(frames[1], frozen=2, irrep=name) for name in ("A1g", "E2gx"))
    assert delta < sigma - 1e-3
    found = gpuqmc.curve(xyz(*frames), frozen=2, multiplicity=1, **SMALL)
    assert found.energies[1] == pytest.approx(sigma, abs=2e-5)


def test_it_follows_a_state_into_another_point_group_and_orientation():
    """The cation's second state is A1 in C2v, and A' once a bond is stretched."""
    frames = [bent("O", 1.0, 104), bent("O", 1.0, 104, turn=(0.3, 1.0, 2.0), other=1.05)]
    found = gpuqmc.curve(xyz(*frames), charge=1, irrep="A1", frozen=1, **SMALL)
    exact = fci_energy(bent("O", 1.0, 104, other=1.05), "sto-3g", 1, 1, 1, "A'")
    assert found.energies[1] == pytest.approx(exact, abs=1e-6)
    assert found.changes == [(2, "2A1 goes on as 2A'")]
    assert found.to_dict()["points"][1]["overlap"] > 0.99


def test_it_says_where_a_state_changes_character():
    """A rectangle of H4 that passes through the square pairs its atoms the other way."""
    sides = (0.8, 0.9, 1.3, 1.4)
    frames = [f"H 0 0 0; H {a} 0 0; H 0 {2.2 - a:.1f} 0; H {a} {2.2 - a:.1f} 0" for a in sides]
    found = gpuqmc.curve(xyz(*frames), multiplicity=1, **SMALL)
    assert found.energies == pytest.approx([fci_energy(atoms) for atoms in frames], abs=1e-6)
    assert {frame for frame, _ in found.changes} == {3}
    said = " ".join(text for _, text in found.changes)
    assert "the state changes character" in said and "orbitals change character" in said


def test_a_list_of_pyscf_objects_with_several_states():
    frames = diatomic("H", "H", 0.7, 1.0)
    fields = [mean_field(atoms) for atoms in frames]
    found = gpuqmc.curve(fields, states=2, **QUIET)
    assert found.energies == pytest.approx([fci_energy(f, "6-31g") for f in frames], abs=1e-7)
    assert found.coordinates == pytest.approx([0.7, 1.0])
    found.to_csv("curve.csv")
    assert len(Path("curve.csv").read_text().splitlines()) == 5


def test_a_frame_that_fails_costs_only_itself():
    frames = diatomic("H", "H", 0.7, 1.0)
    for name, atoms in zip("ac", frames, strict=True):
        fcidump.from_scf(mean_field(atoms), name)
    Path("b").write_text("no integrals")
    found = gpuqmc.curve(["a", "b", "c"], **QUIET)
    assert found.energies == pytest.approx([fci_energy(f, "6-31g") for f in frames], abs=1e-7)
    assert (found.frames, found.converged, found.status) == ([1, 3], False, "unfinished")
    assert found.warnings[0].startswith("Frame 2: not run: b")


def test_the_overlap_of_states_is_pyscfs():
    random = np.random.default_rng(0)
    orbitals, (old, new) = random.normal(size=(4, 4)), random.normal(size=(2, 6, 4))
    alpha, beta = (
        [np.isin(range(4), s) for s in fci.cistring.gen_occslst(range(4), n)] for n in (2, 1)
    )
    occupations = np.array([[a, b] for a in alpha for b in beta])
    exact = (
        fci.addons.overlap(old, new, 4, (2, 1), orbitals)
        / np.linalg.norm(old)
        / np.linalg.norm(new)
    )
    found = state_overlap(
        Guess(occupations, old.ravel()), Guess(occupations, new.ravel()), orbitals
    )
    assert found == pytest.approx(abs(exact))


def test_a_torsion_and_parting_fragments_are_found():
    def peroxide(degrees):
        x, y = 0.95 * math.cos(math.radians(degrees)), 0.95 * math.sin(math.radians(degrees))
        return [("H", (0.95, 0, -0.2)), ("O", (0, 0, 0)), ("O", (0, 0, 1.47)), ("H", (x, y, 1.67))]

    name, values = coordinate_of([peroxide(d) for d in (90, 150, 210)], "angstrom")
    assert (name, values) == ("H1-O2-O3-H4 / degrees", pytest.approx([90, 150, 210]))
    dimers = [[("H", (0, 0, z)) for z in (0, 1.4, 1.4 + r, 2.8 + r)] for r in (5, 6)]
    assert coordinate_of(dimers, "bohr") == ("H2-H3 / bohr", pytest.approx([5, 6]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (xyz("H 0 0 0; H 0 0 1"), "two frames or more"),
        (xyz("H 0 0 0; H 0 0 1", "H 0 0 0; Li 0 0 1"), "frame 2 has other atoms"),
        (xyz("H 0 0 0; H 0 0 1", "H 0 0 0; H 0 0 x"), "frame 2, line 8: 'x' is not a coordinate"),
        (xyz("H 0 0 0; H 0 0 1") + "2\n\nH 0 0 0\n", "frame 2, line 5: it announces 2 atoms"),
    ],
)
def test_bad_frames_are_refused_before_any_run(text, cause, capsys):
    Path("bad.xyz").write_text(text)
    assert main(["curve", "bad.xyz", "--basis", "sto-3g"]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("bad-curve").exists()


def test_a_name_that_the_font_lacks_gives_no_warning():
    Path("水.xyz").write_text(xyz(*diatomic("H", "H", 0.7, 1.1)))
    found = gpuqmc.curve("水.xyz", **SMALL)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found.plot("curve.png")
