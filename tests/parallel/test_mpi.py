"""Several ranks give the bits of one, under a real mpiexec."""

import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import jobs
import psutil
import pytest
from molecules import command, random_problem, summary
from plans import SELECTED_LADDER

import gpuqmc
from gpuqmc._readers.load import write_fcidump

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = [
    pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec"),
    pytest.mark.usefixtures("in_tmp"),
]
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in jobs.SMALL.items()]


def on(ranks):
    return [MPIEXEC, "-n", str(ranks)]


def launch(ranks, *words):
    line = [*on(ranks), sys.executable, jobs.__file__, *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def fcidump(tmp_path_factory):
    path = tmp_path_factory.mktemp("system") / "FCIDUMP"
    write_fcidump(random_problem(8, (3, 3), 0.07).system, path)
    return path


@pytest.fixture(scope="module")
def alone(fcidump):
    found = jobs.run_all(fcidump)
    assert [found[name][2] for name in ("adaptive-shift", "initiator", "full")] == [20] * 3
    assert found["ranks that own nothing"][3] < 4
    assert len(found["density"]) == 5
    return found


@pytest.mark.parametrize("ranks", [1, 2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_the_same_bits(fcidump, alone, ranks):
    found = summary(launch(ranks, fcidump, "all"))
    assert found == {"plain": alone, "in pieces": alone["adaptive-shift"]}


@pytest.mark.slow
def test_a_selected_ladder_has_the_same_bits_on_any_ranks():
    """Through a checkpoint of three ranks, resumed on two."""
    system = replace(random_problem(10, (3, 3), 0.05).system, parity=1)
    options = {"accuracy": 1e-5, "threads": 1, "progress": False, **SELECTED_LADDER}
    whole = gpuqmc.run(system, steps=301, **options)
    assert (whole.to_dict()["method"], len(whole.to_dict()["rungs"])) == ("adaptive-shift", 2)
    gpuqmc.run(system, steps=1, output="run.h5", **options)
    summary(launch(3, "run.h5", "climb"))
    assert summary(launch(2, "run.h5", "climb")) == jobs.ladder_of(whole)


def test_a_checkpoint_of_three_ranks_resumes_on_two(fcidump, alone):
    first = command("run", fcidump, *FLAGS, "--steps=100", "--json", launcher=on(3))
    assert summary(first)["core_size"] == 20
    assert first.stderr.count("Reference:") == 1
    resumed = summary(command("resume", "run.h5", "--steps=20", "--json", launcher=on(2)))
    assert [resumed["state_digest"], resumed["energy"]] == alone["adaptive-shift"][:2]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_signal_to_one_rank(fcidump, number):
    words = ["run", str(fcidump), *FLAGS, "--steps=1e9", "--checkpoint-seconds=0.05"]
    with subprocess.Popen([*on(2), sys.executable, "-m", "gpuqmc", *words]) as job:
        try:
            while not (Path("run.h5").exists() and gpuqmc.analyse("run.h5").steps > 20):
                assert job.poll() is None
                time.sleep(0.05)
            processes = psutil.Process(job.pid).children(recursive=True)
            ranks = [process for process in processes if process.cmdline()[1:2] == ["-m"]]
            ranks[1].send_signal(number)
            assert (job.wait(timeout=60) == 0) == (number == signal.SIGTERM)
        finally:
            job.kill()
    assert not psutil.wait_procs(ranks, timeout=10)[1]
    status = gpuqmc.analyse("run.h5").status
    assert status == ("interrupted" if number == signal.SIGTERM else "running")
    resumed = gpuqmc.resume("run.h5", steps=5, progress=False)
    whole = gpuqmc.run(fcidump, steps=resumed.steps, progress=False, **jobs.SMALL)
    assert resumed.state_digest == whole.state_digest


def test_an_error_on_one_rank_ends_them_all(fcidump):
    good = gpuqmc.run(fcidump, steps=20, output="run.h5", progress=False, **jobs.SMALL)
    failed = launch(2, "run.h5", "one rank fails")
    assert failed.returncode == 1
    assert "error on rank 1: memory ran out at step 21" in failed.stderr
    assert gpuqmc.analyse("run.h5").state_digest == good.state_digest


def test_bad_input_is_said_once():
    failed = command("run", "absent.FCIDUMP", launcher=on(2))
    assert failed.returncode == 2
    assert failed.stderr.count("gpuqmc: error") == 1 and "Traceback" not in failed.stderr


def test_without_mpi4py_one_process_runs_and_several_refuse(fcidump, tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('it is not installed')")
    hidden = {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}
    refused = command("run", fcidump, launcher=on(2), env=os.environ | hidden)
    assert refused.returncode == 2 and "install the extra 'mpi'" in refused.stderr
    assert not Path("run.h5").exists()
    assert command("run", fcidump, env=os.environ | hidden).returncode == 0
