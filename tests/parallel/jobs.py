"""What each rank runs: several calculations in one launch, as starting MPI is slow."""

import json
import sys

import numpy as np

import gpuqmc
from gpuqmc._parallel.launch import launched_rank

SMALL = {"walkers": 300, "core_size": 20, "core_delay": 10, "tau": 0.05, "threads": 1}
JOBS = {
    "adaptive-shift": {"steps": 120},
    "initiator": {"steps": 120, "method": "initiator"},
    "full": {"steps": 120, "method": "full"},
    "ranks that own nothing": {"steps": 40, "walkers": 10, "core_size": 2, "tau": 1e-3},
    "density": {"steps": 200, "density_matrices": True},
    "exact": {"core_size": 5000},
    "spin pairs": {"steps": 200, "density_matrices": True, "spin_pairs": True},
}


def outcome(result):
    found = [result.state_digest, result.energy, result.to_dict()["core_size"], result.determinants]
    if "density_matrices" in result.to_dict():
        found.append(float(np.square(result.density_matrices.rdm2).sum()))
    return found


def ladder_of(result):
    return [result.state_digest, result.to_dict()["rungs"]]


def run_all(fcidump, names=JOBS):
    options = {"progress": False, "backend": "cpu"}
    return {n: outcome(gpuqmc.run(fcidump, **SMALL | JOBS[n] | options)) for n in names}


def in_pieces(fcidump):
    """As for messages past 2 GB, and for hundreds of ranks, which share no filter."""
    from gpuqmc._dynamics.step import room
    from gpuqmc._parallel.mpi import MpiRanks

    MpiRanks.__init__.__defaults__ = (200,)
    room.MOST_RANKS_SHARING_FILTERS = 1
    return run_all(fcidump, ["adaptive-shift"])["adaptive-shift"]


if __name__ == "__main__":
    fcidump, mode = sys.argv[1:]
    if mode == "one rank fails" and launched_rank() == 1:
        from gpuqmc._dynamics.step.spawns import Spawns

        def exhausted(_):
            raise MemoryError

        Spawns.sort_received = exhausted
    if mode == "one rank fails":
        gpuqmc.resume(fcidump, steps=10, threads=1, progress=False)
    if mode == "climb":
        found = ladder_of(gpuqmc.resume(fcidump, steps=150, threads=1, progress=False))
    else:
        found = {"plain": run_all(fcidump), "in pieces": in_pieces(fcidump)}
    if launched_rank() == 0:
        print(json.dumps(found))
