"""The turn of the orbitals that makes sampled density matrices stationary. See docs/density.md.

No rotation exp(K) changes the energy of an eigenstate at first order: <[H, K]> = 0. That is the
generalised Brillouin theorem. Matrices that break it have an error in their single excitations,
which is what a dipole feels most, and one step of Newton's method takes it out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, cg

from gpuqmc._hamiltonian.mean_field import fock_matrix, occupations
from gpuqmc._hamiltonian.system import Determinant, Integrals

Matrix = NDArray[np.float64]

LEAST_DIFFERENCE = 0.5  # of two natural occupations. Between closer ones a turn says little
STIFFENING = 0.01  # scaled, and added to each gap: a turn to a degenerate state costs nothing
TOLERANCE, MOST_ITERATIONS = 1e-3, 40


def _fields(integrals: Integrals, densities: Matrix) -> Matrix:
    """[spin, p, q] -> the Coulomb less the exchange field, in restricted orbitals."""
    from pyscf.scf.hf import dot_eri_dm  # slow to import

    is_closed = np.array_equal(*densities)
    coulomb, exchange = dot_eri_dm(integrals.two_body, densities[: 2 - is_closed], hermi=1)
    return np.broadcast_to((1 + is_closed) * coulomb.sum(axis=0) - exchange, densities.shape)


def _commutator(left: Matrix, right: Matrix) -> Matrix:
    return left @ right - right @ left


@dataclass(frozen=True, eq=False)
class Expectation:
    """Normalised density matrices as the kernels sum them, less the terms of the vacuum."""

    integrals: Integrals
    vacuum: Determinant
    one_body: Matrix  # [spin, p, q], symmetric
    by_integral: Matrix  # what multiplies each of `integrals.two_body`

    @cached_property
    def _fock(self) -> Matrix:
        return fock_matrix(self.integrals, self.vacuum)

    @cached_property
    def _filled(self) -> Matrix:
        n = self.integrals.orbitals
        return occupations(self.vacuum, n).reshape(2, n, 1) * np.eye(n)

    def energy(self) -> float:
        """Without BLAS, whose threads would change its last bits."""
        beyond = np.sum(self._fock * self.one_body)
        beyond += np.sum(self.integrals.two_body * self.by_integral)
        return self.integrals.diagonal_energy(self.vacuum) + float(beyond)

    def _generalised_fock(self) -> Matrix:
        """F, such that the energy changes by 2 sum_pq K_pq F_pq as D becomes e^K D e^-K."""
        from pyscf.lib import unpack_row

        integrals, filled = self.integrals, self._filled
        of_fields = self._fock @ (filled + self.one_body)
        of_fields += _fields(integrals, self.one_body) @ filled
        general = of_fields.sum(axis=0)
        for r, pairs in enumerate(integrals.pair_index[0]):
            repulsion, density = (
                np.array([unpack_row(packed, pair) for pair in pairs])
                for packed in (integrals.two_body, self.by_integral)
            )
            # An entry stands for all the elements that are equal to it.
            density[r] *= 2
            density[np.arange(len(pairs)), pairs] *= 2
            general += repulsion @ density.T / 2
        return np.asarray(general)

    def turn(self, scale: float) -> Matrix:
        """e^K. The curvature need only be roughly right. It is that of the mean field, and the
        part of correlation's that the generalised Fock matrix holds."""
        integrals, n = self.integrals, self.integrals.orbitals
        densities = self._filled + self.one_body
        fock = integrals.one_body + _fields(integrals, densities)
        general = self._generalised_fock()
        beyond = general - (fock @ densities).sum(axis=0)
        beyond = (beyond + beyond.T) / 2
        held, natural = np.linalg.eigh(densities.sum(axis=0))
        p, q = np.nonzero(held - held[:, None] > LEAST_DIFFERENCE)
        stiffening = 2 * STIFFENING * scale * (held[q] - held[p])

        def generator(angles: Matrix) -> Matrix:
            half = natural[:, p] * angles @ natural[:, q].T
            return half - half.T

        def curved(angles: Matrix) -> Matrix:
            turn = generator(angles)
            change = _commutator(turn, densities)
            slope = _commutator(fock, change) + _commutator(_fields(integrals, change), densities)
            slope = slope.sum(axis=0) - beyond @ turn - turn @ beyond
            return 2 * (natural.T @ slope @ natural)[p, q] + stiffening * angles

        levels, shares = (
            np.einsum("pi,spq,qi->si", natural, m, natural) for m in (fock, densities)
        )
        gaps = 2 * ((levels[:, p] - levels[:, q]) * (shares[:, q] - shares[:, p])).sum(axis=0)
        hessian = LinearOperator((len(p), len(p)), curved, dtype=float)
        guess = LinearOperator(hessian.shape, lambda x: x / (abs(gaps) + stiffening), dtype=float)
        slope = 2 * (natural.T @ (general - general.T) @ natural)[p, q]
        angles, _ = cg(hessian, -slope, rtol=TOLERANCE, maxiter=MOST_ITERATIONS, M=guess)
        return np.asarray(expm(generator(angles))) if len(p) else np.eye(n)

    def energy_after(self, turn: Matrix) -> float:
        from pyscf import ao2mo

        old = self.integrals
        two_body = ao2mo.restore(8, ao2mo.incore.full(old.two_body, turn), old.orbitals)
        turned = replace(old, one_body=turn.T @ old.one_body @ turn, two_body=two_body)
        return replace(self, integrals=turned).energy()
