"""The kernels under the real NVRTC."""

import ctypes
import json
import re
from importlib.metadata import files
from itertools import product

import pytest
from cuda_cases import NARROW, run_python
from ptx.assembler import kernels

from gpuqmc._backends.cuda import cache
from gpuqmc._backends.cuda.compiler import EXACT_ARITHMETIC, Compiler, resources
from gpuqmc._backends.records import KERNEL_SOURCE
from gpuqmc._errors import RunError
from gpuqmc._selftest.report import COMPILED

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)


def kernel_names() -> set[str]:
    listed = re.findall(r"KERNEL\((\w+), \d+\)", (KERNEL_SOURCE / "kernels.h").read_text())
    module = (KERNEL_SOURCE / "cuda/module.cu").read_text()
    own = re.findall(r"gpuqmc_(\w+)\(CONTEXT", module)
    own += re.findall(r"^(?:SORT|FOLD)\((\w+)", module, re.M)
    return {*listed, *own}


def inexact_instructions(ptx: str) -> set[str]:
    """Without a rounding mode, the assembler is free to fuse a product with a sum."""
    found = set()
    for instruction in re.findall(r"\b[a-z0-9]+(?:\.\w+)+", ptx):
        operation, *modifiers = instruction.split(".")
        if not any(re.fullmatch(r"b?f(16|32|64)(x2)?", word) for word in modifiers):
            continue
        rounds = operation in ("add", "sub", "mul", "div", "rcp", "sqrt")
        if (
            operation in ("fma", "mad", "atom", "red")
            or {"approx", "full", "ftz"} & set(modifiers)
            or (rounds and "rn" not in modifiers)
        ):
            found.add(instruction)
    return found


def compile_text(source: str, *options: str) -> dict[str, bytes]:
    return Compiler()._compile(source, ["--gpu-architecture=sm_90", *options])


def test_butadiene_fills_half_of_an_rtx_4090_without_spills():
    """Each of its multiprocessors holds 1,536 threads and 2^16 registers, and a block 99 KiB."""
    codec = COMPILED[1]
    module = Compiler().compile(codec, 89)
    used, threads = resources(module.log), kernels(module.ptx)["gpuqmc_spawn"].most_threads
    assert set(used) == kernel_names()
    assert not any(uses.spill_bytes for uses in used.values())
    assert threads >= 1536 / 2 and threads * used["spawn"].registers <= 2**16
    assert used["spawn"].shared_bytes + 8 * codec.orbitals**2 <= 99 * 1024
    assert inexact_instructions(module.ptx) == set()


@pytest.mark.slow
def test_every_kernel_compiles_for_every_codec_and_architecture_without_spills():
    done = run_python("-m", "gpuqmc", "selftest", "--compile-only", "--json")
    listed = json.loads(done.stdout)["kernels"]
    assert [kernel for kernel in listed if kernel["spill_bytes"]] == []
    assert done.returncode == 0
    assert {"spawn", "die", "measure"} < kernel_names()
    codecs, targets = ("NarrowCodec", "RankCodec", "WideCodec"), [f"sm_{a}" for a in ARCHITECTURES]
    found = {(kernel["name"], kernel["codec"], kernel["architecture"]) for kernel in listed}
    assert found == set(product(kernel_names(), codecs, targets))
    assert all(0 < kernel["registers"] <= 255 for kernel in listed)


@pytest.mark.slow
@pytest.mark.parametrize("codec", COMPILED, ids=lambda codec: codec.name)
def test_no_instruction_rounds_otherwise_than_the_cpu(codec):
    for architecture in ARCHITECTURES:
        module = Compiler().compile(codec, architecture)
        assert module.cubin.startswith(b"\x7fELF") and "mul.rn.f32" in module.ptx
        assert inexact_instructions(module.ptx) == set()


def test_inexact_instructions_would_be_seen():
    source = "__global__ void k(float* x) { x[0] = x[1] * x[2] + x[3]; x[4] = x[5] / x[6]; }"
    found = inexact_instructions(compile_text(source, "--use_fast_math")["ptx"].decode())
    assert {instruction.split(".")[0] for instruction in found} == {"fma", "div"}
    assert not inexact_instructions(compile_text(source, *EXACT_ARITHMETIC)["ptx"].decode())


