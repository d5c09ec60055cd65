"""Run files of b4bb6d2 (format 1) and 63e71f2 (format 2) open whole, and go on by their methods."""

import lzma
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from molecules import WATER, mean_field, problem
from pyscf import fci, mcscf

import gpuqmc

pytestmark = pytest.mark.usefixtures("in_tmp")
DATA = Path(__file__).parents[1] / "data"
QUIET = {"progress": False, "threads": 1, "backend": "cpu"}


def opened(name):
    Path("old.h5").write_bytes(lzma.decompress((DATA / f"format-2-{name}.h5.xz").read_bytes()))
    with h5py.File("old.h5") as file:
        assert file.attrs["format_version"] == 2
    return gpuqmc.analyse("old.h5")


def assert_goes_on(old, resumed, method=None):
    assert resumed.history[: old.steps].tolist() == old.history.tolist()
    assert resumed.to_dict()["method"] == (method or old.to_dict()["method"])
    for name in ("seed", "spin_pairs"):
        assert resumed.to_dict()[name] == old.to_dict()[name]
    with h5py.File("old.h5") as file:
        assert file.attrs["format_version"] == 3
    assert gpuqmc.analyse("old.h5").energy == resumed.energy


def test_format_1():
    """Water (6e, 9o), with a core and density matrices, stopped at step 400 of 450."""
    shutil.copy(DATA / "format-1.h5", "old.h5")
    old = gpuqmc.analyse("old.h5")
    assert (old.steps, len(old.history), old.to_dict()["core_size"]) == (400, 400, 10)
    assert np.trace(old.density_matrices.rdm1) == pytest.approx(6)
    assert abs(old.energy - problem("water").energy) < 4 * old.error
    assert gpuqmc.resume("old.h5", **QUIET).steps == 450
    resumed = gpuqmc.resume("old.h5", steps=1000, **QUIET)
    assert_goes_on(old, resumed)
    assert abs(resumed.energy - problem("water").energy) < 4 * resumed.error


def test_format_2_at_a_set_population():
    """Water (6e, 9o) with 300 walkers. The energy is the one that its own release reported."""
    old = opened("population")
    assert (old.steps, old.energy) == (900, pytest.approx(-76.05168744197267, abs=1e-10))
    assert np.linalg.norm(old.wave_function().to_fci_vector()) > 0.9
    resumed = gpuqmc.resume("old.h5", steps=1000, **QUIET)
    assert_goes_on(old, resumed)
    assert resumed.walkers == pytest.approx(300, rel=0.15)
    assert abs(resumed.energy - problem("water").energy) < 4 * resumed.error


def test_format_2_keeps_its_rungs_and_goes_on_to_its_accuracy():
    """Water (8e, 10o), stopped six steps into the sample of its second rung."""
    old = opened("accuracy")
    (rung,) = old.to_dict()["rungs"]
    assert (old.converged, rung["energy"]) == (False, pytest.approx(-76.07307305969671, abs=1e-10))
    resumed = gpuqmc.resume("old.h5", accuracy=1e-3, **QUIET)
    assert_goes_on(old, resumed, "linked")
    first, second, *_ = resumed.to_dict()["rungs"]
    assert first == rung and second["variational_energy"] > second["projected_energy"]
    exact = mcscf.CASCI(mean_field(WATER, 0, "C2v"), 10, 8).run().e_tot
    assert abs(resumed.energy - exact) <= resumed.uncertainty <= 1e-3


def test_format_2_with_several_states():
    """Water (6e, 9o): two states, with density matrices."""
    old, water = opened("states"), problem("water")
    energies = [state.energy for state in old.states]
    assert energies == pytest.approx([-76.05166707908036, -75.63651625942167], abs=1e-10)
    assert old.transition_density(0, 1).any()
    resumed = gpuqmc.resume("old.h5", steps=600, **QUIET)
    assert_goes_on(old, resumed)
    exact, _ = fci.direct_spin0_symm.FCI().kernel(
        *(water.h1, water.eri, water.orbitals, water.electrons),
        orbsym=np.array(water.orbsym), wfnsym=0, nroots=2, ecore=water.constant,
    )  # fmt: skip
    for state, energy in zip(resumed.states, exact, strict=True):
        assert abs(state.energy - energy) < 4 * state.error
