"""A run on macOS, which lacks calls that Linux has, and under a batch system."""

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


def test_slurms_limit_on_a_parent_group_leaves_out_the_cache(tmp_path):
    """In version 1, a parent's own counts are 0, as its processes are in the groups below it."""
    job = "sys/fs/cgroup/memory/slurm/uid_7/job_9"
    files = {
        "proc/self/cgroup": "4:memory:/slurm/uid_7/job_9/step_0\n0::/\n",
        f"{job}/memory.limit_in_bytes": "1000",
        f"{job}/memory.usage_in_bytes": "990",
        f"{job}/memory.stat": "inactive_file 0\nactive_file 0\n"
        "total_rss 90\ntotal_inactive_file 700\ntotal_active_file 200\n",
        f"{job}/step_0/memory.limit_in_bytes": "9223372036854771712",
        f"{job}/step_0/memory.usage_in_bytes": "990",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.free_bytes(tmp_path) == 910
