"""A study that a signal, its time limit or a failure stops keeps all that it has."""

import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest
from fci_oracle import fci_energy, xyz
from plans import small_rungs

import gpuqmc
from gpuqmc._cli.main import main
from gpuqmc._dynamics.run import Run
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._studies import curve, following, turns

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"threads": 1, "progress": False}
SMALL = {"basis": "sto-3g", **QUIET}
H2 = [f"H 0 0 0; H 0 0 {length}" for length in (0.7, 0.9, 1.1)]
SCRIPT = """
import signal, numpy as np, gpuqmc
from gpuqmc._dynamics.run import Run

def advance(run, advance=Run.advance):
    advance(run)
    signal.raise_signal(signal.SIGTERM)

Run.advance = advance
print("before")
eri = np.einsum("pq,qr,rs->pqrs", *[np.eye(4)] * 3)
ring = -np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
gpuqmc.run((ring, eri), electrons=2, walkers=50, core_size=0, output="run.h5", threads=1)
print("after")
"""


def at_call(monkeypatch, owner, name, number, action):
    """Acts just before that call, counted from 1."""
    original, calls = getattr(owner, name), count(1)

    def patched(*arguments, **keywords):
        if next(calls) == number:
            action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, patched)


def interrupt():
    signal.raise_signal(signal.SIGINT)


class Finalised:
    """Python drops an exception that is raised here."""

    def __del__(self):
        interrupt()


def run_out_of_memory():
    raise MemoryError


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    ("owner", "name", "number", "action", "points"),
    [
        (following.Follower, "load", 3, interrupt, 2),
        (following.Follower, "load", 2, Finalised, 1),
        (session, "run_new", 2, interrupt, 1),
        (Output, "save", 2, interrupt, 2),
        (curve, "_size_needed", 1, interrupt, 1),
    ],
)
def test_an_interrupt_anywhere_returns_the_points(monkeypatch, owner, name, number, action, points):
    at_call(monkeypatch, owner, name, number, action)
    found = gpuqmc.curve(xyz(*H2), **SMALL)
    assert found.status == "interrupted"
    assert found.energies == pytest.approx([fci_energy(f) for f in H2[:points]], abs=1e-7)


def test_the_command_prints_and_writes_what_it_has_on_sigterm(monkeypatch, capsys):
    monkeypatch.setattr(gpuqmc.Curve, "plot", lambda *_: None)
    at_call(monkeypatch, following.Follower, "load", 3, lambda: signal.raise_signal(signal.SIGTERM))
    Path("h2.xyz").write_text(xyz(*H2))
    assert main(["curve", "h2.xyz", "--basis", "sto-3g", "--threads", "1"]) == 0
    assert f"{fci_energy(H2[1]):.6f}"[:-1] in capsys.readouterr().out
    assert len(Path("h2-curve/curve.csv").read_text().splitlines()) == 3
    assert gpuqmc.analyse("h2-curve").status == "interrupted"


def test_sigterm_saves_and_then_ends_a_script():
    ended = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (-signal.SIGTERM, "before\n")
    stored = gpuqmc.analyse("run.h5")
    assert (stored.status, stored.steps) == ("interrupted", 1)
    assert [path.name for path in Path().iterdir()] == ["run.h5"]


def test_a_scripts_own_handler_is_called_once_the_curve_is_written(monkeypatch):
    monkeypatch.setattr(gpuqmc.Curve, "plot", lambda *_: None)
    at_call(monkeypatch, following.Follower, "load", 2, lambda: signal.raise_signal(signal.SIGTERM))
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(Path("h2/curve.csv").exists()))
    try:
        assert gpuqmc.curve(xyz(*H2), output="h2", **SMALL).status == "interrupted"
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [True]


@pytest.mark.parametrize(("owner", "name"), [(following.Follower, "load"), (session, "build")])
def test_a_point_that_runs_out_of_memory_costs_only_itself(monkeypatch, owner, name):
    at_call(monkeypatch, owner, name, 2, run_out_of_memory)
    found = gpuqmc.curve(xyz(*H2), **SMALL)
    assert (found.frames, found.converged) == ([1, 3], False)
    assert "memory ran out" in found.warnings[0]


@pytest.mark.parametrize("command", ["info", "curve", "scan", "bench"])
def test_memory_that_runs_out_gives_a_message(monkeypatch, capsys, command):
    monkeypatch.setattr("gpuqmc._readers.load._load", lambda *_: run_out_of_memory())
    Path("h2.xyz").write_text(xyz(*H2))
    assert main([command, "h2.xyz", "--basis", "sto-3g"]) == 1
    assert capsys.readouterr().err == "gpuqmc: error: memory ran out\n"


def test_the_time_limit_ends_a_later_frames_scf(monkeypatch):
    monkeypatch.setattr("gpuqmc._deadline.GRACE", 0)
    clock = [0.0]
    monkeypatch.setattr("gpuqmc._deadline.perf_counter", lambda: clock[0])
    at_call(monkeypatch, following.Follower, "load", 3, lambda: clock.insert(0, 2e3))
    found = gpuqmc.curve(xyz(*H2), max_time=1e3, **SMALL)
    assert (found.status, found.frames) == ("out of time", [1, 2])


def test_a_reaction_has_a_rough_difference_early_and_the_same_one_in_the_end(monkeypatch):
    frames = [f"F 0 0 0; H 0 0 {length}" for length in (1.1, 0.9)]
    species = [{"system": xyz(f), "weight": w} for f, w in zip(frames, (1, -1), strict=True)]
    options = {"basis": "6-31g", "frozen": 1, "accuracy": 1e-4, **small_rungs(40), **QUIET}
    monkeypatch.setattr("gpuqmc._dynamics.ladder.linked_rungs.MOST_GROWTH", 3)  # for a third rung
    with monkeypatch.context() as patch:
        patch.setattr(turns, "LEAD", 0)  # so that no run is paused
        whole = gpuqmc.reaction(species, **options)
    first, second = (result.to_dict()["rungs"] for result in whole.species.values())
    assert len(first) > 2 and len(second) > 2

    def advance(run, advance=Run.advance):
        advance(run)
        if len(run.first.state.climb.rungs) == 3:
            interrupt()

    with monkeypatch.context() as patch:
        patch.setattr(Run, "advance", advance)
        rough = gpuqmc.reaction(species, output="out", **options)
    assert (rough.status, rough.converged) == ("interrupted", False)
    exact = fci_energy(frames[0], "6-31g", 0, 1) - fci_energy(frames[1], "6-31g", 0, 1)
    assert abs(rough.energy - exact) < rough.uncertainty
    assert gpuqmc.reaction(species, output="out", **options).energy == whole.energy
