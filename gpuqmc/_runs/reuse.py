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

    For two systems that have the same state.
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


def has_same_state(stored: System, system: System, states: int = 1) -> bool:
    """With the same file, sizes and reference energy. The options decide the states above it."""
    terms = stored.term, system.term
    energies = [each.energy_of(each.reference) for each in (stored, system)]
    return (
        (stored.orbitals, stored.electrons) == (system.orbitals, system.electrons)
        and stored.irrep == system.irrep
        and describe(stored)["sha256"] == describe(system)["sha256"]
        and len({term.multiplicity for term in terms} - {None}) < 2
        and len({term.irrep for term in terms if isinstance(term.irrep, str)}) < 2
        and (states == 1 or _request(stored) == _request(system))
        and abs(energies[0] - energies[1]) < SAME_REFERENCE
    )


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
