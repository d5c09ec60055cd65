"""The emulation finds faults that are planted."""

import ctypes
import os
from types import SimpleNamespace

import numpy as np
import pytest
from cuda_cases import case, planting
from emulation import emulated_gpu
from ptx.assembler import UnknownPtx

from gpuqmc._backends.cuda import launcher
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._errors import RunError
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._selftest.comparison import compare

ATOMIC = r"atom.global.add.u32\s+(%\w+), (\[.*\]), (.*);"
FAULTS = {  # the kernel, the edit, and what is found
    "no block barrier": ("spawn", r"bar\.sync.*", "", "a data race"),
    "no warp barrier": ("spawn", r"bar\.warp\.sync.*", "", "a data race"),
    "no fence": ("sum_bins", r"membar\.gl;", "", "a data race"),
    "no atomic": ("count_bins", ATOMIC, r"st.global.u32 \2, \3;", "a data race"),
    "one past the end": ("encode", r"setp\.ge\.s64", "setp.gt.s64", "outside every allocation"),
    "short stack": ("describe", r"(__local_depot\d+)\[\d+\]", r"\1[8]", "the thread's stack"),
    "short table": ("overlap", r"(st\.shared\.u64\s+\[%\w+)\]", r"\1+4096]", "shared memory"),
    "misaligned": ("move", r"(ld\.global\.u64.*\[%\w+)\]", r"\1+4]", "misaligned"),
    "half a warp": ("move", r"(vote\.sync.*), \S+;", r"\1, 65535;", "less than a whole warp"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_a_kernel_is_found(name):
    kernel, right, wrong, finding = FAULTS[name]
    edit = planting(kernel, right, wrong)
    with emulated_gpu(edit=edit) as gpu, pytest.raises(RunError, match="CUDA failed"):
        case().run(CudaBackend(), Ranks())
    assert gpu.fault.startswith(f"gpuqmc_{kernel}: ") and finding in gpu.fault


def test_a_wrong_result_is_found():
    with emulated_gpu(edit=planting("settle", r"add\.rn\.f32", "sub.rn.f32")):
        assert compare(CudaBackend(), case(steps=2)).difference == "renew"


@pytest.mark.parametrize(
    ("right", "wrong"),
    [(r"div\.rn", "div.approx"), (r"mul\.rn", "mul"), (r"%ntid\.x", "%ntid.y")],
)
def test_what_the_executor_does_not_know_is_refused(right, wrong):
    with emulated_gpu(edit=planting("spawn", right, wrong)), pytest.raises(UnknownPtx, match=wrong):
        case().run(CudaBackend(), Ranks())


@pytest.mark.parametrize("wrong", [ctypes.c_int32, ctypes.c_double])
def test_a_wrong_argument_type_is_found(gpu, monkeypatch, wrong):
    monkeypatch.setattr(launcher, "ctypes", SimpleNamespace(**vars(ctypes) | {"c_int64": wrong}))
    with pytest.raises(TypeError, match="gpuqmc_encode takes"):
        case().run(CudaBackend(), Ranks())


@pytest.mark.parametrize("limit", [{"shared_bytes": 2**18}, {"threads": -1}])
def test_launch_limits_are_enforced(gpu, limit):
    backend = CudaBackend()
    context = case(steps=None).run(backend, Ranks()).first.replicas[0].context
    with pytest.raises(RunError, match="cuLaunchKernel: CUDA_ERROR_INVALID_VALUE"):
        backend._launcher(case().codec)("die", context, 1, **limit)


def test_a_kernel_cannot_read_host_memory(gpu):
    backend, on_host = CudaBackend(), np.ones(1, np.float32)
    replica = case(steps=None).run(backend, Ranks()).first.replicas[0]
    replica.context.record.walkers.weights = on_host.ctypes.data
    replica.kernels.measure(1)
    with pytest.raises(RunError, match="an access to host memory"):
        backend.synchronise()


def test_the_host_cannot_read_device_memory(gpu, tmp_path):
    backend = CudaBackend()
    array = backend.upload(np.arange(8))
    assert backend.download(array).tolist() == list(range(8))
    with pytest.raises(TypeError):
        np.asarray(array)
    # A system call reports a locked page, where our own read would end the process.
    with (tmp_path / "copy").open("wb") as file, pytest.raises(OSError, match="Bad address"):
        os.write(file.fileno(), (ctypes.c_char * 8).from_address(backend.address(array)))
