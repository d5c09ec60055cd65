"""The linked shift's wave function, its sums and its long step, against explicit operators."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cluster_oracle import cluster
from molecules import determinants
from pyscf import cc, fci
from workbench import Workbench, spawn, stored

from gpuqmc._backends.codec import Codec
from gpuqmc._backends.columns import spawn_record
from gpuqmc._backends.records import constant
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.step import subspace_tables
from gpuqmc._dynamics.step.linked_shift import BIRTH_STEPS, KINDS, LEVELS, NEXT_ORDER, LinkedShift
from gpuqmc._dynamics.step.time_step import TimeStep
from gpuqmc._hamiltonian.scale import valence_scale
from gpuqmc._tables import cluster as tables
from gpuqmc._tables.ccsd import solver
from gpuqmc._tables.cluster import LEAST_GAP_OF_SEVERAL, Reference
from gpuqmc._tables.ordering import occupied_first

TAU, SHIFT, THRESHOLD, SIGMAS = 0.4, -0.1, 4.0, 4.5  # there are hundreds of comparisons


@pytest.fixture(autouse=True, scope="module")
def fock_denominators():
    """As the oracle has them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "PULL", 0.0)
        yield


@pytest.fixture
def bare_triples(monkeypatch):
    monkeypatch.setattr(tables, "dress", lambda *_: None)


@cache
def solved(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "REAL", np.float64)
        patch.setattr(solver, "TOLERANCE", 1e-9)
        patch.setattr(solver, "MOST_CYCLES", 200)
        system = occupied_first(cluster(name).system)[0]
        return solver.CoupledCluster(system, 1.0).solve(system.reference)


def bench_of(name, backend, parity=0, codec="NarrowCodec", generator="auto"):
    system = replace(cluster(name).system, parity=parity)
    return Workbench(system, backend, generator, Codec(codec, system.orbitals, system.electrons))


def phi_samples(bench, amplitudes, count):
    """[seed, determinant] -> its coefficient, whether or not it shares a row."""
    model, rows, guide = bench.model, bench.space, Guide.of_one(bench.model.given, amplitudes)
    samples = [guide.coefficients(model, rows, seed) * bench.signs for seed in range(count)]
    shared = np.where(rows.is_closed | (not model.system.parity), 1, np.sqrt(2))
    return np.array(samples) * bench.signs[bench.reference] / shared


@pytest.mark.parametrize(
    ("name", "parity", "codec"),
    [
        ("closed shell", 0, "NarrowCodec"),
        ("by irrep", 1, "NarrowCodec"),
        ("rotated", 1, "RankCodec"),
        ("radical", 0, "NarrowCodec"),
        ("negative spin", 0, "WideCodec"),
        ("unrestricted", 0, "RankCodec"),
    ],
)
def test_phi_is_coupled_clusters(backend, name, parity, codec):
    """Exactly up to quadruples, and on average above. Only the first case has octuples."""
    oracle, count = cluster(name), 500 if name == "closed shell" else 150
    assert solved(name).energies[0] == pytest.approx(oracle.ccsd.e_corr, abs=1e-7)
    samples = phi_samples(bench_of(name, backend, parity, codec), solved(name), count)
    for level in range(oracle.levels.max() + 1):
        chosen = (oracle.levels.ravel() == level) & oracle.in_sector
        found, exact = samples[:, chosen], oracle.phi[chosen]
        assert np.abs(exact).max() > 1e-9
        if level <= 4:
            assert np.abs(found - exact).max() < 1e-3 * np.abs(exact).max()
            continue
        along = found @ exact / (exact @ exact)
        error = along.std(ddof=1) / np.sqrt(count)
        assert abs(along.mean() - 1) < SIGMAS * error + 1e-3 < 0.5
        noise = np.linalg.norm(found.std(axis=0, ddof=1)) / np.sqrt(count)
        allowed = (1 + SIGMAS / np.sqrt(np.count_nonzero(exact))) * noise
        assert np.linalg.norm(found.mean(axis=0) - exact) < allowed + 1e-3 * np.linalg.norm(exact)


