"""Small calculations for the emulated device. Each codec here costs a compilation."""

import ctypes
import os
import re
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import files
from pathlib import Path

from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._selftest.comparison import FIRST_USE, Case

NARROW = FIRST_USE.codec
RANK = Codec("RankCodec", 20, (7, 1))
WIDE = replace(NARROW, name="WideCodec")
CODECS = (NARROW, RANK, WIDE)
V100 = {"architecture": 70, "runtime_version": 12_090, "most_shared_bytes": 96 * 1024}


def case(codec: Codec = NARROW, **changes) -> Case:
    generator = "compact" if codec is RANK else "heat-bath"
    changes = {"density_matrices": False, "generator": generator, "walkers": 400} | changes
    return Case(codec, replace(FIRST_USE.settings, **changes))


def on_both(calculation: Case):
    return (calculation.run(b, Ranks()).first.replicas[0] for b in (CpuBackend(1), CudaBackend()))


def planting(kernel: str, right: str, wrong: str):
    """For `Gpu.edit`: replaces a pattern throughout one kernel's PTX."""

    def edit(ptx: str) -> str:
        start = ptx.index(f".entry gpuqmc_{kernel}(")
        end = ptx.index("\n}\n", start)
        body, found = re.subn(right, wrong, ptx[start:end])
        assert found
        return ptx[:start] + body + ptx[end:]

    return edit


def run_python(*words: object, launcher: tuple = (), **environment: str):
    """In a process that can import the emulation."""
    path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")]))
    return subprocess.run(
        [*launcher, sys.executable, *map(str, words)],
        env=os.environ | {"PYTHONPATH": path} | environment,
        capture_output=True,
        text=True,
        check=False,
    )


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

    def nvrtcGetSupportedArchs(self):
        count = ctypes.c_int()
        self._library.nvrtcGetNumSupportedArchs(ctypes.byref(count))
        found = (ctypes.c_int * count.value)()
        return self._library.nvrtcGetSupportedArchs(found), list(found)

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
