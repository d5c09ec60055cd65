"""The energy that a sample has yet to lose, on a matrix whose steps are taken exactly."""

import numpy as np
import pytest

from gpuqmc._statistics.drift import unsettled_energy

ROWS, STEPS = 40, 20


def relaxing(seed, tau):
    """The trial function, the weights of a sample, each row's time step, and the true error."""
    random = np.random.default_rng(seed)
    couplings = 0.015 * random.normal(size=(ROWS, ROWS))
    h = np.diag(np.append(0, np.linspace(0.4, 2, ROWS - 1))) + couplings + couplings.T
    energies, states = np.linalg.eigh(h)
    trial = states[:, 0] + 0.01 * random.normal(size=ROWS)
    time_steps, series = tau / (0.5 + 3 * tau * h.diagonal().clip(0)), [trial]
    for _ in range(8 + STEPS):
        c = series[-1]
        series.append(c - time_steps * (h @ c - c * (trial @ h @ c) / (trial @ c)))
    series = np.array(series[-STEPS:])
    error = (series @ h @ trial).sum() / (series @ trial).sum() - energies[0]
    return trial, series, time_steps, error


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_error_of_the_trial_energy_to_within_the_bounds_factor(seed):
    *sample, error = relaxing(seed, tau=0.1)
    assert error > 1e-5 and error / 2 < unsettled_energy(*sample) < error


def test_a_large_spawn_onto_one_row_is_not_taken_for_a_drift():
    trial, series, time_steps, error = relaxing(0, tau=0.1)
    series[14:, 7] += 0.1 * 0.6 ** np.arange(6)
    assert error / 2 < unsettled_energy(trial, series, time_steps) < 2 * error


def test_weights_that_stand_still_have_nothing_to_lose():
    trial, series, time_steps, _ = relaxing(0, tau=0.1)
    assert unsettled_energy(trial, series[[0] * STEPS], time_steps) == 0
