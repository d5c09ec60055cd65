"""Several states on several ranks have the bits of one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpuqmc
from gpuqmc._dynamics.ladder import rungs, state_rungs
from gpuqmc._options.outline import Outline
from gpuqmc._parallel.launch import launched_rank

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
LAUNCH = {"threads": 1, "progress": False, "backend": "cpu"}
OPTIONS = {"states": 2, "walkers": 300, "core_size": 12, "core_delay": 3, "tau": 0.1}
OPTIONS |= {"density_matrices": True, "determinants": 40}
LADDER = {"states": 2, "accuracy": 1e-5, "density_matrices": True}
LADDER |= {"_plan": Outline(in_core=False, first_size=15)}


def outcome(result):
    found = [result.to_dict()["states"], result.transition_density(0, 1).tolist()]
    return json.dumps([*found, result.states[1].leading_determinants(40)])


def begin(fcidump, folder, patch, more=0):
    """At a set population, and on a ladder whose rungs are made small and short."""
    found = [gpuqmc.run(fcidump, steps=90 + more, output=f"{folder}/0.h5", **OPTIONS, **LAUNCH)]
    patch.setattr(rungs, "DENSITY_STEPS", 40)
    patch.setattr(rungs.ResidualRungs, "has_settled", lambda *_: True)
    # One of two stops in a row then falls between the two uses of a core's product.
    patch.setattr(state_rungs, "reuse_of_core_product", lambda *_: 2)
    gpuqmc.run(fcidump, steps=90 + more, output=f"{folder}/1.h5", **LADDER, **LAUNCH)
    found.append(gpuqmc.resume(f"{folder}/1.h5", steps=1, **LAUNCH))
    assert found[1].to_dict()["rungs"]
    return "\n".join(map(outcome, found))


@pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")
def test_two_ranks_begin_a_run_and_one_ends_it(tmp_path, monkeypatch):
    from molecules import random_problem

    from gpuqmc._readers.load import write_fcidump

    fcidump = tmp_path / "FCIDUMP"
    write_fcidump(random_problem(6, (2, 2), 0.07).system, fcidump)
    line = [MPIEXEC, "-n", "2", sys.executable, __file__, fcidump, tmp_path]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for more in (0, 20):
        (folder := tmp_path / str(more)).mkdir()
        monkeypatch.undo()
        alone = begin(fcidump, folder, monkeypatch, more)
        if more:
            resumed = (gpuqmc.resume(tmp_path / f"{k}.h5", steps=more, **LAUNCH) for k in range(2))
            assert "\n".join(map(outcome, resumed)) == alone
        else:
            assert done.stdout.strip() == alone


if __name__ == "__main__":
    text = begin(*sys.argv[1:], pytest.MonkeyPatch())
    if launched_rank() == 0:
        print(text)