def next_order_samples(bench, guide, places, count, drawn_triples, sure_share=0.5):
    """[sample, place] -> X on that row. It is the only non-initiator, and makes no spawn."""
    found = np.zeros((count, len(places)))
    for column, place in enumerate(places):
        weights = 1.0 * (np.arange(len(bench.space)) == place)
        replica = bench.replica(
            weights, guide=guide, method="linked", initiator_threshold=THRESHOLD
        )
        if not column:
            shift = LinkedShift(guide)
        shift.equip(replica, TimeStep(1.0, 1.0, 1.0, tau=TAU, singles_share=0.3, effort=1))
        shift._shifts[:] = -1e3
        shift.before_step(replica, SHIFT)
        context, (own,) = replica.context, stored(replica, "hashes").tolist()
        context.update("cluster", drawn_triples=drawn_triples, sure_share=sure_share)
        context["links.window"] = 2**63
        context.update("step", tau=1.0, shift=0.0, number=0)
        for sample in range(count):
            start = (own << constant("kWindowBits")) - sample  # of the window
            context["links.seed"] = start % 2**64
            context["links.sums"].fill(0)
            replica.kernels.weigh_next_order(1)
            found[sample, column] = replica.total_of("links.sums").sum(axis=0)[NEXT_ORDER]
    return found / (-4e3 * 2.0 ** constant("kLinkBits"))


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("closed shell", "NarrowCodec"),
        ("by irrep", "WideCodec"),
        ("rotated", "RankCodec"),
        ("negative spin", "NarrowCodec"),
        ("unrestricted", "NarrowCodec"),
    ],
)
@pytest.mark.usefixtures("bare_triples")
def test_the_next_order_has_the_connected_quadruples(backend, name, codec):
    """Exactly if all its triples are taken, and on average if few are, or beside a double."""
    oracle, bench = cluster(name), bench_of(name, backend, 0, codec)
    guide, exact = Guide.of_one(oracle.system, solved(name)), oracle.next_order
    for level, drawn, count in (3, 1e6, 1), (4, 1e6, 1), (4, 3, 100), (6, 1e6, 400):
        places = np.flatnonzero((oracle.levels.ravel() == level) & oracle.in_sector)
        places = places[np.argsort(-np.abs(exact[places]))][: 40 if count == 1 else 4]
        found = (
            next_order_samples(bench, guide, places, count, drawn) * bench.signs[bench.reference]
        )
        error = found.std(axis=0) / np.sqrt(count)
        allowed = SIGMAS * error + 1e-3 * np.abs(exact[places])
        assert np.all(np.abs(found.mean(axis=0) - exact[places]) <= allowed)
        assert np.linalg.norm(error) <= 0.15 * np.linalg.norm(exact[places])
    assert np.abs(exact).max() > 1e-5


@pytest.mark.parametrize("parity", [0, 1])
def test_phi_and_its_next_order_sum_over_several_references(backend, parity, request):
    """Under spin pairs, the open-shell one stands for its partner too."""
    oracle, bench = cluster("rotated"), bench_of("rotated", backend, parity)
    given = {((0, 1, 2), (0, 1, 2)): 1.0, ((0, 1, 3), (0, 1, 3)): -0.6, ((0, 2, 4), (0, 1, 2)): 0.4}
    guide = Guide([Reference(d, c, solved("rotated")) for d, c in given.items()], -0.1)
    exact, gap = (
        np.zeros((2, *oracle.reference.shape)),
        LEAST_GAP_OF_SEVERAL * valence_scale(oracle.system),
    )
    for (alpha, beta), coefficient in given.items():
        own = oracle.on((alpha, beta), gap)
        part = coefficient * np.reshape([own.phi, own.next_order], exact.shape)
        exact += part + parity * (alpha != beta) * part.transpose(0, 2, 1)
    phi, next_order = exact.reshape(2, -1) * np.where(bench.space.is_closed, 1, np.sqrt(1 + parity))

    samples = np.array([guide.coefficients(bench.model, bench.space, seed) for seed in range(300)])
    noise = np.linalg.norm(samples.std(axis=0)) / np.sqrt(len(samples))
    assert np.linalg.norm(samples.mean(axis=0) - phi) < 2 * noise + 1e-5 < 0.01

    request.getfixturevalue("bare_triples")
    guide, places = Guide(guide.references, -0.1), np.flatnonzero(np.abs(phi) < 0.2)
    places = places[np.argsort(-np.abs(next_order[places]))][:6]
    found = next_order_samples(bench, guide, places, 400, 1e6, sure_share=1e-4)
    error = found.std(axis=0) / np.sqrt(len(found))
    assert np.all(np.abs(found.mean(axis=0) - next_order[places]) <= SIGMAS * error + 1e-6)
    assert np.linalg.norm(error) <= 0.1 * np.linalg.norm(next_order[places])


