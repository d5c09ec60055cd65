"""A run needs nothing that Linux has and macOS lacks."""

import os
from collections import namedtuple

import psutil
from molecules import problem

import gpuqmc
from gpuqmc._backends import machine


def test_a_run_without_the_calls_of_linux(monkeypatch, tmp_path):
    for name in ("sched_getaffinity", "fdatasync", "posix_fallocate", "posix_fadvise", "O_DIRECT"):
        monkeypatch.delattr(os, name, raising=False)
    usage = namedtuple("Usage", "rss vms pfaults pageins")(10**8, 10**9, 0, 0)  # as on macOS
    monkeypatch.setattr(psutil.Process, "memory_info", lambda self: usage)
    assert machine.usable_cores(root=tmp_path) == os.cpu_count()  # with no /proc and no /sys
    assert machine.free_bytes(root=tmp_path) > 0

    options = {"walkers": 200, "core_size": 0, "steps": 20, "output": tmp_path / "run.h5"}
    gpuqmc.run(problem("water").system, progress=False, **options)
    assert gpuqmc.resume(tmp_path / "run.h5", steps=5, progress=False).steps == 25
