"""Reblocking, equilibration and the logarithm, on series whose answers are known."""

import math

import numpy as np
import pytest
import scipy.signal
from scipy.signal import lfilter

from gpuqmc._dynamics.step.logarithm import logarithm
from gpuqmc._report.formats import with_error
from gpuqmc._statistics.equilibration import transient_length
from gpuqmc._statistics.reblocking import reblock
from gpuqmc._statistics.short_series import short_series_error

MEMORY = 0.9


def correlated(seed, length):
    """Of unit variance, with a mean whose variance is (1 + m) / (1 - m) / length."""
    noise = np.random.default_rng(seed).normal(size=length)
    return lfilter([math.sqrt(1 - MEMORY**2)], [1, -MEMORY], noise)


def ratio_series(length):
    denominator = 1000 + 50 * correlated(0, length)
    return -109 * denominator + 3 * correlated(1, length), denominator


def test_the_covariance_cancels_shared_noise():
    ratio = reblock(*ratio_series(2**17))
    expected = 3 / 1000 * math.sqrt((1 + MEMORY) / (1 - MEMORY) / 2**17)
    assert ratio.sound
    assert abs(ratio.error - expected) < 3 * ratio.plateau.error_of_error
    assert abs(ratio.value + 109) < 3 * expected


def test_against_pyblock():
    import pyblock  # which `pytest -m gpu` must do without

    numerator, denominator = ratio_series(2**13)
    theirs = []
    for level in pyblock.blocking.reblock(np.array([numerator, denominator])):
        slopes = np.array([1, -level.mean[0] / level.mean[1]]) / level.mean[1]
        theirs.append(math.sqrt(slopes @ level.cov @ slopes / level.ndata))
    ours = reblock(numerator, denominator)
    np.testing.assert_allclose([level.error for level in ours.levels], theirs, rtol=1e-3)
    residual = numerator - ours.value * denominator
    (optimal,) = pyblock.blocking.find_optimal_block(2**13, pyblock.blocking.reblock(residual))
    assert ours.plateau.block_length == 2**optimal


def test_a_short_series_is_not_sound():
    assert not reblock(*ratio_series(200)).sound
    assert math.isnan(reblock(*ratio_series(1)).error)


def test_a_transient_is_dropped_and_a_drift_is_noticed():
    steps = np.arange(20_000)
    dropped, settled = transient_length(correlated(2, 20_000) + 10 * np.exp(-steps / 800))
    assert settled
    assert 2 * 800 <= dropped <= 8 * 800
    assert not transient_length(correlated(2, 20_000) + 100 * np.exp(-steps / 3000))[1]


def test_logarithm():
    for x in (*np.geomspace(1e-12, 1e12, 999), 1.0, 1 + 1e-9):
        assert logarithm(x) == pytest.approx(math.log(x), abs=1e-10)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-109.278339, 2.14e-4, "-109.27834(21)"),
        (-1.23456, 0.00996, "-1.235(10)"),
        (-12.345, 2.34, "-12.3(2.3)"),
        (-1.5, 0, "-1.50000000"),
    ],
)
def test_energies_are_written_with_their_errors(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize("correlation_time", [0.15, 0.3, 0.6])
def test_the_error_of_a_short_series_covers_its_mean(correlation_time):
    """Two atomic units of a process whose mean is known to be 0."""
    tau, steps, runs = 0.02, 100, 2000
    memory, random = np.exp(-tau / correlation_time), np.random.default_rng(0)
    series = scipy.signal.lfilter([1], [1, -memory], random.normal(size=(runs, 5 * steps)))
    series = series[:, -steps:]
    errors = np.array([short_series_error(row, np.ones(steps), tau) for row in series])
    true = series.mean(axis=1).std()
    covered = np.mean(np.abs(series.mean(axis=1)) < 2 * errors)
    print(
        f"{covered:.2f} within two error bars; rms ratio {np.sqrt(np.mean(errors**2)) / true:.2f}"
    )
    assert 0.8 < np.sqrt(np.mean(errors**2)) / true < 1.6
    assert covered > 0.8
