"""Whole runs to an accuracy on the emulated device, whose rungs are made small and short."""

from dataclasses import replace
from functools import cache

import pytest
from molecules import random_problem

import gpuqmc
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics import rungs
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import session
from gpuqmc._selftest import comparison
from gpuqmc._selftest import report as selftest
from gpuqmc._selftest.comparison import LADDER

OPTIONS = {"threads": 1, "progress": False}


@pytest.fixture(autouse=True)
def short_rungs(monkeypatch):
    for name, value in {"FIRST_SIZE": 20, "SETTLING_TIME": 0.2, "SAMPLING_TIME": 1.0}.items():
        monkeypatch.setattr(rungs, name, value)
    monkeypatch.setattr(comparison, "_require", lambda *_: None)  # test_cuda_choice.py has those


def system():
    return random_problem(LADDER.codec.orbitals, LADDER.codec.electrons, 0.003).system


@cache
def on_cpu() -> dict:
    return gpuqmc.run(system(), backend="cpu", **OPTIONS).to_dict()


def outcome(found: dict) -> list:
    return [found[key] for key in ("state_digest", "energy", "uncertainty", "rungs", "status")]


def test_a_whole_default_run_has_the_bits_of_the_cpu(gpu):
    found = gpuqmc.run(system(), backend="cuda", **OPTIONS).to_dict()
    assert found["backend"] == "cuda" and found["converged"] and len(found["rungs"]) >= 2
    assert outcome(found) == outcome(on_cpu())


def test_the_selftest_makes_the_run_that_a_user_would():
    whole = selftest.CASES[0]
    prepared = session.prepared(system(), SystemOptions(), whole.settings)
    run = replace(whole, codec=LADDER.codec, given=prepared).run(CpuBackend(1), Ranks())
    assert run.first.replicas[0].digests()[0] == on_cpu()["state_digest"]
