"""Each generator reaches every connected determinant, as often as it says."""

import numpy as np
import pytest
from molecules import WATER, Problem, mean_field
from pyscf import ao2mo, mcscf
from scipy import stats
from test_matrix_elements import fourfold, restricted, unrestricted
from workbench import Workbench, spawn

ATTEMPTS, TAU = 2**20, 1000.0  # a time step at which no spawn is under the cutoff
FOUR_SIGMA = 2 * stats.norm.sf(4)


def symmetric():
    field = mean_field(WATER)
    active = mcscf.CASCI(field, 6, 4)
    labels = tuple(field.get_orbsym()[3:9])
    water = Problem(
        active.get_h1eff()[0], ao2mo.restore(1, active.get_h2eff(), 6), (2, 2), 0, labels
    )
    return water.system, water.matrix


@pytest.mark.parametrize("generator", ["heat-bath", "compact"])
@pytest.mark.parametrize("form", [restricted, unrestricted, fourfold, symmetric])
def test_chi_squared(backend, form, generator):
    system, exact = form()
    bench, parent = Workbench(system, backend, generator), 37
    weights = ATTEMPTS * np.eye(len(exact))[parent]
    records = spawn(bench.replica(weights, method="full"), 0, TAU)
    children, amplitudes = bench.places(records[:, 3:]), records.view(np.float32)[:, 4]

    connected = np.flatnonzero((np.abs(exact[parent]) > 1e-9) & (weights == 0))
    assert set(children) == set(connected)
    # A spawn is tau |H| / p_gen, so it tells what the generator takes p_gen to be.
    odds = np.zeros(len(exact))
    odds[children] = TAU * np.abs(exact[parent, children] / amplitudes)
    np.testing.assert_allclose(
        odds[children] * np.abs(amplitudes), TAU * np.abs(exact[parent, children]), rtol=1e-4
    )
    counts = np.bincount(children, minlength=len(exact))[connected]
    observed = [*counts, ATTEMPTS - counts.sum()]
    expected = ATTEMPTS * np.array([*odds[connected], 1 - odds.sum()])
    assert stats.chisquare(observed, expected).pvalue > FOUR_SIGMA
