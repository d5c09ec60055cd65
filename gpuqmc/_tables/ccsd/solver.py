"""Solves CCSD for determinants of one system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from gpuqmc._hamiltonian.mean_field import fock_matrix
from gpuqmc._hamiltonian.one_thread import one_blas_thread
from gpuqmc._hamiltonian.system import Determinant, System
from gpuqmc._tables.ccsd.amplitudes import Amplitudes, Steering
from gpuqmc._tables.ccsd.blocks import Reals, Turn, at, spread_over
from gpuqmc._tables.ccsd.equations import Equations
from gpuqmc._tables.ccsd.excitations import Excitations
from gpuqmc._tables.ccsd.integrals import Ladder, Slabs
from gpuqmc._tables.ccsd.iteration import iterate
from gpuqmc._tables.ccsd.triples import Triples

# Energies are over the Hamiltonian's scale.
REAL: type = np.float32
MOST_CYCLES = 40
TOLERANCE, NEARLY = 4e-5, 3e-3  # of a step's norm: what is sought, and what will do
STEERED_TOLERANCE, STEERED_NEARLY = 3e-3, 3e-2  # of the residual's norm
LEAST_GAP = 0.02  # between filled and empty orbitals
CANONICAL = 2e-5  # smaller elements of the Fock matrix need no turn of the orbitals
DAMPING = 0.2  # what a steered step adds to its denominator
STEERED_TRIPLES_GAP = 0.5  # the least denominator of triples
NEGLIGIBLE = 1e-9  # an amplitude that only rounding has made


def solve_ccsd(
    system: System, scale: float, threads: int = 1, triples: int = 0
) -> Amplitudes | None:
    """For the system's reference."""
    return CoupledCluster(system, scale, threads).solve(system.reference, triples=triples)


class CoupledCluster:
    """For real orbitals, without the spin penalty. Several threads may call it at once, and each
    call uses up to `threads` more, which change no bit of its result."""

    def __init__(self, system: System, scale: float, threads: int = 1) -> None:
        self._integrals = integrals = replace(system.integrals, spin_penalty=0.0)
        self._scale, self._threads = scale, threads
        self._one_body = block_diag(*integrals.one_body) / scale
        self._pair_energies = integrals.pair_energies.reshape(self._one_body.shape) / scale
        self._slabs = Slabs(system, scale, REAL)
        self._ladder = Ladder(self._slabs, integrals.unrestricted)

    def gaps(self, determinant: Determinant) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """H_XX - H_II of its singles and doubles X, in hartree, laid out as `Amplitudes`. They are
        infinite where spin or irrep forbids X."""
        x = Excitations(self._slabs, determinant)
        return x.unpacked(self._scale * self._gaps(x), np.inf)

    def solve(
        self,
        determinant: Determinant,
        steering: Steering | None = None,
        start: Amplitudes | None = None,
        triples: int = 0,
    ) -> Amplitudes | None:
        """None if CCSD does not converge.

        Without a steering it is also None unless this is the lowest determinant of its own field,
        and CCSD lowers its energy. With one, any determinant will do, the amplitudes are less
        tightly converged, and both energies are CCSD's.

        `triples` times over, the amplitudes are then solved again with the source that their
        second-order triples give in CCSDT-1. The energies stay those from before.
        """
        with one_blas_thread(), spread_over(self._threads) as spread:
            x = Excitations(self._slabs, determinant)
            fock = x.own(block_diag(*fock_matrix(self._integrals, determinant))) / self._scale
            is_closed = not self._integrals.unrestricted and determinant[0] == determinant[1]
            if steering is None:
                levels, turn = _semicanonical(x, fock)
                if _least_gap(x, levels) < LEAST_GAP:
                    return None
                course: _Course = _Plain(x, levels, turn, is_closed)
            else:
                course = _Steered(x, self._gaps(x), steering, self._scale, is_closed)
            first = x.joined(0 * fock, x.doubles.zeros())
            if start is not None:
                first = x.packed(start.singles, start.doubles)
                first -= x.products(first)
            one_body = x.own(self._one_body)
            equations = Equations(x, self._slabs, self._ladder, one_body, course.mirrored, spread)
            if (found := course.converged(equations.residual, first)) is None:
                return None

            terms = x.joined(fock, x.couplings) * (found + x.products(found))
            energy, corrections = float(terms.sum(dtype=float)), []
            if steering is None and not energy < 0:
                return None
            second_order = partial(Triples, x, fock, course.turn, course.floor, course.mirrored)
            for _ in range(triples):
                correction, source = second_order().energy_and_source(found, spread)
                corrections.append(correction)
                if (found := course.converged(equations.residual, found, source)) is None:
                    return None
            del equations  # its memory
            energies = np.full(2, energy)
            if steering is None:
                energies[1] += corrections[0] if triples else second_order().energy(found, spread)
            found = found + x.products(found)
            found[np.abs(found) < NEGLIGIBLE] = 0
            return Amplitudes(*x.unpacked(found), self._scale * energies)

    def _gaps(self, x: Excitations) -> Reals:
        pairs = x.own(self._pair_energies)
        levels = np.diag(self._one_body)[x.order] + pairs[:, x.holes].sum(axis=1)
        # In double precision, so that excitations which symmetry makes equal round alike.
        singles = levels - levels[:, None] - pairs
        doubles = x.doubles.filled(
            lambda i, j, a, b: (
                (at(singles, i, a) + at(singles, j, b))
                + (pairs[i, j] + pairs[a, b])
                - (at(pairs, i, b) + at(pairs, j, a))
            )
        )
        return x.joined(singles, doubles)


