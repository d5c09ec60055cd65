"""The linked shift at a set population, and all that a user may do with a linked run."""

import lzma
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from molecules import problem
from plans import small_rungs
from pyscf import fci

import gpuqmc
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.bench import bench

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1}
SMALL = {"method": "linked", "walkers": 3000, "core_size": 60}
SMALL_LADDER = {"accuracy": 2e-4, **small_rungs(60)}
SIGMAS = 4


@pytest.fixture(scope="module")
def water():
    return problem("water")


def assert_near(result, exact, bias=2e-4):
    """The bias is under half a percent of the correlation energy."""
    assert abs(result.energy - exact) < SIGMAS * result.error + bias
    assert result.error < 5e-4


@pytest.mark.parametrize(("name", "parity"), [("water", 1), ("methylene", 0)])
def test_the_limit_is_fci(backend, name, parity):
    """With n_a = 0 every row is an initiator, and no guess is left."""
    options = SMALL | {"initiator_threshold": 0, "steps": 300}
    system = replace(problem(name).system, parity=parity)
    result = gpuqmc.run(system, backend=backend.name, **options, **QUIET)
    assert_near(result, problem(name).energy, bias=0)


def test_a_run_is_saved_plotted_and_exported(water):
    result = gpuqmc.run(water.system, steps=400, output="run.h5", **SMALL, **QUIET)
    assert_near(result, water.energy)
    assert result.walkers == pytest.approx(3000, rel=0.05)
    assert "n_a = 20" in repr(result)
    stored = gpuqmc.analyse("run.h5")
    assert (stored.energy, stored.ccsd_t_energy) == (result.energy, result.ccsd_t_energy)
    vector = stored.wave_function().to_fci_vector()
    assert abs(np.vdot(vector, water.solution[1])) > 0.995 * np.linalg.norm(vector)
    assert stored.plot().axes


@pytest.mark.parametrize("ladder", [False, True], ids=["set population", "ladder"])
def test_the_same_bits_on_any_threads_and_from_any_step(water, ladder):
    options = SMALL_LADDER if ladder else SMALL
    whole = gpuqmc.run(water.system, steps=80, **options, **QUIET)
    assert whole.to_dict()["method"] == "linked"
    gpuqmc.run(water.system, steps=1, output="run.h5", **options, **QUIET)
    stops = [1, 2, 3, 4, 23, 24, 25, 30, 31, 44, 45, 46, 48, 55, 56, 80]
    for number, steps in enumerate(np.diff(stops)):
        resumed = gpuqmc.resume("run.h5", steps=steps, threads=1 + number % 3, progress=False)
    assert (resumed.state_digest, resumed.energy) == (whole.state_digest, whole.energy)
    assert resumed.history.tolist() == whole.history.tolist()
    assert resumed.to_dict().get("rungs") == whole.to_dict().get("rungs")
    if ladder:
        assert len(whole.to_dict()["rungs"]) == 2


@pytest.mark.parametrize("change", [{"walkers": 5000}, {"tau": 0.2}], ids=["walkers", "tau"])
@pytest.mark.parametrize("ladder", [False, True], ids=["set population", "ladder"])
def test_it_resumes_with_more_walkers_or_another_step(water, ladder, change):
    options = SMALL_LADDER if ladder else SMALL
    first = gpuqmc.run(water.system, steps=60, output="run.h5", **options, **QUIET)
    Path("copy.h5").write_bytes(Path("run.h5").read_bytes())
    result = gpuqmc.resume("run.h5", steps=100, **change, **QUIET)
    found = result.to_dict()
    assert (found["method"], result.steps, result.uncertainty) == ("linked", 160, None)
    assert result.walkers == pytest.approx(change.get("walkers", first.walkers), rel=0.15)
    assert found["tau"] == change.get("tau", first.to_dict()["tau"])
    assert_near(result, water.energy)
    gpuqmc.resume("copy.h5", steps=2, **change, **QUIET)
    assert gpuqmc.resume("copy.h5", steps=98, **QUIET).state_digest == result.state_digest
    assert gpuqmc.analyse("run.h5").plot().axes


