"""Picks the backend that the settings ask for."""

import numpy as np

from gpuqmc._backends.base import Backend
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._errors import InputError
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._selftest.comparison import require_agreement


def choose_backend(settings: Settings, ranks: Ranks) -> Backend:
    """With `auto`, the description gives the reason for the choice."""
    threads = settings.threads or ranks.threads()
    if settings.backend == "cpu":
        return CpuBackend(threads)
    gpu, missing = None, ""
    try:
        gpu = CudaBackend(ranks.local_rank, threads)
    except InputError as error:
        missing = str(error)
    # One rank on the CPU would make other MPI calls than the rest, and they would wait for ever.
    causes = ranks.gather(np.frombuffer(missing.encode(), np.uint8))
    lacking = [rank for rank, cause in enumerate(causes) if len(cause)]
    if lacking or gpu is None:
        missing = causes[lacking[0]].tobytes().decode()
        if len(lacking) < ranks.size:
            missing = f"on rank {lacking[0]}, {missing}"
        if settings.backend == "cuda":
            raise InputError(f"the cuda backend cannot be used: {missing}")
        cpu = CpuBackend(threads)
        cpu.description += f", because {missing}"
        return cpu
    require_agreement(gpu)
    if settings.backend == "auto":
        gpu.description += ", because it is there and agrees with the CPU"
    return gpu
