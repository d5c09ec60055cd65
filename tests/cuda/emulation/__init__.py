"""A GPU on the host, behind stand-ins for `cupy` and `cuda.bindings.driver`.

The shipped Python runs unchanged. NVRTC is the real one, and its PTX is what a launch runs.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cuda.bindings.nvrtc  # noqa: F401  (loads the package before a part of it is replaced)

from emulation.cupy_stand_in import cupy_for
from emulation.driver_stand_in import DriverStandIn
from emulation.gpu import Gpu


@contextmanager
def emulated_gpu(**properties: Any) -> Iterator[Gpu]:
    gpu = Gpu(**properties)
    stand_ins = {"cupy": cupy_for(gpu), "cuda.bindings.driver": DriverStandIn(gpu)}
    real = {name: sys.modules[name] for name in stand_ins if name in sys.modules}
    sys.modules.update(stand_ins)
    try:
        yield gpu
    finally:
        for name in stand_ins:
            del sys.modules[name]
        sys.modules.update(real)
