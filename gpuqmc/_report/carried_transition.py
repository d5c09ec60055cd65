"""The transition between two states that have their own orbitals. See docs/density.md.

Each state's leading determinants are carried into the other's orbitals, where they are the bra of
its mean wave function. The two directions are averaged.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuqmc._hamiltonian.system import Guess
from gpuqmc._report.density_matrices import DensityMatrices, Matrix, sampled
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._states.one_body import one_body_map
from gpuqmc._states.turned_wave import turned_wave
from gpuqmc._statistics import marks
from gpuqmc._statistics.property_bound import MIXING, error_factor

BELOW_SHARE = 2  # the rung below is cut to this many times fewer determinants, if it has more


@dataclass(frozen=True, eq=False)
class _Side:
    wave: Guess  # normalised
    turn: Matrix  # [user's orbital, that of the wave]

    @classmethod
    def of(cls, state: Snapshot, is_below: bool = False) -> "_Side":
        stored = sampled(state.density)
        bits, values, order = stored["wave_bits"], stored["wave_marks"][-1, 1:], stored["order"]
        if is_below:
            leading = np.argsort(-np.abs(stored["below_wave"]), kind="stable")
            leading = leading[: max(len(values) // BELOW_SHARE, 1)]
            bits, values = stored["below_bits"][leading], stored["below_wave"][leading]
        occupations = np.unpackbits(bits, axis=2, count=len(order)) > 0
        turn = stored.get("own_turn", np.eye(len(order)))[:, order]
        return cls(Guess(occupations, values / np.linalg.norm(values)), turn)


class _Direction:
    def __init__(self, bra: _Side, ket: _Side, mean_density: Matrix) -> None:
        count = max(len(side.wave.coefficients) for side in (bra, ket))
        carried = turned_wave(bra.wave, bra.turn.T @ ket.turn, count)
        self._map = one_body_map(carried, ket.wave.occupations)
        self._ket, self._mean_density = ket, mean_density

    def matrices(self, coefficients: Matrix | None = None) -> Matrix:
        """[spin, p, q] = <bra|q+ p|ket> in the user's orbitals, of the ket or other coefficients on
        its determinants. The states are made orthogonal by Loewdin's rule, to first order."""
        ket, density = self._ket, self._mean_density
        own = self._map @ (ket.wave.coefficients if coefficients is None else coefficients)
        found = ket.turn @ own.reshape(density.shape) @ ket.turn.T
        return np.asarray(found - np.einsum("spp->", found) / np.einsum("spp->", density) * density)


class CarriedTransition:
    def __init__(self, lower: Snapshot, upper: Snapshot) -> None:
        self._states = lower, upper
        self._mean_density = np.mean([DensityMatrices(s).rdm1s for s in self._states], axis=0)
        self._sides = [_Side.of(state) for state in self._states]
        self._directions = self._both(*self._sides)

    def _both(self, lower: _Side, upper: _Side) -> list[_Direction]:
        """With the lower state as the ket, and then the upper."""
        return [_Direction(*pair, self._mean_density) for pair in ((upper, lower), (lower, upper))]

    @property
    def matrices(self) -> Matrix:
        """[spin, p, q] = <upper|q+ p|lower>."""
        upward, downward = (each.matrices() for each in self._directions)
        return (upward + downward.swapaxes(1, 2)) / 2

    def _dipole_of(self, matrices: Matrix) -> Matrix:
        return np.einsum("xpq,spq->x", self._states[0].density["dipole_integrals"], matrices)

    @property
    def dipole(self) -> Matrix:
        return self._dipole_of(self.matrices)

    @cached_property
    def _marks(self) -> list[marks.Marks]:
        """Of the dipole, through each state's sample."""
        found = []
        for state, side, way in zip(self._states, self._sides, self._directions, strict=True):
            samples, sums = np.hsplit(state.density["wave_marks"], [1])
            dipoles = [self._dipole_of(way.matrices(row)) for row in sums]
            found.append(np.column_stack([samples, sums @ side.wave.coefficients, dipoles]))
        return found

    def errors(self, axes: Matrix) -> Matrix:
        """Of the dipole along each. No left state repeats this noise."""
        return np.hypot(
            *(
                marks.errors(own, int(own[-1, 0]), axes)
                * error_factor({**s.density, "echo": np.ones(1)})
                for own, s in zip(self._marks, self._states, strict=True)
            )
        )

    def truncation(self) -> Matrix:
        """What the determinants that are left out, and the neighbours, may add to the dipole."""
        one, other = (self._dipole_of(each.matrices()) for each in self._directions)
        below = self._both(*(_Side.of(state, is_below=True) for state in self._states))
        before = np.mean([self._dipole_of(each.matrices()) for each in below], axis=0)
        terms = [one - other, self.dipole - before]
        for state, way in zip(self._states, self._directions, strict=True):
            change, sums = state.density["wave_change"], state.density["wave_marks"][-1, 1:]
            terms.append(MIXING * self._dipole_of(way.matrices(change / np.linalg.norm(sums))))
        return np.asarray(np.linalg.norm(terms, axis=0))
