"""The energy in excited states that have not yet decayed, against exact propagation."""

import numpy as np
import pytest

from gpuqmc._statistics.decay import decay_of


def propagated(gaps, first, times):
    """[time, state], in the basis of eigenstates."""
    later = np.array(first) * np.exp(-np.outer(times, gaps))
    return later / np.linalg.norm(later, axis=1, keepdims=True)


def measured(gaps, first, length, gap):
    weights = propagated(gaps, first, [0, 0.4 * length, length])
    return decay_of(np.stack([weights, weights], axis=1), 0.4 * length, length, gap)


def mean_energy(gaps, first, length):
    return np.mean(propagated(gaps, first, (np.arange(2000) + 0.5) / 2000 * length) ** 2 @ gaps)


@pytest.mark.parametrize("gap", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("amplitude", [0.02, -0.1])
@pytest.mark.parametrize("length", [2, 30])
def test_the_sample_has_no_more_left_in_it(gap, amplitude, length):
    """Normalising hides a share of the move that is about the excited states' weight."""
    gaps, first = [0, gap, 2 * gap, 3], [1, amplitude, amplitude, 0.01]
    assert mean_energy(gaps, first, length) <= 1.02 * measured(gaps, first, length, gap).energy()


@pytest.mark.parametrize("gap", [0.003, 0.03, 0.3])
def test_one_slow_state_is_found_though_the_gap_that_is_given_is_far_too_large(gap):
    gaps, first = [0, gap], [1, 0.1]
    decay, truth = measured(gaps, first, 0.5 / gap, 100 * gap), mean_energy(gaps, first, 0.5 / gap)
    assert decay.rate == pytest.approx(gap, rel=0.2)
    assert decay.energy() == pytest.approx(truth, rel=0.2)


def test_with_no_gap_at_all_the_speed_is_the_bound():
    decay = measured([0, 1e-3], [1, 0.9], 2, gap=0.0)
    assert mean_energy([0, 1e-3], [1, 0.9], 2) <= decay.energy() < 1e-3


def noisy(memory, seed):
    """Each replica's own noise about one wave function, of which this share outlasts the sample."""
    random = np.random.default_rng(seed)
    lasting, passing = random.normal(size=(2, 4000)), random.normal(size=(3, 2, 4000))
    weights = 1e-3 * (np.sqrt(memory) * lasting + np.sqrt(1 - memory) * passing)
    weights[:, :, 0] = 1
    return decay_of(weights, 1.0, 2.0, gap=0.5)


def test_noise_is_not_taken_for_a_move():
    found = [noisy(0.0, seed) for seed in range(50)]
    sigmas = np.array([decay.distance / decay.distance_error for decay in found])
    assert abs(sigmas.mean()) < 3 / np.sqrt(50) and abs(sigmas.std() - 1) < 3 / np.sqrt(100)
    assert {decay.rate for decay in found} == {0.5}


def test_replicas_that_remember_their_difference_show_a_slow_state():
    assert noisy(np.exp(-0.05 * 2), seed=0).rate == pytest.approx(0.05, rel=0.15)
