"""Where each record of an FCIDUMP belongs: restricted, in spin blocks, or by spin orbital."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.symmetry import LABELLED_NOISE
from gpuqmc._hamiltonian.system import Integrals, triangle
from gpuqmc._readers.fcidump.records import LayoutError, Records

Mask = NDArray[np.bool_]
Indices = NDArray[np.integer]

AGREEMENT = 2e-6  # between two listings of one integral; files with six decimals reach it
# Molpro's blocks: (aa|aa), (bb|bb), (aa|bb), h of alpha, h of beta, the constant.
_LEFT_SPIN = np.array([0, 1, 0, 0, 1, 0, 0])
_RIGHT_SPIN = np.array([0, 1, 1, 0, 0, 0, 0])
_BLOCKS = 6


class Spins(Enum):
    RESTRICTED = auto()
    BLOCKS = auto()  # IUHF=1: a record with four zero indices ends each block
    INTERLEAVED = auto()  # UHF=.TRUE.: odd indices are alpha, even ones beta
    HALVES = auto()  # trexio_tools': the first half are alpha
    ABOVE_NORB = auto()  # Qiskit Nature's and CP2K's: the beta orbitals are NORB + 1 to 2 NORB


@dataclass(frozen=True)
class Layout:
    spins: Spins
    fourfold: bool = False
    lz: tuple[int, ...] = ()  # SYMLZ, by index of the file


def _store(target: NDArray[np.float64], places: Indices, records: Records, chosen: Mask) -> None:
    """A listed zero is kept as -0.0, so that any set bit marks a place as seen."""
    values = records.values[chosen]
    before = target[places]
    target[places] = np.where(values == 0, -0.0, values)
    other = np.where(before.view(np.int64) != 0, before, target[places])
    differs = np.abs(other - values) > AGREEMENT
    if differs.any():
        bad = np.zeros_like(chosen)
        bad[chosen] = differs
        cause = (
            f"differs from {other[differs][0]:.10g}, which the file gives for the same integral "
            "or a permutation of it: non-Hermitian integrals are not supported"
        )
        records.refuse(bad, cause, LayoutError)


class Collector:
    """Puts records straight into the packed arrays, so that a file is never held whole."""

    def __init__(self, path: Path, norb: int, layout: Layout) -> None:
        self.path, self.norb, self.layout = path, norb, layout
        self.interleaved = layout.spins is Spins.INTERLEAVED
        is_doubled = layout.spins in (Spins.INTERLEAVED, Spins.HALVES)
        if is_doubled and norb % 2:
            raise LayoutError(f"{path}: with UHF=.TRUE., NORB counts spin orbitals, but it is odd")
        orbitals = norb // 2 if is_doubled else norb
        unrestricted = layout.spins is not Spins.RESTRICTED
        self.integrals = Integrals.zeros(orbitals, unrestricted, layout.fourfold)
        self.constant: float | None = None
        self.zero_records = 0  # those with four zero indices
        self.ends_with_constant = self.has_complex_form = False
        self.last_levels = 0  # how many orbital energies follow the last integral
        self.has_one_body = self.two_body_follows = False  # the second: after a one-body record
        self.mentioned = np.zeros(norb * (1 + (layout.spins is Spins.ABOVE_NORB)) + 1, dtype=bool)
        # [p, q] with p > q: is (pq|qp) listed, and is (pq|pq)? Complex orbitals tell them apart.
        self.exchange, self.hopping = np.zeros((2, orbitals, orbitals), dtype=bool)

    def add(self, records: Records) -> None:
        highest = len(self.mentioned) - 1
        outside = (records.indices.min(axis=0) < 0) | (records.indices.max(axis=0) > highest)
        cause = f"has an index out of range: NORB is {self.norb}"
        records.refuse(outside, cause, LayoutError)
        used = (records.indices > 0).sum(axis=0)
        i, j, k, m = records.indices > 0
        malformed = (j & ~i) | (k & ~j) | (k != m)
        records.refuse(malformed, "has a zero among its indices where an orbital belongs")
        one, two, zero = used == 2, used == 4, used == 0  # the rest are orbital energies
        self.mentioned[records.indices[:, one | two]] = True
        self.ends_with_constant = bool(zero[-1])
        self.has_complex_form |= records.has_complex_form
        others = np.flatnonzero(used != 1)
        self.last_levels = (
            len(used) - 1 - others[-1] if len(others) else self.last_levels + len(used)
        )
        after_one_body = self.has_one_body | np.logical_or.accumulate(one)
        self.two_body_follows |= bool((two & after_one_body).any())
        self.has_one_body = bool(after_one_body[-1])

        orbital = records.indices - 1
        left = right = np.zeros(len(used), dtype=np.int64)
        if self.layout.spins in (Spins.INTERLEAVED, Spins.HALVES, Spins.ABOVE_NORB):
            if self.interleaved:
                orbital, spin = np.divmod(orbital, 2)
            else:
                spin, orbital = np.divmod(orbital, self.integrals.orbitals)
            flips = (one | two) & ((spin[0] != spin[1]) | (spin[2] != spin[3]))
            cause = (
                "changes a spin: with UHF=.TRUE., odd indices are alpha and even ones beta; if the "
                "orbitals are spatial, set UHF=.FALSE."
            )
            records.refuse(flips & (np.abs(records.values) > AGREEMENT), cause, LayoutError)
            left, right, one, two = spin[0], spin[2], one & ~flips, two & ~flips
        elif self.layout.spins is Spins.BLOCKS:
            block = np.minimum(self.zero_records + np.cumsum(zero) - zero, _BLOCKS)
            misplaced = (two & (block > 2)) | (one & (block != 3) & (block != 4))
            misplaced |= zero & (block < _BLOCKS - 1) & (records.values != 0)
            cause = "is out of place: IUHF=1 needs the blocks aa, bb, ab, a, b, then the constant"
            records.refuse(misplaced, cause)
            left, right = _LEFT_SPIN[block], _RIGHT_SPIN[block]

        self._add_constant(records, zero)
        p, q = orbital[:2, one]
        size = self.integrals.orbitals
        places = (left[one] * size + np.maximum(p, q)) * size + np.minimum(p, q)
        _store(self.integrals.one_body.reshape(-1), places, records, one)
        if self.layout.lz:
            self._add_with_lz(records, two, left, right, orbital)
        else:
            self._add_two_body(records, two, left, right, orbital)

    def _add_constant(self, records: Records, zero: Mask) -> None:
        self.zero_records += int(zero.sum())
        if zero.any():
            # A zero here may only end a block, so it never contradicts a constant.
            given = zero & (records.values != 0)
            self.constant = self.constant or float(records.values[given][:1].sum())
            second = given & (np.abs(records.values - self.constant) > AGREEMENT)
            records.refuse(second, f"is a second constant energy, after {self.constant:.10g}")

    def _add_two_body(
        self, records: Records, chosen: Mask, left: Indices, right: Indices, orbital: Indices
    ) -> None:
        p, q, r, s = orbital[:, chosen]
        left, right, pairs = left[chosen], right[chosen], self.integrals.pair_index
        places = triangle(pairs[left, p, q], pairs[right, r, s])
        _store(self.integrals.two_body, places, records, chosen)
        if self.layout.fourfold:
            conjugates = triangle(pairs[left, q, p], pairs[right, s, r])
            _store(self.integrals.two_body, conjugates, records, chosen)
        telling = (p != q) & (left == right) & (np.abs(records.values[chosen]) > AGREEMENT)
        for table, same in (
            (self.exchange, (p == s) & (q == r)),
            (self.hopping, (p == r) & (q == s)),
        ):
            found = telling & same
            table[np.maximum(p[found], q[found]), np.minimum(p[found], q[found])] = True

    def _add_with_lz(
        self, records: Records, two: Mask, left: Indices, right: Indices, orbital: Indices
    ) -> None:
        i, j, k, m = np.array([0, *self.layout.lz])[records.indices]
        forbidden = two & (i + k != j + m)
        cause = "does not conserve the angular momentum that SYMLZ gives"
        records.refuse(forbidden & (np.abs(records.values) > LABELLED_NOISE), cause, LayoutError)
        self._add_two_body(records, two & ~forbidden, left, right, orbital)
        # Two orbitals of equal Lz have a real product, so a file need not list both orders.
        self._add_two_body(records, two & ~forbidden & (i == j), left, right, orbital[[1, 0, 2, 3]])

    def count(self) -> int:
        """How many different integrals have been listed."""
        arrays = self.integrals.one_body, self.integrals.two_body
        return sum(int(np.count_nonzero(array.view(np.int64))) for array in arrays)

    def has_dense_exchange(self) -> bool:
        """As a molecule's spatial orbitals have. Of pairs of spin orbitals, half have none."""
        orbitals = len(self.exchange)
        return bool((self.exchange | self.hopping).sum() >= 0.6 * orbitals * (orbitals - 1) / 2)

    def _listed_one_body(self) -> Mask:
        return self.integrals.one_body[: 1 + self.integrals.unrestricted].view(np.int64) != 0

    def _coulomb(self) -> NDArray[np.float64]:
        p, q = np.indices(self.exchange.shape)
        return self.integrals.eri(0, p, p, 1, q, q)

    def _is_whole_model(self) -> bool:
        """Unlike a molecule, and with no sign of a cut but that it has no constant."""
        coulomb, exchanges = self._coulomb(), (self.exchange | self.hopping).any()
        is_molecular = exchanges and coulomb.all() and np.ptp(coulomb) > AGREEMENT
        if is_molecular or len(coulomb) == 1 or not coulomb.any():
            return False
        if self.two_body_follows and (exchanges or not coulomb.diagonal().all()):
            return False
        listed = self._listed_one_body()
        # A band's level may be 0, but a site that nothing hops to has lost its lines.
        return bool(exchanges or (listed.any(axis=1) | listed.any(axis=2)).all())

    def _missing(self) -> str | None:
        """The sign, if there is one, that the file was cut at the end of a line."""
        if self.layout.spins is Spins.BLOCKS and self.zero_records < _BLOCKS:
            return f"it ends in block {self.zero_records + 1} of the {_BLOCKS} that IUHF=1 needs"
        ends_with_levels = self.last_levels >= self.norb  # which follow all the integrals
        if self.constant is None and not (ends_with_levels or self._is_whole_model()):
            return "it has no constant energy (if there is none, add the line '0.0 0 0 0 0')"
        listed = self._listed_one_body()
        if not listed.any():
            return "it has no one-electron integrals"
        if not self.mentioned[1:].all():
            return f"orbital {self.mentioned[1:].argmin() + 1} is in no integral"
        if self.ends_with_constant or self.constant is None:
            return None
        if not (self.exchange | self.hopping).any():
            return None
        # In a molecule, unlike a lattice model, no diagonal or Coulomb integral vanishes.
        coulomb = self._coulomb().view(np.int64) != 0
        if not np.tril(coulomb, -1).any():
            return None
        if not coulomb.all():
            return "Coulomb integrals (ii|jj) are missing"
        if not np.einsum("spp->sp", listed).all():
            return "diagonal one-electron integrals are missing (list any that are zero)"
        return None

    def finish(self) -> Integrals:
        if missing := self._missing():
            raise InputError(f"{self.path}: the file seems to be cut off: {missing}")
        return self.collected()

    def collected(self) -> Integrals:
        lower = self.integrals.one_body[[0, int(self.integrals.unrestricted)]]
        one_body = lower + np.tril(lower, -1).transpose(0, 2, 1)
        return replace(self.integrals, constant=self.constant or 0.0, one_body=one_body)
