"""The arguments of the public functions, for `takes`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from gpuqmc._options.option import Option
from gpuqmc._options.parsers import each
from gpuqmc._options.settings import ResumableSettings, RunOptions
from gpuqmc._options.system import SpinOptions, SystemOptions
from gpuqmc._options.units import positive_energy


@dataclass(kw_only=True)
class InfoCall(SystemOptions, RunOptions):
    system: Any = field(kw_only=False)


@dataclass(kw_only=True)
class RunCall(InfoCall):
    progress: bool = True


@dataclass(kw_only=True)
class ResumeCall(ResumableSettings):
    path: str | os.PathLike[str] = field(kw_only=False)
    progress: bool = True


@dataclass(kw_only=True)
class SolverCall(SpinOptions, RunOptions):
    mol: Any = field(default=None, kw_only=False)
    progress: bool = False


_ONE = RunOptions.definitions()
Numbers = float | Sequence[float] | str


@dataclass(kw_only=True)
class ScanCall(RunCall):
    walkers: Option[Numbers, Any] = Option(
        (10_000, 30_000, 100_000),
        each(_ONE["walkers"].parse),
        "the populations (default 1e4,3e4,1e5)",
    )
    method: Option[str | Sequence[str], Any] = Option(
        ("initiator", "adaptive-shift"),
        each(_ONE["method"].parse),
        "one or more methods (default initiator,adaptive-shift)",
    )
    initiator_threshold: Option[Numbers, Any] = Option(
        None,
        each(_ONE["initiator_threshold"].parse),
        "one or more values of n_a (default 3; 20 for the linked shift)",
    )
    tolerance: Option[float | str, float] = Option(
        1e-3, positive_energy, "how near the last rungs must agree (default 1e-3)"
    )
