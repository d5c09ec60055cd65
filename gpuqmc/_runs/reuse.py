"""Whether a run file that lies in a folder can stand for the run that is now asked for."""

from itertools import count
from pathlib import Path

import numpy as np

from gpuqmc._errors import DamagedFileError, InputError
from gpuqmc._hamiltonian.invariants import invariants
from gpuqmc._hamiltonian.system import System
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.description import describe
from gpuqmc._runs.run_file import RunFile

# Relative. A frozen core or an active space is only as sharp as the SCF that chose it.
SAME_INTEGRALS, SAME_FROM_AN_SCF = 1e-7, 2e-5
SAME_REFERENCE = 1e-6  # hartree


def has_same_hamiltonian(stored: System, system: System) -> bool:
    """The integrals decide, so no option that changes them can be overlooked.

    For two systems of one size.
    """
    found = describe(system)
    is_cut = found["geometry"] and (found["frozen"] or found["active"])
    tolerance = SAME_FROM_AN_SCF if is_cut else SAME_INTEGRALS
    groups = zip(invariants(stored.integrals), invariants(system.integrals), strict=True)
    return all(np.abs(a - b).max() <= tolerance * np.abs(a).max() for a, b in groups)


def _request(system: System) -> dict[str, object]:
    """Its options, but for those whose outcome is described, such as the basis."""
    found = describe(system)
    return {name: value for name, value in found["options"].items() if name not in found}


def _has_same_term(stored: System, system: System) -> bool:
    terms = stored.term, system.term
    return (
        stored.irrep == system.irrep
        and len({term.multiplicity for term in terms} - {None}) < 2
        and len({term.irrep for term in terms if isinstance(term.irrep, str)}) < 2
    )


def is_same_task(stored: System, system: System, states: int = 1) -> bool:
    """Whether the user seems to ask for the same thing again."""
    ours, theirs = describe(stored), describe(system)
    if any(ours[key] != theirs[key] for key in ("sha256", "electrons", "orbitals")):
        return False
    # The SCF of a geometry is ours, and another release may find another.
    if "basis" in theirs["options"] and all(ours[k] == theirs[k] for k in ("geometry", "options")):
        return True
    energies = [each.energy_of(each.reference) for each in (stored, system)]
    return (
        stored.electrons == system.electrons
        and _has_same_term(stored, system)
        and (states == 1 or _request(stored) == _request(system))  # which decides the others
        and abs(energies[0] - energies[1]) < SAME_REFERENCE
    )


def has_same_answer(stored: System, system: System) -> bool:
    """For two systems of the same task."""
    return _has_same_term(stored, system) and has_same_hamiltonian(stored, system)


def is_damaged(path: Path) -> bool:
    """A file that is merely locked, or of a newer format, raises its own error."""
    try:
        with RunFile.open(path) as file:
            file.verify()
    except DamagedFileError:
        return True
    return False


def set_aside(path: Path, reason: str) -> Path:
    """Under a new name, since it may yet be of use."""
    names = (f"{path.name}.{reason}{f'-{k}' * (k > 1)}" for k in count(1))
    aside = next(each for each in map(path.with_name, names) if not each.exists())
    output = Output.existing(path)
    try:
        return path.rename(aside)
    except OSError as error:
        raise InputError(f"{path} is {reason}, and cannot be moved: {error.strerror}") from None
    finally:
        output.release()
