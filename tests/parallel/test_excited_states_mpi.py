"""Several states on several ranks have the bits of one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpuqmc
from gpuqmc._parallel.launch import launched_rank

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
LAUNCH = {"threads": 1, "progress": False, "backend": "cpu"}
OPTIONS = {"states": 2, "walkers": 300, "core_size": 12, "core_delay": 3, "tau": 0.1}
OPTIONS |= {"density_matrices": True, "determinants": 40}


def outcome(result):
    found = [result.to_dict()["states"], result.transition_density(0, 1).tolist()]
    return json.dumps([*found, result.states[1].leading_determinants(40)])


@pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")
def test_two_ranks_begin_a_run_and_one_ends_it(tmp_path):
    from molecules import random_problem

    from gpuqmc._readers.load import write_fcidump

    fcidump, path = tmp_path / "FCIDUMP", tmp_path / "run.h5"
    write_fcidump(random_problem(6, (2, 2), 0.07).system, fcidump)
    line = [MPIEXEC, "-n", "2", sys.executable, __file__, fcidump, path]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == outcome(gpuqmc.run(fcidump, steps=90, **OPTIONS, **LAUNCH))
    whole = gpuqmc.run(fcidump, steps=110, **OPTIONS, **LAUNCH)
    assert outcome(gpuqmc.resume(path, steps=20, **LAUNCH)) == outcome(whole)


if __name__ == "__main__":
    result = gpuqmc.run(sys.argv[1], steps=90, output=sys.argv[2], **OPTIONS, **LAUNCH)
    if launched_rank() == 0:
        print(outcome(result))
