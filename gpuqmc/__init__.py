"""Adaptive-shift FCIQMC on a GPU or CPU. The names here are public, and no others."""

from gpuqmc._api import analyse, curve, info, reaction, resume, run, scan
from gpuqmc._errors import InputError, RunError
from gpuqmc._report.curve_result import Curve
from gpuqmc._report.difference import Difference
from gpuqmc._report.reaction_result import Reaction
from gpuqmc._report.result import Result
from gpuqmc._report.scan_result import Scan
from gpuqmc._solver.solver import FCIQMCSolver

__all__ = [
    "Curve",
    "Difference",
    "FCIQMCSolver",
    "InputError",
    "Reaction",
    "Result",
    "RunError",
    "Scan",
    "analyse",
    "curve",
    "info",
    "reaction",
    "resume",
    "run",
    "scan",
]