def test_a_scan_takes_each_methods_own_threshold(water):
    options = {"walkers": [1000, 3000], "steps": 100, "core_size": 60, "core_delay": 10}
    scan = gpuqmc.scan(water.system, method=["initiator", "linked"], **options, **QUIET)
    assert list(scan.results) == [("initiator", 3), ("linked", 20)]
    assert_near(scan.results["linked", 20][3000], water.energy)


def test_bench(water):
    found = bench(water.system, SMALL | {"steps": 5, "threads": 1}, Ranks())
    assert (found["core_size"], found["walkers"]) == (60, pytest.approx(3000, rel=0.3))
    assert found["phases"]["weigh_parents"] > 0


def test_density_matrices_have_the_limit_of_fci(water):
    """At n_a = 0 there are no links, and two replicas leave no bias at all."""
    options, seeds = SMALL | {"steps": 100, "density_matrices": True, "initiator_threshold": 0}, 5
    found = [gpuqmc.run(water.system, seed=seed, **options, **QUIET) for seed in range(seeds)]
    exact = fci.direct_spin1.make_rdm12(water.solution[1], water.orbitals, water.electrons)
    for name, expected in zip(("rdm1", "rdm2"), exact, strict=True):
        samples = [getattr(each.density_matrices, name) for each in found]
        noise = np.linalg.norm(np.std(samples, axis=0, ddof=1)) / np.sqrt(seeds)
        assert np.linalg.norm(np.mean(samples, axis=0) - expected) < 2 * noise < 0.1


def test_density_matrices_by_the_links_have_the_energy_of_the_run(water):
    result = gpuqmc.run(water.system, density_matrices=True, **SMALL | {"steps": 200}, **QUIET)
    matrices = result.density_matrices
    assert abs(matrices.energy - result.energy) < 3 * np.hypot(matrices.error, result.error) < 3e-3
    exact = fci.direct_spin1.make_rdm12(water.solution[1], water.orbitals, water.electrons)
    np.testing.assert_allclose(matrices.rdm1, exact[0], atol=2e-3)
    np.testing.assert_allclose(matrices.rdm2, exact[1], atol=5e-3)
    alone = gpuqmc.run(water.system, **SMALL | {"steps": 200}, **QUIET)
    assert (alone.state_digest, alone.energy) == (result.state_digest, result.energy)


def test_a_space_that_is_solved_exactly_has_no_links_to_lack():
    tiny = problem("tiny")
    result = gpuqmc.run(tiny.system, method="linked", density_matrices=True, **QUIET)
    exact = fci.direct_spin1.make_rdm1(tiny.solution[1], tiny.orbitals, tiny.electrons)
    np.testing.assert_allclose(result.density_matrices.rdm1, exact, atol=1e-5)
    assert result.warnings == []


@pytest.mark.parametrize("options", [{"core_size": 0}, {"trial_size": 1}, {"tau": 2.0}], ids=str)
def test_unusual_options(water, options):
    assert_near(gpuqmc.run(water.system, **SMALL | {"steps": 200} | options, **QUIET), water.energy)


def test_an_old_ladder_goes_on_by_the_linked_one_through_several_files():
    """Water (8e, 10o) of format 2, with one rung of the residual ladder."""
    old = Path(__file__).parents[1] / "data" / "format-2-accuracy.h5.xz"
    for name in ("whole.h5", "parts.h5"):
        Path(name).write_bytes(lzma.decompress(old.read_bytes()))
    (rung,) = gpuqmc.analyse("whole.h5").to_dict()["rungs"]
    whole = gpuqmc.resume("whole.h5", accuracy=1e-3, **QUIET)
    for steps in (1, 30, 20):
        part = gpuqmc.resume("parts.h5", steps=steps, **QUIET)
        stored = gpuqmc.analyse("parts.h5")
        assert (stored.energy, stored.to_dict()["rungs"][0]) == (part.energy, rung)
        assert stored.plot().axes and "linked" in repr(stored).lower()
    resumed = gpuqmc.resume("parts.h5", accuracy=1e-3, **QUIET)
    assert (resumed.state_digest, resumed.energy) == (whole.state_digest, whole.energy)
    assert gpuqmc.analyse("parts.h5").uncertainty == whole.uncertainty <= 1e-3
