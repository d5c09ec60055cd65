"""Choosing a backend, the comparison on first use, and the self-test."""

import json
import sys

import pytest
from cuda_cases import case, planting, run_python
from emulation import emulated_gpu

from gpuqmc._backends.cuda import device
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.shapes import Shapes
from gpuqmc._errors import InputError, RunError
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.choose_backend import choose_backend
from gpuqmc._selftest import comparison
from gpuqmc._selftest import report as selftest
from gpuqmc._selftest.comparison import require_agreement_on
from gpuqmc._selftest.model import Card


def choose(backend: str):
    return choose_backend(Settings(backend=backend, threads=1), Ranks())


@pytest.fixture
def wrong_bit(monkeypatch):
    """The GPU's exact projection is off by a rounding error."""
    project = Shapes.project_core

    def project_wrongly(self, rows):
        step = self._record.step
        tau, step.tau = step.tau, step.tau * (1 + 2**-22)
        project(self, rows)
        step.tau = tau

    monkeypatch.setattr(Shapes, "project_core", project_wrongly)


def test_a_device_is_compared_once_and_again_after_a_change(monkeypatch):
    monkeypatch.setattr(comparison, "LADDER", case(steps=1))  # shorter
    launches = []
    for properties in ({}, {}, {"uuid": b"another device."}, {"driver_version": 13_010}):
        with emulated_gpu(**properties) as gpu:
            backend = choose("auto")
            assert backend.name == "cuda" and "agrees with the CPU" in backend.description
            launches.append(gpu.launches.total() > 0)
    assert launches == [True, False, True, True]


def test_the_module_of_the_users_system_is_compared_once():
    system, settings = case().system(), Settings(core_size=10)
    with (
        emulated_gpu(edit=planting("settle", r"add\.rn\.f32", "sub.rn.f32")),
        pytest.raises(RunError, match="in the kernel 'renew', with 14 orbitals"),
    ):
        require_agreement_on(system, settings, CudaBackend())
    for launches in (10, 0):
        with emulated_gpu() as gpu:
            require_agreement_on(system, settings, CudaBackend())
        assert gpu.launches["settle"] == launches


def test_a_device_that_differs_is_refused_every_time(gpu, wrong_bit):
    for asked in ("auto", "cuda"):
        with pytest.raises(RunError, match="differs from the CPU in the kernel 'project_core'"):
            choose(asked)


@pytest.mark.parametrize(
    ("properties", "hidden", "cause"),
    [
        ({"devices": 0}, None, "sees no GPU"),
        ({"driver_version": 12_040}, None, "version mismatch: the driver supports CUDA 12.4"),
        ({"driver_version": 11_080}, None, "supports only CUDA 11.8: update it"),
        ({"runtime_version": 12_090}, None, "version mismatch: CuPy is for CUDA 12"),
        ({"architecture": 61}, None, "is sm_61"),
        ({"architecture": 70}, None, "need sm_75 to sm_"),
        ({}, "cupy", "CuPy is not installed"),
        ({}, "cuda.bindings.driver", "cuda-python"),
    ],
)
def test_what_is_missing_is_named(properties, hidden, cause):
    with emulated_gpu(**properties), pytest.MonkeyPatch.context() as patch:
        if hidden:
            patch.setitem(sys.modules, hidden, None)
        with pytest.raises(InputError, match=cause):
            choose("cuda")
        fallback = choose("auto")
    assert fallback.name == "cpu" and cause in fallback.description


def test_without_a_gpu_cupy_is_not_imported_and_cuda_exits_with_2(tmp_path):
    script = f"""
import sys
from dataclasses import replace
from gpuqmc._runs.choose_backend import *
from gpuqmc._cli.main import main
print(choose_backend(Settings(), Ranks()).name, "cupy" in sys.modules)
sys.exit(main(["run", "n2", "--backend", "cuda", "--output", {str(tmp_path / "run.h5")!r}]))
"""
    done = run_python("-c", script, CUDA_VISIBLE_DEVICES="")
    assert (done.returncode, done.stdout.split()) == (2, ["cpu", "False"])
    assert ("sees no GPU" if device._cuda_of_driver() else "no NVIDIA driver") in done.stderr


