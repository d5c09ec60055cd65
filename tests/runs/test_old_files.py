"""Run files of each release open whole, and go on by their methods.

Format 1 is b4bb6d2's, format 2 is 63e71f2's and format 3 is 08f3c13's. Its exact solutions and
unlike states are 50d1700's.
"""

import lzma
import shutil
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from molecules import WATER, mean_field, problem, roots
from pyscf import fci, mcscf

import gpuqmc
from gpuqmc._statistics.estimate import estimate

pytestmark = pytest.mark.usefixtures("in_tmp")
DATA = Path(__file__).parents[1] / "data"
QUIET = {"progress": False, "threads": 1, "backend": "cpu"}


def opened(name, version=2):
    stored = DATA / f"format-{version}-{name}.h5.xz"
    Path("old.h5").write_bytes(lzma.decompress(stored.read_bytes()))
    with h5py.File("old.h5") as file:
        assert file.attrs["format_version"] == version
    return gpuqmc.analyse("old.h5")


@cache
def larger_water():
    return mcscf.CASCI(mean_field(WATER, 0, "C2v"), 10, 8).run().e_tot


def assert_goes_on(old, resumed, method=None):
    assert resumed.history[: old.steps].tolist() == old.history.tolist()
    assert resumed.to_dict()["method"] == (method or old.to_dict()["method"])
    for name in ("seed", "spin_pairs"):
        assert resumed.to_dict()[name] == old.to_dict()[name]
    with h5py.File("old.h5") as file:
        assert file.attrs["format_version"] == 4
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
    assert abs(resumed.energy - larger_water()) <= resumed.uncertainty <= 1e-3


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


def test_format_3_with_the_linked_shift_at_a_set_population():
    """Water (6e, 9o) with 1000 walkers and a core of 60, interrupted at step 200 of 300."""
    old, water = opened("population", 3), problem("water")
    assert (old.steps, old.status, old.to_dict()["core_size"]) == (200, "interrupted", 60)
    assert (old.energy, old.error, old.ccsd_t_energy) == pytest.approx(
        (-76.05201684861969, 7.489801558818847e-05, -76.0517649008213), abs=1e-10
    )
    assert abs(np.vdot(old.wave_function().to_fci_vector(), water.solution[1])) > 0.995
    resumed = gpuqmc.resume("old.h5", **QUIET)
    assert_goes_on(old, resumed, "linked")
    assert (resumed.steps, resumed.status) == (300, "finished")
    assert resumed.walkers == pytest.approx(1000, rel=0.15)
    assert abs(resumed.energy - water.energy) < 4 * resumed.error < 5e-4


def test_format_3_ends_its_linked_rung_and_climbs_on():
    """Water (8e, 10o), interrupted seven steps into the sample of its second rung."""
    old = opened("accuracy", 3)
    (rung,) = old.to_dict()["rungs"]
    assert (old.steps, old.status, old.uncertainty) == (62, "interrupted", None)
    assert (rung["core_size"], old.to_dict()["core_size"]) == (1000, 2000)
    assert (old.energy, rung["projected_energy"], old.ccsd_t_energy) == pytest.approx(
        (-76.07304612956723, -76.07303790814004, -76.07287351256822), abs=1e-10
    )
    resumed = gpuqmc.resume("old.h5", **QUIET)
    assert_goes_on(old, resumed, "linked")
    first, second = resumed.to_dict()["rungs"]
    assert (first, second["core_size"]) == (rung, 2000)
    assert abs(resumed.energy - larger_water()) <= resumed.uncertainty <= 1e-3

    accuracy = resumed.uncertainty / 2
    tighter = gpuqmc.resume("old.h5", accuracy=accuracy, **QUIET)
    assert_goes_on(resumed, tighter, "linked")
    assert tighter.to_dict()["core_size"] > 2000
    assert abs(tighter.energy - larger_water()) <= tighter.uncertainty <= accuracy


def test_format_3_ends_a_stopped_exact_solution():
    """Water (4e, 6o), stopped after its third product with H. Only a note had its energy."""
    old, exact = opened("exact-stopped", 3), mcscf.CASCI(mean_field(WATER), 6, 4).run().e_tot
    assert (old.status, old.to_dict()["method"]) == ("out of time", "exact")
    assert old.energy == pytest.approx(-75.99956067, abs=1e-8) and old.energy > exact
    resumed = gpuqmc.resume("old.h5", **QUIET)
    assert_goes_on(old, resumed)
    assert (resumed.status, resumed.warnings) == ("exact", [])
    assert resumed.energy == pytest.approx(exact, abs=1e-9)


def test_format_3_keeps_an_exact_solution():
    """Water (4e, 6o), in the core."""
    old = opened("exact", 3)
    assert (old.status, old.to_dict()["method"], old.uncertainty) == ("exact", "exact", 0)
    assert old.energy == pytest.approx(mcscf.CASCI(mean_field(WATER), 6, 4).run().e_tot, abs=1e-8)
    assert gpuqmc.resume("old.h5", accuracy=1e-5, **QUIET).energy == old.energy
    assert gpuqmc.resume("old.h5", walkers=2e5, **QUIET).energy == old.energy


def test_format_3_subtracts_like_from_like():
    """Water (6e, 9o), where only the upper state has kept a first rung that it is to take again."""
    old = opened("unlike-states", 3)
    assert [len(state.to_dict()["rungs"]) for state in old.states] == [0, 1]
    assert [state.energy for state in old.states] == pytest.approx(
        [-76.0513565325595, -75.63691803664854], abs=1e-10
    )
    raw = [estimate(state.history, state._snapshot.state).energy.value for state in old.states]
    assert old.states[1].excitation_energy == pytest.approx(27.211386 * (raw[1] - raw[0]))
    resumed = gpuqmc.resume("old.h5", accuracy=2e-3, **QUIET)
    for state, energy in zip(resumed.states, roots("water", 4, singlets=True)[0], strict=False):
        assert abs(state.energy - energy) <= state.uncertainty <= 2e-3


def test_format_3_with_linked_density_matrices_goes_on_with_a_warning():
    """Water (6e, 9o) after 80 steps, by release 50d1700, whose two replicas shared their shifts."""
    old = opened("linked-density", 3)
    assert (old.energy, old.density_matrices.rdm1[2, 2]) == pytest.approx(
        (-76.05203957695531, 1.9844615809056552), abs=1e-10
    )
    shutil.copy("old.h5", "parts.h5")
    resumed = gpuqmc.resume("old.h5", steps=40, **QUIET)
    assert_goes_on(old, resumed, "linked")
    assert abs(resumed.energy - problem("water").energy) < 4 * resumed.error < 1e-3
    assert all("matrices are biased" in each.warnings[0] for each in (old, resumed))
    with h5py.File("old.h5") as file:
        assert (file["shift/shifts"][2:5] != file["shift/1shifts"][2:5]).all()
    for steps in (15, 25):
        in_parts = gpuqmc.resume("parts.h5", steps=steps, **QUIET)
    assert in_parts.history.tolist() == resumed.history.tolist()
