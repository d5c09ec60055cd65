"""Adaptive-shift FCIQMC on a GPU or CPU. The names here are public, and no others."""

from gpuqmc._api import analyse, info, resume, run, scan
from gpuqmc._errors import InputError, RunError
from gpuqmc._report.result import Result
from gpuqmc._report.scan_result import Scan
from gpuqmc._solver.solver import FCIQMCSolver

__all__ = [
    "FCIQMCSolver",
    "InputError",
    "Result",
    "RunError",
    "Scan",
    "analyse",
    "info",
    "resume",
    "run",
    "scan",
]
