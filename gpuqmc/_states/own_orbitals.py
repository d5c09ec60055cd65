"""A state's own orbitals, and its leading determinants in them.

They are the natural orbitals of a small selected CI, which is repeated in them until its singles
are gone. Those that are nearly full, or nearly empty, are then made canonical among themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._hamiltonian.one_thread import one_blas_thread, one_thread
from gpuqmc._hamiltonian.system import Guess, Integrals, System
from gpuqmc._hamiltonian.turning import Turn, can_turn, turned_system
from gpuqmc._states.selected_ci import Expansion, SelectedCi
from gpuqmc._states.threads import survey_threads
from gpuqmc._states.turned_wave import hashes_of, turned_wave
from gpuqmc._tables.eigenstates import refine_states
from gpuqmc._tables.model import Determinants, Model
from gpuqmc._tables.ordering import determinant_of, reordering_signs

Matrix = NDArray[np.float64]

ROWS, CARRIED = 1000, 300  # of each CI; and the determinants that the next starts from
MOST_ROUNDS, SETTLED = 6, 2e-3  # the second is the weight of the singles that a round finds
OPEN, ALIKE = 0.03, 0.06  # occupations: this far from 0 and 2, and this near to each other
LEADING_SHARE = 0.15  # of the largest coefficient
# A small CI correlates only its leading rows, and so holds the others back. They are given this
# share of its correlation energy, as in CEPA.
DRESSING = 0.7
NEIGHBOUR_ROWS = 60  # of a lower state


@dataclass(frozen=True, eq=False)
class Footing:
    """What a state starts from."""

    turn: Turn | None  # from the user's orbitals, if they can be turned
    wave: Guess  # normalised, the largest first

    def seen_from(self, turn: Turn | None, count: int) -> Guess:
        """Its leading determinants in other orbitals, or with None, in the user's."""
        wave = leading(self.wave, count)
        if self.turn is None and turn is None:
            return wave
        ours, theirs = (
            np.eye(wave.occupations.shape[2]) if t is None else t for t in (self.turn, turn)
        )
        with one_blas_thread():
            return turned_wave(wave, ours.T @ theirs, count)

    def system_from(self, given: System) -> System:
        reference = determinant_of(self.wave.occupations[0])
        if self.turn is None:
            return replace(given, reference=reference)
        return turned_system(given, self.turn, reference)


def leading(wave: Guess, count: int) -> Guess:
    return Guess(wave.occupations[:count], wave.coefficients[:count])


def wave_of(model: Model, rows: Determinants, values: Matrix) -> Guess:
    """In the orbitals that the model was given, normalised, and with the largest first."""
    occupations, weights = model.unpaired(rows, values)
    weights = weights * reordering_signs(occupations, model.order) / np.sqrt((weights**2).sum())
    order = np.argsort(-np.abs(weights).round(9), kind="stable")[: np.count_nonzero(weights)]
    occupations = occupations[order][:, :, np.argsort(model.order)]
    return Guess(occupations, weights[order] * np.sign(weights[order[0]]))


def one_body_density(wave: Guess) -> Matrix:
    """Summed over spin. It is A^T A, where column p of A is a_p |wave>."""
    hashes, words = hashes_of(wave.occupations)
    row, spin, p = np.nonzero(wave.occupations)
    signs = 1 - 2 * (np.arange(len(row)) % (len(row) // len(hashes)) % 2)
    left = np.unique(hashes[row] ^ words[spin, p], return_inverse=True)[1]
    shape = left.max() + 1, words.shape[1]
    removed = scipy.sparse.csr_array((signs * wave.coefficients[row], (left, p)), shape)
    return np.asarray((removed.T @ removed).toarray() / (wave.coefficients**2).sum())


def _mean_field(integrals: Integrals, density: Matrix) -> Matrix:
    from pyscf import scf  # slow to import

    coulomb, exchange = scf.hf.dot_eri_dm(integrals.two_body, density, hermi=1)
    return np.asarray(integrals.one_body[0] + coulomb - exchange / 2)


def natural_turn(system: System, density: Matrix, scale: float) -> Turn:
    """To natural orbitals, the fullest first. Those of like occupation diagonalise the field."""
    with one_thread():
        fock = _mean_field(system.integrals, density) / scale
        # Distant fragments have orbitals of equal occupation and energy, which must not mix.
        is_allowed = system.irreps[0][:, None] == system.irreps[0]
        _, blocks = connected_components(is_allowed & (np.abs(fock) + np.abs(density) > 1e-6))
        turn, keys = np.zeros_like(density), np.zeros((2, len(density)))
        for block in np.unique(blocks):
            (members,) = np.nonzero(blocks == block)
            occupations, vectors = np.linalg.eigh(density[np.ix_(members, members)])
            kinds = np.digitize(occupations, [OPEN, 2 - OPEN])
            is_apart = (np.diff(kinds) > 0) | ((np.diff(occupations) > ALIKE) & (kinds[1:] == 1))
            for group in np.split(np.arange(len(members)), np.flatnonzero(is_apart) + 1):
                own = vectors[:, group]
                levels, mixing = np.linalg.eigh(own.T @ fock[np.ix_(members, members)] @ own)
                turn[np.ix_(members, members[group])] = own @ mixing
                fullness = (0, occupations[group].mean(), 2)[kinds[group[0]]]
                keys[0, members[group]], keys[1, members[group]] = levels, -fullness
    turn = turn[:, np.lexsort(keys.round(6))]
    return np.asarray(turn * np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(len(turn))]))


