"""The functions of the package."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gpuqmc._backends.codec import Codec
from gpuqmc._deadline import time_limit
from gpuqmc._dynamics.exact import in_core
from gpuqmc._errors import InputError, naming_memory
from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._options.calls import InfoCall, ResumeCall, RunCall, ScanCall
from gpuqmc._options.option import takes
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.batch_result import Batch
from gpuqmc._report.curve_result import Curve
from gpuqmc._report.loading import loads_shown
from gpuqmc._report.progress import watch_for
from gpuqmc._report.reaction_result import Reaction
from gpuqmc._report.result import Result
from gpuqmc._report.scan_result import Scan
from gpuqmc._runs import scan as scans
from gpuqmc._runs import session
from gpuqmc._runs.interrupts import interruptible
from gpuqmc._runs.plan import make_plan
from gpuqmc._runs.run_file import RunFile, is_run_file, read_snapshot
from gpuqmc._studies.batch import run_batch
from gpuqmc._studies.index import kind_of
from gpuqmc._studies.reaction import run_reaction
from gpuqmc._studies.stored import read_study, resume_study
from gpuqmc._tables.generator import generator_kind


@contextmanager
def _calling(progress: bool) -> Iterator[Ranks]:
    """What surrounds every call that computes."""
    ranks = find_ranks()
    with interruptible(), ranks.failing_together(), naming_memory(), loads_shown(progress):
        yield ranks


@takes(RunCall)
def run(system: Any, *, progress: bool = True, **options: Any) -> Result:
    """Finds the energy of a system, to within an accuracy of full CI.

    With no options the accuracy is 1 mHa, and the run chooses its own method and population. A
    space that is small enough is diagonalised instead. With `walkers` or another option of the
    method, the run has a set population, and its energy has an error bar but no bound. A run that
    is interrupted, or that reaches `max_time`, returns what it has found so far.

    Args:
        system: The path of a file of integrals, of a geometry or of a TOML job; the text of a
            geometry; a built-in name (`n2`, `butadiene` or `benzene`); a PySCF mean field or
            active space; or the arrays `(h1, eri)`, with the option `electrons`. For n orbitals,
            `h1` has the shape (n, n), and `eri` has the shape (n, n, n, n) or one of PySCF's
            packings.
        progress: Whether to show the progress on standard error.
        **options: Those of the system and of the run. Nothing is saved unless `output` names a
            run file.

    Returns:
        The result of the lowest state, whose energy is in hartree and includes the nuclei and any
        frozen core.

    Raises:
        InputError: If the system or an option cannot be used.
        RunError: If the run cannot go on.

    Examples:
        >>> import gpuqmc
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> result = gpuqmc.run(water, basis="6-31g", frozen=1)
        >>> print(f"{result.energy:.3f}", result.converged)
        -76.120 True
    """
    if isinstance(system, list | tuple) and any(isinstance(s, str | os.PathLike) for s in system):
        raise InputError("run takes one system: give a list of them to gpuqmc.batch")
    with _calling(progress) as ranks:
        return Result(session.run_new(system, options, ranks, watch_for(progress)))


@takes(RunCall)
def batch(system: Any, *, progress: bool = True, **options: Any) -> Batch:
    """Runs several systems one after another, and goes on past any that fails.

    Each gets the result that `run` would give it.

    Args:
        system: A list of anything that `run` takes, or a dict of such systems by name. In place of
            a system there may be a dict with its `system`, a `name` and options of its own.
        progress: Whether to show the progress on standard error.
        **options: Those of `run`, for every system that does not set its own. `max_time` is for the
            whole call. `output` names a folder, which gets the table `batch.csv`, and from which
            the same call goes on.

    Returns:
        The result of each system by its name, in hartree, and the cause of each failure.

    Raises:
        InputError: If an option or the folder cannot be used, or no system can.

    Examples:
        >>> import gpuqmc
        >>> systems = {"H2": "H 0 0 0; H 0 0 0.74", "H-": {"system": "H 0 0 0", "charge": -1}}
        >>> found = gpuqmc.batch(systems, basis="cc-pvdz", output="hydrogen")
        >>> {name: round(result.energy, 5) for name, result in found.results.items()}
        {'H2': -1.16337, 'H-': -0.46986}
    """
    with _calling(progress) as ranks:
        return run_batch(system, options, ranks, progress)


# To a type checker these two give a Result, as they do for a run file.
@takes(ResumeCall)
def resume(path: str | os.PathLike[str], *, progress: bool = True, **options: Any) -> Result | Any:
    """Goes on with a stored run, reaction, curve or batch, and saves it in the same place.

    With no options it goes on to the end that was planned.

    Args:
        path: A run file, or the folder of a reaction, a curve or a batch.
        progress: Whether to show the progress on standard error.
        **options: What is to change, such as a tighter `accuracy`, a `target_error` or more
            `walkers`. Here `steps` is the number of further steps. A folder takes only `accuracy`,
            `max_time`, `backend`, `threads` and `checkpoint_seconds`.

    Returns:
        A `Result` for a run file, and a `Reaction`, a `Curve` or a `Batch` for a folder.

    Raises:
        InputError: If the file cannot be read, or an option does not apply to its run.
        RunError: If the run cannot go on.

    Examples:
        This space is so small that it would be diagonalised, but for the small `core_size`.

        >>> import gpuqmc
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> options = dict(basis="sto-3g", frozen=1, walkers=1000, core_size=20)
        >>> gpuqmc.run(water, steps=500, output="water.h5", **options).steps
        500
        >>> gpuqmc.resume("water.h5", steps=300).steps
        800
        >>> result = gpuqmc.resume("water.h5", target_error=1e-4)
        >>> abs(result.energy + 75.0126) < 1e-3  # full CI gives -75.0126
        True
    """
    path = Path(path).expanduser()
    with _calling(progress) as ranks:
        if kind := kind_of(path):
            return resume_study(path, kind, options, ranks, progress)
        return Result(session.run_stored(path, options, ranks, watch_for(progress)))


def analyse(path: str | os.PathLike[str]) -> Result | Any:
    """Reads a stored result, and changes no file.

    A run that is still going is read at its last checkpoint.

    Args:
        path: A run file, or the folder of a reaction, a curve or a batch.

    Returns:
        A `Result` for a run file, and a `Reaction`, a `Curve` or a `Batch` for a folder.

    Raises:
        InputError: If the file is missing, damaged or not a run file.

    Examples:
        >>> import gpuqmc
        >>> _ = gpuqmc.run("H 0 0 0; H 0 0 0.74", basis="cc-pvdz", output="h2.h5")
        >>> print(f"{gpuqmc.analyse('h2.h5').energy:.5f}")
        -1.16337
    """
    if kind := kind_of(path := Path(path).expanduser()):
        return read_study(path, kind)
    return Result(read_snapshot(path))


@takes(RunCall)
def reaction(system: Any, *, progress: bool = True, **options: Any) -> Reaction:
    """Runs several species until the weighted sum of their energies has the accuracy.

    Args:
        system: A list with a dict for each species, or the path of a TOML job with a `[[species]]`
            table for each. A species has a `system`, as for `run`, and a `weight`, which is
            positive for a product and negative for a reactant. It may have a `name` and options of
            its own.
        progress: Whether to show the progress on standard error.
        **options: Those of `run`, for every species that does not set its own. `accuracy` is that
            of the sum, and `max_time` is for the whole call. `output` names a folder, from which
            the same call resumes the reaction.

    Returns:
        The sum in hartree, with its bound and the result of each species.

    Raises:
        InputError: If a species cannot be used, or if their bases or frozen shells do not match.
        RunError: If a run cannot go on.

    Examples:
        >>> import gpuqmc
        >>> species = [
        ...     {"system": "H 0 0 0", "weight": 2},
        ...     {"system": "H 0 0 0; H 0 0 0.74", "weight": -1},
        ... ]
        >>> atomisation = gpuqmc.reaction(species, basis="cc-pvdz", accuracy="0.1 kcal/mol")
        >>> print(f"{atomisation.in_unit('kcal/mol').energy:.1f}")
        103.4
    """
    with _calling(progress) as ranks:
        return run_reaction(system, options, ranks, progress)


@takes(RunCall)
def curve(system: Any, *, progress: bool = True, **options: Any) -> Curve:
    r"""Runs each frame of a path of geometries, and follows the state of the first.

    A frame after the first whose SCF or run fails is left out, with a warning.

    Args:
        system: The path of an xyz file of two frames or more, its text, the path of a job that
            names one, or a list of anything that `run` takes.
        progress: Whether to show the progress on standard error.
        **options: Those of `run`, for each frame. `max_time` is for the whole call. `output` names
            a folder, from which the same call resumes the curve.

    Returns:
        The energy of each frame in hartree, with its result.

    Raises:
        InputError: If the first frame or an option cannot be used, or the frames do not match.
        RunError: If the first frame's run cannot go on.

    Examples:
        >>> import gpuqmc
        >>> frames = [f"H 0 0 0\nH 0 0 {length}" for length in (0.74, 1.0, 1.5)]
        >>> gpuqmc.curve(frames, basis="cc-pvdz").energies.round(4).tolist()
        [-1.1634, -1.1401, -1.0615]
    """
    from gpuqmc._studies.curve import run_curve  # PySCF is slow to import

    with _calling(progress) as ranks:
        return run_curve(system, options, ranks, progress)


@takes(ScanCall)
def scan(system: Any, *, progress: bool = True, **options: Any) -> Scan:
    """Runs a series of set populations, to show whether the energy has converged with the walkers.

    Each population is called a rung, and is grown from the one below it. There is one series of
    rungs for each method and each initiator threshold.

    Args:
        system: As for `run`.
        progress: Whether to show the progress on standard error.
        **options: `walkers`, `method` and `initiator_threshold` may each be a list. `tolerance` is
            how closely the last two rungs must agree, in hartree or as text with a unit. The rest
            are those of `run`, for each rung, except for `accuracy` and `states`. `max_time` is for
            the whole call. `output` names a folder, from which the same call resumes the scan.

    Returns:
        The result of each rung, and whether each series has converged.

    Raises:
        InputError: If the system or an option cannot be used, or the folder holds another scan.
        RunError: If a run cannot go on.

    Examples:
        This space is so small that it would be diagonalised, but for the small `core_size`.

        >>> import gpuqmc
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> options = dict(basis="sto-3g", frozen=1, core_size=20, target_error=2e-4)
        >>> scan = gpuqmc.scan(water, walkers=[300, 3000], method="adaptive-shift", **options)
        >>> scan.converged
        {('adaptive-shift', 3.0): True}
    """
    tolerance = ScanCall(system, tolerance=options.pop("tolerance", None)).tolerance
    source, system_options, all_series = scans.all_series(system, options)
    name = all_series[0][0].output
    limit = time_limit(all_series[0][0].max_time)
    with _calling(progress) as ranks, TemporaryDirectory() as scratch, limit:
        if name is None and ranks.size > 1:
            raise InputError("a scan on several ranks needs an output folder that all can read")
        loaded = session.shared_system(source, system_options, ranks)
        folder = Path(name or scratch).expanduser()
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        rungs = []
        for rung in scans.run_all(loaded, all_series, folder, ranks, watch_for(progress)):
            rungs.append(
                rung if name else replace(rung, settings=replace(rung.settings, output=None))
            )
    return Scan(rungs, tolerance)


@takes(InfoCall)
@naming_memory()
def info(system: Any, **options: Any) -> dict[str, Any]:
    """Describes the run that `run` would make of the same arguments, and does not make it.

    The system is loaded, so a geometry still needs its SCF.

    Args:
        system: As for `run`. It may also be a run file, whose own run is then described, with any
            options in place of its own.
        **options: Those of `run`.

    Returns:
        A dict with these keys.

        | key | meaning |
        |---|---|
        | `system` | Its name |
        | `orbitals`, `electrons` | How many are correlated |
        | `spin` | The alpha electrons less the beta electrons |
        | `dimension` | The number of determinants with that spin and the state's irrep |
        | `reference` | The reference determinant, as the option `reference` takes it |
        | `reference_energy` | Its energy, in hartree |
        | `key_bits` | The bits that name one determinant |
        | `generator` | That of double excitations, `heat-bath` or `compact` |
        | `accuracy` | In hartree, or None at a set population |
        | `exact` | Whether the Hamiltonian would be diagonalised |
        | `forecast` | A linked ladder's `core_seconds`, `walkers` and `memory_bytes`, or None |
        | `walkers` | The population that the next two are for |
        | `memory_bytes`, `gpu_memory_bytes` | What each process needs, on a CPU and on a GPU |
        | `warnings` | A list of the doubts about the system |

    Raises:
        InputError: If the system or an option cannot be used.

    Examples:
        >>> import gpuqmc
        >>> sizes = gpuqmc.info("H 0 0 0; H 0 0 0.74", basis="cc-pvdz")
        >>> sizes["orbitals"], sizes["electrons"], round(sizes["reference_energy"], 5)
        (10, 2, -1.1287)
    """
    if isinstance(system, str | os.PathLike) and is_run_file(Path(system)):
        with RunFile.open(Path(system)) as file:
            system, stored = file.system(), file.snapshot()
        kept = ("generator", "density_matrices", "properties", "states")
        own = {name: getattr(stored.settings, name) for name in kept}
        own["walkers"] = max(round(stored.state.populations[0]), 10)
        if stored.settings.accuracy is None:
            own |= {name: getattr(stored.settings, name) for name in ("walkers", "method")}
        options = own | options
    source, system_options, settings = session.read_request(system, options)
    ranks = find_ranks()
    with ranks.failing_together():
        loaded = session.shared_system(source, system_options, ranks)
    plan = make_plan(loaded, system_options, settings)
    on_host, on_gpu = (plan.memory_bytes(device, ranks.size) for device in ("cpu", "cuda"))
    cost = plan.forecast()
    return {
        "system": loaded.name,
        "orbitals": loaded.orbitals,
        "electrons": sum(loaded.electrons),
        "spin": loaded.electrons[0] - loaded.electrons[1],
        "dimension": in_core.dimension(loaded),
        "reference": format_reference(loaded),
        "reference_energy": loaded.energy_of(loaded.reference),
        "key_bits": 64 * Codec.narrowest(loaded.orbitals, loaded.electrons).key_words,
        "generator": generator_kind(loaded, settings.generator),
        "accuracy": settings.accuracy,
        "exact": bool(plan.scheme.exact),
        "forecast": cost and asdict(cost),
        "walkers": settings.walkers,
        "memory_bytes": on_host + loaded.integrals.two_body.nbytes,
        "gpu_memory_bytes": on_gpu,
        "warnings": list(loaded.warnings),
    }
