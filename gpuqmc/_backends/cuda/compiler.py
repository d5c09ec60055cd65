"""Compiles kernels/cuda with NVRTC, for one system and one architecture. It needs no GPU."""

import importlib
import re
from dataclasses import dataclass
from typing import Any

from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cuda import packages
from gpuqmc._backends.cuda.cache import Files, cached
from gpuqmc._backends.records import KERNEL_SOURCE
from gpuqmc._errors import InputError, RunError

PREFIX = "gpuqmc_"  # of each kernel's name in the module
LANGUAGE = ("--std=c++17", "--device-as-default-execution-space")  # for generic lambdas
# Every backend must round alike: nothing fused, approximated or flushed to zero.
EXACT_ARITHMETIC = ("--fmad=false", "--prec-div=true", "--prec-sqrt=true", "--ftz=false")


@dataclass(frozen=True)
class Resources:
    registers: int  # of a thread
    spill_bytes: int
    stack_bytes: int
    shared_bytes: int  # of a block, without what a launch adds


@dataclass(frozen=True)
class Module:
    cubin: bytes
    ptx: str
    log: str


def source_for(codec: Codec, guided: bool = False) -> str:
    """`guided` gives only the kernels of kernels/guided_density.h, which are otherwise left out."""
    alpha, beta = codec.electrons
    macros = {"CODEC": codec.name, "ORBITALS": codec.orbitals, "ALPHA": alpha, "BETA": beta}
    macros |= {"PARITY": codec.parity} | ({"GUIDED": 1} if guided else {})
    lines = [f"#define GPUQMC_{name} {value}" for name, value in macros.items()]
    return "\n".join([*lines, '#include "cuda/module.cu"', ""])


def resources(log: str) -> dict[str, Resources]:
    """What each kernel uses, from the assembler's report."""

    def total(pattern: str, report: str) -> int:
        return sum(map(int, re.findall(pattern, report)))

    _, *parts = re.split(rf"Compiling entry function '{PREFIX}(\w+)'", log)
    patterns = r"Used (\d+) reg", r"(\d+) bytes spill", r"(\d+) bytes stack", r"(\d+) bytes smem"
    return {
        name: Resources(*(total(pattern, report) for pattern in patterns))
        for name, report in sorted(zip(parts[::2], parts[1::2], strict=True))
    }


class Compiler:
    def __init__(self, nvrtc: Any = None, newest_cuda: int = max(packages.SETS)) -> None:
        """`newest_cuda` is the major version that a message may advise."""
        try:
            self._nvrtc = nvrtc or importlib.import_module("cuda.bindings.nvrtc")
        except ImportError:
            missing = "cuda-python is not installed"
            raise InputError(f"{missing}: {packages.cure(newest_cuda)}") from None
        try:
            self.version: tuple[int, ...] = self._call("nvrtcVersion")
        except RuntimeError:
            missing = "NVRTC, the CUDA compiler, is not installed"
            raise InputError(f"{missing}: {packages.cure(newest_cuda)}") from None

    def architectures(self) -> list[int]:
        return list(self._call("nvrtcGetSupportedArchs")[0])

    def compile(self, codec: Codec, architecture: int, guided: bool = False) -> Module:
        source = source_for(codec, guided)
        options = [f"--gpu-architecture=sm_{architecture}", *LANGUAGE, *EXACT_ARITHMETIC]
        options.append("--ptxas-options=--verbose")
        if self.version >= (12, 9):  # a hit in the driver's own cache would skip that report
            options.append("--no-cache")
        files = cached(
            "kernels", (source, options, self.version), lambda: self._compile(source, options)
        )
        return Module(files["cubin"], files["ptx"].decode(), files["log"].decode(errors="replace"))

    def _compile(self, source: str, options: list[str]) -> Files:
        words = [word.encode() for word in (*options, f"--include-path={KERNEL_SOURCE}")]
        (program,) = self._call("nvrtcCreateProgram", source.encode(), b"gpuqmc.cu", 0, [], [])
        try:
            (status,) = self._nvrtc.nvrtcCompileProgram(program, len(words), words)
            log = self._output(program, "ProgramLog").rstrip(b"\0")
            if status:
                raise RunError(f"NVRTC cannot compile the kernels: {log.decode(errors='replace')}")
            cubin, ptx = (self._output(program, kind) for kind in ("CUBIN", "PTX"))
            return {"source": source.encode(), "cubin": cubin, "ptx": ptx.rstrip(b"\0"), "log": log}
        finally:
            self._call("nvrtcDestroyProgram", program)

    def _output(self, program: Any, kind: str) -> bytes:
        (size,) = self._call(f"nvrtcGet{kind}Size", program)
        output = bytearray(size)
        self._call(f"nvrtcGet{kind}", program, output)
        return bytes(output)

    def _call(self, function: str, *arguments: Any) -> tuple[Any, ...]:
        status, *results = getattr(self._nvrtc, function)(*arguments)
        if status:
            raise RunError(f"{function} failed with {status!r}")
        return tuple(results)
