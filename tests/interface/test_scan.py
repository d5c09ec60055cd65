"""Ladders of populations."""

import json
from pathlib import Path

import pytest
from molecules import problem

import gpuqmc
from gpuqmc._cli.main import main

pytestmark = pytest.mark.usefixtures("in_tmp")
OPTIONS = {"core_size": 10, "core_delay": 50, "steps": 1500, "threads": 1, "progress": False}


def test_rungs_grow_from_each_other_and_resume():
    water, ladder = problem("water").system, {"walkers": [2000, 1000], "method": "adaptive-shift"}
    whole = gpuqmc.scan(water, **ladder, **OPTIONS)
    low, high = whole.results["adaptive-shift", 3].values()
    assert high.history[:1500].tolist() == low.history.tolist()
    assert (high.steps, high.walkers) == (3000, pytest.approx(2000, rel=0.1))

    stopped = gpuqmc.scan(water, output="scan", max_time=1e-3, **ladder, **OPTIONS)
    assert stopped.converged == {("adaptive-shift", 3): False}
    resumed = gpuqmc.scan(water, output="scan", **ladder, **OPTIONS)
    assert resumed.results["adaptive-shift", 3][2000].state_digest == high.state_digest

    with pytest.raises(gpuqmc.InputError, match="earlier end"):
        gpuqmc.scan(water, output="scan", **ladder, **OPTIONS | {"steps": 2000})
    with pytest.raises(gpuqmc.InputError, match="another seed"):
        gpuqmc.scan(water, output="scan", seed=2, **ladder, **OPTIONS)
    with pytest.raises(gpuqmc.InputError, match="another system"):
        gpuqmc.scan(problem("ammonia").system, output="scan", **ladder, **OPTIONS)


def test_the_verdict_follows_the_tolerance(capsys):
    """The initiator error of N2 is tens of millihartree at these populations."""
    words = "scan n2 --walkers 1e3,6e3 --method initiator --initiator-threshold 20 --steps 1500"
    words = [*words.split(), "--core-delay", "50", "--threads", "1"]
    assert main([*words, "--tolerance", "1e-3"]) == 0
    assert "not converged within 1 mHa" in capsys.readouterr().out
    assert main([*words, "--tolerance", "0.1", "--json"]) == 0
    (ladder,) = json.loads(capsys.readouterr().out)["ladders"]
    assert ladder["converged"]
    assert ladder["rungs"][0]["energy"] > ladder["rungs"][1]["energy"] > -109.278339
    assert main(["plot", "scan"]) == 0
    assert Path("scan/scan.png").stat().st_size > 10_000
