"""The work of a kernel is spread over a device's threads, however long the list."""

import numpy as np
import pytest
from cuda_cases import case
from emulation import emulated_gpu
from ptx.executor import COUNTS

from gpuqmc._backends import codec as codec_tables
from gpuqmc._backends.columns import spawn_record
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.compiler import PREFIX
from gpuqmc._dynamics.run import Run
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.moving import copy_into
from gpuqmc._tables import lookup
from gpuqmc._tables.model import Model

SIZES = {"method": "linked", "core_size": 150, "trial_size": 150}  # enough for an index


def counts_of(gpu) -> dict[str, dict[str, int]]:
    return {
        name.removeprefix(PREFIX): dict(zip(COUNTS, counts.tolist(), strict=True))
        for name, counts in gpu.executor.counts.items()
    }


def counts_of_a_step(walkers: int) -> dict[str, dict[str, int]]:
    """With those of what comes before it, on a device so large that no grid strides."""
    run = case(walkers=walkers, steps=4, **SIZES).run(CpuBackend(1), Ranks())
    with emulated_gpu(multiprocessors=256) as gpu:
        moved = Run(
            Model(run.system, CudaBackend()), run.settings, run.ranks, run.scheme, run.first.guide
        )
        copy_into(moved, run)
        moved.first.replicas[0].spawns.reserve(4 * walkers)  # so that the step is not repeated
        moved.advance()
    run.advance()
    assert moved.first.history.rows[-1] == run.first.history.rows[-1]
    return counts_of(gpu)


def test_no_warp_works_longer_on_a_longer_list():
    """The short one takes most rare paths. It has no crowded bin, and no quintuple to weigh."""
    short, long = map(counts_of_a_step, (2400, 14_400))
    for name in ("confirm", "receive", "settle", "move", "insert"):
        assert long[name]["instructions"] > 3 * short[name]["instructions"], name
    # A lane of `cohere` loops over its row's spawns, so it only has to grow slower than the list.
    growth = {"cohere": 4} | dict.fromkeys(
        ("fill_bins", "order_bins", "receive", "weigh_parents"), 3
    )
    for name, counts in long.items():
        most = growth.get(name, 2)
        assert counts["longest_warp"] < most * short[name]["longest_warp"], name
    for name in ("describe_by_inflow", "hamiltonian_row"):
        assert long[name]["active_lanes"] > 8 * long[name]["instructions"], name


def keep_hash_bits(monkeypatch, bits: int) -> None:
    splitmix, lost = codec_tables.splitmix, 64 - bits
    monkeypatch.setattr(codec_tables, "splitmix", lambda *draw: splitmix(*draw) >> lost << lost)


def merge_crowds(backend, most: int, before=lambda: None) -> None:
    """Sorts and merges spawns by hand, of which `most` fall on each of a listed determinant and a
    new one, with newborns round them. Whole amplitudes and no time step leave NumPy's sums."""
    replica = case(steps=None, core_size=0).run(backend, Ranks()).first.replicas[0]
    model, walkers, spawns, context = (
        replica.model,
        replica.walkers,
        replica.spawns,
        replica.context,
    )
    random, (alpha, beta) = np.random.default_rng(0), model.codec.electrons
    filled = np.arange(model.codec.orbitals) < np.array([[alpha], [beta]])
    rows = model.rows_of(random.permuted(np.tile(filled, (200, 1, 1)), axis=2))
    expected = np.where(np.arange(len(rows)) % 4, 0.0, 2.0)
    walkers.count = 0
    replica.populate(rows[::4], expected[::4])
    replica.kernels.describe(walkers.count)

    sizes = np.ones(len(rows), int)
    sizes[[0, 40, 41, 42, 43, 44, 90, 91, -1]] = 33, most, most, 31, 32, 33, 64, 65, 97
    targets = random.permutation(np.repeat(np.arange(len(rows)), sizes))
    records = np.zeros(len(targets), spawn_record(model.codec))
    records["hash"], records["key"] = rows.hashes[targets], rows.keys[targets]
    records["amplitude"] = random.integers(-3, 9, len(targets))
    np.add.at(expected, targets, records["amplitude"])
    spawns.reserve(len(records))
    words = records.view(np.uint64).reshape(len(records), -1)
    context["spawns.records"][: len(records)] = backend.upload(words)
    spawns.take_count(len(records))
    context.update("step", tau=0.0, gain=1.0)
    walkers.reserve(walkers.count + spawns.capacity)
    before()
    replica.kernels.sort(1)
    walkers.reindex(replica._renew())

    def by_key(keys, weights):
        return {key.tobytes(): weight for key, weight in zip(keys, weights, strict=True) if weight}

    assert by_key(walkers.column("keys"), walkers.column("weights")) == by_key(rows.keys, expected)
    assert np.array_equal(walkers.column("hashes"), rows.hashes[expected != 0])


@pytest.mark.parametrize("hash_bits", [64, 4])
def test_many_spawns_onto_one_determinant_are_all_summed(gpu, monkeypatch, hash_bits):
    """With few bits, crowds share their hashes, with one another and with single spawns."""
    keep_hash_bits(monkeypatch, hash_bits)
    for backend in (CpuBackend(2), CudaBackend()):
        merge_crowds(backend, 1200)


def test_no_warp_works_longer_on_more_spawns_onto_one_determinant():
    found = []
    for most in (1200, 12_000):
        with emulated_gpu(multiprocessors=128) as gpu:
            merge_crowds(CudaBackend(), most, before=gpu.executor.counts.clear)
        found.append(counts_of(gpu))
    few, many = found
    assert {"order_bins", "receive", "settle", "move"} < set(many)
    for name, counts in many.items():
        assert counts["longest_warp"] < 1.5 * few[name]["longest_warp"], name


@pytest.mark.parametrize("hash_bits", [64, 8])
def test_the_index_finds_each_neighbour_once(gpu, monkeypatch, hash_bits):
    """As the plain comparison of every pair does. With few bits, residues share their hashes."""
    keep_hash_bits(monkeypatch, hash_bits)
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
