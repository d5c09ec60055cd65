"""The shipped CUDA backend, on the emulated device, against the CPU."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cuda_cases import CODECS, NARROW, RANK, V100, WIDE, Nvrtc12, case, on_both, run_python
from emulation import emulated_gpu
from molecules import random_problem

import gpuqmc
from gpuqmc._backends import codec as codec_tables
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda import device
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.compiler import Compiler, resources
from gpuqmc._dynamics.exact.in_core import all_occupations
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._options.settings import METHODS
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.fcidump.write import write_fcidump
from gpuqmc._selftest.comparison import LADDER, LINKED, Case, compare
from gpuqmc._selftest.trace import traced
from gpuqmc._tables import lookup

OPTIONS = {"walkers": 200, "core_size": 20, "core_delay": 3, "tau": 0.1, "progress": False}


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def on_two_ranks(script: str):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    done = run_python("-c", script, launcher=(mpiexec, "-n", "2"), GPUQMC_CUDA_AWARE_MPI="0")
    assert done.returncode == 0, done.stderr
    return done.stdout


def agreeing_launches(calculation) -> dict[str, int]:
    result = compare(CudaBackend(), calculation)
    assert result.difference is None
    assert result.digests["cuda"] == result.digests["cpu"]
    return result.agreed


def spliced(replica) -> float:
    """Checks the adding of rows against NumPy. Returns the share of those tried that were new."""
    model, walkers, backend = replica.model, replica.walkers, replica.model.backend
    keys, hashes = walkers.column("keys").copy(), walkers.column("hashes").copy()
    some = np.arange(model.codec.orbitals) < np.array(model.codec.electrons)[:, None]
    some = np.random.default_rng(0).permuted(np.tile(some, (100, 1, 1)), axis=2)
    wanted = model.from_keys(keys[::5]) + model.rows_of(some)
    wanted = wanted[np.argsort(wanted.hashes, kind="stable")]
    places = backend.locate(model.codec, replica.context, wanted.keys, wanted.hashes)
    is_new = ~(wanted.keys[:, None] == keys).all(axis=2).any(axis=1)
    assert (places == np.where(is_new, np.searchsorted(hashes, wanted.hashes), -1)).all()
    walkers.reserve(total := walkers.count + is_new.sum())
    column, added = replica.context["walkers.index.keys"], wanted.keys[is_new]
    column = backend.splice(model.codec, column, walkers.count, places[is_new], added)
    assert (backend.download(column[:total]) == np.insert(keys, places[is_new], added, 0)).all()
    return is_new.mean()


@pytest.fixture
def fcidump(tmp_path):
    coupled = random_problem(NARROW.orbitals, NARROW.electrons, 0.07)  # so that it grows at once
    write_fcidump(coupled.system, tmp_path / "FCIDUMP")
    return tmp_path / "FCIDUMP"


@pytest.mark.parametrize("core_size", [0, 40])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("codec", [NARROW, *slow(RANK, WIDE)], ids=lambda codec: codec.name)
def test_every_launch_agrees_with_the_cpu(codec, method, core_size):
    with emulated_gpu(seed=1 + core_size + METHODS.index(method)):
        launches = agreeing_launches(case(codec, method=method, core_size=core_size))
    assert launches["renew"] == 10
    assert ("project_core" in launches) == (core_size > 0 or method == "linked")
    for kernel in "weigh_parents", "weigh_next_order":
        assert (kernel in launches) == (method == "linked")


@pytest.mark.parametrize("codec", CODECS, ids=lambda codec: codec.name)
def test_density_matrices_and_the_linked_shift_agree(codec, monkeypatch):
    """The widest keys take the module that test_cuda_compilation.py makes for a V100."""
    if codec is WIDE:
        monkeypatch.setattr(device, "Compiler", lambda **_: Compiler(Nvrtc12()))
    with emulated_gpu(**V100 if codec is WIDE else {}):
        launches = agreeing_launches(case(codec, density_matrices=True))
        assert {"density_sampled", "density_diagonal", "density_core"} < set(launches)
        assert agreeing_launches(case(codec, method="linked", steps=3))["weigh_parents"] == 3


@pytest.mark.parametrize("codec", [NARROW, *slow(RANK, WIDE)], ids=lambda codec: codec.name)
def test_density_matrices_by_the_links_agree(gpu, codec, monkeypatch):
    monkeypatch.setattr(lookup, "ROWS_PER_PROBE", 0.1)  # so that the trial function has an index
    launches = agreeing_launches(case(codec, method="linked", steps=3, density_matrices=True))
    module = Compiler().compile(codec, gpu.architecture, guided=True)
    used = resources(module.log)
    assert set(used) == {"guided_leading", "guided_rows", "guided_from_core"} < set(launches)
    assert not any(uses.spill_bytes for uses in used.values())


@pytest.mark.parametrize("codec", [NARROW, *slow(RANK, WIDE)], ids=lambda codec: codec.name)
def test_every_kernel_runs_and_agrees(gpu, codec, monkeypatch):
    """On spin pairs, and with the PTX of the oldest and newest architectures too. `pytest -s` shows
    the share of each kernel's instructions that was reached."""
    gpu.architecture = {NARROW: 90, RANK: 75, WIDE: 120}[codec]
    paired = replace(codec, electrons=(codec.electrons[0],) * 2, parity=1)
    launches = agreeing_launches(case(paired, density_matrices=True, generator="compact"))
    assert launches["renew"] == 20
    agreeing_launches(replace(LADDER, codec=paired))
    monkeypatch.setattr(lookup, "ROWS_PER_PROBE", 0.1)  # so that even short lists have an index
    monkeypatch.setattr("gpuqmc._dynamics.step.linked_shift.QUIET_STEPS", 2)
    linked = replace(LINKED, accuracy=1e-3, steps=2)
    agreeing_launches(Case(paired, linked, has_two_references=True))
    # The parts of `renew` can also be launched alone.
    found = []
    for replica in on_both(case(paired, steps=6)):
        kernels, spawns = replica.kernels, replica.spawns
        spawns.collect(kernels.spawn, replica.walkers.count, replica.core_size)
        kernels.die(replica.walkers.count)
        kernels.annihilate(spawns.count)
        kernels.measure(replica.walkers.count)
        found.append((replica.counter.ours(), replica.digests()))
        assert 0 < spliced(replica) < 1
    assert found[1] == found[0]
    shares = gpu.shares_reached()
    print(codec.name, {name: f"{share:.0%}" for name, share in shares.items()})
    assert min(shares.values()) > 0 and shares["all"] > 2 / 3


