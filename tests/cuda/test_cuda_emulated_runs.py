"""The shipped CUDA backend, on the emulated device, against the CPU."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cuda_cases import CODECS, NARROW, RANK, case, run_python
from emulation import emulated_gpu
from molecules import random_problem

import gpuqmc
from gpuqmc._backends import codec as codec_tables
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.compiler import Compiler, resources
from gpuqmc._dynamics.totals import Totals
from gpuqmc._options.settings import METHODS
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.fcidump.write import write_fcidump
from gpuqmc._selftest.comparison import LADDER, compare
from gpuqmc._selftest.trace import traced

WIDER = ("RankCodec", "WideCodec")
OPTIONS = {"walkers": 200, "core_size": 20, "core_delay": 3, "tau": 0.1, "progress": False}


def agreeing_launches(calculation) -> dict[str, int]:
    result = compare(CudaBackend(), calculation)
    assert result.difference is None
    assert result.digests["cuda"] == result.digests["cpu"]
    return result.agreed


@pytest.fixture
def fcidump(tmp_path):
    coupled = random_problem(NARROW.orbitals, NARROW.electrons, 0.07)  # so that it grows at once
    write_fcidump(coupled.system, tmp_path / "FCIDUMP")
    return tmp_path / "FCIDUMP"


@pytest.mark.parametrize("core_size", [0, 40])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("codec", CODECS, ids=lambda codec: codec.name)
def test_every_launch_agrees_with_the_cpu(codec, method, core_size):
    with emulated_gpu(seed=1 + core_size + METHODS.index(method)):
        launches = agreeing_launches(case(codec, method=method, core_size=core_size))
    assert launches["merge"] == 10
    assert ("project_core" in launches) == (core_size > 0)


@pytest.mark.parametrize("codec", CODECS, ids=lambda codec: codec.name)
def test_density_matrices_agree(gpu, codec):
    launches = agreeing_launches(case(codec, density_matrices=True))
    assert {"density_sampled", "density_diagonal", "density_core"} < set(launches)


@pytest.mark.parametrize(
    "name", ["NarrowCodec", *(pytest.param(name, marks=pytest.mark.slow) for name in WIDER)]
)
def test_a_ladder_on_spin_pairs_agrees(gpu, name):
    launches = agreeing_launches(replace(LADDER, codec=replace(LADDER.codec, name=name)))
    assert {"expand", "hamiltonian_row", "weigh_residual", "density_sampled"} < set(launches)


def test_a_burst_is_spawned_again_into_a_larger_buffer(gpu):
    launches = agreeing_launches(case(walkers=8000, steps=3, unit_weights=True))
    assert launches["spawn"] > 3


def test_pair_energies_stay_in_global_memory_where_shared_memory_is_short():
    own = resources(Compiler().compile(RANK, 90).log)["spawn"].shared_bytes
    with emulated_gpu(most_shared_bytes=own + 4 * RANK.orbitals**2):  # half of the table
        assert agreeing_launches(case(RANK))["spawn"] >= 10


def test_determinants_that_share_a_hash_are_kept_apart(gpu, monkeypatch):
    splitmix = codec_tables.splitmix
    monkeypatch.setattr(codec_tables, "splitmix", lambda *draw: splitmix(*draw) >> 54 << 54)
    cpu, cuda = (case().run(b, Ranks()).replicas[0] for b in (CpuBackend(1), CudaBackend()))
    hashes = next(cuda.walkers.pieces("hashes"))
    assert len(set(hashes)) < 0.95 * len(hashes)
    assert cuda.digests() == cpu.digests()


def test_attempts_are_numbered_past_32_bits(gpu):
    """Makes one of 2^25 ranks' shares of the 2^35 attempts of a core of 40."""
    made = []
    for backend in (CpuBackend(1), CudaBackend()):
        trace = []
        replica = case().run(traced(backend, trace), Ranks()).replicas[0]
        replica.context.upload("core", weights=np.full(40, 1e9, np.float32))
        # This share begins in the second group of rows, and crosses from one row to the next.
        ranks = 2**25 + 1
        replica.context.update("step", from_core=1, ranks=ranks, rank=ranks * 35 // 40)
        replica.spawns.reserve(2000)
        replica.counter.clear()
        replica.kernels.spawn(40)
        origins = backend.download(replica.context["spawns.records"])[:, 1]
        made.append((trace[-1], set(origins[: replica.counter.ours().spawns] >> 15)))  # the rows
    assert made[1] == made[0]
    assert made[1][1] == {34, 35}


def test_only_the_totals_cross_in_a_step(gpu):
    simulation = case().run(CudaBackend(), Ranks())
    gpu.counts.clear()
    gpu.launches.clear()
    simulation.step(usual_population=400)
    crossing = {name: gpu.counts[name] for name in ("uploads", "downloads", "waits")}
    assert crossing == {"uploads": 0, "downloads": 3, "waits": 3}
    assert gpu.counts["downloaded_bytes"] == 3 * 8 * len(Totals._fields)
    assert (gpu.launches.total(), gpu.counts["scans"], gpu.counts["sorts"]) == (23, 3, 1)


def test_the_merge_makes_no_second_copy_of_the_list(gpu):
    simulation, rows = case().run(CudaBackend(), Ranks()), 200_000
    before = gpu.memory.in_use
    simulation.replicas[0].walkers.reserve(rows)
    simulation.step(usual_population=400)
    assert (gpu.memory.peak - before) / rows == pytest.approx(60 + 16, abs=1)


@pytest.mark.parametrize(("first", "then"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_a_checkpoint_resumes_on_the_other_backend(gpu, fcidump, tmp_path, first, then):
    whole = gpuqmc.run(fcidump, steps=30, backend="cpu", **OPTIONS).to_dict()
    half = gpuqmc.run(fcidump, steps=20, backend=first, output=tmp_path / "run.h5", **OPTIONS)
    assert half.to_dict()["core_size"] == 20
    resumed = gpuqmc.resume(tmp_path / "run.h5", steps=10, backend=then, progress=False).to_dict()
    assert resumed["backend"] == then
    assert (resumed["state_digest"], resumed["energy"]) == (whole["state_digest"], whole["energy"])


def test_two_ranks_give_the_bits_of_one(fcidump):
    one = gpuqmc.run(fcidump, steps=24, backend="cpu", **OPTIONS).to_dict()
    script = f"""
import json, gpuqmc
from emulation import emulated_gpu
from mpi4py import MPI
with emulated_gpu(devices=2) as gpu:
    result = gpuqmc.run({str(fcidump)!r}, steps=24, backend="cuda", **{OPTIONS})
assert (gpu.current, 2) == (MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size)
if gpu.current == 0:
    print(json.dumps(result.to_dict()))
"""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    done = run_python("-c", script, launcher=(mpiexec, "-n", "2"), GPUQMC_CUDA_AWARE_MPI="0")
    assert done.returncode == 0, done.stderr
    two = json.loads(done.stdout)
    assert (two["backend"], two["core_size"]) == ("cuda", 20)
    assert (two["state_digest"], two["energy"]) == (one["state_digest"], one["energy"])


def test_ranks_agree_on_the_cpu_if_one_has_no_gpu():
    script = """
from emulation import emulated_gpu
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._runs.choose_backend import Settings, choose_backend
ranks = find_ranks()
with emulated_gpu(devices=1 - ranks.rank):
    print(choose_backend(Settings(), ranks).description)
"""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    done = run_python("-c", script, launcher=(mpiexec, "-n", "2"))
    assert done.stdout.count("CPU, ") == done.stdout.count("on rank 1, the NVIDIA driver sees") == 2
