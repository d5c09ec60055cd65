"""The commands, as a user meets them."""

import csv
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
from molecules import command, problem, summary

import gpuqmc
from gpuqmc._cli.main import main
from gpuqmc._options.settings import Settings
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system, write_fcidump

pytestmark = pytest.mark.usefixtures("in_tmp")
SHORT = ["--walkers", "1_000", "--steps", "3e2", "--threads", "1"]
KEYS = {
    *("energy", "error", "reference_energy", "steps", "walkers", "determinants"),
    *("walker_steps_per_second", "state_digest", "warnings"),
}


@pytest.fixture
def as_json(capsys):
    def call(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return call


def test_run_analyse_resume_and_plot(as_json):
    finished = command("run", "n2", *SHORT, "--json")
    first = summary(finished)
    assert set(first) >= KEYS
    assert first["reference_energy"] == pytest.approx(-108.94937788, abs=1e-7)
    assert "Reference: orbitals 1-7" in finished.stderr and "\x1b" not in finished.stderr

    assert as_json("analyse", "run.h5", "--csv", "history.csv") == first
    with Path("history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (len(rows), float(rows[-1]["walkers"])) == (300, first["walkers"])
    assert as_json("resume", "run.h5", "--steps", "10")["steps"] == 310
    assert Path(as_json("plot", "run.h5")["output"]).read_bytes().startswith(b"\x89PNG")


def test_info_says_who_decides_the_walkers(capsys):
    for options, says in ((["--accuracy", "1e-5"], True), (["--walkers", "1e5"], False)):
        assert main(["info", "n2", *options]) == 0
        assert ("the ladder decides" in capsys.readouterr().out) == says


def test_one_step_gives_valid_json(as_json):
    assert as_json("run", "n2", "--steps", "1")["error"] is None


def test_a_terminal_gets_a_live_bar():
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "gpuqmc", "run", "n2", *SHORT]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(line, stderr=theirs, stdout=subprocess.DEVNULL, env=environment):
        os.close(theirs)
        shown = b""
        while b"equilibrating" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"\x1b[2K" in shown and b"walkers, E = " in shown


def test_info(as_json):
    small, large = (as_json("info", "n2", "--walkers", walkers) for walkers in ("1e6", "1e7"))
    assert (small["orbitals"], small["electrons"], small["key_bits"]) == (26, 10, 128)
    assert 60 < (large["memory_bytes"] - small["memory_bytes"]) / 9e6 < 100


def test_a_job_file_is_overridden_by_flags(as_json):
    Path("job.toml").write_text('system = "n2"\nwalkers = 1e3\nsteps = 20\nseed = 5\n')
    found = as_json("run", "job.toml", "--seed", "6")
    assert (found["steps"], found["seed"]) == (20, 6)


def test_bench_times_each_phase(as_json):
    found = as_json("bench", "n2", "--walkers", "2000", "--steps", "20", "--threads", "1")
    assert {"spawn", "sort", "die", "annihilate", "merge", "python"} <= set(found["phases"])
    assert found["walkers"] == pytest.approx(2000, rel=0.7)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run n2 --walker 10", "did you mean '--walkers'"),
        ("run n2 --colour red", "choose from"),
        ("run n2 --max-time 1:30", "hours:minutes:seconds"),
        ("rnu n2", "did you mean 'run'"),
        ("run n2 --walkers many", "finite number"),
        ("run n2 --walkers 1000.5", "whole number"),
        ("run n2 --tau -1e-3", "tau must be at least"),
        ("run n2 --tau nan", "finite number"),
        ("run n2 --method adaptive", "did you mean 'adaptive-shift'"),
        ("run n2 --method initiator --unit-weights", "adaptive shift only"),
        ("run n2 --output nowhere/run.h5", "cannot write"),
        ("run n2 --output .", "not a regular file"),
        ("run benzine", "did you mean 'benzene'"),
        ("run", "required"),
        ("resume absent.h5", "no run file"),
        ("analyse text", "not a gpuqmc run file"),
        ("plot .", "no run files"),
    ],
)
def test_bad_input_gets_one_message(capsys, words, cause):
    Path("text").write_text("not HDF5")
    assert main(words.split()) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1
    assert cause in printed.err
    assert [path.name for path in Path().iterdir()] == ["text"]


def test_a_file_name_stays_text(capsys):
    name = "<img src=x>$\\frac$[red]\x1b[2J"
    write_fcidump(problem("water").system, name)
    result = gpuqmc.run(name, walkers=500, core_size=0, steps=50, threads=1)
    assert "<img" not in result._repr_html_() and "&lt;img" in result._repr_html_()
    assert "\x1b" not in repr(result) + capsys.readouterr().err
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_leading_determinants_are_those_of_fci():
    ammonia = problem("ammonia")
    leading = gpuqmc.run(ammonia.system, progress=False).leading_determinants(5)
    from pyscf.fci import addons

    exact = addons.large_ci(ammonia.solution[1], 8, (3, 3), tol=0.01, return_strs=False)
    exact = {(tuple(alpha), tuple(beta)): c for c, alpha, beta in exact}
    first = exact[leading[0][:2]]
    assert abs(first) == max(map(abs, exact.values()))
    for alpha, beta, weight in leading:
        assert weight / leading[0][2] == pytest.approx(exact[alpha, beta] / first, abs=1e-4)


def test_a_linked_run_from_an_fcidump_imports_no_pyscf(monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    write_fcidump(load_system("n2", SystemOptions()), Path("FCIDUMP"))
    finished = command("run", "FCIDUMP", "--steps=1", "--accuracy=1e-3", "--backend=cpu", "--json")
    assert summary(finished)["method"] == "linked"
    imported = {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}
    assert "gpuqmc._tables.ccsd" in imported
    assert not imported & {"pyscf", "matplotlib", "gpuqmc._solver", "cupy"}


def test_the_public_names():
    assert [getattr(gpuqmc, name).__name__ for name in dir(gpuqmc)] == gpuqmc.__all__
    assert not hasattr(gpuqmc, "Settings")


def test_output_that_cannot_be_written_gives_no_traceback():
    def info(output):
        done = command("info", "n2", stdout=output)
        return done.returncode, done.stderr

    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as closed_pipe, Path("/dev/full").open("w") as full_disk:
        assert info(closed_pipe) == (0, "")
        message = "gpuqmc: error: the result could not be printed: No space left on device\n"
        assert info(full_disk) == (1, message)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90m", 5400),
        ("1h", 3600),
        ("01:30:00", 5400),
        ("1h 30min", 5400),
        ("1e2", 100),
        (".5", 0.5),
    ],
)
def test_durations(text, seconds):
    assert Settings(max_time=text).max_time == seconds


def test_a_stopped_run_says_how_to_go_on(as_json, capsys):
    assert main(["run", "n2", *SHORT, "--max-time=1e-9", "--output", "my run.h5"]) == 0
    printed = capsys.readouterr().out
    assert "gpuqmc resume 'my run.h5'" in printed and "unknown" not in printed
    assert as_json("analyze", "my run.h5")["status"] == "out of time"
    assert as_json("info", "my run.h5") == as_json("info", "n2", "--walkers=1000")


def test_analyse_takes_the_folder_of_a_scan(as_json):
    scan = as_json("scan", "n2", "--walkers=100,200", "--steps=20", "--method=initiator")
    assert as_json("analyse", "scan") == scan