def test_a_burst_is_spawned_again_into_a_larger_buffer(gpu):
    launches = agreeing_launches(case(walkers=8000, steps=3, unit_weights=True))
    assert launches["spawn"] > 3


def test_a_step_that_is_repeated_adds_to_the_residual_once(gpu):
    found = []
    for backend in (CpuBackend(1), CudaBackend()):
        replica = case(steps=6).run(backend, Ranks()).first.replicas[0]
        sums = {name: backend.zeros(64, np.int32) for name in ("left_out", "held")}
        replica.context.update("residual", bins=64, interval=0.1, **sums)
        replica.spawns.capacity = replica.context["spawns.capacity"] = 8
        totals = replica.step(6, 0.05, 0.0)
        found.append(
            [totals, replica.digests(), *(list(backend.download(s)) for s in sums.values())]
        )
    assert found[1] == found[0] and any(found[0][3])
    assert gpu.launches["settle"] == 6 + 2


def test_a_linked_step_that_is_repeated_weighs_each_link_once(gpu):
    found = []
    for backend in (CpuBackend(1), CudaBackend()):
        run = case(method="linked", walkers=2000, steps=2).run(backend, Ranks())
        replica, before = run.first.replicas[0], gpu.launches["settle"]
        if backend.name == "cuda":
            replica.spawns.capacity = replica.context["spawns.capacity"] = 8
        run.advance()
        found.append((replica.digests(), run.first.shift_kind.links.tolist()))
    assert found[1] == found[0] and gpu.launches["settle"] == before + 2
    assert np.any(found[0][1], axis=0).all()  # each rise, and the parents


@pytest.mark.slow
def test_a_list_so_long_that_a_warp_takes_several_groups(gpu):
    found = []
    for replica in on_both(case(steps=None)):
        model = replica.model
        rows = model.from_occupations(all_occupations(model.system)[::-1][:300_000])
        replica.walkers.count = 0
        replica.populate(rows, np.random.default_rng(1).uniform(-1.5, 1.5, len(rows)))
        replica.kernels.describe(len(rows))
        found.append((replica.step(0, 0.01, 0.0), replica.digests()))
    assert found[1] == found[0]


def test_pair_energies_stay_in_global_memory_where_shared_memory_is_short():
    own = resources(Compiler().compile(RANK, 90).log)["spawn"].shared_bytes
    with emulated_gpu(most_shared_bytes=own + 4 * RANK.orbitals**2):  # half of the table
        assert agreeing_launches(case(RANK))["spawn"] >= 10


