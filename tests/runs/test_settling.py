"""Slow valence electrons beside a tight core, and guides that fail, against PySCF's FCI."""

from functools import cache

import numpy as np
import pytest
from molecules import mean_field
from plans import LADDER
from pyscf import ao2mo, fci
from scipy.linalg import block_diag, expm

import gpuqmc
from gpuqmc._dynamics.ladder.linked_rungs import FIRST_SETTLING_STEPS
from gpuqmc._dynamics.step import linked_shift, time_step
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1, **LADDER}


def far_apart(atoms, basis, angle=0.0, copies=2):
    """The system, and its exact energy. `angle` mixes the first orbital with the empty ones."""
    field = mean_field(atoms, 0, False, basis)
    n, electrons = field.mol.nao, field.mol.nelectron
    turn = np.zeros((n, n))
    turn[0, 1:] = angle * np.cos(np.arange(1, n)) / np.linalg.norm(np.cos(np.arange(1, n)))
    c = field.mo_coeff @ expm(turn - turn.T)
    h1, eri = c.T @ field.get_hcore() @ c, ao2mo.restore(1, ao2mo.full(field.mol, c), n)
    whole = np.zeros((copies * n,) * 4)
    for first in range(0, copies * n, n):
        whole[(slice(first, first + n),) * 4] = eri
    options = SystemOptions(electrons=copies * electrons, multiplicity=1)
    system = load_system((block_diag(*[h1] * copies), whole), options)
    return system, copies * fci.direct_spin0.kernel(h1, eri, n, electrons)[0]


@cache
def beryllium():
    return far_apart("Be", "cc-pcvdz")


@cache
def turned_hydrogen():
    return far_apart("H 0 0 0; H 0 0 0.74", "6-31g", angle=0.38, copies=6)


def misses(system, exact, seeds, **options):
    runs = [gpuqmc.run(system, seed=seed, **options, **QUIET) for seed in range(seeds)]
    assert {(run.to_dict()["method"], run.converged) for run in runs} == {("linked", True)}
    return sum(abs(run.energy - exact) > run.uncertainty for run in runs)


def test_the_bound_holds_with_a_tight_core():
    """Three of six would miss a bound for 95% once in 450 tries."""
    assert misses(*beryllium(), seeds=6) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "basis"), [("B 0 0 0; H 0 0 1.23", "6-311g"), ("Li 0 0 0; H 0 0 2.4", "cc-pvdz")]
)
def test_the_bound_holds_for_slow_molecules(atoms, basis):
    assert misses(*far_apart(atoms, basis), seeds=10) < 3


def test_a_step_that_is_far_too_short_is_made_up_for_by_settling(monkeypatch):
    """The drift alone must then tell that the first sample began too early."""
    monkeypatch.setattr(time_step, "valence_scale", lambda system: energy_scale(system) / 2)
    assert misses(*beryllium(), seeds=6, accuracy=1e-4) < 3


def test_a_run_that_was_stored_with_too_short_a_step_goes_on_with_a_long_one(monkeypatch):
    system, exact = beryllium()
    with monkeypatch.context() as patch:
        patch.setattr(time_step, "valence_scale", energy_scale)
        stored = gpuqmc.run(system, steps=50, output="run.h5", **QUIET)
    resumed = gpuqmc.resume("run.h5", accuracy=2e-4, progress=False, threads=1)
    assert resumed.to_dict()["rungs"][0] == stored.to_dict()["rungs"][0]
    assert resumed.history["tau"][-1] > 5 * stored.history["tau"][-1]
    assert resumed.converged and abs(resumed.energy - exact) < 2e-4
    first, *higher = (r for r in resumed._run.state.climb.bounds() if r.rung.first_step > 50)
    assert first.uncertainty is None and higher  # an unsettled rung checks no other
    assert first.rung.first_step > 50 + FIRST_SETTLING_STEPS


def test_a_run_whose_step_is_nearly_as_long_keeps_its_rung(monkeypatch):
    system, valence_scale = beryllium()[0], time_step.valence_scale
    with monkeypatch.context() as patch:
        patch.setattr(time_step, "valence_scale", lambda it: 1.1 * valence_scale(it))
        whole = gpuqmc.run(system, steps=12, **QUIET)
        gpuqmc.run(system, steps=6, output="run.h5", **QUIET)
    resumed = gpuqmc.resume("run.h5", steps=6, progress=False, threads=1)
    assert resumed.state_digest == whole.state_digest


def test_a_ladder_whose_guide_fails_goes_on_with_another_whenever_it_was_resumed(monkeypatch):
    """CCSD is exact here, but the guide lacks the products of its large singles."""
    system, exact = turned_hydrogen()
    assert "own orbitals, as the reference does not" in str(gpuqmc.run(system, steps=1, **QUIET))
    monkeypatch.setattr("gpuqmc._runs.plan.is_strained", lambda *_: False)
    whole = gpuqmc.run(system, steps=150, **QUIET)
    assert "failed as a guide" in whole.to_dict()["method_reason"]
    assert "own orbitals" in str(whole) and abs(whole.energy - exact) < whole.uncertainty < 2e-3

    early = gpuqmc.run(system, steps=4, output="run.h5", **QUIET)
    assert (early.to_dict()["method"], early.uncertainty) == ("linked", None)
    resumed = gpuqmc.resume("run.h5", steps=146, progress=False, threads=1)
    assert resumed.state_digest == whole.state_digest == gpuqmc.analyse("run.h5").state_digest


def test_at_a_set_population_it_stops_with_the_cause():
    with pytest.raises(gpuqmc.RunError, match="failed as a guide"):
        gpuqmc.run(turned_hydrogen()[0], method="linked", walkers=2e4, steps=100, **QUIET)


def test_an_unstable_step_is_noticed_within_a_few_steps(monkeypatch):
    """With so little inertia, the reference overshoots further in every step."""
    system, _ = far_apart("H 0 0 0; H 0 0 0.74", "6-31g", copies=6)
    assert gpuqmc.run(system, steps=12, **QUIET).to_dict()["method"] == "linked"
    monkeypatch.setattr(linked_shift.LinkedShift, "inertia", lambda *_: 0.005)
    assert "failed as a guide" in gpuqmc.run(system, steps=12, **QUIET).to_dict()["method_reason"]
