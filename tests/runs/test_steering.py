"""What a run decides by itself, and what it warns of."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import problem, random_problem

import gpuqmc
from gpuqmc._backends import machine


def run(system, **options):
    return gpuqmc.run(system, progress=False, threads=1, **options)


def test_the_time_step_is_frozen_after_growth():
    history = run("n2", walkers=3000, steps=1200, initiator_threshold=1).history
    reached = np.argmax(history["walkers"] >= 3000)
    assert reached > 0
    assert not history["shift"][: reached + 1].any() and history["shift"][reached + 1 :].all()
    assert history["tau"][0] > history["tau"][-1]
    assert len(set(history["tau"][reached + 1 :])) == 1


def test_a_poor_reference_is_replaced():
    ammonia = problem("ammonia")
    poor = replace(ammonia.system, reference=((0, 1, 3), (0, 1, 3)))
    result = run(poor, walkers=2000, core_size=20, core_delay=200)
    assert result.to_dict()["reference"] == "1-3"
    assert any("overtook" in warning for warning in result.warnings)
    assert abs(result.energy - ammonia.energy) < 3 * result.error


def test_a_tiny_correlation_energy_still_grows():
    weak = random_problem(8, (2, 2), 1e-4)
    result = run(weak.system, walkers=1000, core_size=0, trial_size=1, steps=3000)
    assert result.walkers == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"walkers": 1e5, "steps": 5}, "still growing"),
        ({"walkers": 1000, "steps": 400}, "too short"),
        ({"walkers": 10, "steps": 3000, "tau": 1e-8}, "too short"),
        ({"walkers": 200, "steps": 2000}, "reference holds too few"),
        ({"walkers": 2000, "steps": 600, "tau": 0.06}, "Large blooms"),
    ],
)
def test_warnings(options, warning):
    assert any(warning in text for text in run("n2", **options).warnings)


def test_container_limits_are_read(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/cpu.max": "50000 100000",
        "sys/fs/cgroup/job/memory.max": "1000",
        "sys/fs/cgroup/job/memory.current": "700",
        "sys/fs/cgroup/job/memory.stat": "anon 600\ninactive_file 100\n",
        "sys/fs/cgroup/job/step/memory.max": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.usable_cores(tmp_path), machine.free_bytes(tmp_path)) == (1, 400)
