"""What lies between two states: the transition density matrix, and the strength of the line."""

import math

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._report.density_matrices import Matrix, sampled
from gpuqmc._report.property_bounds import property_bounds
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.reblocking import reblock


class Transition:
    """Between two states of a run, by the numbers that they have in it."""

    def __init__(self, run: Snapshot, bra: int, ket: int) -> None:
        states, self._is_upward = (run, *run.excited), bra < ket
        lower, upper = (states[number] for number in sorted((bra, ket)))
        self._stored, self._run = sampled(upper.arrays.get(f"transitions/{min(bra, ket)}", {})), run
        self._states = lower, upper
        samples = len(self._stored["history"])
        norms = (each.density["history"]["denominator"][:samples] for each in (lower, upper))
        self._norms = np.sqrt(np.abs(math.prod(norms)))

    @property
    def rdm1s(self) -> Matrix:
        """[spin, p, q] = <bra|q+ p|ket>."""
        place, sums = np.argsort(self._run.density["order"]), self._stored["one_body"]
        if self._run.facts.parity:  # spin pairs sample one partner each
            sums = (sums + sums[::-1]) / 2
        matrices = sums[:, place][:, :, place] / self._norms.sum()
        return matrices.swapaxes(1, 2) if self._is_upward else matrices

    @property
    def rdm1(self) -> Matrix:
        """Summed over spin."""
        if self._run.facts.unrestricted:
            raise InputError("a transition density matrix needs restricted orbitals")
        return self.rdm1s.sum(axis=0)

    @property
    def _series(self) -> Matrix:
        """[xyz, sample] of the transition dipole, times the norm."""
        return np.array([self._stored["history"][axis] for axis in "xyz"])

    def uncertainty(self, gap: float, gap_uncertainty: float) -> float | None:
        """Of the oscillator strength."""
        dipole = np.abs(self._series.sum(axis=1) / self._norms.sum())
        moved = np.zeros(3)
        if self._run.state.exact_energy is None:
            lower, upper = map(property_bounds, self._states)
            if lower is None or upper is None:
                return None
            errors = np.array([reblock(axis, self._norms).error for axis in self._series])
            moved = lower.transition_uncertainty(upper, errors)
        square, widest = float(dipole @ dipole), float(((dipole + moved) ** 2).sum())
        return 2 / 3 * math.hypot(gap * (widest - square), gap_uncertainty * square)

    def oscillator_strength(self, gap: float, gap_error: float) -> tuple[float, float]:
        """f = 2/3 (E_n - E_0) |<0|r|n>|^2, and its error bar."""
        series = self._series
        dipole = series.sum(axis=1) / self._norms.sum()
        square = float(dipole @ dipole)
        if self._run.state.exact_energy is not None:
            return 2 / 3 * gap * square, 0.0
        # The second term is all that is left of the noise where the line is forbidden.
        noise = 2 * reblock(dipole @ series, self._norms).error
        noise += sum(reblock(axis, self._norms).error ** 2 for axis in series)
        return 2 / 3 * gap * square, 2 / 3 * math.hypot(gap * noise, gap_error * square)
