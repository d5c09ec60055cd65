"""What a reader found, before the symmetry is checked and the reference is chosen."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Determinant, Integrals, Molecule


@dataclass(frozen=True, eq=False)
class Draft:
    name: str
    integrals: Integrals  # the draft's own: forbidden elements are zeroed in place
    electrons: int | None  # in the orbitals of `integrals`
    spin: int | None
    # The ways to read the source's symmetry labels, likeliest first, each [spin, p] -> 0..7.
    # None if it has no labels, and empty if they make no sense.
    labellings: tuple[NDArray[np.uint8], ...] | None = None
    irrep: int | None = None  # 0..7
    irrep_is_doubtful: bool = False  # perhaps only what the source's writer always puts
    irrep_doubt: str = "PySCF writes ISYM=1 for any state"  # why it is doubtful
    irrep_names: tuple[str, ...] = ()
    occupation: Determinant | None = None  # the source's own reference
    # What that settles: its labelled irrep, or its sector, which is all that H connects it to.
    occupation_fixes: Literal["nothing", "irrep", "sector"] = "irrep"
    multiplicity: int | None = None
    is_ranked: bool = False  # its state is known to be the lowest, so no other need be surveyed
    linear_irrep: str | None = None  # the source's state, by its name in Dooh or Coov
    is_linear: bool = False  # so A1 and A2 are names of Coov, and not of C2v
    rotations: NDArray[np.float64] | None = None  # as in a System, but not yet checked
    irrep_option: str = "irrep"  # what its user calls that
    hint: Determinant | None = None  # only a start for the search
    frozen: Determinant = ((), ())  # orbitals of the source that are already gone
    molecule: Molecule | None = None
    warnings: tuple[str, ...] = ()
