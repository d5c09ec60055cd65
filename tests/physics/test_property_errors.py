"""The error bars of the dipole, the natural occupations and <S^2>, against their scatter."""

import json
import math
from functools import cache

import numpy as np
import pytest
from molecules import RECIPES, mean_field
from plans import small_rungs
from pyscf import mcscf

import gpuqmc
from gpuqmc._dynamics.step import time_step
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system

QUIET = {"density_matrices": True, "threads": 1, "progress": False}
NAMES = ("dipole", "natural_occupations", "spin_square")
SEEDS = 20
# With no symmetry, so that each component of the dipole has its own noise.
ATOMS = {
    "ammonia": (RECIPES["ammonia"][0], 0),
    "amidogen": ("N 0 0 0; H 0.9 0.3 0.4; H -0.6 0.8 0.2", 1),
}


@cache
def solved(name, orbitals, electrons):
    """The system, and PySCF's values."""
    field = mean_field(*ATOMS[name], symmetry=False)
    cas = mcscf.CASCI(field, orbitals, electrons).set(canonicalization=False).run()
    occupations = np.linalg.eigvalsh(cas.fcisolver.make_rdm1(cas.ci, orbitals, cas.nelecas))[::-1]
    dipole = field.dip_moment(dm=np.array(cas.make_rdm1s()), verbose=0)
    exact = dipole, occupations, mcscf.spin_square(cas)[0]
    return load_system(cas, SystemOptions()), dict(zip(NAMES, exact, strict=True))


def assert_errors_match_scatter(system, exact, **options):
    runs = [gpuqmc.run(system, seed=seed, **options, **QUIET) for seed in range(SEEDS)]
    for name, factor in zip(NAMES, (1.5, 2, 2), strict=True):
        values, errors = (
            np.array([getattr(run.density_matrices, key) for run in runs])
            for key in (name, f"{name}_error")
        )
        ratio = math.sqrt(np.mean(values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)))
        print(f"{name}: the scatter is {ratio:.2f} of the error bar")
        assert 1 / factor < ratio < factor
        assert (abs(values.mean(axis=0) - exact[name]) < 3 * errors.mean(axis=0)).all()
    return runs


def test_at_a_set_population():
    options = {"walkers": 500, "core_size": 10, "core_delay": 20, "tau": 0.1, "steps": 800}
    assert_errors_match_scatter(*solved("ammonia", 6, 6), **options)


@pytest.mark.slow
@pytest.mark.parametrize("case", [("ammonia", 8, 6), ("amidogen", 8, 5)])
def test_on_a_ladder_whose_sample_is_as_short_as_a_large_molecules(monkeypatch, case):
    monkeypatch.setattr(time_step, "LONGEST_STEP", 0.006)
    assert_errors_match_scatter(*solved(*case), accuracy=5e-3, **small_rungs(linked=False))


@pytest.mark.parametrize(
    "case", [("ammonia", 8, 6), pytest.param(("amidogen", 8, 5), marks=pytest.mark.slow)]
)
def test_on_the_linked_ladder_where_their_energy_is_the_runs(case):
    runs = assert_errors_match_scatter(*solved(*case), accuracy=5e-3, **small_rungs())
    assert all(run.to_dict()["method"] == "linked" for run in runs)
    gaps = [run.density_matrices.energy - run.energy for run in runs]
    assert abs(np.mean(gaps)) < 3 * np.std(gaps, ddof=1) / math.sqrt(SEEDS) < 5e-4


def test_a_ladder_says_how_they_moved_from_the_rung_below(tmp_path):
    path = tmp_path / "run.h5"
    below = gpuqmc.run(
        solved("amidogen", 8, 5)[0], accuracy=5e-3, output=path, **small_rungs(), **QUIET
    )
    result = gpuqmc.resume(path, accuracy=0.99 * below.uncertainty, threads=1, progress=False)
    assert len(result.to_dict()["rungs"]) == len(below.to_dict()["rungs"]) + 1
    listed = json.loads(json.dumps(result.to_dict(), allow_nan=False))["density_matrices"]
    for name in NAMES:
        change = getattr(result.density_matrices, name) - getattr(below.density_matrices, name)
        assert np.abs(change).max() > 1e-8
        np.testing.assert_allclose(listed[f"{name}_change"], change, rtol=0, atol=1e-10)
        assert np.all(np.array(listed[f"{name}_error"]) > 0)
    assert "dipole within" in repr(result)


def test_an_exact_solution_has_no_error_and_a_short_sample_has_no_error_bar():
    system, _ = solved("ammonia", 6, 6)
    exact = gpuqmc.run(system, **QUIET).density_matrices
    assert not any(np.any(getattr(exact, f"{name}_error")) for name in NAMES)
    assert exact.dipole_change is None
    options = {"walkers": 100, "core_size": 8, "core_delay": 1, "tau": 0.1, "steps": 80}
    short = gpuqmc.run(system, states=2, **options, **QUIET)
    assert short.to_dict()["density_matrices"]["dipole_error"] == [None] * 3
