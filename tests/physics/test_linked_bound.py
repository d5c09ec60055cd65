"""The linked ladder's bound: on measured rungs with known energies, and on made-up ones."""

from dataclasses import asdict, replace

import fit
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from gpuqmc._runs.migrations import linked_rung_from
from gpuqmc._statistics.linked_bound import linked_bounds
from gpuqmc._statistics.linked_rung import LinkedRung, long_step_error

FLOOR = 1.1e-6  # of rounding, at a scale of 1


def rung(worths=(), outside=0.0, **fields):
    """`worths` are (level, rise, worth) of rejected spawns."""
    links = np.zeros((5, 6))
    links[0, -1] = outside
    for level, rise, worth in worths:
        links[level - 2, rise + 2] = worth
    plain = LinkedRung(
        core_size=1000, walkers=1e4, first_step=25, last_step=44, scale=1.0, projected=-1.0,
        error=0.0, variational=-0.9, beyond_ccsd_t=0.0, links=links.tolist(),
    )  # fmt: skip
    return replace(plain, **fields)


def uncertainty(*rungs):
    """Of the last. One rung alone is checked by its twin."""
    return linked_bounds(rungs * 2 if len(rungs) == 1 else rungs)[-1].uncertainty


def test_the_first_rung_has_no_bound():
    assert linked_bounds([]) == []
    assert [bound.uncertainty is None for bound in linked_bounds([rung()] * 2)] == [True, False]


def test_a_whole_space_is_still_rounded():
    assert uncertainty(rung()) == pytest.approx(FLOOR)
    assert uncertainty(rung(scale=100.0)) == pytest.approx(1e-4, rel=0.01)


@pytest.mark.parametrize("half", [0, 1])
@pytest.mark.parametrize("is_linked", [True, False], ids=["linked", "selected"])
def test_it_holds_nineteen_times_in_twenty_on_the_stored_rungs(half, is_linked):
    """A bound for 95% would miss more often than this only once in twenty such sets."""
    misses = [each.miss() for each in fit.statements(half) if each.is_linked == is_linked]
    assert len(misses) > 40
    assert sum(miss > 1 for miss in misses) <= binom.ppf(0.95, len(misses), 0.05)
    assert max(misses) < 1.5


def test_it_is_not_twice_as_wide_as_it_need_be():
    misses = [each.miss() for each in fit.statements(1) if each.is_linked]
    assert np.mean(np.array(misses) > 0.5) > 0.05


@pytest.mark.parametrize(
    "fields", [{"error": 1e-3}, {"unsettled": 1e-3}, {"unsettled": -1e-3}], ids=str
)
def test_noise_and_drift_count_at_least_twice(fields):
    assert uncertainty(rung(**fields)) > 2e-3


@pytest.mark.parametrize(("level", "rise"), [(2, 1), (3, -1), (2, 2), (4, -2), (4, 0), (3, 2)])
def test_products_of_doubles_are_doubted_more_where_ccsd_t_fails(level, rise):
    good = rung([(level, rise, -0.1)])
    assert 2 * FLOOR < uncertainty(good) < uncertainty(replace(good, beyond_ccsd_t=0.05))


@pytest.mark.parametrize(("level", "rise"), [(3, 0), (3, 1), (4, -1), (4, 1), (5, -1)])
def test_links_through_triples_widen_the_bound_and_leave_the_energy(level, rise):
    one, other = (rung([(level, rise, worth)]) for worth in (0.01, -0.01))
    assert one.energy == other.energy == one.projected
    assert uncertainty(one) == uncertainty(other) > 3 * uncertainty(rung([(2, 2, 0.01)]))
    assert uncertainty(replace(one, beyond_ccsd_t=0.05)) > 1.2 * uncertainty(one)


def test_a_large_next_order_is_doubted_whatever_its_sign():
    assert uncertainty(rung(next_order=-0.01)) == uncertainty(rung(next_order=0.01)) > 0.005


# Rungs with cores of over a million: energy, error bar, x, Q, s, the links of the triples to the
# sextuples in mHa, and selected CI (Williams and others, Phys. Rev. X 10, 011041).
OXIDES = {
    "VO": (-87.08359, 13e-5, 0.0028, -1.05e-3, 0.342, [
        [0, 0, 0.05, 0.54, -0.67, 1.34], [-0.01, 0.21, 2.42, -1.36, -2.74, 5.93],
        [-0.17, -1.04, 1.29, 1.17, -0.71, 1.4], [-0.73, 0.71, 0.19, -0.43, -0.13, 0.41],
    ], -87.08577),
    "CrO": (-102.55568, 19e-5, 0.0038, -0.91e-3, 0.633, [
        [0, 0, 0.05, 0.65, -0.88, 1.68], [-0.01, 0.25, 3.87, -1.65, -3.48, 6.99],
        [-0.26, -1.05, 1.24, 1.01, -0.77, 1.68], [-0.83, 0.7, 0.32, -0.38, -0.15, 0.42],
    ], -102.55837),
}  # fmt: skip


