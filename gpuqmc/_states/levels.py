"""The lowest states of one M_s, parity and irrep, as a small selected CI sees them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._hamiltonian.system import Determinant, Guess, System
from gpuqmc._states.linear import term_symbol
from gpuqmc._states.pool import Occupations, irreps_of
from gpuqmc._states.selected_ci import Expansion, SelectedCi
from gpuqmc._states.space import dimensions, whole_space
from gpuqmc._states.threads import survey_threads
from gpuqmc._states.turned_wave import hashes_of
from gpuqmc._tables.eigenstates import connected_to, lowest_states
from gpuqmc._tables.model import Determinants, Model
from gpuqmc._tables.ordering import determinant_of, reordering_signs

GUESS_ROWS = 300
_PERTURBERS = 8  # for each row, in the second-order energy
ALWAYS_WHOLE, LARGEST_WHOLE = 300, 10_000  # rows
_MOST_OUTSIDE = 0.5  # the squared norm of the first-order wave function
_PURE = 0.4  # the most by which <S^2> may miss S (S + 1)
_LEADING = 20  # rows on which a state must act as an eigenvector of S^2
_LEADING_SHARE = 0.5  # of the largest coefficient
_FULL_EFFORT = 32  # electrons; with more, a row costs more and a state gets fewer


class Channel:
    """The determinants of one M_s, with a parity and a spin penalty if `system` has them."""

    def __init__(self, system: System, pool: Occupations, scale: float) -> None:
        if system.parity < 0:
            pool = pool[(pool[:, 0] != pool[:, 1]).any(axis=1)]
        self.system = replace(system, reference=determinant_of(pool[0]))
        self.model = Model(self.system, CpuBackend(survey_threads()))
        self.scale, self.ci = scale, SelectedCi(self.model, 4, scale)
        self.dimensions = dimensions(system.irreps, self.system.electrons)
        self._pool, self._irreps = pool, irreps_of(system.irreps, pool)

    @property
    def irreps(self) -> list[int]:
        return np.unique(self._irreps).tolist()

    def rows_of(self, occupations: Occupations) -> Determinants:
        return self.model.rows_of(occupations[:, :, self.model.order])

    def hamiltonian(self, rows: Determinants) -> scipy.sparse.csr_array:
        """In units of the scale."""
        matrix = self.model.hamiltonian(rows)
        matrix.data /= self.scale
        return matrix

    def affordable(self, rows: int) -> int:
        """A row's neighbours are sought among its pairs of electrons."""
        return max(rows * _FULL_EFFORT**2 // max(sum(self.system.electrons), _FULL_EFFORT) ** 2, 1)

    def seeds(self, irrep: int) -> Determinants:
        listed = self._pool[self._irreps == irrep]
        return self.rows_of(listed[: max(self.affordable(len(listed)), 10)])


@dataclass(frozen=True, eq=False)
class Level:
    """One state."""

    channel: Channel
    irrep: int
    expansion: Expansion
    state: int
    is_exact: bool

    @cached_property
    def _perturbation(self) -> tuple[float, float]:
        if self.is_exact:
            return 0.0, 0.0
        count = 1000 + _PERTURBERS * len(self.expansion.rows)
        found = self.channel.ci.candidates(self.expansion, count, self.state)
        return found.second_order, float((found.coefficients**2).sum())

    @property
    def second_order(self) -> float:
        return self._perturbation[0]

    @property
    def is_crude(self) -> bool:
        """Whether too much of it lies outside its rows for perturbation theory to hold."""
        return self._perturbation[1] > _MOST_OUTSIDE

    @property
    def variational(self) -> float:
        return float(self.expansion.energies[self.state])

    @property
    def energy(self) -> float:
        return self.variational + self.second_order

    @cached_property
    def _spin(self) -> tuple[float, float]:
        """<S^2>, and how far S^2 is from that number on the leading rows."""
        rows, vector = self.expansion.leading(4 * GUESS_ROWS, self.state)
        image = self.channel.model.spin_square(rows) @ vector
        square = float((vector * image).sum() / (vector**2).sum())
        residual = (image - square * vector)[:_LEADING]
        return square, float(np.sqrt((residual**2).sum() / (vector[:_LEADING] ** 2).sum()))

    @property
    def spin_square(self) -> float | None:
        return None if self.channel.system.integrals.unrestricted else self._spin[0]

    @property
    def _least_multiplicity(self) -> int:
        system = self.channel.system
        return abs(system.electrons[0] - system.electrons[1]) + 1 + 2 * (system.parity < 0)

    @property
    def nearest_multiplicity(self) -> int:
        """Of those that the channel holds."""
        least, step = self._least_multiplicity, 4 if self.channel.system.parity else 2
        measured = np.sqrt(1 + 4 * max(self.spin_square or 0, 0))
        return least + step * max(round(float(measured - least) / step), 0)

    @property
    def multiplicity(self) -> int | None:
        """None if the spin is not pure enough to tell."""
        nearest = self.nearest_multiplicity
        if self.spin_square is None or abs(self.spin_square - (nearest**2 - 1) / 4) > _PURE:
            return None
        # Above the least spin, a mixture can have any mean.
        return nearest if nearest == self._least_multiplicity or self._spin[1] < 1 else None

    @cached_property
    def guess(self) -> Guess:
        """Its leading determinants in the system's own orbitals, the largest first."""
        model = self.channel.model
        rows, vector = self.expansion.leading(GUESS_ROWS, self.state)
        # Degenerate states of different hidden symmetry may have come out mixed.
        kept = connected_to(self.channel.hamiltonian(rows), 0) & (np.abs(vector) > 1e-9)
        occupations, coefficients = model.unpaired(rows[kept], vector[kept])
        coefficients *= reordering_signs(occupations, model.order) / np.sqrt(
            (coefficients**2).sum()
        )
        order = np.argsort(-np.abs(coefficients).round(7), kind="stable")
        return Guess(
            occupations[order][:, :, np.argsort(model.order)],
            coefficients[order] * np.sign(coefficients[order[0]]),
        )

    @property
    def open_shells(self) -> int:
        """Of its leading determinant."""
        alpha, beta = self.guess.occupations[0]
        return int((alpha ^ beta).sum())

    @property
    def configuration_weight(self) -> float:
        """Of its leading determinant, and those that differ from that only in their spins."""
        filled = self.guess.occupations.sum(axis=1)
        return float((self.guess.coefficients[(filled == filled[0]).all(axis=1)] ** 2).sum())

    @property
    def leading_rows(self) -> int:
        sizes = np.abs(self.expansion.coefficients[:, self.state])
        return int((sizes > _LEADING_SHARE * sizes.max()).sum())

    @property
    def symbol(self) -> str | None:
        """Of a degenerate term of an atom or a linear molecule."""
        system = self.channel.system
        if system.rotations is None:
            return None
        name = system.irrep_names[self.irrep] if system.irrep_names else ""
        return term_symbol(self.guess, system.rotations, name)

    def can_mix_with(self, other: "Level") -> bool:
        """States of different symmetry share no determinant, whether or not it has labels."""
        ours, theirs = (hashes_of(each.guess.occupations)[0] for each in (self, other))
        is_of_our_spin = self.nearest_multiplicity == other.nearest_multiplicity
        return is_of_our_spin and bool(np.isin(ours, theirs).any())

    def share(self, determinant: Determinant) -> float:
        """The size of its coefficient, beside the largest."""
        guess = self.guess
        wanted = np.zeros(guess.occupations.shape[1:], bool)
        for spin, string in enumerate(determinant):
            wanted[spin, list(string)] = True
        found = guess.coefficients[(guess.occupations == wanted).all(axis=(1, 2))]
        return float(np.abs(found).sum() / guess.coefficients[0])


class Track:
    """States of one irrep that are refined together, and so stay distinct whatever parts them.

    From an `anchor`, it holds only what H connects to that determinant.
    """

    def __init__(
        self, channel: Channel, irrep: int, states: int, anchor: Occupations | None = None
    ) -> None:
        self.channel, self.irrep = channel, irrep
        self._anchor = None if anchor is None else channel.rows_of(anchor)
        self.levels: list[Level] = []
        if self._rows <= ALWAYS_WHOLE:
            self._solve(self._whole(), states, is_exact=True)
        elif self._anchor is None:
            self._solve(channel.seeds(irrep), states, is_exact=False)
        else:
            size = channel.affordable(ALWAYS_WHOLE)
            grown = channel.ci.grow(channel.ci.solve(self._anchor), size)
            self._solve(grown.rows, states, is_exact=False)

    @property
    def _rows(self) -> int:
        return self.channel.dimensions[self.irrep] // (2 if self.channel.system.parity else 1)

    @property
    def can_be_whole(self) -> bool:
        return self._rows <= LARGEST_WHOLE

    def _whole(self) -> Determinants:
        system = self.channel.system
        rows = self.channel.rows_of(whole_space(system.irreps, system.electrons, self.irrep))
        if self._anchor is None:
            return rows
        place = int((rows.hashes == self._anchor.hashes[0]).argmax())
        return rows[connected_to(self.channel.hamiltonian(rows), place)]

    def complete(self, states: int) -> None:
        """Solves the whole space, however large, to the last digits."""
        self._solve(self._whole(), states, is_exact=True, precise=True)

    def _solve(
        self, rows: Determinants, states: int, is_exact: bool, precise: bool = False
    ) -> None:
        energies, vectors = lowest_states(self.channel.hamiltonian(rows), states, precise)
        constant = self.channel.system.integrals.constant
        self._adopt(Expansion(rows, self.channel.scale * energies + constant, vectors), is_exact)

    def _adopt(self, expansion: Expansion, is_exact: bool) -> None:
        states = range(len(expansion.energies))
        self.levels = [Level(self.channel, self.irrep, expansion, k, is_exact) for k in states]

    def refine(self, size: int, states: int) -> None:
        """The lowest states, in about `size` more rows for each."""
        old = self.levels[0]
        if old.is_exact:
            return
        size = len(old.expansion.rows) + size * (1 + states) // 2
        if self.can_be_whole and self._rows <= 3 * size:
            self._solve(self._whole(), states + 1, is_exact=True)
            return
        energies, vectors = old.expansion.energies, old.expansion.coefficients
        kept = Expansion(old.expansion.rows, energies[:states], vectors[:, :states])
        self._adopt(self.channel.ci.grow(kept, size, states), is_exact=False)