def test_a_spill_would_be_seen():
    source = """extern "C" __global__ void gpuqmc_k(volatile float* x) {
        float kept[64];
        _Pragma("unroll") for (int k = 0; k < 64; ++k) kept[k] = x[k];
        _Pragma("unroll") for (int k = 0; k < 64; ++k) x[k] = kept[63 - k];
    }"""
    log = compile_text(source, "--maxrregcount=32", "--ptxas-options=--verbose", "--no-cache")[
        "log"
    ]
    uses = resources(log.decode())["k"]
    assert uses.spill_bytes > 0 and uses.registers == 32


def test_a_compile_error_is_reported():
    with pytest.raises(RunError, match="no_such_name"):
        compile_text("__global__ void k() { no_such_name(); }")


class Nvrtc12:
    """CUDA 12's library behind cuda-python's calling convention, as only one of its releases can
    be installed."""

    def __init__(self):
        paths = {path.name: str(path.locate()) for path in files("nvidia-cuda-nvrtc-cu12")}
        ctypes.CDLL(next(path for name, path in paths.items() if "builtins.so" in name))
        self._library = ctypes.CDLL(paths["libnvrtc.so.12"])

    def nvrtcVersion(self):
        major, minor = ctypes.c_int(), ctypes.c_int()
        status = self._library.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
        return status, major.value, minor.value

    def nvrtcCreateProgram(self, source, name, *no_headers):
        program = ctypes.c_void_p()
        status = self._library.nvrtcCreateProgram(
            ctypes.byref(program), source, name, 0, None, None
        )
        return status, program

    def nvrtcCompileProgram(self, program, count, words):
        array = (ctypes.c_char_p * count)(*words)
        return (self._library.nvrtcCompileProgram(program, count, array),)

    def nvrtcDestroyProgram(self, program):
        return (self._library.nvrtcDestroyProgram(ctypes.byref(program)),)

    def __getattr__(self, name):
        def get(program, output=None):
            if output is not None:
                buffer = (ctypes.c_char * len(output)).from_buffer(output)
                return (self._library[name](program, buffer),)
            size = ctypes.c_size_t()
            return self._library[name](program, ctypes.byref(size)), size.value

        return get


@pytest.mark.parametrize(
    ("codec", "architecture"),
    [
        (COMPILED[0], 70),  # a V100, which CUDA 13 has dropped
        pytest.param(COMPILED[1], 90, marks=pytest.mark.slow),
        pytest.param(COMPILED[2], 120, marks=pytest.mark.slow),
    ],
)
def test_cuda_12_compiles_them_too(codec, architecture):
    module = Compiler(Nvrtc12()).compile(codec, architecture)
    assert "release 12." in module.ptx
    assert set(resources(module.log)) == kernel_names()
    assert inexact_instructions(module.ptx) == set()


def test_kernels_are_compiled_once(monkeypatch):
    first = Compiler().compile(NARROW, 90)
    monkeypatch.delattr(Compiler, "_compile")
    assert Compiler().compile(NARROW, 90) == first


def test_the_cache_is_not_trusted_when_damaged_or_stale(cuda_cache, monkeypatch):
    def entry(content: bytes) -> bytes:
        return cache.cached("entries", "key", lambda: {"file": content})["file"]

    assert entry(b"first") == entry(b"unused") == b"first"
    (path,) = (cuda_cache / "entries").iterdir()
    path.write_bytes(path.read_bytes().replace(b"first", b"fjrst"))
    assert entry(b"second") == entry(b"unused") == b"second"
    monkeypatch.setattr(cache, "source_digest", lambda: "of other kernels")
    assert entry(b"third") == b"third"
    monkeypatch.setenv("GPUQMC_CACHE", str(path))  # a file, so nothing can be stored
    assert entry(b"fourth") == b"fourth"
