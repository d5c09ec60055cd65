"""One step against the equations of the method, written out with PySCF's H."""

import numpy as np
import pytest
from molecules import problem
from workbench import Workbench, spawn, stored, without_guesses

from gpuqmc._dynamics.estimators.residual import ResidualSampler, bins_for

TAU, SHIFT, THRESHOLD, SIGMAS = 0.05, -0.4, 3.0, 4.5  # there are 100 determinants to compare
DEEP_SHIFT = -2.5  # which makes most gaps large enough to be guessed


@pytest.fixture(scope="module")
def bench(backend):
    return Workbench(problem("tiny").system, backend)


@pytest.fixture(scope="module")
def hamiltonian(bench):
    exact = problem("tiny").matrix
    return exact - exact[bench.reference, bench.reference] * np.eye(100)


@pytest.fixture(scope="module")
def weights(bench):
    random = np.random.default_rng(0)
    weights = random.choice([0, 0, 0, 1, -1, 1.7, -2.4, 3, -6.5], 100)
    weights[bench.reference] = 2  # an initiator by right, not by weight
    return weights


def initiators(bench, weights, core=()):
    return (np.abs(weights) > THRESHOLD) | np.isin(np.arange(100), [bench.reference, *core])


@pytest.mark.parametrize(
    ("method", "core", "effort"),
    [("full", (), 1), ("full", range(0, 100, 5), 1), ("initiator", range(0, 100, 5), 3)],
)
def test_mean_step_is_the_projector(bench, hamiltonian, weights, method, core, effort):
    applied = hamiltonian.copy()
    if method == "initiator":
        listed = (weights != 0) | np.isin(np.arange(100), core)
        applied *= listed[:, None] | initiators(bench, weights, core)
    expected = weights - TAU * (applied @ weights - SHIFT * weights)

    samples = []
    for seed in range(1500):
        replica = bench.replica(weights, core, effort, method=method, seed=seed)
        replica.step(0, TAU, SHIFT)
        samples.append(bench.column(replica, "weights"))
    samples = np.array(samples)
    # A mean of rare single walkers has at least the variance of a Poisson count.
    variance = np.maximum(samples.var(axis=0), np.abs(expected) * (np.abs(expected) < 0.05))
    assert np.all(
        np.abs(samples.mean(axis=0) - expected) <= SIGMAS * np.sqrt(variance / 1500) + 1e-6
    )
    outside = np.abs(np.delete(samples, list(core), axis=1))
    assert np.all((outside == 0) | (outside >= 1))


def test_a_full_core_is_exact(bench, hamiltonian, weights):
    replica = bench.replica(weights, range(100))
    totals = replica.step(0, TAU, SHIFT)
    expected = weights - TAU * (hamiltonian @ weights - SHIFT * weights)
    np.testing.assert_allclose(bench.column(replica, "weights"), expected, atol=2e-6)
    projected = hamiltonian[bench.reference] @ expected / expected[bench.reference]
    assert totals.trial_numerator / totals.trial_denominator == pytest.approx(projected, abs=1e-5)


@pytest.mark.parametrize("shift", [SHIFT, DEEP_SHIFT])
def test_tallies_agree_with_enumeration(bench, hamiltonian, weights, shift):
    gaps = np.maximum(np.abs(hamiltonian.diagonal() - shift), 0.5)
    terms = TAU * np.abs(weights) * hamiltonian**2 / gaps[:, None] * (1 - np.eye(100))
    accepted = (weights != 0)[:, None] | initiators(bench, weights)
    expected = np.array([(terms * accepted).sum(axis=0), (terms * ~accepted).sum(axis=0)]).T

    batches = []
    for seed in range(30):
        replica = bench.replica(weights, seed=seed)
        for number in range(500):
            spawn(replica, number, TAU, shift)
        batches.append(bench.column(replica, "tallies") / 2**32 / 500)
    batches = np.array(batches)[:, weights != 0]
    expected = expected[weights != 0]
    error = batches.std(axis=0, ddof=1) / np.sqrt(30)
    assert np.all(np.abs(batches.mean(axis=0) - expected) <= SIGMAS * error)
    assert (expected[:, 1] > 0).sum() > 20


def test_a_guessed_gap_changes_the_tallies_and_no_spawn(bench, weights):
    guessing, exact = bench.replica(weights), bench.replica(weights)
    without_guesses(exact)
    for number in range(20):
        made = [spawn(replica, number, TAU, DEEP_SHIFT)[:, [0, 2]] for replica in (guessing, exact)]
        assert sorted(map(tuple, made[0])) == sorted(map(tuple, made[1]))
    changed = stored(guessing, "tallies") != stored(exact, "tallies")
    weak = ~initiators(bench, weights)[bench.places(stored(exact, "keys"))]
    assert changed[weak, 1].mean() > 0.5
    assert not changed[weak, 0].any()


def blind_filter(replica):
    backend, filters = replica.model.backend, replica.context["walkers.index.filter"]
    filters[:] = backend.upload(
        np.where(backend.download(filters), np.uint64(2**64 - 1), np.uint64(0))
    )