def classes(bench, guide):
    """Of the whole space, as the list of walkers describes it."""
    leading = bench.places(bench.space.keys)
    replica = bench.replica(1.0 * (leading == np.arange(len(leading))), guide=guide)
    listed = replica.model.backend.download(replica.context["walkers.descriptions"])
    roles = np.ascontiguousarray(listed[: replica.walkers.count]).view(np.int32)[:, 3]
    found = np.zeros(len(leading), int)
    found[bench.places(stored(replica, "keys"))] = roles
    return found[leading].tolist()


@pytest.mark.parametrize(("name", "parity"), [("small", 1), ("negative spin", 0)])
def test_a_rows_class_is_its_level_with_singles_as_doubles(backend, name, parity):
    bench, levels = bench_of(name, backend, parity), cluster(name).levels.ravel()
    found = classes(bench, Guide.of_one(bench.model.given, solved(name)))
    assert found == np.where(levels == 1, 2, levels).tolist()


def test_a_rows_class_counts_from_the_nearest_of_several_references(backend):
    bench, listed = bench_of("radical", backend), determinants(5, (3, 2))
    places = [bench.reference, 37, 99]
    guide = Guide([Reference(listed[k], 1.0, solved("radical")) for k in places], -0.1)
    levels = [
        min(sum(len(set(x) - set(y)) for x, y in zip(d, listed[k], strict=True)) for k in places)
        for d in listed
    ]
    assert classes(bench, guide) == [2 if level == 1 else level for level in levels]


@pytest.mark.parametrize("codec", ["NarrowCodec", "WideCodec"])
def test_phis_reference_need_not_fill_the_lowest_orbitals(backend, codec):
    oracle, lowest = cluster("by irrep"), ((0, 1, 2),) * 2
    assert oracle.system.reference != lowest
    system = replace(oracle.system, reference=lowest)
    bench = Workbench(system, backend, codec=Codec(codec, system.orbitals, system.electrons))
    guide = Guide([Reference(oracle.system.reference, 1.0, solved("by irrep"))], -0.1)
    found = guide.coefficients(bench.model, bench.space)
    exact = (oracle.levels.ravel() <= 4) & oracle.in_sector
    np.testing.assert_allclose(found[exact], oracle.phi[exact], rtol=1e-3, atol=1e-6)


@pytest.mark.usefixtures("bare_triples")
def test_the_triples_give_pyscfs_fourth_order_energy(backend):
    oracle = cluster("small")
    (phi,) = phi_samples(bench_of("small", backend), solved("small"), 1)
    doubles = oracle.t2(oracle.reference)
    triples = phi.reshape(doubles.shape) * (oracle.levels == 3) - oracle.t1(doubles)
    t1, t2 = oracle.ccsd.t1, oracle.ccsd.t2
    expected = oracle.ccsd.ccsd_t([0 * t for t in t1], cc.uccsd.make_tau(t2, t1, t1))
    assert np.vdot(doubles, oracle.h(triples)) == pytest.approx(expected, rel=1e-4)
    with_triples = oracle.ccsd.e_corr + oracle.ccsd.ccsd_t()
    assert solved("small").energies[1] == pytest.approx(with_triples, abs=1e-7)


def test_the_denominators_go_halfway_to_the_triples_own_energies(backend, monkeypatch):
    """Phi_j is R_j over its denominator, so two choices of that give the change in it."""
    oracle, bench = cluster("closed shell"), bench_of("closed shell", backend)
    is_triple, doubles = oracle.levels.ravel() == 3, oracle.t2(oracle.reference)
    monkeypatch.setattr(tables, "PULL", 0.5)
    (pulled,) = phi_samples(bench, solved("closed shell"), 1) - oracle.t1(doubles).ravel()
    plain, gaps = oracle.triples.ravel(), oracle.gaps.ravel()
    chosen = is_triple & (np.abs(plain) > 1e-5)
    diagonal = fci.direct_uhf.make_hdiag(oracle.h1, oracle.eri, oracle.n, oracle.electrons)
    own = (diagonal - diagonal[bench.reference] - gaps)[chosen]
    found = gaps[chosen] * (plain[chosen] / pulled[chosen] - 1)
    np.testing.assert_allclose(found, own / 2, atol=0.01)
    assert np.abs(own).mean() > 0.2