class _DressedCi:
    """Of the lowest state that is unlike some others."""

    def __init__(self, system: System, scale: float, lower: Sequence[Guess], depth: float) -> None:
        self.model, self._scale = Model(system, CpuBackend(survey_threads())), scale
        self._selection = SelectedCi(self.model, 4, scale)
        self._lower = [self.model.from_guess(wave) for wave in lower]
        self._penalty = 1 + 2 * depth / scale

    def solved(self, start: Guess, size: int) -> Guess:
        rows, values = self.model.from_guess(start)
        while True:
            energy, values = self._solve(rows, values)
            if (wanted := min(size, 3 * len(rows) + 20) - len(rows)) <= 0:
                break
            expansion = Expansion(rows, np.array([energy]), values[:, None])
            found = self._selection.candidates(expansion, 3 * wanted)
            best = np.argsort(-np.abs(found.coefficients), kind="stable")[:wanted]
            if not len(best):
                break
            rows = rows + self.model.from_keys(found.keys[best])
            values = np.append(values, found.coefficients[best])
        return wave_of(self.model, rows, values)

    def _solve(self, rows: Determinants, values: Matrix) -> tuple[float, Matrix]:
        """The energy is the one that the dressed rows feel."""
        plain = self.model.hamiltonian(rows) / self._scale
        for of, coefficients in self._lower:
            lower = scipy.sparse.csr_array(rows.values_from(of, coefficients)[None])
            plain = plain + self._penalty * (lower.T @ lower)
        shift = 0.0
        for _ in range(3):
            is_leading = np.abs(values) >= LEADING_SHARE * np.abs(values).max()
            matrix = plain + scipy.sparse.diags_array(shift * ~is_leading)
            (energy,), vectors = refine_states(matrix.tocsr(), values[:, None])
            values, felt = vectors[:, 0], energy - shift
            head = values * is_leading
            shift = DRESSING * (energy - (head * (plain @ head)).sum() / (head**2).sum())
        return self._scale * felt + self.model.system.integrals.constant, values


def footing_for(
    given: System, start: Guess, scale: float, lower: Sequence[Footing] = (), depth: float = 0.0
) -> tuple[Footing, System]:
    """Of the state that `start` leads to, apart from those of its irrep that are up to `depth`
    lower. With its system."""
    footing, system, density = Footing(None, start), given, one_body_density(start)
    for _ in range(MOST_ROUNDS if can_turn(given) else 1):
        if can_turn(given):
            step = natural_turn(system, density, scale)
            with one_blas_thread():
                turn = step if footing.turn is None else footing.turn @ step
            footing = Footing(turn, footing.seen_from(turn, CARRIED))
        system = footing.system_from(given)
        others = [each.seen_from(footing.turn, NEIGHBOUR_ROWS) for each in lower]
        wave = _DressedCi(system, scale, others, depth).solved(footing.wave, ROWS)
        footing, density = replace(footing, wave=wave), one_body_density(wave)
        if _singles_weight(density) < SETTLED:
            break
    return footing, replace(system, reference=determinant_of(footing.wave.occupations[0]))


def _singles_weight(density: Matrix) -> float:
    """That which a turn to natural orbitals would take out of the wave function."""
    occupations = density.diagonal()
    apart = np.abs(occupations[:, None] - occupations)
    return float((density**2 * (apart > 0.5) / np.maximum(apart, 0.5)).sum() / 2)