def test_false_alarms_of_the_filter_are_put_right(bench, weights):
    honest, fooled = bench.replica(weights), bench.replica(weights)
    for number in range(50):
        spawn(honest, number, TAU, DEEP_SHIFT)
        blind_filter(fooled)
        spawn(fooled, number, TAU, DEEP_SHIFT)
    assert fooled.counter.ours().refused > honest.counter.ours().refused
    np.testing.assert_array_equal(stored(fooled, "tallies"), stored(honest, "tallies"))


@pytest.mark.parametrize("offset", [0.0, -0.15])
def test_death_uses_each_determinants_own_shift(bench, hamiltonian, weights, offset):
    replica = bench.replica(weights, shift_offset=offset)
    for number in range(2):
        spawn(replica, number, TAU, SHIFT)
    accepted, rejected = bench.column(replica, "tallies").T
    assert ((accepted + rejected == 0) & (weights != 0)).any()
    p_acc = np.where(initiators(bench, weights), 1, accepted / np.maximum(accepted + rejected, 1))
    replica.kernels.die(replica.walkers.count)
    expected = weights * (1 - TAU * (hamiltonian.diagonal() - offset - p_acc * (SHIFT - offset)))
    np.testing.assert_allclose(bench.column(replica, "weights"), expected, atol=2e-6)


def test_unit_weights_count_spawns(bench, weights):
    replica = bench.replica(weights, unit_weights=True)
    records = spawn(replica, 0, TAU)
    accepted = np.count_nonzero(records.view(np.float32)[:, 4])
    assert stored(replica, "tallies")[:, 0].sum() == accepted * 2**20 > 0


def test_an_emptied_determinant_loses_its_tallies(bench, weights):
    replica, reborn = bench.replica(weights), 0
    for number in range(30):
        before = bench.column(replica, "weights")
        replica.step(number, TAU, SHIFT)
        new = (before == 0) & (bench.column(replica, "weights") != 0)
        assert not bench.column(replica, "tallies")[new].any()
        reborn += (new & (weights != 0)).sum()
    assert reborn > 0


def test_determinants_that_share_a_hash_stay_apart(backend, weights):
    """With this many walkers the noise is under 2e-3, and a lost spawn would be 1e-1."""
    clashing = Workbench(problem("tiny").system, backend)
    hashes = clashing.model.context()["space.orbital_hashes"]
    hashes[:] = backend.upload(backend.download(hashes) & np.uint64(3 << 62))
    clashing.space = clashing.model.from_keys(clashing.space.keys)
    assert len(set(clashing.space.hashes)) <= 4

    replica = clashing.replica(2e4 * weights, method="full")
    replica.step(0, TAU, 0.0)
    exact = problem("tiny").matrix
    exact = exact - exact[clashing.reference, clashing.reference] * np.eye(100)
    assert len(np.unique(stored(replica, "keys"), axis=0)) == replica.walkers.count
    expected = weights - TAU * exact @ weights
    np.testing.assert_allclose(clashing.column(replica, "weights") / 2e4, expected, atol=0.01)


@pytest.mark.parametrize(
    ("false_alarms", "shift"), [(False, SHIFT), (False, DEEP_SHIFT), (True, DEEP_SHIFT)]
)
def test_the_residual_is_what_the_step_leaves_out(bench, hamiltonian, weights, false_alarms, shift):
    """Two replicas, each with other determinants empty, against sums over the whole space."""
    gaps = np.maximum(np.abs(hamiltonian.diagonal() - shift), 0.5)
    both = weights, np.where(np.arange(100) == bench.reference, 2, np.roll(weights, 1))
    outside, residuals = np.arange(100) != bench.reference, []
    for own in both:
        weak = own * ~initiators(bench, own)
        # With the offset at 0 and no accepted tally, S_j = 0.
        residuals.append((hamiltonian @ weak) * (own == 0) - shift * weak)
    norm = both[0][bench.reference] * both[1][bench.reference]
    first = (residuals[0] @ (both[1] * outside) + residuals[1] @ (both[0] * outside)) / 2
    expected = np.array([first, -(residuals[0] * residuals[1] / gaps).sum()]) / norm

    samples = []
    for seed in range(12):
        replicas = [
            bench.replica(own, [bench.reference], seed=2 * seed + k) for k, own in enumerate(both)
        ]
        sampler = ResidualSampler(replicas, seed)
        sampler.open(bins_for(1000))
        for number in range(640):
            sampler.prepare_pass(number, TAU)
            for replica in replicas:
                if false_alarms:
                    blind_filter(replica)
                spawn(replica, number, TAU, shift)
                replica.context["walkers.tallies"].fill(0)
                replica.kernels.weigh_residual(replica.walkers.count)
        samples.append(sampler.corrections()[:2])
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(12)
    assert np.all(np.abs(np.mean(samples, axis=0) - expected) < SIGMAS * error)
    assert np.all(SIGMAS * error < 0.1 * np.abs(expected))
