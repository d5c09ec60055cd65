"""Several inputs in one call: failures, repeats, stops and the table."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from fci_oracle import fci_energy, xyz
from molecules import WATER, mean_field
from plans import small_rungs
from test_stops import at_call, interrupt

import gpuqmc
from gpuqmc._cli.main import main
from gpuqmc._dynamics.run import Run
from gpuqmc._studies import batch, folder

pytestmark = pytest.mark.usefixtures("in_tmp")
SMALL = {"basis": "sto-3g", "threads": 1, "progress": False}
FLAGS = ["--basis", "sto-3g", "--threads", "1"]
FEW_WALKERS = {"walkers": 50, "steps": 60, "core_size": 0}
H2 = [f"H 0 0 0; H 0 0 {length}" for length in (0.7, 0.9, 1.1)]


def written(*names):
    for name, atoms in zip(names, H2, strict=False):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(xyz(atoms))
    return list(names)


def table(name="batch"):
    with Path(name, "batch.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def energies(found):
    return [result.energy for result in found.results.values()]


def fci(*geometries):
    return pytest.approx([fci_energy(atoms) for atoms in geometries], abs=1e-7)


def contents(name):
    return {path.name: path.read_bytes() for path in Path(name).iterdir()}


@pytest.fixture
def loads(monkeypatch):
    seen, load = [], batch.load_system
    monkeypatch.setattr(batch, "load_system", lambda *given: seen.append(given[0]) or load(*given))
    return seen


def test_the_command_goes_on_past_failures_and_a_repeat_runs_only_those(capsys, loads):
    good = written("a/geom.xyz", "b/geom.xyz")
    Path("=bad.xyz").write_text("2\n\nH 0 0 0\n")
    words = ["run", good[0], "=bad.xyz", "lost.xyz", good[0], *FLAGS, good[1], "--json"]
    assert main(words) == 1
    found = json.loads(capsys.readouterr().out)
    assert (found["status"], list(found["failures"])) == ("failed", ["=bad.xyz", "lost.xyz"])
    assert [run["status"] for run in found["runs"]] == ["exact", "failed", "failed", "exact"]
    rows = table()
    assert [row["name"] for row in rows] == [good[0], "'=bad.xyz", "lost.xyz", good[1]]
    assert [float(rows[k]["energy"]) for k in (0, 3)] == fci(*H2[:2])
    assert "neither a file" in rows[2]["remarks"] and rows[3]["output"] == "batch/b_geom.h5"
    assert main(["analyse", "batch", "--csv", "copy.csv"]) == 0
    assert Path("copy.csv").read_bytes() == Path("batch/batch.csv").read_bytes()
    assert "Failed       lost.xyz" in capsys.readouterr().out

    loads.clear()
    for name in "=bad.xyz", "lost.xyz":
        Path(name).write_text(xyz(H2[2]))
    assert main(words) == 0
    assert loads == ["=bad.xyz", "lost.xyz"]
    assert [float(row["energy"]) for row in table()] == fci(H2[0], H2[2], H2[2], H2[1])

    assert main(["run", *H2[:2], *FLAGS]) == 0  # other inputs leave that folder alone
    assert (len(table()), len(table("batch-2"))) == (4, 2)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--basis", "6-31g"], "another basis"),
        ([*FLAGS, "--walkers", "1e5"], "another walkers"),
        ([*FLAGS, "--accuracy", "1", "kcal/mol"], "unexpected argument 'kcal/mol'"),
        ([*FLAGS, "--output", "energies.csv"], "is a folder"),
        (["--basis", "sto-3", "--overwrite"], "no input could be run. a.xyz"),
    ],
)
def test_a_call_that_is_refused_changes_nothing(more, cause, capsys):
    names = written("a.xyz", "b.xyz")
    gpuqmc.batch(names, output="batch", **SMALL)
    before = contents("batch")
    assert main(["run", *names, *more]) == 2
    assert cause in capsys.readouterr().err and contents("batch") == before


def test_overwriting_starts_again():
    gpuqmc.batch(H2[:2], output="set", **SMALL)
    found = gpuqmc.batch(H2[:2], output="set", overwrite=True, **SMALL | {"basis": "6-31g"})
    assert energies(found) == pytest.approx([fci_energy(each, "6-31g") for each in H2[:2]])


def test_an_input_that_has_changed_never_keeps_its_old_result(monkeypatch):
    names = [*written("a.xyz", "b.xyz"), "job.toml"]
    Path("job.toml").write_text('system = "a.xyz"\noutput = "own.h5"\n')
    gpuqmc.batch(names, output="set", **SMALL)
    Path("a.xyz").write_text(xyz(H2[2]))
    Path("b.xyz").write_text(xyz(H2[1], comment="only the comment is new"))
    at_call(monkeypatch, batch, "load_system", 1, interrupt)
    stopped = gpuqmc.batch(names, output="set", **SMALL)
    assert (stopped.status, stopped.results) == ("interrupted", {})
    assert [row["status"] for row in table("set")] == ["not begun"] * 3
    found = gpuqmc.resume("set", progress=False)
    assert energies(found) == fci(H2[2], H2[1], H2[2]) and list(found.results) == names
    aside = sorted(Path("set").glob("*.superseded"))
    assert [path.name for path in aside] == ["a.h5.superseded", "job.h5.superseded"]
    assert [gpuqmc.analyse(aside[0]).energy] == fci(H2[0]) and len(found.warnings) == 2
    Path("job.toml").write_text('system = "a.xyz"\nmultiplicity = 3\n')
    assert gpuqmc.resume("set", progress=False).results["job.toml"].multiplicity == 3
    assert not Path("own.h5").exists()


def test_inputs_keep_their_runs_when_reordered_dropped_or_moved(loads):
    names = written("old/a.xyz", "old/b.xyz", "old/c.xyz")
    gpuqmc.batch(names, output="old/set", **SMALL)
    assert energies(gpuqmc.batch(names[:0:-1], output="old/set", **SMALL)) == fci(*H2[:0:-1])
    shutil.move("old", "new")
    moved = [name.replace("old", "new") for name in names]
    assert energies(gpuqmc.batch(moved, output="new/set", **SMALL)) == fci(*H2)
    assert loads == names


def test_a_folder_that_is_damaged_or_edited_loses_nothing():
    names = written("a.xyz", "b.xyz", "c.xyz")
    Path("set").mkdir()
    Path("set/c.h5").write_text("mine")
    gpuqmc.batch(names, output="set", **SMALL)
    Path("set/a.h5").write_bytes(b"")
    Path("set/batch.csv").write_text("edited")
    assert list(gpuqmc.analyse("set").failures) == ["a.xyz"]
    found = gpuqmc.batch(names, output="set", **SMALL)
    assert energies(found) == fci(*H2) and "not updated" in found.warnings[-1]
    assert [Path("set", name).read_text() for name in ("c.h5", "batch.csv")] == ["mine", "edited"]

    for name in "batch.json", "batch.csv":
        Path("set", name).unlink()
    Path("b.xyz").write_text(xyz(H2[0]))
    before = contents("set")
    assert energies(gpuqmc.batch(names[:2], output="set", **SMALL)) == fci(H2[0], H2[0])
    assert before.items() <= contents("set").items()  # without an index, b.h5 may be anyone's
    assert [row["output"] for row in table("set")] == ["set/a.h5", "set/b-2.h5"]


@pytest.mark.parametrize("status", ["interrupted", "out of time"])
def test_a_stopped_batch_goes_on_to_the_bits_of_single_runs(status, monkeypatch):
    def run_out_of_time():
        for module in ("gpuqmc._runs.driver", folder.__name__):
            patch.setattr(f"{module}.time_left", lambda: -1.0)

    with monkeypatch.context() as patch:
        action = interrupt if status == "interrupted" else run_out_of_time
        at_call(patch, Run, "advance", 90, action)
        stopped = gpuqmc.batch(H2, output="set", **FEW_WALKERS, **SMALL)
    assert stopped.status == status and "gpuqmc resume set" in repr(stopped)
    assert [row["status"] for row in table("set")] == ["finished", status, "not begun"]
    found = gpuqmc.resume("set", progress=False, threads=1)
    assert (found.status, found.converged) == ("finished", None)
    for atoms, result in zip(H2, found.results.values(), strict=True):
        assert result.state_digest == gpuqmc.run(atoms, **FEW_WALKERS, **SMALL).state_digest


def test_a_tighter_accuracy_goes_on_from_the_stored_run():
    options = {"output": "set", **small_rungs(20), **SMALL}
    (rough,) = gpuqmc.batch([WATER], accuracy=5e-3, **options).results.values()
    found = gpuqmc.batch([WATER], accuracy=rough.uncertainty / 2, **options)
    (fine,) = found.results.values()
    assert found.converged and fine.uncertainty <= rough.uncertainty / 2
    assert fine.history[: rough.steps].tolist() == rough.history.tolist()
    assert float(table("set")[0]["beyond_ccsd_t"]) == pytest.approx(fine.beyond_ccsd_t.energy)


def test_any_failure_and_an_inputs_own_time_limit_cost_that_input_alone(monkeypatch):
    def fail():
        raise np.linalg.LinAlgError("singular")

    at_call(monkeypatch, batch, "load_system", 1, fail)
    systems = {
        "unlucky": H2[0],
        "unstable": {"system": WATER, "basis": "sto-3g", "walkers": 100, "core_size": 0, "tau": 1},
        "hurried": {"system": H2[0], "basis": "sto-3g", "max_time": 1e-9, **FEW_WALKERS},
        "field": {"system": mean_field(H2[1], basis="6-31g"), "states": 2},
    }
    found = gpuqmc.batch(systems, threads=1, progress=False)
    assert found.failures["unlucky"] == "LinAlgError: singular"
    assert "unstable" in found.failures.get("unstable", "") and "hurried" not in found.failures
    assert found.results["field"].energy == pytest.approx(fci_energy(H2[1], "6-31g"), abs=1e-7)
    found.to_csv("batch.csv")
    assert [(row["status"], row["state"]) for row in table(".")[2:]] == [
        ("out of time", "0"), ("exact", "0"), ("exact", "1"),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("call", "system", "cause"),
    [
        (gpuqmc.run, ["a.xyz", "b.xyz"], "gpuqmc.batch"),
        (gpuqmc.batch, "a.xyz", "a list of systems"),
        (gpuqmc.batch, [], "empty"),
        (gpuqmc.batch, [{"charge": 1}], "names no system"),
        (gpuqmc.batch, ["a.xyz", {"system": "a.xyz", "charge": 1}], "a name of its own"),
    ],
)
def test_a_bad_list_is_refused(call, system, cause):
    with pytest.raises(gpuqmc.InputError, match=cause):
        call(system, **SMALL)
