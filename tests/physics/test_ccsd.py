"""Our coupled cluster against PySCF's, and against explicit matrices over all determinants."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from cluster_oracle import CASES, cluster, moves
from molecules import WATER, mean_field
from pyscf import cc, fci
from scipy import sparse

from gpuqmc import _deadline as deadline
from gpuqmc._errors import OutOfTimeError
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system
from gpuqmc._tables.ccsd import CoupledCluster, Steering, blocks, solve_ccsd, solver, triples

METHYLENE = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"
NITROGEN = "N 0 0 0; N 0 0 1.2"
SCALE = 1.3  # not 1, so that a lost factor shows


@pytest.fixture
def tight(monkeypatch):
    monkeypatch.setattr(solver, "REAL", np.float64)
    monkeypatch.setattr(solver, "MOST_CYCLES", 200)
    for name in "TOLERANCE", "STEERED_TOLERANCE":
        monkeypatch.setattr(solver, name, 1e-9)


@cache
def molecule(atoms, spin, symmetry):
    field = mean_field(atoms, spin, symmetry=symmetry)
    return field, load_system(field, SystemOptions(spin=spin, multiplicity=spin + 1))


@pytest.mark.parametrize("name", CASES)
def test_the_energies_are_pyscfs(tight, name):
    """PySCF's (T) needs semicanonical orbitals, and has them only in some of the cases."""
    oracle = cluster(name)
    plain, with_triples = solve_ccsd(oracle.system, SCALE).energies
    assert plain == pytest.approx(oracle.ccsd.e_corr, abs=1e-8)
    if name not in ("rotated", "radical", "negative spin"):
        assert with_triples - plain == pytest.approx(oracle.ccsd.ccsd_t(), abs=1e-8)


@pytest.mark.parametrize(
    ("atoms", "spin", "symmetry"), [(NITROGEN, 0, "D2h"), (WATER, 0, False), (METHYLENE, 2, "C2v")]
)
def test_single_precision_gives_ccsd_t_to_ten_microhartree(atoms, spin, symmetry):
    field, system = molecule(atoms, spin, symmetry)
    if spin:  # to semicanonical orbitals
        field = field.to_uhf()
        field.mo_energy, field.mo_coeff = field.canonicalize(field.mo_coeff, field.mo_occ)
    oracle = cc.CCSD(field).run(conv_tol=1e-8)
    expected = oracle.e_corr + np.array([0, oracle.ccsd_t()])
    found = solve_ccsd(system.with_spin_penalty(0.3), energy_scale(system))
    assert found.energies == pytest.approx(expected, abs=1e-5)


class Explicit:
    """The excitations of a determinant as matrices, in the order of `Amplitudes`."""

    def __init__(self, name, determinant):
        self.oracle = oracle = cluster(name)
        n, counts = oracle.n, oracle.electrons
        self.filled = filled = np.array([np.isin(range(n), string) for string in determinant])
        of_spins = [moves(n, count) for count in counts]
        ones = [np.eye(len(of[0, 0])) for of in of_spins]

        def move(i, a):
            factors = [of_spins[s][a[1], i[1]] if s == i[0] else ones[s] for s in range(2)]
            return sparse.kron(*factors, format="csr") * (i[0] == a[0])

        holes, particles = np.argwhere(filled), np.argwhere(~filled)
        self.singles = e = [[move(i, a) for a in particles] for i in holes]
        ij, ab = (
            list(zip(*np.tril_indices(len(of), -1), strict=True)) for of in (holes, particles)
        )
        # a+ b+ j i, by whichever pairing keeps the spins
        doubles = [
            e[i][a] @ e[j][b] if holes[i, 0] == particles[a, 0] else -e[i][b] @ e[j][a]
            for j, i in ij
            for b, a in ab
        ]
        self.operators = [*(x for row in e for x in row), *doubles]
        self.shapes = (len(holes), len(particles)), (len(ij), len(ab))
        self.levels = oracle._summed(1 * ~filled).ravel()
        self.reference = 1.0 * (self.levels == 0)
        self.excited = np.array([x @ self.reference for x in self.operators])
        self.h = oracle.matrix - self.reference @ oracle.matrix @ self.reference * np.eye(
            len(self.levels)
        )
        irreps = np.bitwise_xor.reduce(
            [oracle._summed(oracle.system.irreps >> k & 1).ravel() % 2 << k for k in range(3)]
        )
        self.allowed = self.excited[:, irreps == irreps[self.levels == 0]].any(axis=1)
        self.gaps = np.where(self.allowed, self.excited**2 @ np.diag(self.h), np.inf)
        self.is_single = np.arange(len(self.operators)) < len(holes) * len(particles)

    def parted(self, vector):
        parts = vector[self.is_single], vector[~self.is_single]
        return [p.reshape(shape).astype("f4") for p, shape in zip(parts, self.shapes, strict=True)]

    def operator(self, t):
        return sum(float(t[k]) * self.operators[k] for k in np.flatnonzero(t))

    def connected(self, amplitudes):
        """t1 and t2."""
        t = np.concatenate([amplitudes.singles, amplitudes.doubles], axis=None, dtype=float)
        t1 = self.operator(t * self.is_single)
        return t - self.excited @ (t1 @ (t1 @ self.reference)) / 2

    def projected(self, t):
        """exp(-T) H exp(T) on the reference, and on its excitations."""

        def exponential(x, vector):
            total = term = vector
            for power in range(1, self.levels.max() + 1):
                term = x @ term / power
                total = total + term
            return total

        x = self.operator(t)
        found = exponential(-x, self.h @ exponential(x, self.reference))
        return self.reference @ found, self.excited @ found

    def triples_source(self, t, floor):
        """<X| H T3 |0>, with (F - F_0) T3 |0> = -[H, T2] |0> for a diagonal F."""
        t2, filled = self.operator(t * ~self.is_single), self.filled
        driven = (self.h @ (t2 @ self.reference) - t2 @ (self.h @ self.reference)) * (
            self.levels == 3
        )
        fock = self._fock(filled)
        gaps = self.oracle._summed(fock).ravel() - (fock * filled).sum()
        return self.excited @ (self.h @ (-driven / np.maximum(gaps, floor)))

    def _fock(self, filled):
        (aa, ab, bb), (alpha, beta) = self.oracle.eri, 1.0 * filled
        same = [np.einsum("ppqq->pq", x) - np.einsum("pqqp->pq", x) for x in (aa, bb)]
        unlike = np.einsum("ppqq->pq", ab)
        fields = same[0] @ alpha + unlike @ beta, same[1] @ beta + alpha @ unlike
        return np.array([np.diag(h) for h in self.oracle.h1]) + fields


