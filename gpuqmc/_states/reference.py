"""The choice of a reference when the source names none.

A run stays in the symmetry of its reference, labelled or not. Usually the lowest determinant is
the right one. But at a stretched bond, one with extra open shells lies below the Hartree-Fock
determinant by exchange alone, and may have no part in the ground state.
"""

import numpy as np

from gpuqmc._hamiltonian.mean_field import fock_matrix, occupations, orbital_energies
from gpuqmc._hamiltonian.symmetry import Irreps
from gpuqmc._hamiltonian.system import Determinant, Integrals
from gpuqmc._states.search import lowest_determinant

_WINDOW = 8  # orbitals in the CASCI that decides: at most 4900 determinants
_STATIONARY = 1e-3  # hartree; the largest orbital gradient of a converged SCF


def _is_high_spin(determinant: Determinant) -> bool:
    fewer, more = sorted(map(set, determinant), key=len)
    return fewer <= more


def _is_stationary(integrals: Integrals, determinant: Determinant) -> bool:
    """Brillouin's theorem: whether the orbitals are the SCF orbitals of this determinant."""
    filled = occupations(determinant, integrals.orbitals).reshape(2, -1)
    change = filled[:, :, None] - filled[:, None, :]
    gradient = (fock_matrix(integrals, determinant) * change).sum(axis=0)
    return bool(np.abs(gradient).max() < _STATIONARY)


def _choose(
    weights: dict[Determinant, float], paired: Determinant, lowest: Determinant
) -> Determinant:
    """A high-spin determinant if one leads, else the lowest unless it has hardly any weight."""
    leading = max(weights, key=weights.__getitem__)
    if weights[paired] >= 0.9 * weights[leading]:
        return paired
    if _is_high_spin(leading) or weights[lowest] < 0.1 * weights[leading]:
        return leading
    return lowest


def find_reference(
    integrals: Integrals,
    irreps: Irreps,
    electrons: tuple[int, int],
    irrep: int | None,
    hint: Determinant | None = None,
) -> tuple[Determinant | None, tuple[str, ...]]:
    """The reference, or None if the irrep has no determinant; and any warning about the choice."""
    lowest = lowest_determinant(integrals, irreps, electrons, irrep, hint)
    if lowest is None or integrals.unrestricted or _is_high_spin(lowest):
        return lowest, ()
    paired = lowest_determinant(integrals, irreps, electrons, irrep, hint, high_spin=True)
    if paired is None or not _is_high_spin(paired):
        return lowest, ()
    fillings = np.reshape([occupations(d, integrals.orbitals) for d in (paired, lowest)], (4, -1))
    changing = np.ptp(fillings, axis=0) > 0
    if changing.sum() <= _WINDOW:
        from gpuqmc._states.frontier import frontier_state  # needs PySCF

        levels = orbital_energies(integrals, paired).mean(axis=0)
        distance = np.where(changing, -1, np.abs(levels - levels[changing].mean()))
        window = np.sort(distance.argsort(kind="stable")[:_WINDOW])
        weights, spin_square = frontier_state(integrals, irreps, irrep, paired, window)
        spin = abs(electrons[0] - electrons[1]) / 2
        note = (
            "the lowest state seems to have a higher total spin than its MS2 needs, so the "
            "reference has open shells; set 'reference' for a state of lower spin"
        )
        higher = spin_square > spin * (spin + 1) + 1
        return _choose(weights, paired, lowest), (note,) if higher else ()
    if not _is_stationary(integrals, paired):
        return lowest, ()
    return paired, (
        "a determinant with more open shells is lower than the reference, which is the one "
        "that the orbitals were optimised for; set 'reference' if that state is not the one meant",
    )
