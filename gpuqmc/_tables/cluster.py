"""The tables from which kernels/cluster.h finds a determinant's coupled-cluster coefficient."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import constant
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.mean_field import orbital_energies
from gpuqmc._hamiltonian.system import System, triangle
from gpuqmc._tables.ccsd import Amplitudes
from gpuqmc._tables.ordering import occupations_of

Numbers = NDArray[np.int64]
# A product over orbitals overrates how Phi varies, and a draw above quadruples adds to its square.
SCORE_POWER, DRAWN_SQUARE = 0.75, 8
TRIPLES_WEIGHT = 0.05  # beside the doubles'
MOST_SCALING = 1.15  # of the doubles, for the triples' effect on them


@dataclass(frozen=True, eq=False)
class SpinOrbitals:
    """The holes, and then the particles, each with alpha first."""

    spin: Numbers
    orbital: Numbers
    irrep: Numbers
    holes: int

    @classmethod
    def of(cls, system: System) -> "SpinOrbitals":
        spin, orbital = np.indices((2, system.orbitals)).reshape(2, -1)
        order = np.argsort(
            ~occupations_of(system.reference, system.orbitals).ravel(), kind="stable"
        )
        irrep = system.irreps.ravel().astype(np.int64)
        return cls(spin[order], orbital[order], irrep[order], sum(system.electrons))

    def pairs(self) -> tuple[tuple[Numbers, Numbers], tuple[Numbers, Numbers]]:
        """The lower and the higher member of each pair of holes, and of each pair of particles."""
        j, i = np.tril_indices(self.holes, -1)
        b, a = np.tril_indices(len(self.spin) - self.holes, -1)
        return (i, j), (a + self.holes, b + self.holes)


def table_width(system: System) -> int:
    """The most orbitals of one spin and irrep, in whole vectors."""
    return -(-max(np.bincount(labels).max() for labels in system.irreps) // 8) * 8


def table_bytes(system: System) -> int:
    holes = sum(system.electrons)
    particles = 2 * system.orbitals - holes
    rows = math.comb(holes, 2) * particles + holes * math.comb(particles, 2)
    return 4 * (rows * int(table_width(system)) + math.comb(holes, 2) * math.comb(particles, 2))


def doubles_scale(amplitudes: Amplitudes) -> float:
    """What gives Phi the energy of CCSD(T)."""
    energy, with_triples = amplitudes.energies.tolist()
    return min(max(with_triples / energy, 1.0), MOST_SCALING)


def _packed_doubles(so: SpinOrbitals, amplitudes: Amplitudes) -> dict[str, np.ndarray]:
    """The doubles that keep spin and irrep, after one 0, and the labels of their pairs."""
    of_holes, of_particles = (
        8 * (so.spin[p] + so.spin[q]) + (so.irrep[p] ^ so.irrep[q]) for p, q in so.pairs()
    )
    allowed = of_holes[:, None] == of_particles
    lengths = allowed.sum(axis=1)
    columns = np.zeros(len(of_particles), np.int64)
    for kind in np.unique(of_particles):
        members = of_particles == kind
        columns[members] = np.arange(members.sum())
    bits = constant("kPairPlaceBits")
    if lengths.sum() >= 2**bits:
        raise InputError("there are too many doubles for the linked shift: use adaptive-shift")
    return {
        "doubles": np.append(np.float32(0), amplitudes.doubles[allowed]),
        "hole_pairs": (of_holes << bits | 1 + np.cumsum(lengths) - lengths).astype(np.uint32),
        "particle_pairs": (of_particles << bits | columns).astype(np.uint32),
    }


def _on_cache_lines(tables: list[NDArray[np.float32]], axis: int) -> NDArray[np.float32]:
    """Stacks them, so that no row lies on more cache lines than it must."""
    shape = list(tables[0].shape)
    shape.insert(axis, len(tables))
    room = np.empty(math.prod(shape) + 16, np.float32)
    aligned = room[-room.ctypes.data // 4 % 16 :][: math.prod(shape)].reshape(shape)
    return np.stack(tables, axis, out=aligned)


def cluster_tables(system: System, amplitudes: Amplitudes) -> dict[str, object]:
    """Fields of `Cluster`, for the system's reference, whichever orbitals that fills."""
    so, integrals, width = SpinOrbitals.of(system), system.integrals, int(table_width(system))
    holes, particles = amplitudes.singles.shape
    # [spin + 1, irrep] -> its spin orbitals, and then -1. A spin of -1 or 2 has none.
    members = np.full((4, 8, width), -1)
    for spin, irrep in np.ndindex(2, 8):
        found = np.flatnonzero((so.spin == spin) & (so.irrep == irrep))
        members[spin + 1, irrep, : len(found)] = found

    def coulomb(p: Numbers, q: Numbers, r: Numbers, s: Numbers) -> NDArray[np.float64]:
        spin, orbital, pairs = so.spin, so.orbital, integrals.pair_index
        left, right = (pairs[spin[x], orbital[x], orbital[y]] for x, y in ((p, q), (r, s)))
        allowed = (spin[p] == spin[q]) & (spin[r] == spin[s])
        return integrals.two_body[triangle(left, right)] * allowed

    def pair(p: Numbers, q: Numbers) -> tuple[Numbers, Numbers]:
        return triangle(p, q) - np.maximum(p, q) - (p == q) * p, np.sign(q - p)

    def rows(lone: int, q: Numbers, r: Numbers) -> NDArray[np.float32]:
        """[qr, p] -> <p lone||qr>, or an amplitude if p is of the same kind as `lone`."""
        spin = so.spin[q] + so.spin[r] - so.spin[lone]
        p = members[spin + 1, so.irrep[q] ^ so.irrep[r] ^ so.irrep[lone]]
        table = np.zeros(p.shape, np.float32)
        same_kind = (p < holes) == (lone < holes)
        qr, column = np.nonzero((p >= 0) & ~same_kind)
        x, y, z, one = p[qr, column], q[qr], r[qr], np.array(lone)
        table[qr, column] = coulomb(x, y, one, z) - coulomb(x, z, one, y)
        qr, column = np.nonzero((p >= 0) & same_kind & (p != lone))
        if lone < holes:
            number, sign = pair(one, p[qr, column])
            table[qr, column] = -sign * amplitudes.doubles[number, qr]
        else:
            number, sign = pair(one - holes, p[qr, column] - holes)
            table[qr, column] = sign * amplitudes.doubles[qr, number]
        return table

    of_holes, of_particles = so.pairs()
    fock = orbital_energies(replace(integrals, spin_penalty=0.0), system.reference)[
        so.spin, so.orbital
    ]
    return {
        "singles": amplitudes.singles,
        **_packed_doubles(so, amplitudes),
        "two_holes": _on_cache_lines([rows(holes + a, *of_holes) for a in range(particles)], 1),
        "two_particles": _on_cache_lines([rows(i, *of_particles) for i in range(holes)], 0),
        "fock": (fock - fock[:holes].max()).astype(np.float32),
        "rarities": (1 / np.sqrt(_shares(so, amplitudes))).astype(np.float32),
        "width": width,
        "scale": doubles_scale(amplitudes),
    }


