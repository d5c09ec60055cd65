"""Where a Hamiltonian came from: what it takes to repeat an energy, or to subtract two."""

from dataclasses import dataclass
from typing import Any

Atom = tuple[str, tuple[float, float, float]]
GHOST = "GHOST-"  # before an element: its basis functions, without nucleus or electrons
CUSTOM = "custom"  # a core Hamiltonian with terms of the user's own, such as a field


@dataclass(frozen=True)
class Origin:
    """What the source does not tell is left empty."""

    atoms: tuple[Atom, ...] = ()  # in angstrom; a ghost is GHOST- and its element
    basis: tuple[tuple[str, str], ...] = ()  # by element; one without a name is custom-DIGEST
    ecp: tuple[tuple[str, int], ...] = ()  # by element: the electrons that a potential replaces
    charge: int | None = None
    frozen: int = 0  # orbitals
    active: tuple[int, int] | None = None  # electrons and orbitals, if empty ones were left out
    sha256: str | None = None  # of an integral file, as it is on disk
    options: tuple[tuple[str, Any], ...] = ()  # those of the system that the user set
    # "nonrelativistic" or "x2c", with any variant in brackets; or CUSTOM.
    hamiltonian: str | None = None
    potentials: tuple[tuple[str, str], ...] = ()  # by element: a digest of its core potential
