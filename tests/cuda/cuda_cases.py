"""Small calculations for the emulated device. Each codec here costs a compilation."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from gpuqmc._backends.codec import Codec
from gpuqmc._backends.records import KERNEL_SOURCE
from gpuqmc._cache import cache_directory
from gpuqmc._selftest.comparison import FIRST_USE, Case

NARROW = FIRST_USE.codec
RANK = Codec("RankCodec", 20, (7, 1))
WIDE = replace(NARROW, name="WideCodec")
CODECS = (NARROW, RANK, WIDE)


def case(codec: Codec = NARROW, **changes) -> Case:
    generator = "compact" if codec is RANK else "heat-bath"
    changes = {"density_matrices": False, "generator": generator, "walkers": 400} | changes
    return Case(codec, replace(FIRST_USE.settings, **changes))


def planting(header: str, right: str, wrong: str):
    """For `Gpu.edit`: builds the module from a copy of the kernels with one fault."""

    def edit(source: str) -> str:
        text = (KERNEL_SOURCE / "cuda" / header).read_text()
        assert text.count(right) == 1
        copy = (cache_directory() / "emulation").resolve() / "planted"
        for path in [*KERNEL_SOURCE.glob("*.h"), *KERNEL_SOURCE.glob("cuda/*")]:
            target = copy / path.relative_to(KERNEL_SOURCE)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(path.read_text())
        (copy / "cuda" / header).write_text(text.replace(right, wrong))
        return f"// {right!r} -> {wrong!r}\n" + source.replace('"cuda/', f'"{copy}/cuda/')

    return edit


ONE_PAST_THE_END = planting(
    "loops.h", "thread_in_grid(); item < count", "thread_in_grid(); item <= count"
)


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
