"""Every bound that the selected ladder states on its way, on one system of each hard family."""

from dataclasses import replace

import models
import numpy as np
import pytest
from plans import small_rungs
from pyscf.data.nist import BOHR

import gpuqmc
from gpuqmc import InputError
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.exact import in_core
from gpuqmc._dynamics.first_states import for_ladder
from gpuqmc._dynamics.ladder import rungs
from gpuqmc._dynamics.ladder.rung_spaces import core_energy
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.goal import Goal
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.snapshot import Clock, take_snapshot
from gpuqmc._statistics.bound import Rung


def started(system, accuracy, size=None):
    settings = Settings(accuracy=accuracy, threads=1, backend="cpu")
    run = session.build(Plan.plain(for_ladder(system, pairs=True), settings), Ranks())
    starts.on_first_rung(run, size)
    return run


def climbed(run):
    """The result, and each energy and bound that an earlier stop would have given."""
    goal, climb, stated = Goal(run), run.first.state.climb, set()
    while not (status := goal.reached()):
        run.advance()
        if climb.rungs and climb.rungs[-1].last_step == run.first.state.step:
            bound = climb.best_bound()
            stated |= {(bound.rung.energy, bound.uncertainty)} if bound.uncertainty else set()
    return Result(take_snapshot(run, Clock(), status)), stated


def assert_all_hold(run, known):
    result, stated = climbed(run)
    print(*(f"{energy - known:+.2e} within {bound:.2e}" for energy, bound in stated), sep="\n")
    assert result.converged and stated
    assert all(abs(energy - known) <= bound for energy, bound in stated)
    return result


def test_a_stretched_chain():
    """The energy is PySCF's FCI."""
    repulsion = sum((10 - k) * BOHR / (1.8 * k) for k in range(1, 10))
    assert_all_hold(started(models.loaded(models.chain(10), repulsion), 1e-3), -4.81426078)


def test_a_lattice():
    """The energy is PySCF's FCI."""
    system = models.loaded(models.hubbard(10, 8), multiplicity=1)
    assert_all_hold(started(system, 1e-2), -3.3149967)


def test_copies_of_a_stretched_fragment_in_any_unit_and_with_a_constant():
    """Rounding parts the trajectories, so they agree only as two seeds do."""
    part = models.chain(4)
    model, known, results = models.apart(part, part, part), 3 * models.lowest_energy(part), []
    for unit, constant in (1, 0), (0.01, 0), (27.2, 1e4):
        run = started(models.loaded(models.scaled(model, unit), constant), 3e-3 * unit)
        results.append(result := assert_all_hold(run, unit * known + constant))
        assert result.tau * unit == pytest.approx(results[0].tau, rel=0.2)
        assert result.steps == pytest.approx(results[0].steps, rel=0.3)
    with pytest.raises(InputError, match="the least for this Hamiltonian"):
        started(run.system, 1e-6)


def test_an_unknown_state_has_no_bound():
    system = models.loaded(models.chain(6))
    result, stated = climbed(
        started(replace(system, term=replace(system.term, doubt=np.inf)), 1e-3)
    )
    assert (result.status, result.converged, result.uncertainty) == ("finished", False, None)
    assert not stated and "another may be lower" in result.warnings[-1]


def test_a_core_that_stops_growing_is_no_proof():
    """Only pairs of electrons move, so H keeps the number of open shells."""
    p, q = np.indices((12, 12))
    eri = np.zeros((12,) * 4)
    eri[p, q, p, q] = eri[p, q, q, p] = 0.05 * (p != q)
    system = models.loaded((np.diag(np.arange(12.0)), eri, 8))
    result, stated = climbed(started(system, 1e-3))
    assert (result.converged, result.uncertainty, stated) == (False, None, set())
    assert any("stopped growing" in warning for warning in result.warnings)


def test_the_energy_of_the_core_is_that_of_its_matrix():
    run = started(models.loaded(models.chain(6)), 1e-3, size=60)
    run.advance()
    core, replica = run.first.subspaces.core, run.first.replicas[0]
    first, second = weights = np.random.default_rng(0).uniform(1, 50, (2, len(core)))
    expected = first @ run.model.hamiltonian(core) @ second / (first @ second)
    expected += run.model.system.integrals.constant
    kept = replica.core_changes().copy()
    assert run.first.reference_energy + core_energy(replica, weights) == pytest.approx(expected)
    assert (replica.core_changes() == kept).all()


def test_a_sample_that_is_taken_again_counts_until_then_and_resumes(in_tmp, monkeypatch):
    monkeypatch.setattr(Rung, "began_too_early", lambda rung, _: rung.first_step < 40)
    system = models.loaded(models.chain(6))
    options = {"accuracy": 1e-4, "progress": False, "threads": 1, "backend": "cpu"}
    options |= small_rungs(30)
    whole = gpuqmc.run(system, steps=220, **options)
    (early,) = gpuqmc.run(system, steps=90, output="run.h5", **options).to_dict()["rungs"]
    resumed = gpuqmc.resume("run.h5", steps=130, **options)
    assert resumed.state_digest == whole.state_digest
    assert resumed.to_dict()["rungs"] == whole.to_dict()["rungs"]
    again = whole.to_dict()["rungs"][0]
    assert again["core_size"] == early["core_size"] and again != early


def test_the_drift_leaves_an_excited_state_in_second_order_only(monkeypatch):
    """The core is the whole space, so the walkers follow exp(-H t) from a start that is mixed."""
    found = {}

    def mixed(self, size):
        model = self.simulation.model
        rows = model.rows_of(in_core.all_occupations(model.system))
        energies, vectors = np.linalg.eigh(model.hamiltonian(rows).toarray())
        found.update(energy=energies[0] + model.system.integrals.constant, gap=np.diff(energies)[0])
        amplitudes = vectors[:, :2] @ [0.96, 0.28]
        return rows, amplitudes, found["energy"], found["gap"], found["gap"]

    monkeypatch.setattr(rungs.ResidualRungs, "_first_wave_function", mixed)
    run = started(models.loaded(models.chain(6)), 1e-3)
    while not run.first.state.climb.rungs:
        run.advance()
    (rung,), gap = run.first.state.climb.rungs, found["gap"]
    times = np.cumsum(run.first.history.rows["tau"])[rung.first_step - 1 :]
    ratios = 0.28 / 0.96 * np.exp(-gap * times)
    left = gap * np.mean(ratios**2 / (1 + ratios**2))
    assert rung.variational - found["energy"] == pytest.approx(left, rel=0.05)
    assert rung.projected - found["energy"] > 1.3 * left
    assert rung.decay.energy() == pytest.approx(left, rel=0.15)
