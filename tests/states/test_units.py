"""Nothing depends on the unit of energy."""

import models
import numpy as np
import pytest

from gpuqmc._hamiltonian.scale import energy_scale


def scale_of(model, constant=0.0):
    return energy_scale(models.loaded(model, constant))


def test_the_scale_follows_h_and_ignores_what_changes_no_state():
    h1, eri, electrons = water = models.water()
    scale = scale_of(water)
    assert 0.6 < scale < 1.5
    assert scale_of(models.scaled(water, 27.2)) == pytest.approx(27.2 * scale, rel=1e-12)
    assert scale_of((h1 + 3 * np.eye(6), eri, electrons), 100.0) == pytest.approx(scale, rel=1e-12)
    assert energy_scale(models.loaded(water).with_spin_penalty(0.3)) == scale


def test_copies_have_the_scale_of_one():
    part = models.active_space("Be", "6-31g", 2, 4)
    for copies in (models.apart(*[part] * 3), models.spread(part, 3)):
        assert scale_of(copies) == pytest.approx(scale_of(part), rel=1e-9)


@pytest.mark.parametrize("repulsion", [0, 8])
def test_a_lattices_scale_follows_hopping_and_repulsion(repulsion):
    """Each electron of the Neel state has two hops, which cost U."""
    assert scale_of(models.hubbard(4, repulsion)) == pytest.approx(
        np.hypot(repulsion, 8**0.5) / 3.9
    )


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lambda: models.active_space("N 0 0 0; N 0 0 2.2", "sto-3g", 10, 8), {"multiplicity": 1}),
        (lambda: models.active_space("O 0 0 0; O 0 0 1.2", "6-31g", 8, 8, spin=2), {}),
        (lambda: models.apart(*[models.chain(4)] * 3), {}),
    ],
    ids=["penalised", "triplet", "fragments"],
)
def test_the_survey_chooses_alike_in_any_unit(model, options):
    model = model()
    first = models.loaded(model, **options)
    for factor in 0.01, 27.2:
        other = models.loaded(models.scaled(model, factor), 50.0, **options)
        assert (other.term, other.parity) == (first.term, first.parity)
        assert other.energy_of(other.reference) - 50 == pytest.approx(
            factor * first.energy_of(first.reference), rel=1e-9
        )
        assert len(other.warnings) == len(first.warnings)
        penalty = first.integrals.spin_penalty
        assert other.integrals.spin_penalty == pytest.approx(factor * penalty, rel=0.01)
        assert (penalty > 0) == bool(options)
