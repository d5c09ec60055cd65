"""A reaction, a curve or a batch that is in a folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import refuse_unknown
from gpuqmc._options.settings import ResumableSettings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.batch_result import Batch
from gpuqmc._report.curve_result import Curve
from gpuqmc._report.reaction_result import Reaction
from gpuqmc._studies.batch import run_batch
from gpuqmc._studies.batch_folder import read_batch
from gpuqmc._studies.curve_folder import read_curve
from gpuqmc._studies.index import LAUNCH, reading_index
from gpuqmc._studies.reaction import read_reaction, run_reaction

Study = Reaction | Curve | Batch


def read_study(path: Path, kind: str) -> Study:
    read: Any = {"reaction": read_reaction, "curve": read_curve, "batch": read_batch}[kind]
    return read(path, str(path))


def resume_study(
    path: Path, kind: str, options: Mapping[str, Any], ranks: Ranks, progress: bool
) -> Study:
    """Makes the folder's last call again."""
    from gpuqmc._studies.curve import run_curve  # PySCF is slow to import

    refuse_unknown(options, ResumableSettings.names())
    given = {name: value for name, value in options.items() if value is not None}
    if others := sorted(given.keys() - {"accuracy", "max_time", *LAUNCH}):
        raise InputError(f"{path} is a {kind}: {others[0]} applies to one of its run files")
    with reading_index(path, kind) as index:
        if index["call"] is None:
            raise InputError(
                f"{path} was begun from Python objects: to go on, call gpuqmc.{kind} again with "
                "the same output"
            )
        if "accuracy" in given and not index["accuracy"]:
            raise InputError(f"{path} has a set population: for an accuracy, start a new {kind}")
        source, given = index["call"]["source"], index["call"]["options"] | given
    given |= {"output": path, "overwrite": False}  # whatever a job file says
    run: Any = {"reaction": run_reaction, "curve": run_curve, "batch": run_batch}[kind]
    return run(source, given, ranks, progress)
