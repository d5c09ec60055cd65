"""Whole runs to an accuracy on the emulated device, whose rungs are made small and short."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import pytest
from cuda_cases import planting
from emulation import emulated_gpu
from molecules import random_problem
from plans import small_rungs

import gpuqmc
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._dynamics.ladder import linked_rungs, rungs
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import moving
from gpuqmc._selftest import comparison
from gpuqmc._selftest import report as selftest
from gpuqmc._selftest.comparison import LADDER, WholeRun
from gpuqmc._selftest.speed import time_both
from gpuqmc._states.spin_pairs import with_pairs_if_possible

OPTIONS = {"threads": 1, "progress": False, **small_rungs(20)}


@pytest.fixture(autouse=True)
def short_rungs(monkeypatch):
    for name, value in {"SETTLING_TIME": 0.2, "SAMPLING_TIME": 1.0}.items():
        monkeypatch.setattr(rungs, name, value)
    monkeypatch.setattr(linked_rungs, "FIRST_SETTLING_STEPS", 12)
    monkeypatch.setattr(comparison, "_require", lambda *_: None)  # test_cuda_choice.py has those


def system():
    return random_problem(LADDER.codec.orbitals, LADDER.codec.electrons, 0.003).system


@cache
def on_cpu():
    return gpuqmc.run(system(), backend="cpu", **OPTIONS)


def outcome(found: dict) -> list:
    return [found[key] for key in ("state_digest", "energy", "uncertainty", "rungs", "status")]


def test_a_whole_default_run_has_the_bits_of_the_cpu(gpu):
    found = gpuqmc.run(system(), backend="cuda", **OPTIONS).to_dict()
    assert found["backend"] == "cuda" and found["converged"] and len(found["rungs"]) >= 2
    assert found["method"] == "linked" and outcome(found) == outcome(on_cpu().to_dict())


@pytest.mark.slow
def test_so_has_one_whose_reference_does_not_dominate(gpu):
    options = OPTIONS | small_rungs(20, linked=False)
    cpu, cuda = (gpuqmc.run(system(), backend=b, **options).to_dict() for b in ("cpu", "cuda"))
    assert cuda["method"] == "adaptive-shift" and cuda["converged"] and len(cuda["rungs"]) >= 2
    assert cuda["backend"] == "cuda" and outcome(cuda) == outcome(cpu)


def test_the_selftest_makes_the_run_that_a_user_would():
    whole = selftest.CASES[0]
    whole = replace(whole, settings=replace(whole.settings, **small_rungs(20)))
    prepared = with_pairs_if_possible(system())
    run = replace(whole, codec=LADDER.codec, given=prepared).run(CpuBackend(1), Ranks())
    assert run.first.replicas[0].digests()[0] == on_cpu().to_dict()["state_digest"]


def test_each_kernel_of_a_default_run_is_timed_beside_the_model(gpu, monkeypatch):
    monkeypatch.setattr(linked_rungs, "FIRST_SETTLING_STEPS", 4)
    settings = replace(selftest.TIMED[0].settings, work_limit=1, **small_rungs(20))
    timing = time_both(
        CudaBackend(), WholeRun(LADDER.codec, settings, with_pairs_if_possible(system())), 2
    )
    kernels = {kernel.pop("name"): kernel for kernel in timing["kernels"]}
    assert timing["agrees"] and {"spawn", "expand", "weigh_parents", "renew"} < set(kernels)
    assert kernels["weigh_parents"]["calls"] == gpu.launches["weigh_parents"] - 2  # left untimed
    assert all(figure > 0 for kernel in kernels.values() for figure in kernel.values())


@pytest.fixture
def late_move(monkeypatch):
    """When nine tenths of the work are done."""
    work = on_cpu().history["walkers"].sum()
    monkeypatch.setattr(moving, "work_of_a_walker", lambda _: 1.0)
    monkeypatch.setattr(moving, "FEW_WALKERS", 0)
    monkeypatch.setattr(moving, "LONG_WORK", 0.9 * work)


def test_auto_leaves_the_gpu_alone_in_a_small_run(gpu):
    found = gpuqmc.run(system(), **OPTIONS).to_dict()
    assert outcome(found) == outcome(on_cpu().to_dict()) and found["backend"] == "cpu"
    assert gpu.current is None


def test_auto_moves_to_the_gpu_and_keeps_the_bits(gpu, late_move):
    found = gpuqmc.run(system(), **OPTIONS).to_dict()
    assert outcome(found) == outcome(on_cpu().to_dict()) and found["backend"] == "cuda"
    assert 0 < gpu.launches["overlap"] < found["steps"] / 2
    assert found["warnings"] == on_cpu().to_dict()["warnings"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"capacity": 10**6}, "tables alone are too large"),
        ({"runtime_version": 12_090}, "CuPy is for CUDA 12"),
        (
            {"edit": planting("describe_by_inflow", r"(__local_depot\d+)\[\d+\]", r"\1[8]")},
            "CUDA failed",
        ),
    ],
)
def test_a_run_that_cannot_move_ends_on_the_cpu_and_says_why(late_move, fault, cause):
    with emulated_gpu(**fault):
        found = gpuqmc.run(system(), **OPTIONS).to_dict()
    assert outcome(found) == outcome(on_cpu().to_dict()) and found["backend"] == "cpu"
    (said,) = (text for text in found["warnings"] if "could not move to the GPU" in text)
    assert cause in said


def test_the_move_comes_before_a_large_rung_is_built(gpu, monkeypatch):
    first, moves = on_cpu().to_dict()["rungs"][0], []
    monkeypatch.setattr(moving, "work_of_a_walker", lambda _: 1.0)
    monkeypatch.setattr(moving, "MANY_WALKERS", 1.9 * first["walkers"])
    monkeypatch.setattr(
        moving.Mover, "_move", lambda _, run: moves.append(deepcopy(run.first.state.climb))
    )
    gpuqmc.run(system(), **OPTIONS)
    assert [(climb.ended, len(climb.rungs)) for climb in moves] == [(True, 1)]


def test_a_large_stored_run_or_a_set_population_begins_on_the_gpu(gpu):
    ladder, at_population = Settings(accuracy=1e-3, threads=2), Settings(threads=2)
    asked = [(ladder, 1e5), (ladder, 2e5), (at_population, 0)]
    chosen = [moving.first_backend(settings, Ranks(), walkers).name for settings, walkers in asked]
    assert chosen == ["cpu", "cuda", "cuda"]