def leading_excitations(system: System, amplitudes: Amplitudes, count: int) -> NDArray[np.bool_]:
    """[determinant, spin, orbital] for the reference, and its largest singles and doubles."""
    so = SpinOrbitals.of(system)
    (i, j), (a, b) = so.pairs()
    sizes = np.abs(np.concatenate([amplitudes.singles, amplitudes.doubles], axis=None))
    allowed = np.flatnonzero(sizes > 1e-7)
    largest = allowed[np.argsort(-sizes[allowed], kind="stable")[:count]]
    is_single = largest < amplitudes.singles.size
    hole, particle = np.divmod(largest[is_single], amplitudes.singles.shape[1])
    ij, ab = np.divmod(largest[~is_single] - amplitudes.singles.size, len(a))
    occupations = np.zeros((1 + len(largest), 2, system.orbitals), bool)
    occupations[:, so.spin[: so.holes], so.orbital[: so.holes]] = True
    singles, doubles = 1 + np.flatnonzero(is_single), 1 + np.flatnonzero(~is_single)
    for rows, flipped in (
        (singles, (hole, particle + so.holes)),
        (doubles, (i[ij], j[ij], a[ab], b[ab])),
    ):
        for p in flipped:
            occupations[rows, so.spin[p], so.orbital[p]] ^= True
    return occupations


def _shares(so: SpinOrbitals, amplitudes: Amplitudes) -> NDArray[np.float64]:
    """Each hole's share in all holes of the doubles, and each particle's in all particles."""
    squares, moved = amplitudes.doubles.astype(np.float64) ** 2, np.zeros(len(so.spin))
    for pair, of_pairs in zip(so.pairs(), (squares.sum(axis=1), squares.sum(axis=0)), strict=True):
        for member in pair:
            moved += np.bincount(member, of_pairs, len(moved))
    return np.maximum(moved / (2 * float(squares.sum())), 1e-6)


def link_scores(system: System, amplitudes: Amplitudes) -> NDArray[np.int32]:
    """`Links::scores`, up to a constant in those of the levels. They decide only the noise.

    Phi^2 is taken as the weight of its level, times the share of each of its holes in all holes,
    and the same for its particles.
    """
    so, weight = SpinOrbitals.of(system), float((amplitudes.doubles.astype(np.float64) ** 2).sum())
    of_orbitals = _eighths(_shares(so, amplitudes))
    scores = np.zeros((2, system.orbitals), np.int64)
    scores[so.spin, so.orbital] = np.where(np.arange(len(so.spin)) < so.holes, -1, 1) * of_orbitals
    levels = []
    for level in range(constant("kMostLevel") + 3):
        doubles = max(level // 2 - level % 2, 0)
        of_level = math.prod([weight] * doubles) / math.factorial(doubles)
        of_level *= TRIPLES_WEIGHT * weight if level % 2 else 1.0
        levels.append(of_level * math.factorial(level) ** 2 * (DRAWN_SQUARE if level > 4 else 1))
    of_levels = _eighths(np.array(levels)) + of_orbitals[: so.holes].sum()
    return np.concatenate([scores, of_levels], axis=None).astype(np.int32)


def _eighths(squares: NDArray[np.float64]) -> Numbers:
    """About 8 SCORE_POWER log2 of the root. np.log2 may round differently on another machine."""
    mantissa, exponent = np.frexp(squares)
    return np.rint(4 * SCORE_POWER * (exponent + 2 * mantissa - 2)).astype(np.int64)