explicit = cache(Explicit)
DETERMINANTS = [
    ("small", ((0, 1, 2), (0, 1, 2))),
    ("small", ((0, 1, 3), (0, 1, 3))),  # a double excitation
    ("small", ((0, 1, 3), (0, 1, 2))),  # with open shells of both spins
    ("rotated", ((0, 2, 4), (0, 1, 3))),
    ("radical", ((0, 2, 3), (0, 1))),
]


def steered(x, is_even):
    """What lies low is held at values that are not 0, and the rest is raised. If `is_even`, both
    follow the gap alone, so that a closed shell keeps alpha and beta alike."""
    gaps = np.where(x.allowed, x.gaps, 0)
    uneven = 0 if is_even else np.random.default_rng(0).random(len(gaps))
    held = np.where(x.gaps < 0.6, 0.05 * np.cos(9 * gaps + uneven), np.nan)
    rises = 0.1 * np.sin(5 * gaps + uneven) ** 2
    return held, rises, Steering(*x.parted(held), *x.parted(rises))


@pytest.mark.parametrize(("name", "determinant"), DETERMINANTS)
def test_the_gaps_are_those_of_the_diagonal(name, determinant):
    found = CoupledCluster(cluster(name).system.with_spin_penalty(0.3), SCALE).gaps(determinant)
    assert np.concatenate(found, axis=None) == pytest.approx(explicit(name, determinant).gaps, 1e-5)


@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize(("name", "determinant"), DETERMINANTS)
def test_steered_amplitudes_solve_the_projected_equations(tight, name, determinant, is_even):
    x, method = explicit(name, determinant), CoupledCluster(cluster(name).system, SCALE)
    held, rises, steering = steered(x, is_even)
    free = np.isnan(held)
    assert 0 < (~free).sum() < (free & x.allowed).sum()

    plain = method.solve(determinant, steering)
    t = x.connected(plain)
    energy, residual = x.projected(t)
    assert plain.energies == pytest.approx([energy, energy], abs=1e-7)
    assert t[~free] == pytest.approx(held[~free], abs=1e-7)
    assert (residual + rises * t)[free] == pytest.approx(0, abs=1e-6)

    source = x.triples_source(t, SCALE * solver.STEERED_TRIPLES_GAP)
    t = x.connected(method.solve(determinant, steering, triples=True))
    assert abs(source[free]).max() > 1e-4
    assert (x.projected(t)[1] + rises * t + source)[free] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ["small", "unrestricted"])
def test_each_pass_of_triples_takes_its_source_from_the_one_before(tight, name):
    system = cluster(name).system
    x, method = explicit(name, system.reference), CoupledCluster(system, SCALE)
    found = [method.solve(system.reference, triples=passes) for passes in range(3)]
    t = [x.connected(amplitudes) for amplitudes in found]
    for before, after in pairwise(t):
        assert x.projected(after)[1] == pytest.approx(-x.triples_source(before, 0.01), abs=1e-6)
    assert found[2].energies == pytest.approx(found[0].energies, abs=1e-9)


