"""The selected CI against PySCF's H."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import problem
from test_matrix_elements import fourfold, restricted, unrestricted
from workbench import Workbench

from gpuqmc._states.selected_ci import LEAST_GAP, SelectedCi
from gpuqmc._tables.model import Model


@pytest.mark.parametrize("form", [restricted, unrestricted, fourfold])
def test_candidates_are_the_first_order_space(backend, form):
    system, exact = form()
    bench, inside = Workbench(system, backend), np.arange(0, 100, 9)
    exact = exact * np.outer(bench.signs, bench.signs)
    selection = SelectedCi(bench.model)
    expansion = selection.solve(bench.space[inside])
    found = selection.candidates(expansion, 1000)
    places = bench.places(found.keys)
    couplings = exact[:, inside] @ expansion.coefficients[:, 0]
    couplings[inside] = 0
    assert set(places) == set(np.flatnonzero(np.abs(couplings) > 1e-9))
    np.testing.assert_allclose(found.couplings, couplings[places], atol=1e-6)
    gaps = exact.diagonal() - np.linalg.eigvalsh(exact[np.ix_(inside, inside)])[0]
    np.testing.assert_allclose(
        found.gaps, np.maximum(gaps[places], LEAST_GAP * selection.scale), atol=1e-5
    )


@pytest.mark.parametrize(("name", "parity"), [("water", 0), ("water", 1), ("methylene", 0)])
def test_it_grows_to_the_exact_state(backend, name, parity):
    model = Model(replace(problem(name).system, parity=parity), backend)
    selection = SelectedCi(model)
    small = selection.grow(selection.solve(model.from_determinant(model.system.reference)), 60)
    error = small.energies[0] - problem(name).energy
    assert len(small.rows) == 60
    assert abs(error + selection.candidates(small, 10**4).second_order) < error / 5
    assert selection.grow(small, 10**4).energies[0] == pytest.approx(problem(name).energy, abs=1e-6)
