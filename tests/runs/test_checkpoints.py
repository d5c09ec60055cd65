"""No run is lost: resuming, kills, damage, a full disk and a memory cap."""

import errno
import fcntl
import multiprocessing
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from molecules import command, problem, summary

import gpuqmc
from gpuqmc._readers.load import write_fcidump

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1, "backend": "cpu"}
SMALL = {"walkers": 600, "core_size": 20, "core_delay": 30, **QUIET}
STEPS = 600


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    path = tmp_path_factory.mktemp("water") / "FCIDUMP"
    write_fcidump(problem("water").system, path)
    return path


@pytest.fixture(scope="module")
def whole(water):
    result = gpuqmc.run(water, steps=STEPS, **SMALL)
    assert result.to_dict()["core_size"] == 20
    return result


def assert_same(result, expected):
    assert (result.state_digest, result.energy) == (expected.state_digest, expected.energy)
    assert result.history.tolist() == expected.history.tolist()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize("first", [1, 40, 200, STEPS - 1])
def test_a_resumed_run_equals_a_whole_one(backend, water, whole, first):
    shutil.copy(water, "FCIDUMP")
    gpuqmc.run("FCIDUMP", steps=first, output="run.h5", **SMALL)
    Path("FCIDUMP").unlink()  # the run file is all that is needed
    options = {"backend": backend.name, "threads": 2, "progress": False}
    assert_same(gpuqmc.resume("run.h5", steps=STEPS - first, **options), whole)
    assert_same(gpuqmc.analyse("run.h5"), whole)
    assert_same(gpuqmc.resume("run.h5", **options), whole)


def test_density_matrices_and_the_target_error_survive_a_stop(water):
    options = SMALL | {"density_matrices": True, "target_error": 2e-3}
    expected = gpuqmc.run(water, **options)
    gpuqmc.run(water, steps=expected.steps - 333, output="run.h5", **SMALL, density_matrices=True)
    resumed = gpuqmc.resume("run.h5", target_error=2e-3, **QUIET)
    assert_same(resumed, expected)
    stored = gpuqmc.analyse("run.h5").density_matrices
    np.testing.assert_array_equal(stored.rdm2, expected.density_matrices.rdm2)


def test_a_finished_run_grows(water):
    gpuqmc.run(water, steps=STEPS, output="run.h5", **SMALL)
    grown = gpuqmc.resume("run.h5", walkers=2000, steps=1500, **QUIET)
    assert grown.steps == STEPS + 1500
    reached = np.argmax(grown.history["walkers"] >= 2000)
    assert STEPS < reached <= grown.to_dict()["equilibration_steps"]
    assert grown.history["walkers"][-500:].mean() == pytest.approx(2000, rel=0.05)
    with pytest.raises(gpuqmc.InputError, match="grow, but not shrink"):
        gpuqmc.resume("run.h5", walkers=100)


