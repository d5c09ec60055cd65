"""Finds out whether this process is one of several."""

import os

from gpuqmc._errors import InputError
from gpuqmc._parallel.ranks import Ranks

# Set by the launchers of Open MPI, MPICH and Intel MPI, MVAPICH, and by srun. SLURM_NTASKS is not
# among them: a batch script has it too, and is one process.
SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), None)


def launched_rank() -> int:
    return _first_number(RANKS) or 0


def find_ranks() -> Ranks:
    """One process never imports mpi4py."""
    size = _first_number(SIZES)
    if size == 1 or (size is None and "PMIX_RANK" not in os.environ):
        return Ranks()
    try:
        from gpuqmc._parallel.mpi import MpiRanks
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"several ranks were launched, but MPI cannot be loaded ({error}): "
            "install the extra 'mpi' (mpi4py)"
        ) from None
    ranks = MpiRanks()
    if size is not None and ranks.size != size:
        raise InputError(
            f"{size} ranks were launched, but mpi4py sees {ranks.size}: it has loaded another MPI "
            "library than the launcher's"
        )
    return ranks if ranks.size > 1 else Ranks()
