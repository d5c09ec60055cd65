"""The emulation finds faults that are planted, and the sanitisers find no others."""

import ctypes
import os
import subprocess

import numpy as np
import pytest
from cuda_cases import ONE_PAST_THE_END, case, planting, run_python
from emulation import emulated_gpu

from gpuqmc._backends.cuda import launcher
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._errors import RunError
from gpuqmc._parallel.ranks import Ranks

ACCEPTED = "c.walkers.tallies[row_].accepted"
FAULTS = {
    "missing barrier": (
        planting("spawn_loop.h", "__syncthreads();", ""),
        "gpuqmc_spawn: a data race",
    ),
    "one past the end": (ONE_PAST_THE_END, "outside every allocation"),
    "plain add": (
        planting("spawn_loop.h", f"atomic_add(&{ACCEPTED}, accepted)", f"{ACCEPTED} += accepted"),
        "gpuqmc_spawn: a data race",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_a_kernel_is_found(name):
    edit, finding = FAULTS[name]
    with emulated_gpu(edit=edit) as gpu, pytest.raises(RunError, match="CUDA failed"):
        case().run(CudaBackend(), Ranks())
    assert finding in gpu.fault


@pytest.mark.parametrize("wrong", [ctypes.c_int32, ctypes.c_double])
def test_a_wrong_argument_type_is_found(gpu, monkeypatch, wrong):
    monkeypatch.setattr(launcher, "ctypes", type("ctypes", (), {"c_int64": wrong}))
    with pytest.raises(TypeError, match="gpuqmc_encode takes"):
        case().run(CudaBackend(), Ranks())


@pytest.mark.parametrize("limit", [{"shared_bytes": 2**18}, {"threads": -1}])
def test_launch_limits_are_enforced(gpu, limit):
    backend = CudaBackend()
    context = case(steps=None).run(backend, Ranks()).replicas[0].context
    with pytest.raises(RunError, match="cuLaunchKernel: CUDA_ERROR_INVALID_VALUE"):
        backend._launchers[case().codec]("die", context, 1, **limit)


def test_a_kernel_cannot_read_host_memory(gpu):
    backend, on_host = CudaBackend(), np.ones(1, np.float32)
    replica = case(steps=None).run(backend, Ranks()).replicas[0]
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


def run_sanitised(script: str):
    def library(name: str) -> str:
        return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()

    imports = """
from cuda_cases import *
from emulation import emulated_gpu
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._selftest.comparison import compare
"""
    preload = f"{library('libasan.so')} {library('libstdc++.so')}"
    return run_python("-c", imports + script, LD_PRELOAD=preload, ASAN_OPTIONS="detect_leaks=0")


def test_the_kernels_are_clean_under_the_sanitisers():
    done = run_sanitised("""
for codec in CODECS:
    with emulated_gpu():
        print(compare(CudaBackend(), case(codec, density_matrices=True, steps=7)).difference)
""")
    assert (done.returncode, done.stdout.split()) == (0, ["None"] * 3), done.stderr
    assert "runtime error" not in done.stderr


def test_address_sanitiser_finds_an_index_past_the_end():
    done = run_sanitised("with emulated_gpu(edit=ONE_PAST_THE_END): compare(CudaBackend(), case())")
    assert done.returncode != 0
    assert "AddressSanitizer: use-after-poison" in done.stderr