class Walkers:
    """Some on most rows. `rows` are the places of their leading determinants."""

    def __init__(self, name, backend, parity, **options):
        oracle, self.bench = cluster(name), bench_of(name, backend, parity, **options)
        bench, self.shift = self.bench, LinkedShift(Guide.of_one(oracle.system, solved(name)))
        leading = bench.places(bench.space.keys)
        self.rows = np.unique(leading[oracle.in_sector])
        basis = leading[:, None] == self.rows
        basis = basis / np.sqrt(basis.sum(axis=0))
        self.energies = oracle.matrix.diagonal()[self.rows]
        self.couplings = basis.T @ (oracle.matrix - np.diag(oracle.matrix.diagonal())) @ basis
        self.phi, self.levels = oracle.phi @ basis, oracle.levels.ravel()[self.rows]
        random = np.random.default_rng(0)
        self.weights = random.choice([0, 0, 1, -1, 1.7, -2.4, 3, -6.5], len(self.rows))
        self.weights[self.levels == 0] = 2  # an initiator by right
        self.in_core = (random.random(len(self.rows)) < 0.15) | (self.levels == 0)
        self.initiators = self.in_core | (np.abs(self.weights) > THRESHOLD)

    def trial(self, share):
        """On so much of the core, with coefficients that are not the weights."""
        places = np.flatnonzero(self.in_core)[np.argsort(self.levels[self.in_core], kind="stable")]
        places = places[: max(round(share * len(places)), 1)]
        return dict(zip(self.rows[places].tolist(), np.cos(np.arange(len(places))), strict=True))

    def replica(self, seed, shifts, effort=6, trial_share=0):
        weights = np.zeros(len(self.bench.space))
        weights[self.rows] = self.weights
        options = {"method": "linked", "initiator_threshold": THRESHOLD, "seed": seed}
        core = self.rows[self.in_core]
        replica = self.bench.replica(
            weights, core, trial=self.trial(trial_share), guide=self.shift.guide, **options
        )
        shift = replica.shift_kind = self.shift
        shift.equip(replica, TimeStep(1.0, 1.0, 1.0, tau=TAU, singles_share=0.3, effort=effort))
        shift._shifts[:], shift._steps = shifts, BIRTH_STEPS
        shift.before_step(replica, SHIFT)
        return replica


@pytest.fixture(scope="module", params=[("radical", 0), ("small", 1)], ids=["radical", "pairs"])
def walkers(request, backend):
    return Walkers(request.param[0], backend, request.param[1])


@pytest.mark.parametrize("bonus", [300, 70], ids=["all weighed", "thinned"])
def test_the_links_sum_the_rejected_spawns(walkers, bonus, monkeypatch):
    """sum_ij Phi_j H_ji N_i by i's class and j's rise from that, and sum_i Phi_i N_i."""
    lone = ~walkers.initiators
    terms = (walkers.phi * lone)[:, None] * walkers.couplings * (walkers.weights * lone)
    levels, expected = np.maximum(walkers.levels, 2), np.zeros((LEVELS, KINDS))
    rises = (walkers.levels[:, None] - levels).clip(-2, 2)
    j, i = np.nonzero(terms)
    np.add.at(expected, (levels[i], rises[j, i] + 2), terms[j, i])
    np.add.at(expected, (levels, -1), walkers.phi * walkers.weights * lone)

    monkeypatch.setattr(walkers.shift, "_bonus", bonus)
    batches, steps = [], 40
    for seed in range(30):
        replica = walkers.replica(seed, -1.0, effort=200)
        for number in range(steps):
            spawn(replica, number, TAU, SHIFT)
        sums = replica.total_of("links.sums").sum(axis=0)
        batches.append(sums / 2.0 ** constant("kLinkBits") / TAU / steps)
    batches, expected = np.array(batches)[:, 2:], expected[2:]
    error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
    assert np.all(np.abs(batches.mean(axis=0) - expected) <= SIGMAS * error + 1e-6)
    assert (np.abs(expected) > 2 * SIGMAS * error).sum() >= 8


