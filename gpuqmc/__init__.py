"""Near-exact molecular energies by FCIQMC. The names here are public, and no others."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Batch",
    "Curve",
    "Difference",
    "FCIQMCSolver",
    "InputError",
    "Reaction",
    "Result",
    "RunError",
    "Scan",
    "analyse",
    "batch",
    "combine",
    "curve",
    "info",
    "reaction",
    "resume",
    "run",
    "scan",
]

if TYPE_CHECKING:
    from gpuqmc._api import analyse, batch, curve, info, reaction, resume, run, scan
    from gpuqmc._errors import InputError, RunError
    from gpuqmc._report.batch_result import Batch
    from gpuqmc._report.curve_result import Curve
    from gpuqmc._report.difference import Difference, combine
    from gpuqmc._report.reaction_result import Reaction
    from gpuqmc._report.result import Result
    from gpuqmc._report.scan_result import Scan
    from gpuqmc._solver.solver import FCIQMCSolver
else:
    # Imported on first use, as the command, which starts here, imports in its own way.
    _HOMES = {
        "Batch": "_report.batch_result",
        "Curve": "_report.curve_result",
        "Difference": "_report.difference",
        "FCIQMCSolver": "_solver.solver",
        "InputError": "_errors",
        "Reaction": "_report.reaction_result",
        "Result": "_report.result",
        "RunError": "_errors",
        "Scan": "_report.scan_result",
        "combine": "_report.difference",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'gpuqmc' has no attribute {name!r}")
        return getattr(import_module(f"gpuqmc.{_HOMES.get(name, '_api')}"), name)

    def __dir__() -> list[str]:
        return __all__