def test_ranks_take_the_gpus_in_turn():
    with emulated_gpu(devices=4):
        assert [CudaBackend(rank).device.number for rank in (0, 3, 5)] == [0, 3, 1]


def test_the_selftest_ends_with_the_speed_of_both(gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(selftest, "CASES", [case(steps=2)])
    monkeypatch.setattr(selftest, "TIMED", [case(steps=5)])
    monkeypatch.setattr(selftest, "TIMED_STEPS", 3)
    found, text = selftest.selftest(report=str(tmp_path / "report.json"))
    assert json.loads((tmp_path / "report.json").read_text()) == found
    assert found["card"]["bytes_per_second"] == pytest.approx(1.008e12, rel=1e-3)  # NVIDIA's figure
    assert found["passed"] and text.count("every bit agrees") == 1
    (timing,) = found["speed"]
    last = case(steps=11).run(choose("cpu"), Ranks()).first.history.rows["walkers"][-3:]
    assert timing["agrees"] and timing["walkers"] == round(last.mean())
    assert f"{timing['cuda_walker_steps_per_second']:.1e}" in text


def test_a_report_replaces_no_file_and_is_not_left_empty(tmp_path):
    (tmp_path / "run.h5").write_text("a run")
    for name, cause in [("run.h5", "File exists"), ("no/r", "No such file"), ("r", "no GPU")]:
        with emulated_gpu(devices=0), pytest.raises(InputError, match=cause):
            selftest.selftest(report=str(tmp_path / name))
    assert (tmp_path / "run.h5").read_text() == "a run" and not (tmp_path / "r").exists()


def test_the_model_takes_the_slowest_resource_or_the_longest_warp():
    part = {"launches": 1, "instructions": 2e6, "wavefronts": 0, "uncached": 6e6}
    counts = {"calls": 1, "items": 1000, "parts": {"k": part | {"longest_warp": 1000}}}
    # 6 MB at 60% of 1 TB/s take 10 us. Half of 4 instructions a ns on each of 50 take 20.
    assert Card(1000, 1e9, 1e12).seconds(counts, 1, 1000) == pytest.approx((10 + 8) * 1e-6)
    assert Card(50, 1e9, 1e12).seconds(counts, 2, 3000) == pytest.approx((60 + 16) * 1e-6)
    assert Card(50, 1e9, 1e12).seconds(counts, 1, 1) == pytest.approx((6 + 8) * 1e-6)


def test_walkers_that_differ_in_the_timing_fail_the_selftest(gpu, wrong_bit, monkeypatch):
    monkeypatch.setattr(selftest, "CASES", [])
    monkeypatch.setattr(selftest, "TIMED", [case()])
    monkeypatch.setattr(selftest, "TIMED_STEPS", 3)
    found, text = selftest.selftest()
    assert not found["passed"] and "the walkers differ" in text


def test_the_selftest_names_the_kernel_that_differs(gpu, wrong_bit, monkeypatch):
    monkeypatch.setattr(selftest, "CASES", [case(core_size=0), case()])
    found, text = selftest.selftest()
    assert not found["passed"] and "FAILED" in text and "Emulated device" in text
    failures = [run["failure"] for run in found["runs"]]
    runs = (case(steps=steps).run(choose("cpu"), Ranks()) for steps in range(1, 10))
    step = next(run.first.state.step for run in runs if len(run.first.subspaces.core)) + 1
    assert failures == [None, f"the first difference is in 'project_core', at step {step}"]
    assert (found["runs"][1]["kernel"], found["runs"][1]["step"]) == ("project_core", step)


@pytest.mark.gpu
def test_the_selftest_passes_on_a_real_gpu(real_gpu):
    found, text = selftest.selftest()
    assert found["passed"], text
