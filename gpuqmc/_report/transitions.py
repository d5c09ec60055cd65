"""What lies between two states: the transition density matrix, and the strength of the line."""

import math

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._report.carried_transition import CarriedTransition
from gpuqmc._report.density_matrices import Matrix, sampled
from gpuqmc._report.property_bounds import property_bounds
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.reblocking import reblock


class _SampledTransition:
    """From replicas that share their orbitals."""

    def __init__(self, lower: Snapshot, upper: Snapshot, number_of_lower: int) -> None:
        self._stored = sampled(upper.arrays.get(f"transitions/{number_of_lower}", {}))
        self._lower, samples = lower, len(self._stored["history"])
        norms = (each.density["history"]["denominator"][:samples] for each in (lower, upper))
        self._norms = np.sqrt(np.abs(math.prod(norms)))
        # [xyz, sample] of the transition dipole, times the norm.
        self._series = np.array([self._stored["history"][axis] for axis in "xyz"])

    @property
    def matrices(self) -> Matrix:
        """[spin, p, q] = <upper|q+ p|lower>."""
        place, sums = np.argsort(self._lower.density["order"]), self._stored["one_body"]
        if self._lower.facts.parity:  # spin pairs sample one partner each
            sums = (sums + sums[::-1]) / 2
        return np.asarray(sums[:, place][:, :, place] / self._norms.sum())

    @property
    def dipole(self) -> Matrix:
        return np.asarray(self._series.sum(axis=1) / self._norms.sum())

    def errors(self, axes: Matrix) -> Matrix:
        """Of the dipole along each."""
        return np.array([reblock(along, self._norms).error for along in axes @ self._series])

    def truncation(self) -> Matrix:
        return np.zeros(3)


class Transition:
    """Between two states of a run, by the numbers that they have in it."""

    def __init__(self, run: Snapshot, bra: int, ket: int) -> None:
        states, self._is_upward = (run, *run.excited), bra < ket
        lower, upper = (states[number] for number in sorted((bra, ket)))
        self._run, self._states = run, (lower, upper)
        self._found = (
            CarriedTransition(lower, upper)
            if run.state.scheme.replicas == 1
            else _SampledTransition(lower, upper, min(bra, ket))
        )

    @property
    def rdm1s(self) -> Matrix:
        """[spin, p, q] = <bra|q+ p|ket>."""
        matrices = self._found.matrices
        return matrices.swapaxes(1, 2) if self._is_upward else matrices

    @property
    def rdm1(self) -> Matrix:
        """Summed over spin."""
        if self._run.facts.unrestricted:
            raise InputError("a transition density matrix needs restricted orbitals")
        return self.rdm1s.sum(axis=0)

    def uncertainty(self, gap: float, gap_uncertainty: float) -> float | None:
        """Of the oscillator strength."""
        dipole, moved = np.abs(self._found.dipole), np.zeros(3)
        if self._run.state.exact_energy is None:
            lower, upper = map(property_bounds, self._states)
            if lower is None or upper is None:
                return None
            moved = lower.transition_uncertainty(upper, self._found.errors(np.eye(3)))
            moved = np.hypot(moved, self._found.truncation())
        square, widest = float(dipole @ dipole), float(((dipole + moved) ** 2).sum())
        return 2 / 3 * math.hypot(gap * (widest - square), gap_uncertainty * square)

    def oscillator_strength(self, gap: float, gap_error: float) -> tuple[float, float]:
        """f = 2/3 (E_n - E_0) |<0|r|n>|^2, and its error bar."""
        dipole = self._found.dipole
        square = float(dipole @ dipole)
        if self._run.state.exact_energy is not None:
            return 2 / 3 * gap * square, 0.0
        # The second term is all that is left of the noise where the line is forbidden.
        along, *errors = self._found.errors(np.vstack([dipole, np.eye(3)]))
        noise = 2 * along + math.fsum(np.square(errors))
        return 2 / 3 * gap * square, 2 / 3 * math.hypot(gap * noise, gap_error * square)
