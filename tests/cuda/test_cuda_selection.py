"""Selected CI on the emulated device."""

import numpy as np
from cuda_cases import NARROW, case
from emulation import emulated_gpu
from ptx.executor import COUNTS

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._states.selected_ci import SelectedCi
from gpuqmc._tables.model import Model


def test_many_warps_share_the_excitations_of_one_determinant():
    found = []
    with emulated_gpu() as gpu:
        for backend in (CpuBackend(1), CudaBackend()):
            model = Model(case().system(), backend)
            selection = SelectedCi(model)
            start = selection.solve(model.from_determinant(model.system.reference))
            found.append(selection.candidates(start, 1828))
    cpu, cuda = found
    # Singles, doubles of one spin, and doubles of both, for 4 + 3 electrons in 14 orbitals.
    assert len(cuda.keys) == (40 + 33) + (6 * 45 + 3 * 55) + 40 * 33
    assert all(map(np.array_equal, vars(cpu).values(), vars(cuda).values()))
    counts = dict(zip(COUNTS, gpu.executor.counts["gpuqmc_expand"], strict=True))
    # One thread alone would leave one lane active. A warp has the shares of about two electrons.
    assert counts["active_lanes"] / counts["instructions"] > 32 / sum(NARROW.electrons)
    assert counts["longest_warp"] < counts["instructions"] / gpu.launches["expand"] * 0.7