def _semicanonical(x: Excitations, fock: Reals) -> tuple[Reals, Turn | None]:
    """The orbital energies that the holes have among themselves, and the particles too."""
    groups = x.labels + 16 * (x.all >= len(x.holes))
    levels, vectors = np.diag(fock).copy(), np.zeros(fock.shape, x.dtype)
    if np.abs((fock - np.diag(levels))[groups[:, None] == groups]).max() < CANONICAL:
        return levels, None
    for group in np.unique(groups):
        block = np.ix_(groups == group, groups == group)
        levels[groups == group], vectors[block] = np.linalg.eigh(fock[block])
    return levels, Turn(vectors, x.labels)


def _least_gap(x: Excitations, levels: Reals) -> float:
    spins = x.labels >> 3
    gaps = levels[x.particles] - levels[x.holes, None]
    return float(gaps[spins[x.particles] == spins[x.holes, None]].min(initial=np.inf))


class _Course(ABC):
    """How the amplitudes are brought to a solution."""

    x: Excitations
    mirrored: bool  # flipping all spins changes nothing
    limits: tuple[float, float]  # of the error: what is sought, and what will do
    turn: Turn | None = None  # to the orbitals whose energies are the triples' denominators
    floor = 0.0  # of those

    @abstractmethod
    def step(self, vector: Reals, residual: Reals) -> tuple[Reals, float]:
        """And the vector's error."""

    def admitted(self, vector: Reals) -> Reals:
        return (vector + vector[self.x.mirror]) / 2 if self.mirrored else vector

    def converged(
        self, residual: Callable[[Reals], Reals], first: Reals, source: Reals | float = 0.0
    ) -> Reals | None:
        found, error = iterate(
            lambda t: self.step(t, residual(t) + source),
            self.admitted(first),
            self.limits[0],
            MOST_CYCLES,
        )
        return found if error < self.limits[1] else None


class _Plain(_Course):
    """Its steps are those of semicanonical orbitals, and their norm is the error."""

    def __init__(self, x: Excitations, levels: Reals, turn: Turn | None, is_closed: bool) -> None:
        self.x, self.mirrored, self.limits, self.turn = x, is_closed, (TOLERANCE, NEARLY), turn
        self._factors = -1 / x.differences(levels)

    def step(self, vector: Reals, residual: Reals) -> tuple[Reals, float]:
        step = self._factors * self.x.turned(residual, self.turn)
        return self.x.turned(step, self.turn, back=True), float(np.linalg.norm(step))


class _Steered(_Course):
    """Orbital energies say little of a determinant that is not the lowest, so its steps divide by
    H_XX - H_II. The error is the residual's norm."""

    def __init__(
        self, x: Excitations, gaps: Reals, steering: Steering, scale: float, is_closed: bool
    ) -> None:
        self.x, self.limits = x, (STEERED_TOLERANCE, STEERED_NEARLY)
        self.floor = STEERED_TRIPLES_GAP
        self._held = x.packed(steering.held_singles, steering.held_doubles)
        self._free = np.isnan(self._held)
        rises = x.packed(steering.single_rises, steering.double_rises) / scale
        self._rises = np.where(self._free, rises, 0)
        self.mirrored = is_closed and all(
            np.allclose(given, given[x.mirror], atol=1e-6, equal_nan=True)
            for given in (self._held, self._rises)
        )
        gaps = gaps + self._rises
        self._factors = -1 / np.where(gaps < -DAMPING, gaps, np.maximum(gaps, 0) + DAMPING)

    def admitted(self, vector: Reals) -> Reals:
        return np.where(self._free, super().admitted(vector), self._held)

    def step(self, vector: Reals, residual: Reals) -> tuple[Reals, float]:
        residual = (residual + self._rises * vector) * self._free
        return self._factors * residual, float(np.linalg.norm(residual))
