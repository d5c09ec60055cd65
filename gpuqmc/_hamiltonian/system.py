"""The electronic problem: integrals, symmetry and a reference determinant."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.orbitals import Orbitals
from gpuqmc._hamiltonian.origin import Origin

MAX_ORBITALS = 256
MAX_BASIS_FUNCTIONS = 16 * MAX_ORBITALS  # from which an active space may be cut

# The occupied alpha orbitals and the occupied beta orbitals, each ascending and counted from 0.
Determinant = tuple[tuple[int, ...], tuple[int, ...]]


def triangle(p: ArrayLike, q: ArrayLike) -> NDArray[np.int64]:
    """The place of element (p, q) in a symmetric matrix packed as its lower triangle."""
    high = np.maximum(p, q, dtype=np.int64)
    return high * (high + 1) // 2 + np.minimum(p, q)


@dataclass(frozen=True, eq=False)
class Integrals:
    """A real, Hermitian, spin-conserving Hamiltonian in chemists' notation.

    (pq|rs) = (rs|pq) always holds, so `two_body` is the packed lower triangle of a symmetric
    matrix over orbital pairs. `pair_index` numbers the pairs, and is all that differs between
    the forms. The restricted eightfold form is PySCF's `ao2mo.restore(8, ...)`.
    """

    constant: float
    one_body: NDArray[np.float64]  # [spin, p, q]
    two_body: NDArray[np.float64]
    unrestricted: bool = False  # the two spins have their own orbitals
    fourfold: bool = False  # complex orbitals: (pq|rs) differs from (qp|rs)
    spin_penalty: float = 0.0  # J: `eri` adds the terms of J S^2, which `two_body` lacks

    @property
    def orbitals(self) -> int:
        return int(self.one_body.shape[-1])

    @cached_property
    def pair_index(self) -> NDArray[np.int64]:
        """[spin, p, q] -> the pair's row in `two_body`."""
        p, q = np.indices((self.orbitals, self.orbitals))
        alpha = p * self.orbitals + q if self.fourfold else triangle(p, q)
        return np.stack([alpha, alpha + alpha.max() + 1 if self.unrestricted else alpha])

    @property
    def pairs(self) -> int:
        return int(self.pair_index.max()) + 1

    def rows(self) -> Iterator[tuple[int, NDArray[np.float64]]]:
        """Each row of `two_body` as a view: a sweep that needs no second array of its size."""
        for row in range(self.pairs):
            start = row * (row + 1) // 2
            yield row, self.two_body[start : start + row + 1]

    @cached_property
    def pair_members(self) -> NDArray[np.int64]:
        """The inverse of `pair_index`: [row] -> (spin, p, q), with p >= q if the order is free."""
        spin, p, q = np.indices((2, self.orbitals, self.orbitals))
        kept = (self.fourfold | (p >= q)) & (self.unrestricted | (spin == 0))
        return np.stack([spin[kept], p[kept], q[kept]], axis=1)

    def eri(
        self, spin_pq: int, p: ArrayLike, q: ArrayLike, spin_rs: int, r: ArrayLike, s: ArrayLike
    ) -> NDArray[np.float64]:
        """(pq|rs), broadcast over the orbital indices."""
        pairs = self.pair_index
        left = pairs[spin_pq, np.asarray(p), np.asarray(q)]
        values = self.two_body[triangle(left, pairs[spin_rs, np.asarray(r), np.asarray(s)])]
        if self.spin_penalty and spin_pq != spin_rs:
            return values - self.spin_penalty * (np.equal(p, s) & np.equal(q, r))
        return values

    @cached_property
    def largest_of_pairs(self) -> NDArray[np.float64]:
        """[spin, p, q] -> no less than any |(pq|rs)|, without the spin penalty."""
        largest = np.zeros(self.pairs)
        for row, values in self.rows():
            sizes = np.abs(values)
            np.maximum(largest[: row + 1], sizes, out=largest[: row + 1])
            largest[row] = sizes.max()
        return largest[self.pair_index]

    @cached_property
    def pair_energies(self) -> NDArray[np.float64]:
        """[spin, p, spin', q] -> (pp|qq), less (pq|qp) for equal spins."""
        p, q = np.indices((self.orbitals, self.orbitals))
        energies = np.empty((2, self.orbitals, 2, self.orbitals))
        for spin in range(2):
            energies[spin, :, 1 - spin] = self.eri(spin, p, p, 1 - spin, q, q)
            coulomb, exchange = self.eri(spin, p, p, spin, q, q), self.eri(spin, p, q, spin, q, p)
            energies[spin, :, spin] = coulomb - exchange
        return energies

    @cached_property
    def energy_scales(self) -> dict[Determinant, tuple[float, float]]:
        """Those that `energy_scale` has found, by reference."""
        return {}

    def penalised(self, strength: float, rise: float = 0.0) -> "Integrals":
        """With another spin penalty and constant. What neither changes is not found again."""
        new = replace(self, constant=self.constant + rise, spin_penalty=strength)
        vars(new)["energy_scales"] = self.energy_scales
        if "largest_of_pairs" in vars(self):
            vars(new)["largest_of_pairs"] = self.largest_of_pairs
        return new

    def diagonal_energy(self, determinant: Determinant) -> float:
        """H_ii = constant + sum_p h_pp + 1/2 sum_pq <pq||pq>."""
        spin = np.repeat([0, 1], [len(string) for string in determinant])
        p = np.array(determinant[0] + determinant[1], dtype=np.int64)
        pairs = self.pair_energies[spin, p][:, spin, p]
        return float(self.constant + self.one_body[spin, p, p].sum() + pairs.sum() / 2)

    @classmethod
    def zeros(
        cls, orbitals: int, unrestricted: bool = False, fourfold: bool = False
    ) -> "Integrals":
        """Arrays of the right size, for a reader to fill."""
        pairs = (orbitals**2 if fourfold else orbitals * (orbitals + 1) // 2) * (1 + unrestricted)
        size = pairs * (pairs + 1) // 2
        try:
            two_body = np.zeros(size)
        except (MemoryError, ValueError):
            raise InputError(
                f"the integrals of {orbitals} orbitals need {size * 8e-9:.1f} GB of memory, "
                "which is more than there is"
            ) from None
        return cls(0.0, np.zeros((2, orbitals, orbitals)), two_body, unrestricted, fourfold)


def irrep_of(irreps: NDArray[np.uint8], determinant: Determinant) -> int:
    labels = [irreps[spin, p] for spin in range(2) for p in determinant[spin]]
    return int(np.bitwise_xor.reduce(np.array(labels, dtype=np.uint8)))


def check_orbital_count(name: str, orbitals: int) -> None:
    if orbitals > MAX_ORBITALS:
        raise InputError(f"{name}: {orbitals} orbitals are more than the limit of {MAX_ORBITALS}")
    if orbitals < 1:
        raise InputError(f"{name}: no orbitals are left to correlate")


def check_basis_size(name: str, count: int, what: str = "basis functions") -> None:
    if count > MAX_BASIS_FUNCTIONS:
        raise InputError(f"{name}: {count} {what} are more than the limit of {MAX_BASIS_FUNCTIONS}")


@dataclass(frozen=True, eq=False)
class Molecule:
    """What is known of a system that came from PySCF, for properties of its density matrix."""

    mo_coeff: NDArray[np.float64]  # [atomic orbital, active orbital]
    dipole_integrals: NDArray[np.float64]  # [xyz, p, q] of -r over the active orbitals, a.u.
    dipole_constant: NDArray[np.float64]  # [xyz] of the nuclei and frozen electrons, a.u.


@dataclass(frozen=True)
class Term:
    """Which state a system is solved for, as far as is known."""

    multiplicity: int | None = None
    spin_square: float | None = None
    irrep: str | int | None = None  # its name, or else its number as in an FCIDUMP
    # What the states above it must share: its irrep, or all that H connects to its reference.
    fixes: Literal["nothing", "irrep", "sector"] = field(default="irrep", compare=False)
    momentum: int | None = field(default=None, compare=False)  # Lambda, if that was asked for
    is_spin_set: bool = field(default=False, compare=False)  # by the user or source, not found
    is_irrep_set: bool = field(default=False, compare=False)
    # By how much a state that the request allows may be lower. Infinite if the state is unknown.
    doubt: float = field(default=0.0, compare=False)
    # The part that an exact solution leaves: of a rival of lower spin, or in other active orbitals.
    lasting_doubt: float = field(default=0.0, compare=False)
    symbol: str | None = field(default=None, compare=False)  # of a degenerate term: P, or Delta_g


@dataclass(frozen=True, eq=False)
class Guess:
    """The leading determinants of the state, from the survey. Both partners of a spin pair."""

    occupations: NDArray[np.bool_]  # [determinant, spin, orbital]
    coefficients: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class System:
    """A Hamiltonian, and the sector to solve it in: that of the reference determinant."""

    name: str
    integrals: Integrals
    # [spin, p] -> 0..7. Irreps multiply by XOR, and every integral they forbid is exactly 0.
    irreps: NDArray[np.uint8]
    reference: Determinant
    warnings: tuple[str, ...] = ()
    molecule: Molecule | None = None
    # The orbitals of the source that were frozen. Ours are the source's others, in order.
    frozen: Determinant = ((), ())
    irrep_names: tuple[str, ...] = ()  # by irrep, where the point group is known
    # Of spin pairs: +1 holds the states of even total spin, and -1 those of odd. 0 for no pairs.
    parity: int = 0
    term: Term = Term()
    guess: Guess | None = None
    # [axis, p, q]: generators of the rotations that leave H as it is, that about z last.
    rotations: NDArray[np.float64] | None = None
    origin: Origin | None = None  # None if it was stored without one, or is a solver's
    in_space: Orbitals | None = None

    @property
    def orbitals(self) -> int:
        return self.integrals.orbitals

    @property
    def electrons(self) -> tuple[int, int]:
        return len(self.reference[0]), len(self.reference[1])

    @property
    def irrep(self) -> int:
        return irrep_of(self.irreps, self.reference)

    def orbital_arrays(self) -> dict[str, np.ndarray]:
        """What places a wave function among the source's orbitals, and those in space."""
        frozen = np.array(self.frozen, dtype=np.int64)
        return {"frozen": frozen, **(self.in_space.arrays() if self.in_space else {})}

    def warned(self, notes: Iterable[str]) -> "System":
        return replace(self, warnings=(*self.warnings, *(f"{self.name}: {n}" for n in notes)))

    def with_spin_penalty(self, strength: float) -> "System":
        """H + J [S^2 - M (M + 1)], with M = |M_s|: it raises every state of higher total spin.

        For restricted orbitals, after any are frozen. J replaces the one that there was.
        """
        rise = (strength - self.integrals.spin_penalty) * min(self.electrons)
        return replace(self, integrals=self.integrals.penalised(strength, rise))

    def with_higher_spins_lifted(self, strength: float) -> "System":
        """As `with_spin_penalty`, but a triplet on odd pairs keeps its energy too."""
        new = self.with_spin_penalty(strength).integrals
        rise = 2 * (strength - self.integrals.spin_penalty) * (self.parity < 0)
        return replace(self, integrals=new.penalised(strength, -rise))

    def energy_of(self, determinant: Determinant) -> float:
        """Its diagonal energy, without the spin penalty."""
        plain = self.with_higher_spins_lifted(0) if self.integrals.spin_penalty else self
        return plain.integrals.diagonal_energy(determinant)
