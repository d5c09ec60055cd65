"""Density matrices in PySCF's conventions, and the properties that follow from them."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._report import entanglement
from gpuqmc._runs.snapshot import Facts
from gpuqmc._statistics.reblocking import reblock

Matrix = NDArray[np.float64]
DEBYE = 2.541746473  # in one atomic unit


def _antisymmetrised(gamma: Matrix) -> Matrix:
    """The four equivalent elements, from any one of them."""
    gamma = gamma + gamma.transpose(2, 3, 0, 1)
    return gamma - gamma.transpose(0, 3, 2, 1)


def _of_both_partners(stored: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
    """Spin pairs sample one partner each. The other's terms have the spins exchanged."""
    one, two = stored["one_body"] / 2, stored["two_body"] / 2
    flipped = np.array([two[2], two[1].transpose(2, 3, 0, 1), two[0]])
    return {**stored, "one_body": one + one[::-1], "two_body": two + flipped}


def rotated(matrix: Matrix, rotation: Matrix | None) -> Matrix:
    """In the orbitals that are the columns of the rotation."""
    if rotation is not None:
        for _ in range(matrix.ndim):
            matrix = np.tensordot(matrix, rotation, axes=(0, 0))
    return matrix


def spin_summed(rdm2s: Sequence[Matrix]) -> Matrix:
    alpha, mixed, beta = rdm2s
    return alpha + mixed + mixed.transpose(2, 3, 0, 1) + beta


class DensityMatrices:
    """Over the active orbitals: rdm1[p, q] = <q+ p>, and rdm2[p, q, r, s] = <p+ r+ s q>."""

    def __init__(
        self, stored: Mapping[str, np.ndarray], facts: Facts, rotation: Matrix | None = None
    ) -> None:
        self._rotation = rotation
        self._stored = _of_both_partners(stored) if facts.parity else stored
        self._electrons, self._unrestricted = facts.electrons, facts.unrestricted
        history = stored["history"]
        self._norm = float(history["denominator"].sum())
        self._energy = reblock(history["numerator"], history["denominator"])
        self._place = np.argsort(stored["order"])  # of each of the user's orbitals, in the run

    @property
    def energy(self) -> float:
        """The expectation value of H in the sampled wave function."""
        return self._energy.value

    @property
    def error(self) -> float:
        """Of `energy`. It is 0 for an exact solution, which has one sample at step 0."""
        return self._energy.error if self._stored["history"]["step"].any() else 0.0

    @cached_property
    def _parts(self) -> tuple[list[Matrix], list[Matrix]]:
        """For each spin, the filled lowest orbitals v, and the sampled deviation from them."""
        sums = self._stored["one_body"][:, self._place][:, :, self._place]
        filled = [np.diag((self._place < count).astype(float)) for count in self._electrons]
        return filled, [(part + part.T) / (2 * self._norm) for part in sums]

    @property
    def rdm1s(self) -> tuple[Matrix, Matrix]:
        """Alpha and beta."""
        filled, deviation = self._parts
        alpha, beta = (
            rotated(v + d, self._rotation) for v, d in zip(filled, deviation, strict=True)
        )
        return alpha, beta

    @cached_property
    def rdm2s(self) -> tuple[Matrix, Matrix, Matrix]:
        """Alpha-alpha, alpha-beta and beta-beta."""
        v, d = self._parts
        blocks = []
        for block, (s, t) in enumerate(((0, 0), (0, 1), (1, 1))):
            gamma = self._stored["two_body"][block][np.ix_(*[self._place] * 4)] / self._norm
            gamma = (gamma + gamma.transpose(1, 0, 3, 2)) / 2
            if s == t:
                gamma = _antisymmetrised(gamma + np.multiply.outer(v[s], d[s] + v[s] / 2))
            else:
                gamma += np.multiply.outer(v[s], d[t] + v[t]) + np.multiply.outer(d[s], v[t])
            blocks.append(rotated(gamma, self._rotation))
        return blocks[0], blocks[1], blocks[2]

    def _need_common_orbitals(self) -> None:
        if self._unrestricted:
            raise InputError(
                "the two spins have different orbitals here: use rdm1s and rdm2s, by spin"
            )

    @property
    def rdm1(self) -> Matrix:
        self._need_common_orbitals()
        alpha, beta = self.rdm1s
        return alpha + beta

    @property
    def rdm2(self) -> Matrix:
        self._need_common_orbitals()
        return spin_summed(self.rdm2s)

    @property
    def natural_occupations(self) -> Matrix:
        """In descending order."""
        return np.linalg.eigh(self.rdm1)[0][::-1]

    @property
    def natural_orbitals(self) -> Matrix:
        """Columns over atomic orbitals, or over the file's orbitals for an FCIDUMP."""
        vectors = np.linalg.eigh(self.rdm1)[1][:, ::-1]
        return self._stored["mo_coeff"] @ vectors if "mo_coeff" in self._stored else vectors

    @property
    def orbital_entropies(self) -> Matrix:
        """-sum w ln w over each orbital's four occupations: from 0 to ln 4."""
        self._need_common_orbitals()
        return entanglement.orbital_entropies(self.rdm1s, self.rdm2s[1])

    @property
    def mutual_information(self) -> Matrix:
        """[p, q]: that of their spin orbitals, summed over the four pairs of spins.

        That of two whole orbitals would need the four-body density matrix.
        """
        self._need_common_orbitals()
        return entanglement.mutual_information(self.rdm1s, self.rdm2s)

    @property
    def dipole(self) -> Matrix:
        """In debye, as in PySCF."""
        if "dipole_integrals" not in self._stored:
            raise InputError("a dipole moment needs a molecule, and this run had only integrals")
        electronic = np.einsum("xpq,pq->x", self._stored["dipole_integrals"], self.rdm1)
        return DEBYE * (self._stored["dipole_constant"] + electronic)

    @property
    def spin_square(self) -> float:
        """<S^2> = M (M + 1) + N_beta - sum_pq <p_alpha+ q_beta+ p_beta q_alpha>."""
        self._need_common_orbitals()
        m = (self._electrons[0] - self._electrons[1]) / 2
        return m * (m + 1) + self._electrons[1] - float(np.einsum("pqqp->", self.rdm2s[1]))
