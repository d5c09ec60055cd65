"""Density matrices in PySCF's conventions, and the properties that follow from them."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._report import entanglement
from gpuqmc._report.formats import finite, with_error
from gpuqmc._report.property_bounds import property_bounds
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics import marks
from gpuqmc._statistics.property_bound import DEBYE, PropertyBounds, as_summed, error_factor
from gpuqmc._statistics.reblocking import reblock

Matrix = NDArray[np.float64]


def antisymmetrised(gamma: Matrix) -> Matrix:
    """The four equivalent elements, from any one of them."""
    gamma = gamma + gamma.transpose(2, 3, 0, 1)
    return gamma - gamma.transpose(0, 3, 2, 1)


def _of_both_partners(stored: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
    """Spin pairs sample one partner each. The other's terms have the spins exchanged."""
    one = stored["one_body"] / 2
    both = {**stored, "one_body": one + one[::-1]}
    if "two_body" in stored:
        two = stored["two_body"] / 2
        both["two_body"] = two + np.array([two[2], two[1].transpose(2, 3, 0, 1), two[0]])
    return both


def sampled(stored: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
    """The sums, if there are any."""
    if not stored:
        raise InputError(
            "this run sampled no density matrices: set density_matrices=True, or properties=True"
        )
    if len(stored["history"]) == 0:
        raise InputError("this run ended before it sampled density matrices: take more steps")
    return stored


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
    """A state's density matrices, and its properties. `Result.density_matrices` holds them.

    The matrices have PySCF's conventions. They are over the n correlated orbitals, in the order
    that those were given, so they leave out any frozen core. With unrestricted orbitals there are
    only `rdm1s`, `rdm2s`, `energy` and `error`, and the rest raise an `InputError`. So does all
    that needs the two-body matrix, in a run that was given only `properties=True`.

    Each `_error` is a statistical error bar. It is 0 for an exact solution, and NaN if the sample
    is too short for one. Each `_uncertainty` is a bound of about 95% on the distance from FCI, bias
    included. It is 0 for an exact solution, and None where the energy has no bound. Each `_change`
    is the value less that on the rung below, which is the ladder's previous population. It is None
    where there is no such rung, as at a set population.

    Examples:
        >>> import gpuqmc
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> matrices = gpuqmc.run(water, basis="sto-3g", density_matrices=True).density_matrices
        >>> matrices.rdm1.shape, matrices.rdm2.shape
        ((7, 7), (7, 7, 7, 7))
        >>> matrices.natural_occupations.round(3).tolist()
        [2.0, 1.998, 1.998, 1.977, 1.974, 0.027, 0.026]
        >>> print(f"{matrices.dipole[2]:.3f} debye")
        1.616 debye
    """

    def __init__(self, snapshot: Snapshot, rotation: Matrix | None = None) -> None:
        stored, facts = sampled(snapshot.density), snapshot.facts
        self._snapshot, self._has_two_body = snapshot, "two_body" in stored
        self._rotation = rotation
        # From the user's orbitals to a state's own, in which its sums are.
        self._own_turn = stored.get("own_turn")
        self._turn = stored["turn"].T if "turn" in stored else None  # which makes them stationary
        self._stored = _of_both_partners(stored) if facts.parity else stored
        self._electrons, self._unrestricted = facts.electrons, facts.unrestricted
        history = stored["history"]
        self._norm = float(history["denominator"].sum())
        self._energy = reblock(history["numerator"], history["denominator"])
        self._is_sampled = bool(history["step"].any())  # an exact solution has one row, at step 0
        self._place = np.argsort(stored["order"])  # of each of the user's orbitals, in the run

    @property
    def energy(self) -> float:
        """The energy that the matrices give: a total energy, in hartree.

        It is noisier than `Result.energy`, and has no bound, so that is the one to quote.
        """
        return self._energy.value + float(sum(self._stored.get("turn_energy", ())))

    @property
    def error(self) -> float:
        """The statistical error bar of `energy`, in hartree."""
        return self._energy.error if self._is_sampled else 0.0

    @cached_property
    def _parts(self) -> tuple[list[Matrix], list[Matrix]]:
        """For each spin, the filled lowest orbitals v, and the sampled deviation from them."""
        sums = self._stored["one_body"][:, self._place][:, :, self._place]
        filled = [np.diag((self._place < count).astype(float)) for count in self._electrons]
        return filled, [(part + part.T) / (2 * self._norm) for part in sums]

    @property
    def rdm1s(self) -> tuple[Matrix, Matrix]:
        """The one-body matrices of alpha and of beta electrons, each of shape (n, n)."""
        filled, deviation = self._parts
        alpha, beta = (
            rotated(self._for_user(v + d, self._turn), self._rotation)
            for v, d in zip(filled, deviation, strict=True)
        )
        return alpha, beta

    def _for_user(self, matrix: Matrix, turn: Matrix | None = None) -> Matrix:
        """From the orbitals of the sums, after any turn within those."""
        if self._own_turn is not None:
            turn = self._own_turn.T if turn is None else turn @ self._own_turn.T
        return rotated(matrix, turn)

    @cached_property
    def rdm2s(self) -> tuple[Matrix, Matrix, Matrix]:
        """The alpha-alpha, alpha-beta and beta-beta two-body matrices, each of shape (n, n, n, n).

        The indices are those of `rdm2`. In the second matrix, p and q are alpha orbitals.
        """
        self._need_two_body()
        v, d = self._parts
        blocks = []
        for block, (s, t) in enumerate(((0, 0), (0, 1), (1, 1))):
            gamma = self._stored["two_body"][block][np.ix_(*[self._place] * 4)] / self._norm
            gamma = (gamma + gamma.transpose(1, 0, 3, 2)) / 2
            if s == t:
                gamma = antisymmetrised(gamma + np.multiply.outer(v[s], d[s] + v[s] / 2))
            else:
                gamma += np.multiply.outer(v[s], d[t] + v[t]) + np.multiply.outer(d[s], v[t])
            blocks.append(rotated(self._for_user(gamma, self._turn), self._rotation))
        return blocks[0], blocks[1], blocks[2]

    def _need_two_body(self) -> None:
        if not self._has_two_body:
            raise InputError("this run kept only the one-body matrix: set density_matrices=True")

    def _need_common_orbitals(self) -> None:
        if self._unrestricted:
            raise InputError(
                "the two spins have different orbitals here: use rdm1s and rdm2s, by spin"
            )

    @property
    def rdm1(self) -> Matrix:
        """The one-body matrix, of shape (n, n): `[p, q]` is `<q+ p>`, summed over spin.

        Its trace is the number N of correlated electrons.
        """
        self._need_common_orbitals()
        alpha, beta = self.rdm1s
        return alpha + beta

    @property
    def rdm2(self) -> Matrix:
        """The two-body matrix, of shape (n, n, n, n): `[p, q, r, s]` is `<p+ r+ s q>`.

        It is summed over spin, and the sum of `[p, p, r, r]` is N (N - 1) for N electrons.
        """
        self._need_common_orbitals()
        return spin_summed(self.rdm2s)

    @property
    def natural_occupations(self) -> Matrix:
        """The eigenvalues of `rdm1`, of shape (n,), in electrons and in descending order."""
        return np.linalg.eigh(self.rdm1)[0][::-1]

    @property
    def natural_orbitals(self) -> Matrix:
        """The eigenvectors of `rdm1` as columns, in the order of `natural_occupations`.

        For a molecule the shape is (atomic orbitals, n). For integrals alone it is (n, n), over the
        correlated orbitals.
        """
        vectors = np.linalg.eigh(self.rdm1)[1][:, ::-1]
        return self._stored["mo_coeff"] @ vectors if "mo_coeff" in self._stored else vectors

    @property
    def orbital_entropies(self) -> Matrix:
        """Each orbital's entropy, of shape (n,), from 0 to ln 4.

        It is -sum w ln w over the probabilities w that the orbital is empty, alpha, beta or full.
        """
        self._need_common_orbitals()
        return entanglement.orbital_entropies(self.rdm1s, self.rdm2s[1])

    @property
    def mutual_information(self) -> Matrix:
        """The mutual information of each two orbitals, of shape (n, n), with 0 on the diagonal.

        It is s_p + s_q - s_pq of their spin orbitals, with natural logarithms, summed over the four
        pairs of spins. That of whole orbitals, as in DMRG, would need the four-body density matrix.
        """
        self._need_common_orbitals()
        return entanglement.mutual_information(self.rdm1s, self.rdm2s)

    @property
    def dipole(self) -> Matrix:
        """The dipole moment's x, y and z, of shape (3,), in debye.

        It includes the nuclei and any frozen core, and is taken about the origin of coordinates.

        Raises:
            InputError: If the run had only integrals, and no molecule.
        """
        electronic = np.einsum("xpq,pq->x", self._dipole_integrals, self.rdm1)
        return DEBYE * (self._stored["dipole_constant"] + electronic)

    @property
    def _dipole_integrals(self) -> Matrix:
        if "dipole_integrals" not in self._stored:
            raise InputError("a dipole moment needs a molecule, and this run had only integrals")
        return self._stored["dipole_integrals"]

    @property
    def spin_square(self) -> float:
        """`<S^2>` from the two-body matrix, which is S(S + 1) for a state of pure spin.

        With M for the spin's projection, it is `M (M + 1) + N_beta - sum_pq rdm2s[1][p, q, q, p]`.
        """
        self._need_common_orbitals()
        m = (self._electrons[0] - self._electrons[1]) / 2
        return m * (m + 1) + self._electrons[1] - float(np.einsum("pqqp->", self.rdm2s[1]))

    @property
    def dipole_error(self) -> Matrix:
        """The error bar of each component of `dipole`, of shape (3,), in debye."""
        return self._dipole_errors(self._dipole_integrals)

    def _dipole_errors(self, operators: Matrix) -> Matrix:
        return DEBYE * self._errors(operators) * error_factor(self._stored)

    @property
    def natural_occupations_error(self) -> Matrix:
        """The error bar of each of `natural_occupations`, of shape (n,)."""
        vectors = np.linalg.eigh(self._unrotated_rdm1)[1].T[::-1]
        errors = self._errors(vectors[:, :, None] * vectors[:, None, :])
        return errors * error_factor(self._stored, is_slow=False)

    @property
    def spin_square_error(self) -> float:
        """The error bar of `spin_square`."""
        self._need_two_body()
        return float(self._errors(np.zeros((1, *self._unrotated_rdm1.shape)), spin=1.0)[0])

    @property
    def _unrotated_rdm1(self) -> Matrix:
        self._need_common_orbitals()
        filled, deviation = self._parts
        return self._for_user(np.sum([*filled, *deviation], axis=0), self._turn)

    def _errors(self, operators: Matrix, spin: float = 0.0) -> Matrix:
        """Of the means of symmetric one-body operators, each with a multiple of S^2."""
        self._need_common_orbitals()
        if not self._is_sampled:
            return np.zeros(len(operators))
        weights = as_summed(operators, self._stored).reshape(len(operators), -1)
        stored = self._stored.get("marks", np.zeros((0, 0)))
        return marks.errors(stored, len(self._stored["history"]), np.insert(weights, 0, spin, 1))

    @cached_property
    def _below(self) -> tuple[Matrix, float] | None:
        """The one-body matrix and <S^2> on the rung below."""
        self._need_common_orbitals()
        for _, norm, lost, *sums in self._stored.get("below", ())[-1:]:
            deviation = np.reshape(sums, (len(self._place), -1))[self._place][:, self._place] / norm
            m = abs(self._electrons[0] - self._electrons[1]) / 2
            matrix = self._for_user(sum(self._parts[0]) + (deviation + deviation.T) / 2)
            return matrix, m * (m + 1) - lost / norm
        return None

    @property
    def dipole_change(self) -> Matrix | None:
        """`dipole` less that on the rung below, of shape (3,), in debye, or None."""
        if self._below is None:
            return None
        return DEBYE * np.einsum("xpq,pq->x", self._dipole_integrals, self.rdm1 - self._below[0])

    @property
    def natural_occupations_change(self) -> Matrix | None:
        """`natural_occupations` less those on the rung below, of shape (n,), or None."""
        if self._below is None:
            return None
        return self.natural_occupations - np.linalg.eigvalsh(self._below[0])[::-1]

    @property
    def spin_square_change(self) -> float | None:
        """`spin_square` less that on the rung below, or None."""
        self._need_two_body()
        return None if self._below is None else self.spin_square - self._below[1]

    @cached_property
    def _bounds(self) -> PropertyBounds | None:
        self._need_common_orbitals()
        return property_bounds(self._snapshot)

    @property
    def dipole_uncertainty(self) -> Matrix | None:
        """The bound on each component of `dipole`, of shape (3,), in debye, or None."""
        error = self.dipole_error  # which says so if there is no molecule
        if not self._is_sampled:
            return error
        return self._bounds.dipole().uncertainty if self._bounds else None

    @property
    def natural_occupations_uncertainty(self) -> Matrix | None:
        """The bound on each of `natural_occupations`, of shape (n,), in electrons, or None."""
        if not self._is_sampled:
            return self.natural_occupations_error
        return self._bounds.occupations().uncertainty if self._bounds else None

    def _summary(self) -> dict[str, Any]:
        """For the JSON."""
        names = ["energy", "error"]
        if not self._unrestricted:
            bounded = ["natural_occupations", *["dipole"] * ("dipole_integrals" in self._stored)]
            for name in ["spin_square"] * self._has_two_body + bounded:
                names += [name, f"{name}_error", *[f"{name}_change"] * (self._below is not None)]
            names += [f"{name}_uncertainty" for name in bounded]
            names += ["orbital_entropies"] * self._has_two_body
        values = (np.asarray(getattr(self, name)).tolist() for name in names)
        return {
            name: list(map(finite, value)) if isinstance(value, list) else finite(value)
            for name, value in zip(names, values, strict=True)
        }

    def _table(self) -> list[tuple[str, str]]:
        """Rows of a printed result."""

        def shown(value: float, error: float) -> str:
            return with_error(value, error) if error > 1e-5 else f"{value:z.4f}"

        found, parts = self._summary(), [f"energy {with_error(self.energy, self.error)} Ha"]
        if "spin_square" in found:
            parts.append(f"<S^2> = {shown(self.spin_square, self.spin_square_error)}")
        if "dipole" in found:
            length = math.hypot(*self.dipole)
            along = np.tensordot(self.dipole / (length or 1.0), self._dipole_integrals, 1)
            parts.append(f"dipole {shown(length, self._dipole_errors(along[None])[0])} D")
        rows = [("Density", ", ".join(parts))]
        if not self._is_sampled or found.get("natural_occupations_uncertainty") is None:
            return rows
        bounds = [f"natural occupations within {max(found['natural_occupations_uncertainty']):.2g}"]
        if "dipole" in found:
            bounds.insert(0, f"dipole within {math.hypot(*found['dipole_uncertainty']):.2g} D")
        return [*rows, ("Properties", f"{' and '.join(bounds)} of FCI (95%, bias included)")]
