"""The tables from which kernels/cluster.h finds a determinant's coupled-cluster coefficient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.records import constant
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.mean_field import fock_matrix
from gpuqmc._hamiltonian.scale import valence_scale
from gpuqmc._hamiltonian.system import Determinant, System, triangle
from gpuqmc._tables.ccsd import Amplitudes
from gpuqmc._tables.dressing import dress
from gpuqmc._tables.ordering import occupations_of

Numbers = NDArray[np.int64]
# A product over orbitals overrates how Phi varies, and a draw above quadruples adds to its square.
SCORE_POWER, DRAWN_SQUARE = 0.75, 8
TRIPLES_WEIGHT = 0.05  # beside the doubles'
# The share of the holes' and particles' pull on each other that a denominator takes: halfway from
# Moller and Plesset's to Epstein and Nesbet's, as the couplings among triples undo the rest.
PULL = 0.5
# Scaled: between a reference's holes and particles, in its triples. Where there are several, some
# nearly degenerate orbitals would otherwise give triples that are far too large.
LEAST_FOCK_GAP, LEAST_GAP_OF_SEVERAL, CROWDED_GAP = 0.2, 0.7, 2.0


@dataclass(frozen=True, eq=False)
class Reference:
    """A determinant of the guide. Under spin pairs it stands for its partner too."""

    determinant: Determinant
    coefficient: float  # of that determinant, and not of its row
    amplitudes: Amplitudes


@dataclass(frozen=True, eq=False)
class SpinOrbitals:
    """The holes, and then the particles, each with alpha first."""

    spin: Numbers
    orbital: Numbers
    irrep: Numbers
    holes: int

    @classmethod
    def of(cls, system: System, determinant: Determinant) -> "SpinOrbitals":
        spin, orbital = np.indices((2, system.orbitals)).reshape(2, -1)
        order = np.argsort(~occupations_of(determinant, system.orbitals).ravel(), kind="stable")
        irrep = system.irreps.ravel().astype(np.int64)
        return cls(spin[order], orbital[order], irrep[order], sum(system.electrons))

    def members(self, width: int) -> Numbers:
        """[spin, irrep] -> its spin orbitals, in order of orbital, and then -1."""
        members = np.full((2, 8, width), -1)
        for spin, irrep in np.ndindex(2, 8):
            found = np.flatnonzero((self.spin == spin) & (self.irrep == irrep))
            members[spin, irrep, : len(found)] = found[np.argsort(self.orbital[found])]
        return members

    def places(self) -> Numbers:
        """Each one's own, among those members."""
        labels = 8 * self.spin + self.irrep
        earlier = (labels[:, None] == labels) & (self.orbital[:, None] > self.orbital)
        return np.asarray(earlier.sum(axis=1), np.int64)

    def pairs(self) -> tuple[tuple[Numbers, Numbers], tuple[Numbers, Numbers]]:
        """The lower and the higher member of each pair of holes, and of each pair of particles."""
        j, i = np.tril_indices(self.holes, -1)
        b, a = np.tril_indices(len(self.spin) - self.holes, -1)
        return (i, j), (a + self.holes, b + self.holes)

    def excitations(
        self, occupations: NDArray[np.bool_], level: int
    ) -> tuple[tuple[Numbers, Numbers], Numbers]:
        """Of singles, or of doubles: their amplitudes' places, and the signs of `excitor_of`."""
        filled = occupations[:, self.spin, self.orbital]
        holes, particles = (
            np.nonzero(part)[1].reshape(-1, level)
            for part in (~filled[:, : self.holes], filled[:, self.holes :])
        )
        below = np.cumsum(occupations.reshape(len(filled), len(self.spin)), axis=1) - 1
        numbers = (self.spin * occupations.shape[2] + self.orbital)[self.holes + particles]
        swaps = (holes + np.take_along_axis(below, numbers, 1)).sum(axis=1)
        i, a = (p[:, 0] + (level - 1) * p[:, -1] * (p[:, -1] - 1) // 2 for p in (holes, particles))
        return (i, a), 1 - 2 * (swaps % 2)


def table_width(system: System) -> int:
    """The most orbitals of one spin and irrep, in whole vectors."""
    return -(-max(int(np.bincount(labels).max()) for labels in system.irreps) // 8) * 8


def table_bytes(system: System) -> int:
    holes = sum(system.electrons)
    particles = 2 * system.orbitals - holes
    rows = math.comb(holes, 2) * particles + holes * math.comb(particles, 2)
    rows += system.integrals.pairs * (1 + system.integrals.unrestricted) * system.orbitals
    return 4 * (rows * table_width(system) + math.comb(holes, 2) * math.comb(particles, 2))


def _packed_doubles(so: SpinOrbitals, amplitudes: Amplitudes, first: int) -> dict[str, np.ndarray]:
    """The doubles that keep spin and irrep, from the place `first`, and their pairs' labels."""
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
    if first + lengths.sum() > 2**bits:
        raise InputError("there are too many doubles for the linked shift: use adaptive-shift")
    return {
        "doubles": amplitudes.doubles[allowed],
        "hole_pairs": (of_holes << bits | first + np.cumsum(lengths) - lengths).astype(np.uint32),
        "particle_pairs": (of_particles << bits | columns).astype(np.uint32),
    }


def _on_cache_lines(*shape: int) -> NDArray[np.float32]:
    """An empty table, of which no row lies on more cache lines than it must."""
    room = np.empty(math.prod(shape) + 16, np.float32)
    return room[-room.ctypes.data // 4 % 16 :][: math.prod(shape)].reshape(shape)


def cluster_tables(
    system: System, references: Sequence[Reference], is_crowded: bool = False
) -> dict[str, object]:
    """The fields of `Cluster` that the amplitudes fix."""
    count, width = len(references), table_width(system)
    holes, particles = references[0].amplitudes.singles.shape
    two_holes = _on_cache_lines(count, math.comb(holes, 2), particles, width)
    two_particles = _on_cache_lines(count, holes, math.comb(particles, 2), width)
    least_gap = LEAST_GAP_OF_SEVERAL if count > 1 else LEAST_FOCK_GAP
    least_gap = valence_scale(system) * (CROWDED_GAP if is_crowded else least_gap)
    parts, first = [], 1  # a forbidden double reads the 0 before them all
    for k, reference in enumerate(references):
        so, amplitudes = SpinOrbitals.of(system, reference.determinant), reference.amplitudes
        _fill_triples(system, so, amplitudes, two_holes[k], two_particles[k])
        fock = fock_matrix(replace(system.integrals, spin_penalty=0.0), reference.determinant)
        fock = fock[so.spin[:, None], so.orbital[:, None], so.orbital]  # within one spin
        dress(two_holes[k], two_particles[k], 8 * so.spin + so.irrep, so.places(), fock)
        parts.append(
            _packed_doubles(so, amplitudes, first)
            | {"singles": amplitudes.singles.ravel(), "fock": _levels(fock, so, least_gap)}
            | {"pulls": _pulls(system, so)}
            | _by_orbital(so, np.sqrt(_shares(so, amplitudes)), width)
        )
        first += len(parts[-1]["doubles"])
    tables = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tables["doubles"] = np.append(np.float32(0), tables["doubles"])
    tables |= {"two_holes": two_holes, "two_particles": two_particles}
    tables["counting"] = np.arange(system.orbitals, dtype=np.int32)
    return {**tables, "coulombs": _coulombs(system, width), "width": width, "least_gap": least_gap}


def _by_orbital(so: SpinOrbitals, sizes: NDArray[np.float64], width: int) -> dict[str, np.ndarray]:
    """What the kernels know of each spin orbital, and of each place in a row of the tables."""
    members, spans = so.members(width).reshape(-1, width), np.zeros((16, 2, 2), np.int32)
    masks = np.stack([(members >= 0) & (members < so.holes), members >= so.holes], axis=1)
    for block in np.ndindex(16, 2):
        places = np.flatnonzero(masks[block])
        spans[block] = (places[0], places[-1] + 1) if len(places) else 0
    sites = ((8 * so.spin + so.irrep) << constant("kSiteBits") | so.orbital).astype(np.int32)
    return {
        "rarities": (1 / sizes).astype(np.float32),
        "sites": sites,
        "members": members.astype(np.int32),
        "member_orbitals": so.orbital[members].astype(np.int32),
        "masks": masks.astype(np.float32),
        "sizes": (masks * sizes[members][:, None]).astype(np.float32),
        "spans": spans,
    }


def _coulombs(system: System, width: int) -> NDArray[np.float32]:
    integrals, irreps = system.integrals, system.irreps.astype(np.int64)
    of_pairs = np.zeros(integrals.pairs, np.int64)
    of_pairs[integrals.pair_index] = irreps[:, :, None] ^ irreps[:, None]
    spins, n = 1 + integrals.unrestricted, system.orbitals
    table = _on_cache_lines(1 + integrals.pairs * spins * n, width)
    table.fill(0)
    rows = table[1:].reshape(integrals.pairs, spins, n, width)
    for of_pq, of_s, spin in np.ndindex(8, 8, spins):
        pq = np.flatnonzero(of_pairs == of_pq)
        r, s = (np.flatnonzero(irreps[spin] == irrep) for irrep in (of_pq ^ of_s, of_s))
        rs = integrals.pair_index[spin][r[:, None], s]
        for part in np.array_split(pq, 1 + pq.size * rs.size // 2**17):
            values = integrals.two_body.take(triangle(part[:, None, None], rs))
            rows[part[:, None], spin, r, : len(s)] = values
    return table


def _pulls(system: System, so: SpinOrbitals) -> NDArray[np.float32]:
    energies = replace(system.integrals, spin_penalty=0.0).pair_energies
    charges = np.where(np.arange(len(so.spin)) < so.holes, 1, -1)
    pairs = energies[so.spin, so.orbital][:, so.spin, so.orbital]
    return (PULL * np.outer(charges, charges) * pairs).astype(np.float32)


def _levels(fock: NDArray[np.float64], so: SpinOrbitals, gap: float) -> NDArray[np.float32]:
    """Of the holes and then of the particles, with at least this gap between them."""
    holes, particles = np.split(np.diag(fock), [so.holes])
    middle, half = (holes.max() + particles.min()) / 2, gap / 2
    levels = np.append(np.minimum(holes - middle, -half), np.maximum(particles - middle, half))
    return levels.astype(np.float32)


def _fill_triples(
    system: System,
    so: SpinOrbitals,
    amplitudes: Amplitudes,
    two_holes: NDArray[np.float32],
    two_particles: NDArray[np.float32],
) -> None:
    integrals, width = system.integrals, two_holes.shape[-1]
    holes, particles = amplitudes.singles.shape
    # [spin + 1, irrep] -> its spin orbitals, and then -1. A spin of -1 or 2 has none.
    members = np.pad(so.members(width), ((1, 1), (0, 0), (0, 0)), constant_values=-1)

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
    for a in range(particles):
        two_holes[:, a] = rows(holes + a, *of_holes)
    for i in range(holes):
        two_particles[i] = rows(i, *of_particles)


def leading_excitations(
    system: System, references: Sequence[Reference], count: int
) -> NDArray[np.bool_]:
    """[determinant, spin, orbital] for the references, and their largest singles and doubles."""
    found = [_leading_of(system, reference, count) for reference in references]
    occupations, sizes = map(np.concatenate, zip(*found, strict=True))
    return occupations[np.argsort(-sizes, kind="stable")[: count + len(references)]]


def _leading_of(
    system: System, reference: Reference, count: int
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    so, amplitudes = SpinOrbitals.of(system, reference.determinant), reference.amplitudes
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
    return occupations, np.append(np.inf, abs(reference.coefficient) * sizes[largest])


def _shares(so: SpinOrbitals, amplitudes: Amplitudes) -> NDArray[np.float64]:
    """Each hole's share in all holes of the doubles, and each particle's in all particles."""
    squares, moved = amplitudes.doubles.astype(np.float64) ** 2, np.zeros(len(so.spin))
    for pair, of_pairs in zip(so.pairs(), (squares.sum(axis=1), squares.sum(axis=0)), strict=True):
        for member in pair:
            moved += np.bincount(member, of_pairs, len(moved))
    return np.maximum(moved / (2 * float(squares.sum())), 1e-6)


def link_scores(system: System, references: Sequence[Reference]) -> NDArray[np.int32]:
    """`Links::scores`, up to a constant in those of the levels. They decide only the noise.

    Phi^2 is taken as the weight of its level, times the share of each of its holes in all holes,
    and the same for its particles. An orbital in which the references differ has a larger share.
    """
    filled = np.array([occupations_of(each.determinant, system.orbitals) for each in references])
    squares = np.array([each.coefficient**2 for each in references])
    shares, weight = np.zeros(filled.shape), 0.0
    for k, each in enumerate(references):
        so = SpinOrbitals.of(system, each.determinant)
        shares[k, so.spin, so.orbital] = _shares(so, each.amplitudes)
        weight += squares[k] * each.amplitudes.doubles_weight
    weight /= squares.sum()
    if system.parity:
        filled = np.concatenate([filled, filled[:, ::-1]])
        shares = np.concatenate([shares, shares[:, ::-1]])
        squares = np.tile(squares, 2)
    mean, usual = (np.average(each, axis=0, weights=squares) for each in (filled, shares))
    usual = np.minimum(usual + np.minimum(mean, 1 - mean).clip(0) / (2 * weight), 1.0)
    scores = np.where(mean > 0.5, -1, 1) * _eighths(usual)
    bits, always, never = constant("kCountBits"), filled.all(axis=0), ~filled.any(axis=0)
    words = (scores << 2 * bits) - (always.astype(np.int64) << bits) + never
    of_none = -words[filled[0]].sum()
    levels = []
    for level in range(constant("kMostLevel") + 3):
        doubles = max(level // 2 - level % 2, 0)
        of_level = math.prod([weight] * doubles) / math.factorial(doubles)
        of_level *= TRIPLES_WEIGHT * weight if level % 2 else 1.0
        levels.append(of_level * math.factorial(level) ** 2 * (DRAWN_SQUARE if level > 4 else 1))
    return np.concatenate([words, of_none, _eighths(np.array(levels))], axis=None).astype(np.int32)


def _eighths(squares: NDArray[np.float64]) -> Numbers:
    """About 8 SCORE_POWER log2 of the root. np.log2 may round differently on another machine."""
    mantissa, exponent = np.frexp(squares)
    return np.rint(4 * SCORE_POWER * (exponent + 2 * mantissa - 2)).astype(np.int64)