def test_determinants_that_share_a_hash_are_kept_apart(gpu, monkeypatch):
    splitmix = codec_tables.splitmix
    monkeypatch.setattr(codec_tables, "splitmix", lambda *draw: splitmix(*draw) >> 54 << 54)
    cpu, cuda = on_both(case())
    hashes = next(cuda.walkers.pieces("hashes"))
    assert len(set(hashes)) < 0.95 * len(hashes)
    assert cuda.digests() == cpu.digests()
    assert 0 < spliced(cuda) == spliced(cpu) < 1


def test_attempts_are_numbered_past_32_bits(gpu):
    """Makes one of 2^25 ranks' shares of the 2^35 attempts of a core of 40."""
    made = []
    for backend in (CpuBackend(1), CudaBackend()):
        trace = []
        replica = case().run(traced(backend, trace), Ranks()).first.replicas[0]
        replica.context.upload("core", weights=np.full(40, 1e9, np.float32))
        # This share begins in the second group of rows, and crosses from one row to the next.
        ranks = 2**25 + 1
        replica.context.update("step", from_core=1, ranks=ranks, rank=ranks * 35 // 40)
        replica.spawns.reserve(2000)
        replica.counter.clear()
        replica.kernels.spawn(40)
        origins = backend.download(replica.context["spawns.records"])[:, 1]
        made.append((trace[-1], set(origins[: replica.counter.ours().spawns] >> 16)))  # the rows
    assert made[1] == made[0]
    assert made[1][1] == {34, 35}


def test_only_the_totals_cross_in_a_step(gpu):
    simulation = case().run(CudaBackend(), Ranks()).first
    gpu.counts.clear()
    gpu.launches.clear()
    simulation.step(usual_population=400)
    crossing = {name: gpu.counts[name] for name in ("uploads", "downloads", "waits")}
    assert crossing == {"uploads": 0, "downloads": 1, "waits": 1}
    assert gpu.counts["downloaded_bytes"] == 8 * len(Totals._fields)
    assert (gpu.launches.total(), gpu.counts["fills"], gpu.counts["device_copies"]) == (20, 2, 0)


def test_no_more_than_the_core_and_the_links_cross_in_a_linked_step(gpu):
    run = case(method="linked", steps=2).run(CudaBackend(), Ranks())
    # Not the first step of a sample, at which the mean weights read the core too.
    run.first.state.sampling_from, context = 1, run.first.replicas[0].context
    gpu.counts.clear()
    run.advance()
    fixed = sum(context[path].nbytes for path in ("totals", "links.sums", "core.weights"))
    assert gpu.counts["downloaded_bytes"] <= fixed + context["totals"].nbytes  # if it was repeated
    assert gpu.counts["uploaded_bytes"] == sum(
        context[f"links.{t}"].nbytes for t in ("shifts", "scores")
    )


@pytest.mark.parametrize(("first", "then"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_a_checkpoint_resumes_on_the_other_backend(gpu, fcidump, tmp_path, first, then):
    whole = gpuqmc.run(fcidump, steps=30, backend="cpu", **OPTIONS).to_dict()
    half = gpuqmc.run(fcidump, steps=20, backend=first, output=tmp_path / "run.h5", **OPTIONS)
    assert half.to_dict()["core_size"] == 20
    resumed = gpuqmc.resume(tmp_path / "run.h5", steps=10, backend=then, progress=False).to_dict()
    assert resumed["backend"] == then
    assert (resumed["state_digest"], resumed["energy"]) == (whole["state_digest"], whole["energy"])


@pytest.mark.slow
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
    two = json.loads(on_two_ranks(script))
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
    printed = on_two_ranks(script)
    assert printed.count("CPU, ") == printed.count("on rank 1, the NVIDIA driver sees") == 2


def test_ranks_stage_only_what_they_must_and_divide_a_shared_gpu():
    script = """
import numpy as np
from emulation import emulated_gpu
from gpuqmc._backends.cuda import device
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._dynamics.exact.in_core import all_occupations
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._runs.memory import _free_bytes
ranks = find_ranks()
for devices, share in ((1, 4000), (2, 8000)):
    with emulated_gpu(devices=devices, capacity=8000) as gpu:
        backend = CudaBackend(ranks.local_rank)
        assert _free_bytes(backend, ranks) == share
words = backend.upload(np.full(10, ranks.rank + 1))
gpu.counts.clear()
ranks.share_segments(backend, words)
assert (gpu.counts["downloaded_bytes"], gpu.counts["uploaded_bytes"]) == (40, 40)
print(backend.download(words).tolist())
"""
    assert on_two_ranks(script).count(str([1] * 5 + [2] * 5)) == 2