@pytest.mark.usefixtures("bare_triples")
@pytest.mark.parametrize("term", [0, 1], ids=["links", "parents"])
def test_the_next_order_weighs_the_whole_residual(backend, term):
    """<X|r>, from a window of the links and of their parents. The signs favour one of the two."""
    walkers, shifts = Walkers("small", backend, 1), -1.0
    lone, shared = ~walkers.initiators, np.where(walkers.bench.space.is_closed, 1, np.sqrt(2))
    left = (cluster("small").next_order * shared)[walkers.rows] * lone
    terms = np.array([left @ walkers.couplings * lone, -(SHIFT - shifts) * left])
    walkers.weights = np.abs(walkers.weights) * np.where(terms[term] < 0, -1, 1)
    expected = terms @ walkers.weights

    replica, samples = walkers.replica(0, shifts, effort=200), []
    window, replica.context["links.window"] = 1 / 2, 2**63
    for number in range(600):
        replica.context["links.sums"].fill(0)
        spawn(replica, number, TAU, SHIFT)
        samples.append(replica.total_of("links.sums").sum(axis=0)[NEXT_ORDER])
    batches = (
        np.reshape(samples, (20, -1)).mean(axis=1) / 2.0 ** constant("kLinkBits") / TAU / window
    )
    allowed = SIGMAS * batches.std(ddof=1) / np.sqrt(len(batches))
    assert abs(batches.mean() - expected.sum()) < allowed
    assert allowed < expected[term] / 3


@pytest.mark.parametrize(
    ("name", "parity", "codec"),
    [
        ("radical", 0, "NarrowCodec"),
        ("small", 1, "NarrowCodec"),
        ("by irrep", 1, "RankCodec"),
        ("negative spin", 0, "WideCodec"),
        ("unrestricted", 0, "RankCodec"),
    ],
)
def test_the_search_of_the_core_gives_each_row_its_terms_of_the_energy(
    backend, name, parity, codec
):
    walkers = Walkers(name, backend, parity, codec=codec)
    replica, trial = walkers.replica(0, -1.0, trial_share=0.8), walkers.trial(0.8)
    places = walkers.bench.places(stored(replica, "keys"))
    descriptions = backend.download(replica.context["walkers.descriptions"])[: len(places)]
    found = np.ascontiguousarray(descriptions).view(np.float32)[:, 1:3].T
    matrix = walkers.couplings + np.diag(walkers.energies)
    rows = matrix[np.ix_(*(np.searchsorted(walkers.rows, each) for each in ([*trial], places)))]
    of_reference = rows[0] * walkers.bench.signs[walkers.bench.reference]
    expected = np.array([np.array([*trial.values()]) @ rows, of_reference])
    np.testing.assert_allclose(found * walkers.bench.signs[places], expected, atol=2e-5)
    assert np.count_nonzero(np.abs(expected[0]) > 1e-2) > len(places) / 3


def test_rows_that_the_core_bears_have_the_sign_of_all_that_it_sends_them(walkers, monkeypatch):
    """Single spawns have either, as the core's weights here are random."""
    weights = walkers.weights * walkers.in_core
    monkeypatch.setattr(walkers, "weights", weights)
    inflow, sizes = walkers.couplings @ weights, np.abs(walkers.couplings) @ np.abs(weights)
    born = []
    for seed in range(30):
        replica = walkers.replica(seed, -1.0, trial_share=1)
        replica.step(0, TAU, SHIFT)
        born.append(walkers.bench.column(replica, "weights")[walkers.rows] * ~walkers.in_core)
    assert np.all(np.array(born) * inflow <= 0)
    assert np.count_nonzero(np.array(born) * (np.abs(inflow) < sizes / 2)) > 20


@pytest.mark.parametrize(
    ("trial_share", "mean_worth"),
    [(0, 0.0), (0.8, 0.0), (1, 0.002)],
    ids=["plain", "coherent", "rounded"],
)
def test_the_mean_long_step_is_the_projector_at_each_rows_pace(
    walkers, trial_share, mean_worth, monkeypatch
):
    """With a longer trial function, half of the core has no column in its matrix."""
    monkeypatch.setattr(
        subspace_tables, "leading_size", lambda size: size // 2 if trial_share else size
    )
    monkeypatch.setattr(walkers.shift, "_mean_worth", mean_worth)
    shifts, count = np.where(np.arange(LEVELS) == 3, 0.9, -0.15 * np.arange(LEVELS)), 400
    energies, weights, initiators = walkers.energies, walkers.weights, walkers.initiators
    own = np.minimum(
        shifts[np.maximum(walkers.levels, 2)], np.minimum(energies / 2, energies - 0.1)
    )
    applied = walkers.couplings * (initiators[:, None] | initiators)
    change = -TAU * (applied @ weights + (energies - np.where(initiators, SHIFT, own)) * weights)
    death = TAU * np.maximum(energies, 0)
    expected = weights + change * np.where(walkers.in_core, 1 / (0.5 + 3 * death), 1 / (1 + death))

    samples = []
    for seed in range(count):
        replica = walkers.replica(seed, shifts, trial_share=trial_share)
        replica.step(0, TAU, SHIFT)
        samples.append(walkers.bench.column(replica, "weights")[walkers.rows])
    # A mean of rare single walkers has at least the variance of a Poisson count.
    variance = np.maximum(np.var(samples, axis=0), np.abs(expected) * (np.abs(expected) < 0.05))
    error = np.sqrt(variance / count)
    assert np.all(np.abs(np.mean(samples, axis=0) - expected) <= SIGMAS * error + 1e-5)
    assert np.median(SIGMAS * error) < 0.15


