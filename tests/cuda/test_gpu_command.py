"""`.ci/gpu` and `pytest -m gpu` on a machine that has no GPU, and how the checks judge one."""

import re
import sys
import time
from pathlib import Path

import psutil
import pytest
from cuda_cases import run_python

ROOT = Path(__file__).parents[2]
# Those of the extra `test` that a GPU machine need not have.
OPTIONAL = ("nbclient", "nbformat", "ipykernel", "pyblock", "pandas", "trexio", "mpi4py")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from gpu_machine import Machine

    machine = Machine(tmp_path, tmp_path, is_rehearsal=False)
    machine.deadline = time.monotonic() + 500
    return machine


def test_gpu_tests_are_collected_without_optional_packages_and_fail_without_a_gpu(tmp_path):
    script = f"""
import sys, pytest
sys.modules.update(dict.fromkeys({OPTIONAL}))
sys.exit(pytest.main(["-m", "gpu", "-q", "-pno:cacheprovider", "--assert=plain", sys.argv[1]]))
"""
    done = run_python("-c", script, ROOT / "tests", CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 1 and "the cuda backend cannot be used" in done.stdout, done.stdout
    assert "passed" not in done.stdout.splitlines()[-1]
    assert not re.search("SKIPPED.*cuda", done.stdout)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ([".", "reports"], 1, "there is no GPU: nvidia-smi is not installed"),
        ([".", "reports", "test"], 2, "there is no stage test"),
        (["absent", "reports"], 2, "absent is not a folder of wheels"),
    ],
)
def test_the_command_says_why_it_cannot_begin(in_tmp, words, status, cause):
    done = run_python(ROOT / ".ci/gpu", *words, "--scratch=scratch", PATH=str(in_tmp))
    assert done.returncode == status and cause in done.stderr


def test_a_late_command_is_stopped_with_its_children_and_keeps_its_output(machine, monkeypatch):
    import gpu_machine

    def start(*arguments, **options):  # the deadline passes once the child is there
        process = real(*arguments, **options)
        children.append(psutil.Process(int(process.stderr.readline())))
        machine.deadline = 0.0
        return process

    real, children = gpu_machine.subprocess.Popen, []
    monkeypatch.setattr(gpu_machine.subprocess, "Popen", start)
    script = "echo begun; sleep 600 >&- 2>&- & echo $! >&2; wait"  # such a child ignores SIGINT
    with pytest.raises(gpu_machine.Failure, match="time limit"):
        machine.run("sh", "-c", script)
    assert (machine.reports / "log.txt").read_text().endswith("\nbegun\n\n")
    _, alive = psutil.wait_procs(children, timeout=2)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    with pytest.raises(gpu_machine.Failure, match="no time was left"):
        machine.run(sys.executable)


@pytest.mark.parametrize(
    ("changes", "passes"),
    [
        ({}, True),
        ({"energy": -155.5592}, False),
        ({"converged": False}, False),
        ({"wall_seconds": 60}, False),
        ({"uncertainty": None}, False),
    ],
)
def test_an_answer_must_be_converged_within_its_bound_and_in_time(
    machine, monkeypatch, changes, passes
):
    import gpu_checks

    found = {"energy": -155.5588, "uncertainty": 9e-4, "converged": True, "wall_seconds": 30}
    monkeypatch.setattr(gpu_checks, "_run", lambda *_: found | {"status": "finished"} | changes)
    monkeypatch.setattr(gpu_checks, "GPUQMC", ["true"])
    assert gpu_checks.CHECKS["butadiene"](machine)[0] == passes
