"""The linked shift has the bits of one rank on several, and through their checkpoints."""

import json
import subprocess
import sys

import pytest

import gpuqmc
from gpuqmc._options.outline import Outline
from gpuqmc._parallel.launch import launched_rank

QUIET = {"progress": False, "threads": 1, "backend": "cpu"}
JOBS = {
    "population": {"method": "linked", "walkers": 2000, "core_size": 40, "spin_pairs": True},
    "ladder": {"accuracy": 1e-5, "density_matrices": True},
    "states": {
        "accuracy": 1e-5,
        "states": 2,
        "_plan": Outline(False, False, True, 60, selected=False),
    },
}
STEPS = 10, 40, 5  # the ladder reaches its second rung on two ranks


def outcome(result):
    found = result.to_dict()
    rungs, matrices = found.get("rungs"), found.get("density_matrices")
    return [found["method"], result.state_digest, result.energy, rungs, matrices, found["states"]]


@pytest.mark.usefixtures("in_tmp")
def test_the_same_bits_on_three_ranks_then_two_then_one():
    from molecules import random_problem, summary  # not on each rank: PySCF is slow to import
    from test_mpi import MPIEXEC, on

    from gpuqmc._readers.load import write_fcidump

    if MPIEXEC is None:
        pytest.skip("there is no mpiexec")
    write_fcidump(random_problem(10, (3, 3), 0.03).system, "FCIDUMP")
    for ranks, stage in (3, "begin"), (2, "go on"):
        line = [*on(ranks), sys.executable, __file__, stage]
        stopped = summary(subprocess.run(line, capture_output=True, text=True, timeout=600))
    for name, options in JOBS.items():
        assert stopped[name][0] == "linked"
        whole = gpuqmc.run("FCIDUMP", steps=sum(STEPS), **options, **QUIET)
        resumed = gpuqmc.resume(f"{name}.h5", steps=STEPS[2], **QUIET)
        assert resumed.history.tolist() == whole.history.tolist(), name
        assert outcome(resumed) == outcome(whole)
    assert len(stopped["ladder"][3]) == 1


if __name__ == "__main__":
    results = {
        name: gpuqmc.run("FCIDUMP", steps=STEPS[0], output=f"{name}.h5", **options, **QUIET)
        if sys.argv[1] == "begin"
        else gpuqmc.resume(f"{name}.h5", steps=STEPS[1], **QUIET)
        for name, options in JOBS.items()
    }
    if launched_rank() == 0:
        print(json.dumps({name: outcome(result) for name, result in results.items()}))
