"""Builds the runtime, and a module's source, with g++."""

import ctypes
import hashlib
import os
import subprocess
from pathlib import Path

from gpuqmc._backends.cuda.cache import source_digest
from gpuqmc._backends.records import KERNEL_SOURCE
from gpuqmc._cache import cache_directory

HERE = Path(__file__).parent
COMMON = ("-std=c++17", "-fPIC", "-ffp-contract=off", "-fcf-protection=none", "-U_FORTIFY_SOURCE")
WATCHED = ("-O1", "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0")
SANITISED = ("-O0", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def under_address_sanitiser() -> bool:
    return hasattr(ctypes.CDLL(None), "__asan_init")


def _library(source: str, flags: tuple[str, ...], *linked: str) -> Path:
    ours = [path.read_text() for path in sorted(HERE.iterdir()) if path.suffix in (".h", ".cpp")]
    key = repr((source, flags, linked, ours, source_digest()))
    path = cache_directory() / "emulation" / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial, code = (path.with_suffix(f".{os.getpid()}.{end}") for end in ("partial", "o"))
        includes = f"-I{HERE}", f"-I{KERNEL_SOURCE}"
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        for command in (
            [*COMMON, *flags, *includes, "-c", "-xc++", "-", "-o", code],
            ["-shared", code, *linked, "-o", partial],
        ):
            subprocess.run(["g++", *command], input=source, text=True, env=plain, check=True)
        code.unlink()
        partial.replace(path)
    return path


def runtime() -> Path:
    return _library('#include "runtime.cpp"', ("-O2", "-fno-semantic-interposition"))


def kernels(source: str, parameter_counts: dict[str, int]) -> Path:
    entries = "".join(f"ENTRY({name}, {count})\n" for name, count in parameter_counts.items())
    whole = f'#include "intrinsics.h"\n{source}\n{entries}'
    sanitised = under_address_sanitiser()
    # Hidden, so that modules for different systems share no function or variable.
    flags = (*(SANITISED if sanitised else WATCHED), "-fvisibility=hidden", "-fno-gnu-unique")
    return _library(whole, flags, str(runtime()), *(SANITISED if sanitised else ()))
