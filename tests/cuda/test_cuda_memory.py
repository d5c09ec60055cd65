"""The device's memory: what the plan promises, what a step takes, and what CuPy's pool keeps."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from cuda_cases import RANK, case, on_both

from gpuqmc._backends.columns import ROW_PATHS, spawn_columns
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda import backend as cuda_backend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._dynamics.state import Scheme
from gpuqmc._options.settings import LINKED_THRESHOLD, Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import memory
from gpuqmc._selftest.comparison import LADDER

MB = 2**20


def settled(gpu) -> int:
    """The bytes that are taken, once the pool has given back what it can."""
    gpu.pool.free_all_blocks()
    return gpu.taken


def test_the_stand_in_strands_a_block_that_it_has_split(gpu):
    """As CuPy's manual says: `free_all_blocks` frees those that are not split."""
    cupy = sys.modules["cupy"]
    cupy.empty((8 * MB,), np.uint8)
    assert gpu.taken == 8 * MB  # it is cached
    small, other = (cupy.empty((100,), np.uint8) for _ in range(2))
    del small
    assert settled(gpu) == 8 * MB
    gpu.capacity = 10 * MB
    with pytest.raises(MemoryError):
        cupy.empty((9 * MB,), np.uint8)
    del other
    assert cupy.empty((9 * MB,), np.uint8).nbytes == gpu.taken


@pytest.mark.parametrize("is_pooled", [False, True])
def test_spawn_columns_that_grow_leave_nothing_behind(gpu, monkeypatch, is_pooled):
    """From the pool, as a check on the check, the narrow columns split the outgrown wide ones."""
    monkeypatch.setattr(cuda_backend, "LARGEST_POOLED", 2**60 if is_pooled else 2**14)
    spawns = case(steps=None).run(CudaBackend(), Ranks()).first.replicas[0].spawns
    before = settled(gpu)
    for count in (20_000, 26_000):
        spawns.reserve(count)
    stranded = settled(gpu) - before - 93 * spawns.capacity
    # Of an old column of 40 bytes for 25,000, the narrow ones take 13 for 32,500 at the most.
    assert stranded > 40 * 25_000 - 13 * 32_500 - 93 * 1280 if is_pooled else stranded <= 0


def test_a_sort_leaves_no_copy_for_small_arrays_to_split(gpu):
    backend = CudaBackend()
    hashes = backend.upload(np.arange(MB, 0, -1, np.uint64))
    backend.sort(hashes)
    small = backend.empty(10, np.uint8)
    assert settled(gpu) == hashes.nbytes + 512 and small.nbytes == 10


@pytest.mark.parametrize("method", ["adaptive-shift", "initiator", "full", "linked"])
@pytest.mark.parametrize("is_rung", [False, True])
def test_steps_of_the_planned_size_take_the_planned_memory(gpu, monkeypatch, method, is_rung):
    """On a card with no more. The spawn buffer is outgrown on the way, and so is a rung's list."""
    monkeypatch.setattr(cuda_backend, "LARGEST_POOLED", 2**12)
    small = case(method=method, steps=2, initiator_threshold=LINKED_THRESHOLD)
    cpu, cuda = on_both(small)
    system, settings = small.system(), replace(small.settings, walkers=60_000)
    scheme = Scheme.of(settings)
    room = memory._room(system, settings, scheme, "cuda", 1)
    planned = memory.plan(system, settings, "cuda")
    assert planned.rows == room.rows
    allowed = planned.walker_bytes
    if is_rung:
        allowed = memory._room_bytes(room.grown(), system, scheme, "cuda", 1)

    for shapes in cuda.model.backend._shapes.values():
        shapes.spare.give_up()
    own = memory.Room(cuda.walkers.capacity, cuda.spawns.capacity)
    before = settled(gpu) - memory._room_bytes(own, system, scheme, "cpu", 1)
    gpu.capacity = before + allowed
    lengths = (room.rows // 2, room.rows - 1, room.rows) if is_rung else (planned.rows,) * 3
    for number, share, rows in zip((2, 3, 4), (0.5, 0.79, 1.0), lengths, strict=True):
        cuda.spawns.reserve(int(share * room.spawns / 1.25))
        cuda.walkers.reserve(rows)
        assert cuda.step(number, 0.01, 0.0) == cpu.step(number, 0.01, 0.0)
    assert settled(gpu) - before > 0.97 * allowed


def test_the_plan_has_room_for_the_spawns_of_n2_and_for_their_newborns():
    """0.37 for each walker, of 93 bytes and 25 to sort and merge, even once the space is full. Each
    may become a row of 60 bytes, with 16 more in the spare column."""
    for walkers in (10**6, 10**9):
        system = case(RANK).system()
        plan = memory.plan(system, Settings(walkers=walkers), "cuda")
        spawns, rows = 1.25 * 0.37 * walkers, min(walkers, 77_520 * 20)  # C(20, 7) C(20, 1)
        assert plan.walker_bytes > (rows + spawns) * (60 + 16) + spawns * (93 + 25)


def test_a_rung_may_take_the_room_of_the_last_ones_walkers(monkeypatch):
    run = replace(LADDER, settings=replace(LADDER.settings, steps=2)).run(CpuBackend(1), Ranks())
    paths = [*ROW_PATHS, *(column.path for column in spawn_columns(run.model.codec))]
    paths += ["walkers.index.filter", "walkers.index.directory"]
    held = sum(replica.context[path].nbytes for replica in run.first.replicas for path in paths)
    monkeypatch.setattr(CpuBackend, "free_bytes", lambda _: MB)
    run.ladders[0].rungs.climb.ended = True
    for needed, fits in ((held + MB, True), (held + MB + 1, False)):
        monkeypatch.setattr(memory, "rung_bytes", lambda *_, needed=needed: needed)
        assert memory.next_rung_fits(run) == fits


def test_a_full_device_raises_memory_error(gpu):
    replica = case().run(CudaBackend(), Ranks()).first.replicas[0]
    gpu.capacity = settled(gpu)
    for spawns in (10**4, 10**5):  # from the pool, and round it
        with pytest.raises(MemoryError):
            replica.spawns.reserve(spawns)


@pytest.mark.parametrize(("room", "spare"), [(200, 60), (170, 16)])
def test_the_merge_makes_a_second_copy_of_the_list_only_in_ample_room(gpu, room, spare):
    """A row takes 60 bytes, 4 in the index and 5 in the merge."""
    (cpu, cuda), rows = on_both(case()), 500_000
    before = settled(gpu)
    gpu.capacity = before + room * rows
    cuda.walkers.reserve(rows)
    for number in (10, 11):
        assert cuda.step(number, 0.01, 0.0) == cpu.step(number, 0.01, 0.0)
    assert (gpu.most_taken - before) / rows == pytest.approx(60 + 4 + 5 + spare, abs=1)
    assert cuda.digests() == cpu.digests()


def test_the_second_copy_is_given_up_when_memory_is_needed(gpu):
    cpu, cuda = on_both(case())
    cuda.walkers.reserve(300_000)
    assert cuda.step(10, 0.01, 0.0) == cpu.step(10, 0.01, 0.0)
    gpu.capacity, backend = settled(gpu), cuda.model.backend
    assert backend.free_bytes() == 60 * 300_000
    taken = backend.empty(40 * 300_000, np.uint8)
    assert cuda.step(11, 0.01, 0.0) == cpu.step(11, 0.01, 0.0)
    assert cuda.digests() == cpu.digests() and backend.free_bytes() < taken.nbytes
