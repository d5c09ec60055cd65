"""Ranks stop a study together."""

import json
import subprocess
import sys

import pytest
from test_mpi import on, pytestmark  # noqa: F401

import gpuqmc

SCRIPT = """
import signal
from pathlib import Path
import gpuqmc
from gpuqmc._parallel.launch import launched_rank
from gpuqmc._studies import curve

def size_needed(*given, size_needed=curve._size_needed):
    if launched_rank() == 1 and not Path("h2/curve.csv").exists():
        signal.raise_signal(signal.SIGINT)
    return size_needed(*given)

curve._size_needed = size_needed
options = {"basis": "6-31g", "threads": 1, "progress": False}
frames = [f"H 0 0 0\\nH 0 0 {length}\\n" for length in (0.7, 0.9, 1.1)]
stopped = gpuqmc.curve(frames, output="h2", **options)
assert (stopped.status, stopped.frames) == ("interrupted", [1])
if launched_rank() == 0:
    Path("h2/point-1.h5").write_bytes(b"")
assert gpuqmc.resume("h2", progress=False, threads=1).frames == [1, 2, 3]

species = [{"system": frame, "weight": w} for frame, w in zip(frames, (1, -1))]
options |= {"walkers": 100, "core_size": 2, "core_delay": 20, "steps": 700}
assert gpuqmc.reaction(species, output="gap", max_time=1e-6, **options).status == "out of time"
print(repr(gpuqmc.reaction(species, output="gap", **options).energy))
"""


@pytest.mark.slow
def test_a_signal_to_one_rank_a_damaged_point_and_turns():
    line = [*on(2), sys.executable, "-c", SCRIPT]
    ended = subprocess.run(line, capture_output=True, text=True, timeout=600)
    assert ended.returncode == 0, ended.stderr
    options = {"walkers": 100, "core_size": 2, "core_delay": 20, "steps": 700, "basis": "6-31g"}
    frames = [f"H 0 0 0\nH 0 0 {length}\n" for length in (0.7, 0.9)]
    species = [{"system": frame, "weight": w} for frame, w in zip(frames, (1, -1), strict=True)]
    alone = gpuqmc.reaction(species, progress=False, threads=1, **options)
    assert ended.stdout.count(repr(alone.energy)) == 2


@pytest.mark.slow
def test_a_batch_goes_on_past_a_bad_input_and_a_failed_run(in_tmp):
    job = 'system = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"\ntau = 1\n'
    (in_tmp / "unstable.toml").write_text(job)
    options = {"basis": "6-31g", "walkers": 100, "core_size": 0, "steps": 200, "threads": 1}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    systems = ["lost.xyz", "unstable.toml", "H 0 0 0; H 0 0 0.7"]
    line = [*on(2), sys.executable, "-m", "gpuqmc", "run", *systems, *flags, "--json"]
    ended = subprocess.run(line, capture_output=True, text=True, timeout=600)
    assert ended.returncode == 1, ended.stderr
    found, alone = json.loads(ended.stdout), gpuqmc.run(systems[2], progress=False, **options)
    assert "unstable" in found["failures"]["unstable.toml"] and "lost.xyz" in found["failures"]
    assert found["runs"][2]["state_digest"] == alone.state_digest
    assert found["runs"][2]["ccsd_t_energy"] == alone.ccsd_t_energy