@pytest.mark.parametrize("name", OXIDES)
def test_it_covers_a_metal_oxide_whose_large_core_has_little_noise(name):
    energy, error, missed, next_order, singles, links, exact = OXIDES[name]
    links = (np.pad(links, ((1, 0), (0, 0))) / 1e3).tolist()
    fields = {"beyond_ccsd_t": missed, "next_order": next_order, "singles": singles}
    found = uncertainty(rung(projected=energy, error=error, links=links, **fields))
    assert energy - exact < found < 1.5 * (energy - exact)


def test_a_short_sample_has_more_error_bars_in_its_bound():
    full, half = (uncertainty(rung(error=1e-3, last_step=last)) for last in (44, 34))
    assert half / full == pytest.approx(1.2, abs=0.02)
    assert uncertainty(rung(error=1e-3, last_step=64)) == full


def as_of_format_3(found, **fields):
    fields = asdict(found) | fields
    for name in ("next_order", "static_doubt", "kept_correction", "kept_bias"):
        del fields[name]
    return fields


def test_a_rung_of_format_3_keeps_its_fitted_energy_and_its_bound():
    """By the rules in that release's manual."""
    new = rung([(3, 0, 0.01), (2, 2, -0.1)], error=1e-3, last_step=80, singles=0.3)
    old = linked_rung_from(as_of_format_3(new, scaling=0.04))
    assert old == linked_rung_from(asdict(old))
    assert old.energy == pytest.approx(-1 - 0.3 * 0.01 + 0.45 * 0.04 * 0.1, abs=1e-12)
    terms = 0.2 * 0.01, 0.5 * 0.3 * 0.01, 0.025 * 0.1, 2.3e-3
    assert uncertainty(old) == pytest.approx(np.linalg.norm(terms) + FLOOR)


@pytest.mark.parametrize("worths", [[(3, 0, 0.01)], [(3, 0, 0.004), (3, -1, -0.006), (4, 0, 0.02)]])
def test_a_rung_stored_without_its_scaling_keeps_its_energy_when_stored_again(worths):
    """Its release took a quarter of the links through triples."""
    old = linked_rung_from(as_of_format_3(rung(worths)))
    assert old.energy == linked_rung_from(asdict(old)).energy == pytest.approx(-1.0025)


@pytest.mark.parametrize(("level", "is_wider"), [(3, True), (4, False)])
def test_large_singles_add_to_the_doubt_of_the_triples_alone(level, is_wider):
    plain = rung([(level, 0, 0.01)])
    assert (uncertainty(replace(plain, singles=0.3)) > uncertainty(plain)) == is_wider


def test_links_of_opposite_signs_do_not_cancel():
    alike, opposite = (rung([(2, 2, 0.06), (4, 2, worth)]) for worth in (0.06, -0.06))
    assert uncertainty(alike) == uncertainty(opposite) > uncertainty(rung([(2, 2, 0.06)]))


@pytest.mark.parametrize(
    ("guessed_below", "error", "expected"),
    [
        (0.03, 0.0, 2e-3),  # the line through the two, to no links
        (0.01, 0.0, 8e-3),  # links that have not fallen count as having fallen by half of theirs
        (0.03, 2e-3, 0.5e-3),  # 1.5 error bars of the move are noise
        (
            0.03,
            4e-3,
            0.01 * LinkedRung.shares.doubles_doubt,
        ),  # all is noise, and the rung's own doubt is left
    ],
)
def test_an_energy_that_moves_may_move_on(guessed_below, error, expected):
    below = rung([(2, 2, guessed_below)], projected=-0.996, error=error)
    assert uncertainty(below, rung([(2, 2, 0.01)])) == pytest.approx(expected + FLOOR)


def test_there_is_no_bound_where_the_guess_is_half_of_the_wave_function():
    assert uncertainty(rung(outside=0.45)) is not None
    assert uncertainty(rung(outside=0.55)) is None


@pytest.mark.parametrize("memory", [0.0, 0.3, 0.5])
def test_the_error_bar_of_twenty_long_steps_covers_their_mean(memory):
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(2000, 60)))[:, -20:]
    errors = np.array([long_step_error(row, np.ones(20)) for row in series])
    assert 0.75 < np.sqrt(np.mean(errors**2)) / series.mean(axis=1).std() < 1.5
    assert np.mean(np.abs(series.mean(axis=1)) < 2.3 * errors) > 0.9


def test_the_links_own_noise_is_not_taken_to_last():
    random = np.random.default_rng(0)
    lasting = lfilter([1], [1, -0.3], random.normal(size=(2000, 60)))[:, -20:]
    links = 2 * random.normal(size=lasting.shape)
    pairs = zip(lasting + links, links, strict=True)
    errors = np.array([long_step_error(row, np.ones(20), part) for row, part in pairs])
    means = (lasting + links).mean(axis=1)
    assert 0.95 < np.sqrt(np.mean(errors**2)) / means.std() < 1.15
    assert np.mean(np.abs(means) < 2.3 * errors) > 0.95


def test_walkers_that_have_left_their_state_have_no_bound():
    assert uncertainty(rung(likeness=0.85)) is not None
    assert uncertainty(rung(likeness=0.75)) is None
