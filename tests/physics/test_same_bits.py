"""One seed gives one trajectory."""

from functools import cache

import numpy as np
import pytest

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.guides.linked_choice import required_guide
from gpuqmc._dynamics.run import Run
from gpuqmc._options.settings import METHODS, Settings
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system
from gpuqmc._tables.model import Model


@cache
def n2():
    return load_system("n2", SystemOptions())


def trajectory(backend, spawn_room=0, **options):
    """Large enough that every kernel is split between threads."""
    settings = Settings(walkers=20_000, core_size=100, core_delay=10, **options)
    guide = required_guide(n2(), Ranks()) if settings.method == "linked" else None
    run = Run(Model(n2(), backend), settings, Ranks(), guide=guide)
    run.first.replicas[0].spawns.reserve(spawn_room)
    if settings.method == "linked":
        starts.start(run)
    else:
        starts.on_reference(run, share=5)
    for _ in range(6 if settings.method == "linked" else 40):  # a linked step is 20 times as long
        run.advance()
    assert len(run.first.subspaces.core) == 100
    return run.first.replicas[0].digests(), run.first.history.rows.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_threads_and_instruction_sets(backend, method, monkeypatch):
    monkeypatch.setattr("gpuqmc._dynamics.step.linked_shift.QUIET_STEPS", 3)
    expected = trajectory(backend, method=method)
    for other in (CpuBackend(2), CpuBackend(3), CpuBackend(1, "portable")):
        assert trajectory(other, method=method) == expected


def test_a_spawn_buffer_that_had_to_grow_changes_nothing(backend):
    assert trajectory(backend) == trajectory(backend, spawn_room=10**6)


def test_another_seed_gives_another_trajectory(backend):
    (first, rows), (second, other_rows) = (trajectory(backend, seed=s) for s in (1, 2**63 + 1))
    assert first[0] != second[0]
    assert not np.array_equal(rows, other_rows)
