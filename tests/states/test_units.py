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
