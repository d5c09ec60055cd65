"""The choice of a reference when the source names none.

A run stays in the symmetry of its reference, labelled or not. Usually the lowest determinant is
the right one. But at a stretched bond, one with extra open shells lies below the Hartree-Fock
determinant by exchange alone, and may have no part in the ground state.
"""

import numpy as np

from gpuqmc._systems.frozen import fock_matrix, restrict
from gpuqmc._systems.search import lowest_determinant, occupations, orbital_energies
from gpuqmc._systems.symmetry import Irreps
from gpuqmc._systems.system import Determinant, Integrals

_WINDOW = 8  # orbitals in the CASCI that decides: at most 4900 determinants
_CLEARLY_LOWER = 2e-3  # hartree; so small a CASCI cannot rank states that are closer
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


def _decide_by_casci(
    integrals: Integrals, paired: Determinant, lowest: Determinant, changing: np.ndarray
) -> tuple[Determinant, tuple[str, ...]]:
    """Relaxes each candidate among the frontier orbitals, and sees which state is lower."""
    from pyscf.fci import cistring, direct_spin1

    from gpuqmc._systems.transform import one_thread

    levels = orbital_energies(integrals, paired).mean(axis=0)
    distance = np.where(changing, -1, np.abs(levels - levels[changing].mean()))
    window = np.sort(distance.argsort(kind="stable")[:_WINDOW])
    core = tuple(p for p in paired[0] if p not in window)
    small = restrict(integrals, (core, core), np.array([window, window]))
    size, electrons = len(window), tuple(len(string) - len(core) for string in paired)
    strings = [
        [
            tuple(sorted([*core, *window[row].tolist()]))
            for row in cistring.gen_occslst(range(size), n)
        ]
        for n in electrons
    ]

    def address(determinant: Determinant) -> tuple[int, int]:
        return strings[0].index(determinant[0]), strings[1].index(determinant[1])

    def relax(determinant: Determinant) -> tuple[float, np.ndarray]:
        start = np.zeros([len(string) for string in strings])
        start[address(determinant)] = 1
        solver = direct_spin1.FCI().set(verbose=0, davidson_only=True, conv_tol=1e-8, max_space=30)
        with one_thread():
            energy, vector = solver.kernel(
                small.one_body[0], small.two_body, size, electrons, ci0=start, pspace_size=0
            )
        return energy, np.abs(vector).reshape(start.shape)

    (paired_energy, weights), (open_energy, _) = relax(paired), relax(lowest)
    if open_energy < paired_energy - _CLEARLY_LOWER:
        return lowest, (
            "the lowest state has more open shells than its spin needs, and another symmetry "
            "than the lowest paired determinant; set 'reference' or 'irrep' for that one",
        )
    if weights[address(paired)] >= max(weights[address(lowest)], weights.max() / 2):
        return paired, ()
    if weights[address(lowest)] > 1e-6:
        return lowest, ()
    alpha, beta = np.unravel_index(weights.round(8).argmax(), weights.shape)
    return (strings[0][alpha], strings[1][beta]), ()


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
    if changing.sum() <= _WINDOW and not integrals.fourfold:
        return _decide_by_casci(integrals, paired, lowest, changing)
    if not _is_stationary(integrals, paired):
        return lowest, ()
    return paired, (
        "a determinant with more open shells is lower than the reference, which is the one "
        "that the orbitals were optimised for; set 'reference' if that state is not the one meant",
    )
