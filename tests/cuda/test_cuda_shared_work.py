"""The work of a kernel is spread over a device's threads, however long the list."""

import numpy as np
import pytest
from cuda_cases import case
from emulation import emulated_gpu
from ptx.executor import COUNTS

from gpuqmc._backends import codec as codec_tables
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.compiler import PREFIX
from gpuqmc._dynamics.run import Run
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.moving import copy_into
from gpuqmc._tables import lookup
from gpuqmc._tables.model import Model

SIZES = {"method": "linked", "core_size": 150, "trial_size": 150}  # enough for an index


def counts_of_a_step(walkers: int) -> tuple[dict[str, dict[str, int]], int]:
    """With those of what comes before it, on a device so large that no grid strides. Also the
    most spawns that fell on one determinant."""
    run = case(walkers=walkers, steps=4, **SIZES).run(CpuBackend(1), Ranks())
    with emulated_gpu(multiprocessors=128) as gpu:
        moved = Run(
            Model(run.system, CudaBackend()), run.settings, run.ranks, run.scheme, run.first.guide
        )
        copy_into(moved, run)
        moved.first.replicas[0].spawns.reserve(4 * walkers)  # so that the step is not repeated
        moved.advance()
    run.advance()
    assert moved.first.history.rows[-1] == run.first.history.rows[-1]
    replica = run.first.replicas[0]
    hashes = replica.context["spawns.records"][: replica.spawns.count, 0]
    return {
        name.removeprefix(PREFIX): dict(zip(COUNTS, counts.tolist(), strict=True))
        for name, counts in gpu.executor.counts.items()
    }, np.unique(hashes, return_counts=True)[1].max()


def test_no_warp_works_longer_on_a_longer_list():
    """Two kernels go through the spawns onto one determinant in one thread."""
    (short, few), (long, many) = map(counts_of_a_step, (600, 4800))
    for name in ("confirm", "receive", "settle", "move", "insert"):
        assert long[name]["instructions"] > 4 * short[name]["instructions"], name
    for name, counts in long.items():
        allowed = many / few if name in ("order_bins", "receive") else 2
        assert counts["longest_warp"] < allowed * short[name]["longest_warp"], name
    for name in ("insert", "describe", "hamiltonian_row"):
        assert long[name]["active_lanes"] > 8 * long[name]["instructions"], name


@pytest.mark.parametrize("hash_bits", [64, 8])
def test_the_index_finds_each_neighbour_once(gpu, monkeypatch, hash_bits):
    """As the plain comparison of every pair does. With few bits, residues share their hashes."""
    splitmix, lost = codec_tables.splitmix, 64 - hash_bits
    monkeypatch.setattr(codec_tables, "splitmix", lambda *draw: splitmix(*draw) >> lost << lost)
    run = case(steps=None, **SIZES).run(CpuBackend(1), Ranks())
    models, rows = [run.model, Model(run.system, CudaBackend())], run.first.subspaces.core
    cpu, cuda = (model.hamiltonian(rows) for model in models)
    assert gpu.launches["list_residues"] == 1
    assert (cuda.indices == cpu.indices).all() and (cuda.data == cpu.data).all()
    monkeypatch.setattr(lookup, "ROWS_PER_PROBE", len(rows))
    plain = models[0].hamiltonian(rows)
    assert cpu.nnz == plain.nnz > 20 * len(rows) and (cpu != plain).nnz == 0


def test_a_core_is_built_without_its_couplings_or_their_index_crossing(gpu):
    run = case(steps=None, **SIZES).run(CpuBackend(1), Ranks())
    model, core = Model(run.system, CudaBackend()), run.first.subspaces.core
    gpu.counts.clear()
    rows = model.core_rows(core, range(len(core)))
    assert gpu.counts["downloaded_bytes"] + gpu.counts["uploaded_bytes"] < 48 * len(core)
    for name, array in rows.items():
        ours = model.backend.download(array)
        assert np.array_equal(ours, run.first.replicas[0].context[f"core.{name}"])
    assert len(ours) > 20 * len(core)