@pytest.mark.slow
def test_fifty_kills(water, whole):
    """The victim spends most of its time writing checkpoints."""
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["gpuqmc"])
    stops, caught_writing = set(), 0
    for number, delay in enumerate(np.random.default_rng(0).uniform(0, 0.15, 50)):
        path = Path(f"run{number}.h5").resolve()
        options = SMALL | {"steps": STEPS, "output": path, "checkpoint_seconds": 0.003}
        victim = processes.Process(target=gpuqmc.run, args=(water,), kwargs=options)
        victim.start()
        wait_for(path.exists)
        time.sleep(delay)
        victim.kill()
        victim.join()
        caught_writing += Path(f"{path}.partial").exists()
        stops.add(gpuqmc.analyse(path).steps)
        assert_same(gpuqmc.resume(path, checkpoint_seconds=60, **QUIET), whole)
    assert len(stops) > 3 and caught_writing > 3
    assert not [*Path().glob("*.partial"), *Path().glob("*.lock")]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_reports(water, number):
    words = ["run", water, "--walkers=600", "--core-size=20", "--steps=1e9", "--threads=1"]
    words += ["--checkpoint-seconds=0.2", "--json"]
    line = [sys.executable, "-m", "gpuqmc", *map(str, words)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            wait_for(lambda: Path("run.h5").exists() and gpuqmc.analyse("run.h5").steps > 0)
            assert gpuqmc.analyse("run.h5").status == "running"
            for second in (
                lambda: gpuqmc.resume("run.h5"),
                lambda: gpuqmc.run(water, output="run.h5", overwrite=True),
            ):
                with pytest.raises(gpuqmc.InputError, match="another run is writing"):
                    second()
        finally:
            run.send_signal(number)
        output = run.communicate()
    stopped = summary(subprocess.CompletedProcess(line, run.returncode, *output))
    assert stopped["status"] == "interrupted"
    assert stopped["state_digest"] == gpuqmc.analyse("run.h5").state_digest
    again = gpuqmc.run(water, walkers=600, core_size=20, steps=stopped["steps"], **QUIET)
    assert (stopped["state_digest"], stopped["energy"]) == (again.state_digest, again.energy)


def test_a_time_limit_saves(water, whole):
    handler = signal.getsignal(signal.SIGINT)
    stopped = gpuqmc.run(water, steps=STEPS, max_time=1e-3, output="run.h5", **SMALL)
    assert stopped.status == "out of time"
    assert signal.getsignal(signal.SIGINT) is handler
    assert_same(gpuqmc.resume("run.h5", **QUIET), whole)


def test_a_file_is_not_overwritten_unasked(water):
    Path("run.h5").write_text("precious")
    with pytest.raises(gpuqmc.InputError, match="exists"):
        gpuqmc.run(water, output="run.h5")
    assert summary(command("run", water, "--json"))["output"] == "run-2.h5"
    assert Path("run.h5").read_text() == "precious"
    assert gpuqmc.run(water, output="run.h5", overwrite=True, **QUIET).status == "exact"


def test_damage_is_refused_or_harmless(water, whole):
    gpuqmc.run(water, steps=STEPS - 5, output="good.h5", **SMALL)
    good, refused = Path("good.h5").read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(good), size=60):
        Path("bad.h5").write_bytes(good[:place] + bytes([good[place] ^ 16]) + good[place + 1 :])
        try:
            assert_same(gpuqmc.resume("bad.h5", steps=5, **QUIET), whole)  # it was padding
        except gpuqmc.InputError as error:
            assert re.search("damaged|not a gpuqmc run file", str(error))
            refused += 1
    assert refused > 40
    Path("bad.h5").write_bytes(good[: len(good) // 2])
    with pytest.raises(gpuqmc.InputError, match="damaged"):
        gpuqmc.resume("bad.h5")


@pytest.mark.parametrize("column", ["weights", "tallies", "keys"])
def test_altered_walkers_fail_their_digest(water, column):
    gpuqmc.run(water, steps=50, output="run.h5", **SMALL)
    with h5py.File("run.h5", "r+") as file:
        file[f"replicas/0/{column}"][3] += 1
    with pytest.raises(gpuqmc.InputError, match="checksum"):
        gpuqmc.resume("run.h5", steps=1)


def test_a_full_disk(water, whole):
    """A limit on file size fails a write part of the way through, as a full disk does."""
    gpuqmc.run(water, steps=100, output="run.h5", **SMALL)
    room = Path("run.h5").stat().st_size + 5000

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    failed = command("resume", "run.h5", "--steps", 1000, "--threads", 1, preexec_fn=limit)
    assert failed.returncode == 1
    assert "disk is full" in failed.stderr and "holds the run at step 100" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert [path.name for path in Path().iterdir()] == ["run.h5"]
    assert_same(gpuqmc.resume("run.h5", steps=STEPS - 100, **QUIET), whole)


@pytest.fixture
def memory_cap():
    """Lets this process map only so many more bytes."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    yield lambda more: resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + more, before[1])
    )
    resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_run_that_cannot_fit_says_what_would(memory_cap):
    gpuqmc.info("n2")
    memory_cap(300 * 2**20)
    with pytest.raises(gpuqmc.InputError, match="walkers would fit") as refusal:
        gpuqmc.run("n2", walkers=1e8, **QUIET)
    fitting = float(re.search(r"about (\S+) walkers", str(refusal.value))[1])
    assert 5e5 < fitting < 3e6
    assert gpuqmc.run("n2", walkers=0.9 * fitting, steps=20, **QUIET).steps == 20


def test_memory_that_runs_out_leaves_a_checkpoint(memory_cap, monkeypatch):
    from gpuqmc._dynamics.step.spawns import Spawns

    gpuqmc.run("n2", walkers=1000, steps=10, output="run.h5", **QUIET)
    reserve = Spawns.reserve
    monkeypatch.setattr(Spawns, "send_to_owners", lambda spawns: reserve(spawns, 10**8))
    memory_cap(300 * 2**20)
    with pytest.raises(gpuqmc.RunError, match=r"memory ran out at step 11.*at step 10"):
        gpuqmc.resume("run.h5", steps=10, **QUIET)
    assert gpuqmc.analyse("run.h5").steps == 10


def test_an_unstable_time_step_is_named_and_can_be_mended(water):
    with pytest.raises(gpuqmc.RunError, match=r"time step 2 is unstable.*run.h5 holds the run"):
        gpuqmc.run(water, tau=2, steps=STEPS, output="run.h5", **SMALL)
    assert gpuqmc.resume("run.h5", tau=0.02, **QUIET).steps == STEPS


def test_a_mistaken_time_step_costs_no_finished_run(water, whole):
    gpuqmc.run(water, steps=STEPS, output="run.h5", **SMALL)
    with pytest.raises(gpuqmc.RunError, match=f"holds the run at step {STEPS}"):
        gpuqmc.resume("run.h5", tau=2, steps=500, **QUIET)
    assert_same(gpuqmc.analyse("run.h5"), whole)
    assert gpuqmc.resume("run.h5", tau=0.02, **QUIET).steps == 2 * STEPS


def test_a_population_that_dies_is_named(water, monkeypatch):
    monkeypatch.setattr("gpuqmc._dynamics.control.holds.next_shift", lambda *_: -15.0)
    with pytest.raises(gpuqmc.RunError, match=r"died out.*run.h5 holds the run"):
        gpuqmc.run(water, walkers=50, core_size=0, steps=5000, output="run.h5", **QUIET)
    assert gpuqmc.analyse("run.h5").walkers > 0


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.EIO])
def test_a_file_system_without_locks_is_not_a_busy_one(water, monkeypatch, number):
    def fail(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", fail)
    assert gpuqmc.run(water, steps=5, output="run.h5", **SMALL).steps == 5
    assert [path.name for path in Path().iterdir()] == ["run.h5"]


def test_a_healthy_file_is_not_called_damaged(water, monkeypatch):
    gpuqmc.run(water, steps=5, output="run.h5", **SMALL)
    with h5py.File("run.h5", "r"):
        assert gpuqmc.analyse("run.h5").steps == 5

    def stale(*_):
        raise OSError(errno.ESTALE, "stale")

    monkeypatch.setattr(h5py.Dataset, "__getitem__", stale)
    with pytest.raises(gpuqmc.InputError, match=r"cannot read run\.h5: Stale"):
        gpuqmc.analyse("run.h5")


def test_a_checkpoint_keeps_the_mode_of_its_file(water):
    gpuqmc.run(water, steps=5, output="run.h5", **SMALL)
    Path("run.h5").chmod(0o600)
    gpuqmc.resume("run.h5", steps=5, **QUIET)
    assert Path("run.h5").stat().st_mode & 0o777 == 0o600


def test_a_settled_run_grows_by_scaling_and_finds_fci(water):
    first = gpuqmc.run(water, steps=STEPS, output="run.h5", **SMALL)
    shutil.copy("run.h5", "stopped.h5")
    grown = gpuqmc.resume("run.h5", walkers=4e3, target_error=5e-4, **QUIET)
    later = grown.history[STEPS:]
    # At the rate of 2, and not at the correlation energy, which is 30 times less.
    reached = np.argmax(later["walkers"] >= 0.98 * 4e3)
    assert later["tau"][:reached].sum() == pytest.approx(np.log(4e3 / first.walkers) / 2, rel=0.2)
    assert later["walkers"].max() < 1.1 * 4e3
    assert later["walkers"][-250:].mean() == pytest.approx(4e3, rel=0.02)
    assert abs(grown.energy - problem("water").energy) < 3 * grown.error

    gpuqmc.resume("stopped.h5", walkers=4e3, steps=reached // 2, **QUIET)
    gpuqmc.resume("stopped.h5", steps=reached // 2 + 4, **QUIET)  # while it is pinned
    assert_same(gpuqmc.resume("stopped.h5", target_error=5e-4, **QUIET), grown)
