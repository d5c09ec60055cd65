"""Builds the executor with g++, once for all kernels."""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

from gpuqmc._backends.cuda.cache import cache_directory

HERE = Path(__file__).parent
FLAGS = ("-std=c++20", "-O1", "-shared", "-fPIC", "-fno-semantic-interposition")
EXACT = ("-ffp-contract=off", "-fno-strict-aliasing")


@cache
def library() -> ctypes.CDLL:
    flags = [*FLAGS, *EXACT]
    sources = [path.read_text() for path in sorted(HERE.iterdir()) if path.suffix in (".h", ".cpp")]
    name = hashlib.sha256(repr((flags, sources)).encode()).hexdigest()[:16]
    path = cache_directory() / "emulation" / f"{name}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        subprocess.run(["g++", *flags, HERE / "executor.cpp", "-o", partial], check=True)
        partial.replace(path)
    loaded = ctypes.CDLL(path)
    loaded.find_operation.restype = ctypes.c_void_p
    return loaded
