"""The functions of the package."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuqmc._dynamics import exact
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._report.result import Result
from gpuqmc._runs import memory, session
from gpuqmc._runs.run_file import RunFile
from gpuqmc._systems.options import format_reference
from gpuqmc._tables.codec import Codec
from gpuqmc._tables.generator import generator_kind


def run(system: Any, *, progress: bool = True, **options: Any) -> Result:
    """Runs FCIQMC.

    `system` is an FCIDUMP, an .xyz file, a TOML job file, a built-in name (n2, butadiene,
    benzene) or a PySCF object. The options are those of `gpuqmc run`, such as `walkers=1e6` and
    `frozen=2`. Nothing is saved unless `output` names a run file.
    """
    ranks = find_ranks()
    with ranks.failing_together():
        return Result(session.run_new(system, options, ranks, progress))


def resume(path: str | os.PathLike[str], *, progress: bool = True, **options: Any) -> Result:
    """Goes on from a run file: to its planned end, for `steps` more, or with more `walkers`."""
    ranks = find_ranks()
    with ranks.failing_together():
        return Result(session.run_stored(Path(path).expanduser(), options, ranks, progress))


def analyse(path: str | os.PathLike[str]) -> Result:
    """The result in a run file, at its last checkpoint if the run is still going."""
    with RunFile.open(Path(path).expanduser()) as file:
        stored = file.snapshot()
    return Result(replace(stored, settings=replace(stored.settings, output=path)))


def info(system: Any, **options: Any) -> dict[str, Any]:
    """The sizes, reference and memory of the run that `run` would make of the same arguments."""
    source, system_options, settings = session.read_request(system, options)
    ranks = find_ranks()
    with ranks.failing_together():
        loaded = session.shared_system(source, system_options, ranks)
    integrals = loaded.integrals
    on_host = memory.plan(loaded, settings, "cpu", ranks.size).total + integrals.two_body.nbytes
    return {
        "system": loaded.name,
        "orbitals": loaded.orbitals,
        "electrons": sum(loaded.electrons),
        "spin": loaded.electrons[0] - loaded.electrons[1],
        "dimension": exact.dimension(loaded),
        "reference": format_reference(loaded),
        "reference_energy": integrals.diagonal_energy(loaded.reference),
        "key_bits": 64 * Codec.narrowest(loaded.orbitals, loaded.electrons).key_words,
        "generator": generator_kind(loaded, settings.generator),
        "walkers": settings.walkers,
        "memory_bytes": on_host,
        "gpu_memory_bytes": memory.plan(loaded, settings, "cuda", ranks.size).total,
        "warnings": list(loaded.warnings),
    }
