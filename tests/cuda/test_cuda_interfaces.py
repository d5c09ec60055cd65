"""What the backend assumes of CuPy and cuda-python, against the installed packages.

The stand-in for the driver binds each call to the real signature as it runs. That for CuPy takes
only the calls that the backend makes, so it is enough that the real one takes them too.
"""

import ast
import importlib
import inspect
import re
import subprocess
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import pytest
from cuda_cases import run_python
from emulation.cupy_stand_in import DeviceArray, cupy_for
from emulation.gpu import STREAM, Gpu

from gpuqmc._backends.cuda.compiler import Compiler
from gpuqmc._backends.cuda.device import OUT_OF_MEMORY

# Where the stand-in returns a plain namespace, the class of the real object.
RETURNS = {
    "get_default_memory_pool": "cuda.MemoryPool",
    "cuda.get_current_stream": "cuda.Stream",
    "cuda.Device": "cuda.Device",
}


@pytest.fixture(scope="module")
def cupy():
    return importlib.import_module("cupy")


def signature(function) -> inspect.Signature:
    """Cython leaves a compiled function's in the first line of its docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        inside = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])[1]
    words = [re.sub(r"^[\w ]+ (?=\w+(=|$))", "", word) for word in inside.split(", ")]
    arguments = ast.parse(f"lambda {', '.join(words)}: 0", mode="eval").body.args
    required, either = len(arguments.args) - len(arguments.defaults), inspect.Parameter
    parameters = [
        either(a.arg, either.POSITIONAL_OR_KEYWORD, default=either.empty if k < required else None)
        for k, a in enumerate(arguments.args)
    ]
    if arguments.vararg:
        parameters.append(either(arguments.vararg.arg, either.VAR_POSITIONAL))
    return inspect.Signature(parameters)


def require_same_call(ours, real, *first) -> None:
    parameters = inspect.signature(ours).parameters.values()
    keywords = {p.name: None for p in parameters if p.kind is p.KEYWORD_ONLY}
    signature(real).bind(*first, *[None] * (len(parameters) - len(keywords)), **keywords)


def members(namespace: SimpleNamespace, prefix: str = ""):
    for name, value in vars(namespace).items():
        if isinstance(value, SimpleNamespace):
            yield from members(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def test_cupy_takes_every_call_that_its_stand_in_does(cupy):
    def real(path: str):
        return reduce(getattr, path.split("."), cupy)

    checked = []
    for path, ours in members(cupy_for(Gpu())):
        if inspect.isfunction(ours):
            require_same_call(ours, real(path))
            checked.append(path)
        else:
            assert isinstance(real(path), str if isinstance(ours, str) else type)
        if path in RETURNS:
            returned = ours(*[0] * len(inspect.signature(ours).parameters))
            for name, method in members(returned):
                if callable(method):
                    require_same_call(method, real(f"{RETURNS[path]}.{name}"), "self")
    assert {"empty", "searchsorted", "cuda.runtime.memGetInfo"} < set(checked)

    for name in ("view", "reshape", "fill", "get", "set"):
        require_same_call(getattr(DeviceArray, name), getattr(cupy.ndarray, name))
    assert {"shape", "dtype", "ndim", "nbytes", "flags", "data"} < set(dir(cupy.ndarray))
    assert "ptr" in dir(cupy.cuda.MemoryPointer) and cupy.cuda.Stream.null.ptr == 0


def test_a_call_that_cupy_would_refuse_is_seen(cupy):
    with pytest.raises(TypeError):
        require_same_call(lambda self, *, into: None, cupy.ndarray.get)


def test_cupy_reports_errors_as_the_backend_expects(cupy):
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    error = cupy.cuda.runtime.CUDARuntimeError(OUT_OF_MEMORY)
    assert isinstance(error, RuntimeError) and error.status == OUT_OF_MEMORY
    assert "cudaErrorMemoryAllocation" in str(error)


def test_a_download_waits(cupy):
    assert signature(cupy.ndarray.get).parameters["blocking"]
    assert "blocking=True" in cupy.ndarray.get.__doc__


def test_the_extra_brings_the_headers_for_the_kernels_of_cupy(cupy):
    core = cupy._core.core
    options = core.assemble_cupy_compiler_options(())
    if hasattr(core, "add_cupy_include_dirs"):  # from CuPy 14.3, these are steps of their own
        options = core.add_cupy_include_dirs(core.add_runtime_include_dirs(options))
    source = """#include <cupy/complex.cuh>
        #include <cupy/carray.cuh>
        #include <cupy/float16.cuh>
        extern "C" __global__ void copy(CArray<long long, 1, true, true> a) { a[0] = a[1]; }"""
    options = [*options, "--gpu-architecture=sm_90", "--device-as-default-execution-space"]
    assert b".entry copy" in Compiler()._compile(source, options)["ptx"]


def test_cuda_python_delivers_a_launch_to_the_driver(tmp_path):
    source, library = Path(__file__).with_name("recording_driver.cpp"), tmp_path / "libcuda.so.1"
    flags = "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"
    subprocess.run(["g++", *flags, source, "-o", library, "-ldl"], check=True)
    script = """
import sys
from types import SimpleNamespace as Plain
from cuda_cases import NARROW
from emulation import Gpu, cupy_for
from gpuqmc._backends.base import Context
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.launcher import Launcher

sys.modules["cupy"] = cupy_for(Gpu(current=1))
backend = CudaBackend(local_rank=1)
print(backend.description, backend.device.uuid, flush=True)
context, launch = Context(backend), Launcher(backend.device, NARROW)
context.record.space.orbital_hashes = 77
launch("move", context, 5 * 2**32, Plain(data=Plain(ptr=2**47)), -3, shared_bytes=50_000)
del launch
"""
    done = run_python("-c", script, LD_LIBRARY_PATH=str(tmp_path))
    assert done.stdout.splitlines() == [
        f"GPU 1, Card 1, sm_90 {'ab' * 16}",
        "attribute 8 60000",
        f"launch 13 {4 * 2 * 132} 512 50000 {STREAM} with 77 {5 * 2**32} {2**47} -3",
        "unloaded 12",
    ], done.stderr