def test_a_spawn_that_its_row_would_round_away_is_not_stored(walkers):
    """Above the doubles, each that is left gives an empty row its least weight or more."""
    replica = walkers.replica(0, -1.0, effort=200)
    steps = [spawn(replica, number, TAU, SHIFT).copy() for number in range(100)]
    records = np.concatenate(steps).view(spawn_record(replica.model.codec)).ravel()
    targets = np.searchsorted(walkers.rows, walkers.bench.places(records["key"]))
    is_lone = ((walkers.weights == 0) & ~walkers.in_core & (walkers.levels > 2))[targets]
    death = TAU * np.maximum(walkers.energies[targets[is_lone]], 0)
    paced = np.abs(records["amplitude"][is_lone]) / (1 + death)
    is_left = paced > 0
    assert is_left.sum() >= 10
    assert np.all(paced[is_left] > 0.999 * np.minimum(0.5 + 0.75 * death[is_left] ** 2, 1))
    # Spawns are stored in vain only where the filter errs: in 3 bits, of a third that are set.
    mistaken = np.unique(targets[records["amplitude"] == 0])
    lone, odds = (~walkers.initiators).sum(), 3.0**-3
    assert len(mistaken) <= lone * odds + SIGMAS * np.sqrt(lone * odds) < lone / 2


@pytest.mark.parametrize(
    ("name", "parity", "generator"),
    [
        ("by irrep", 1, "auto"),
        ("negative spin", 0, "auto"),
        ("unrestricted", 0, "auto"),
        ("radical", 0, "compact"),
    ],
)
def test_refills_and_other_attempts_draw_each_excitation_once(backend, name, parity, generator):
    """Every other row is in the core, so the mean spawn of one non-initiator is -tau H_ji N_i."""
    oracle, bench = cluster(name), bench_of(name, backend, parity, generator=generator)
    leading = bench.places(bench.space.keys)
    rows, shift = (
        np.unique(leading[oracle.in_sector]),
        LinkedShift(Guide.of_one(oracle.system, solved(name))),
    )
    for level in 1, 2, 3, 4:
        parent = np.random.default_rng(level).choice(rows[oracle.levels.ravel()[rows] == level])
        weights = 1.0 * (np.arange(len(leading)) == parent)
        others = rows[rows != parent]
        replica = bench.replica(weights, others, method="linked", initiator_threshold=THRESHOLD)
        shift.equip(replica, TimeStep(1.0, 1.0, 1.0, singles_share=0.3, effort=50_000))
        replica.context["step.lone_effort"] = 5e4
        shift.before_step(replica, SHIFT)
        samples = np.zeros((12, len(leading)))
        for number, sample in enumerate(samples):
            records = spawn(replica, number, 1e3, SHIFT)  # so that none is rounded
            amplitudes = np.ascontiguousarray(records[:, 2]).view(np.float32)[::2]
            hashes = bench.space.hashes[rows]
            targets = np.argsort(hashes)[np.searchsorted(np.sort(hashes), records[:, 0])]
            np.add.at(sample, rows[targets], amplitudes)
        samples = (samples * bench.signs)[:, others] / -1e3
        state, shares = 1.0 * (leading == parent), np.bincount(leading)
        coupled = oracle.h(state.reshape(oracle.reference.shape)).ravel() / np.sqrt(shares[parent])
        expected = np.bincount(leading, coupled)[others] / np.sqrt(shares[others])
        noise = np.linalg.norm(samples.std(axis=0, ddof=1)) / np.sqrt(len(samples))
        assert np.linalg.norm(samples.mean(axis=0) - expected) < SIGMAS * noise
        assert SIGMAS * noise < 0.2 * np.linalg.norm(expected)
