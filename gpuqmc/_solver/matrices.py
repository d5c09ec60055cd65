"""Density matrices in PySCF's conventions: those that were sampled, and those of a whole vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyscf.fci import direct_spin1, spin_op

from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._report.density_matrices import Matrix, rotated, spin_summed


@dataclass(frozen=True, eq=False)
class BySpin:
    """Integrals or density matrices, with every element written out."""

    one: Matrix  # [alpha or beta, p, q]
    two: Matrix  # [aa, ab or bb, p, q, r, s]

    @classmethod
    def of(cls, integrals: Integrals) -> "BySpin":
        p, q, r, s = np.indices((integrals.orbitals,) * 4, sparse=True)
        spins = (0, 0), (0, 1), (1, 1)
        return cls(
            integrals.one_body, np.array([integrals.eri(a, p, q, b, r, s) for a, b in spins])
        )

    def __add__(self, other: "BySpin") -> "BySpin":
        return BySpin(self.one + other.one, self.two + other.two)

    def __sub__(self, other: "BySpin") -> "BySpin":
        return BySpin(self.one - other.one, self.two - other.two)

    def __mul__(self, factor: float) -> "BySpin":
        return BySpin(factor * self.one, factor * self.two)

    def __matmul__(self, other: "BySpin") -> float:
        """The energy that density matrices have with some integrals, less its constant."""
        aa, ab, bb = map(np.vdot, self.two, other.two)
        return float(np.vdot(self.one, other.one) + ab + (aa + bb) / 2)

    def rotated(self, rotation: Matrix | None) -> "BySpin":
        if rotation is None:
            return self
        one, two = (np.array([rotated(m, rotation) for m in part]) for part in (self.one, self.two))
        return BySpin(one, two)


class Matrices:
    """Of one state. Each method returns new arrays, as PySCF changes some in place."""

    def __init__(self, by_spin: BySpin) -> None:
        self.by_spin = by_spin

    def rdm1s(self) -> tuple[Matrix, ...]:
        return tuple(self.by_spin.one.copy())

    def rdm12(self) -> tuple[Matrix, Matrix]:
        return self.by_spin.one.sum(axis=0), spin_summed(list(self.by_spin.two))

    def spin_square(self) -> float:
        """As in PySCF, unrestricted orbitals count as if both spins had the same."""
        same = (np.eye(self.by_spin.one.shape[-1]),) * 2
        return float(spin_op.spin_square_general(*self.by_spin.one, *self.by_spin.two, same)[0])


class WholeVector(Matrices):
    """[alpha string, beta string], which PySCF's own functions read."""

    def __init__(self, array: Matrix, orbitals: int, electrons: tuple[int, int]) -> None:
        self.array, self.sizes = np.ascontiguousarray(array, float), (orbitals, electrons)

    @cached_property
    def by_spin(self) -> BySpin:  # type: ignore[override]
        return BySpin(*map(np.array, direct_spin1.make_rdm12s(self.array, *self.sizes)))

    def rdm1s(self) -> tuple[Matrix, ...]:
        return tuple(direct_spin1.make_rdm1s(self.array, *self.sizes))

    def rdm12(self) -> tuple[Matrix, Matrix]:
        return direct_spin1.make_rdm12(self.array, *self.sizes)

    def spin_square(self) -> float:
        return float(spin_op.spin_square0(self.array, *self.sizes)[0])
