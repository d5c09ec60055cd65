"""Adaptive-shift FCIQMC on a GPU or CPU. The names here are public, and no others."""

from gpuqmc._api import analyse, info, resume, run
from gpuqmc._errors import InputError, RunError
from gpuqmc._report.result import Result

__all__ = ["InputError", "Result", "RunError", "analyse", "info", "resume", "run"]