def test_the_triples_do_not_depend_on_turns_among_holes_or_among_particles(tight):
    field, system = molecule(METHYLENE, 2, "C2v")
    rotation, labels = np.eye(system.orbitals), field.get_orbsym() + 8 * field.mo_occ
    for label in np.unique(labels):
        block = np.ix_(labels == label, labels == label)
        rotation[block] = np.linalg.qr(np.random.default_rng(0).random(rotation[block].shape))[0]
    turned = field.copy().set(mo_coeff=field.mo_coeff @ rotation)
    other = load_system(turned, SystemOptions(spin=2, multiplicity=3))
    assert not np.allclose(abs(other.integrals.one_body), abs(system.integrals.one_body), atol=0.1)
    first, second = (CoupledCluster(s, 1.0).solve(s.reference, triples=1) for s in (system, other))
    assert second.energies == pytest.approx(first.energies, abs=1e-8)
    for ours, theirs in (first.singles, second.singles), (first.doubles, second.doubles):
        assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(theirs), rel=1e-5)


def test_an_excited_determinant_needs_a_steering_and_then_has_pyscfs_energy(tight):
    """An open-shell determinant of A2, with nothing held."""
    field, system = molecule(WATER, 0, "C2v")
    method, determinant = CoupledCluster(system, 1.0), ((0, 1, 2, 3, 6), (0, 1, 2, 3, 4))
    assert method.solve(((0, 1, 2, 3, 12), (0, 1, 2, 3, 4))) is None
    gaps = method.gaps(determinant)
    held = [np.full_like(of, np.nan) for of in gaps]
    found = method.solve(determinant, Steering(*held, *map(np.zeros_like, gaps)))

    filled = np.array([np.isin(range(system.orbitals), string) for string in determinant])
    order = np.argsort(~filled, kind="stable")
    excited = field.to_uhf().set(mo_coeff=np.array([field.mo_coeff[:, of] for of in order]))
    oracle = cc.UCCSD(excited).run(conv_tol=1e-8, level_shift=0.3)
    assert oracle.converged
    assert found.energies[0] == pytest.approx(oracle.e_corr, abs=1e-6)


@pytest.mark.parametrize("spin", [0, 2])
def test_no_bit_depends_on_threads_or_on_what_is_kept(monkeypatch, spin):
    system = molecule(METHYLENE, 2, "C2v")[1] if spin else molecule(WATER, 0, False)[1]
    monkeypatch.setattr(blocks, "PANEL", 16)

    def bits(method):
        found = method.solve(system.reference, triples=True)
        return [array.tobytes() for array in vars(found).values()]

    expected = bits(CoupledCluster(system, 1.0))
    for module, name in (blocks, "LEAST_SPREAD"), (triples, "LEAST_SPREAD"):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(blocks, "MOST_KEPT_PLACES", 0)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(bits, [CoupledCluster(system, 1.0, threads=3)] * 2)) == [expected] * 2


def test_the_time_limit_stops_it_in_another_thread(monkeypatch):
    system = cluster("small").system
    method = CoupledCluster(system, 1.0)
    monkeypatch.setattr(deadline, "GRACE", 0.0)
    with deadline.time_limit(0), ThreadPoolExecutor(1) as pool, pytest.raises(OutOfTimeError):
        pool.submit(deadline.carried(method.solve), system.reference).result()


def test_a_start_at_the_solution_needs_one_cycle(monkeypatch):
    system = cluster("rotated").system
    method = CoupledCluster(system, 1.0)
    found = method.solve(system.reference)
    monkeypatch.setattr(solver, "MOST_CYCLES", 1)
    assert method.solve(system.reference) is None
    again = method.solve(system.reference, start=found)
    assert again.doubles == pytest.approx(found.doubles, abs=1e-4)


@pytest.mark.parametrize(
    "determinant",
    [
        ((0,), ()),
        ((0,), (0,)),
        ((0, 1), ()),
        ((), (0, 1)),
        ((0, 1, 2, 3, 4), (0, 1, 2, 3, 4)),
        ((0, 1, 2, 3, 4, 5), (0, 1, 2, 3)),
        ((0, 1, 2, 3, 4, 5), (0, 1, 2, 3, 4, 5)),
    ],
)
def test_two_electrons_or_two_vacancies_are_solved_exactly(tight, determinant):
    """Most blocks are then empty, and there are no triples."""
    oracle, electrons = cluster("rotated"), tuple(map(len, determinant))
    system = replace(oracle.system, reference=determinant)
    method = CoupledCluster(system, SCALE)
    gaps = method.gaps(determinant)
    free = Steering(*(np.full_like(of, np.nan) for of in gaps), *map(np.zeros_like, gaps))
    energy = method.solve(determinant, free, triples=True).energies[0]
    exact = fci.direct_spin1.kernel(oracle.h1[0], oracle.eri[0], oracle.n, electrons)[0]
    assert energy + system.energy_of(determinant) == pytest.approx(exact, abs=1e-7)
