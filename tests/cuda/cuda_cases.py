"""Small calculations for the emulated device. Each codec here costs a compilation."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from gpuqmc._backends.codec import Codec
from gpuqmc._selftest.comparison import FIRST_USE, Case

NARROW = FIRST_USE.codec
RANK = Codec("RankCodec", 20, (7, 1))
WIDE = replace(NARROW, name="WideCodec")
CODECS = (NARROW, RANK, WIDE)


def case(codec: Codec = NARROW, **changes) -> Case:
    generator = "compact" if codec is RANK else "heat-bath"
    changes = {"density_matrices": False, "generator": generator, "walkers": 400} | changes
    return Case(codec, replace(FIRST_USE.settings, **changes))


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
