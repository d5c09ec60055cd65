"""The bound on excited states that have not yet decayed, against exact propagation."""

import numpy as np
import pytest

from gpuqmc._dynamics.rung_spaces import distance_between
from gpuqmc._statistics.bound import Decay

HASHES = np.arange(4, dtype=np.uint64)


def propagated(gaps, first, time):
    later = first * np.exp(-gaps * time)
    return later / np.linalg.norm(later)


def bound_and_truth(gaps, first, trial_time, time):
    """In the basis of eigenstates. The gap is stated so that its correction leaves the true one."""
    gaps, first = np.array(gaps), np.array(first) / np.linalg.norm(first)
    trial, later = (propagated(gaps, first, t) for t in (trial_time, time))
    excess = float(gaps @ first**2)
    distance = distance_between((HASHES, first), (HASHES, later))
    decay = Decay(excess, gaps[1] + excess / 2, gaps[1], distance, time)
    return decay.left((trial_time + time) / 2), (gaps * trial) @ later / (trial @ later)


@pytest.mark.parametrize("gap", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("amplitude", [0.02, 0.1])
@pytest.mark.parametrize("time", [6, 30])
def test_the_projected_energy_has_no_more_left_in_it(gap, amplitude, time):
    bound, truth = bound_and_truth([0, gap, 2 * gap, 3], [1, amplitude, amplitude, 0.1], 2, time)
    assert truth <= bound


def test_a_wave_function_that_hardly_moves_has_little_of_a_slow_state():
    """Nearly all of the excess is in a fast state, which the gap and time alone cannot tell."""
    bound, truth = bound_and_truth([0, 0.07, 1, 30], [1, 0.05, 0, 0.03], 8, 12)
    assert truth <= bound <= 3 * truth
    assert Decay(0.027, 0.07 + 0.027 / 2, 0.07).left(10) > 100 * truth


def test_a_row_that_rises_from_nothing_adds_to_the_distance():
    first = HASHES[:3], np.array([0.99, 0.1, 0.1])
    assert distance_between(first, (HASHES, np.array([0.99, 0.1, 0.1, 0.05]))) < 1e-20
    risen = distance_between(first, (HASHES, np.array([0.99, 0.1, 0.1, 0.4])))
    assert risen == pytest.approx(0.3**2)
