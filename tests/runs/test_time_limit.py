"""A time limit may end any stage, and costs neither a measurement nor the trajectory.

Nothing is timed: the clock stands still, and jumps past the limit at a chosen moment.
"""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from molecules import WATER, problem, roots
from plans import small_rungs
from pyscf import gto

import gpuqmc
from gpuqmc import _deadline
from gpuqmc._dynamics.control.guide_check import GuideError
from gpuqmc._dynamics.exact import full_space
from gpuqmc._dynamics.ladder import linked_rungs
from gpuqmc._dynamics.run import Run
from gpuqmc._options.outline import Outline
from gpuqmc._runs import moving, session
from gpuqmc._scf import stored_integrals
from gpuqmc._statistics.bound import Rung
from gpuqmc._tables import model

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1}
LIMITED = {"max_time": 1, "output": "run.h5", **QUIET}
KINDS = {
    "linked": {"accuracy": 2e-4, **small_rungs(60)},
    "selected": {"accuracy": 1e-3, **small_rungs(linked=False)},
    "states": {"accuracy": 2e-3, "states": 2, **small_rungs()},
    "population": {"method": "linked", "walkers": 2000, "core_size": 60, "steps": 40},
    "in the core": {},
}
EV = 27.211386


class Clock:
    def __init__(self, monkeypatch):
        self.now, self.steps, self._patch = 0.0, 0, monkeypatch
        monkeypatch.setattr(_deadline, "perf_counter", lambda: self.now)
        monkeypatch.setattr(_deadline, "GRACE", 0.0)
        self._count_calls(Run, "advance")
        self._count_calls(full_space.Diagonalisation, "advance")
        self.last_step = None

    def _count_calls(self, owner, name):
        advance = getattr(owner, name)

        def counted(it):
            advance(it)
            self.steps += 1
            self.now += 10 * (self.steps == self.last_step)

        self._patch.setattr(owner, name, counted)

    def jump_in(self, wanted, after_steps=0):
        """Once."""
        check = _deadline.check

        def checked(stage):
            if stage.startswith(wanted) and self.steps >= after_steps and not self.now:
                self.now = 10.0
            check(stage)

        self._patch.setattr(_deadline, "check", checked)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def water(kind, **options):
    return gpuqmc.run(problem("water").system, **KINDS[kind] | QUIET | options)


@cache
def whole(kind):
    return water(kind)


def assert_resumes_to_the_same_bits(kind):
    resumed, expected = gpuqmc.resume("run.h5", **QUIET).to_dict(), whole(kind).to_dict()
    for key in ("states", "rungs", "status", "steps", "warnings", "ccsd_t_energy"):
        assert resumed.get(key) == expected.get(key)


@pytest.mark.parametrize("stage", ["SCF cycle", "transforming", "a selected CI"])
def test_a_load_is_ended_and_the_stage_is_named(clock, stage):
    clock.jump_in(stage)
    with pytest.raises(gpuqmc.RunError, match=f"time limit was reached .*{stage}"):
        gpuqmc.run("3\n\n" + WATER.replace("; ", "\n"), basis="6-31g", **LIMITED)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("kind", "stage"),
    [
        ("linked", "CCSD"),
        ("linked", "the triples"),
        ("linked", "a selected CI"),
        ("population", "CCSD"),
        ("selected", "building H"),
        ("in the core", "diagonalising"),
    ],
)
def test_a_run_that_has_not_begun_is_saved(clock, kind, stage):
    problem("water").system  # noqa: B018 (its survey is not the run's)
    clock.jump_in(stage)
    stopped = water(kind, **LIMITED)
    assert (stopped.status, stopped.steps, stopped.to_dict()["energy"]) == ("out of time", 0, None)
    assert "gpuqmc resume run.h5" in repr(stopped) and "being set up" in stopped.warnings[-1]
    assert (stopped.ccsd_t_energy is not None) == (stage == "a selected CI")
    assert_resumes_to_the_same_bits(kind)


@pytest.mark.parametrize("stage", ["a selected CI", "building H"])
@pytest.mark.parametrize("kind", ["linked", "states"])
def test_the_building_of_a_rung_is_abandoned(monkeypatch, kind, stage):
    first = whole(kind).to_dict()["rungs"][0]
    Clock(monkeypatch).jump_in(stage, after_steps=1)
    stopped = water(kind, **LIMITED)
    assert (stopped.status, stopped.to_dict()["rungs"]) == ("out of time", [first])
    assert gpuqmc.analyse("run.h5").to_dict() == stopped.to_dict()
    assert_resumes_to_the_same_bits(kind)


def test_the_new_start_after_a_failed_guide_is_abandoned(clock, monkeypatch):
    def check_guide(simulation, *_):
        if simulation.state.step == 2:
            raise GuideError("as it was told to")

    monkeypatch.setattr(linked_rungs, "check_guide", check_guide)
    expected = water("linked", steps=20)
    clock.jump_in("building H", after_steps=clock.steps + 1)
    stopped = water("linked", steps=20, **LIMITED)
    assert stopped.status == "out of time" and "being set up" in stopped.warnings[-1]
    resumed = gpuqmc.resume("run.h5", **QUIET)
    assert "failed as a guide" in resumed.to_dict()["method_reason"]
    assert (resumed.steps, resumed.state_digest) == (20, expected.state_digest)


def test_a_move_that_is_abandoned_is_no_fault_of_the_gpu(clock, monkeypatch):
    def build(plan, ranks, on_cpu=session.build):
        if plan.settings.backend == "cuda":
            clock.now = 10.0
            _deadline.check("building H")
        return on_cpu(plan, ranks)

    monkeypatch.setattr(moving, "sees_a_gpu", lambda: True)
    monkeypatch.setattr(moving, "MANY_WALKERS", 1)
    monkeypatch.setattr(session, "build", build)
    stopped = water("linked", backend="auto", **LIMITED)
    assert (stopped.status, stopped.steps) == ("out of time", 1)
    assert not any("GPU" in warning for warning in stopped.warnings)


def test_restoring_a_run_is_abandoned_and_its_file_left_alone(clock):
    first = water("linked", output="run.h5")
    stored = Path("run.h5").read_bytes()
    clock.jump_in("building H")
    stopped = gpuqmc.resume("run.h5", accuracy=1e-5, max_time=1, **QUIET)
    assert (stopped.status, stopped.converged, stopped.energy) == (
        "out of time",
        False,
        first.energy,
    )
    assert Path("run.h5").read_bytes() == stored


@pytest.mark.parametrize("share", [0.35, 0.7])
@pytest.mark.parametrize("kind", ["linked", "selected", "states"])
def test_the_rung_that_is_cut_is_reported(monkeypatch, kind, share):
    """Under half a sample has no bound, and leaves the energy to the rung below."""
    second = whole(kind)._run.state.climb.rungs[1]
    begun = water(kind, steps=second.first_step)
    review = max(state._snapshot.state.climb.next_review for state in begun.states)
    planned = review - second.first_step + 1
    Clock(monkeypatch).last_step = second.first_step + round(share * planned) - 1
    stopped = water(kind, **LIMITED)
    assert gpuqmc.analyse("run.h5").to_dict() == stopped.to_dict()
    for state, exact in zip(stopped.states, roots("water", 4, singlets=True)[0], strict=False):
        below, cut = state.to_dict()["rungs"]
        assert cut["core_size"] == second.core_size
        assert abs(cut["energy"] - exact) < 4 * cut["error"] + 5e-4
        assert state.energy == (cut if share > 0.5 else below)["energy"]
        is_grounded = getattr(state._snapshot.state.climb.cut.rung, "is_grounded", True)
        assert (state.uncertainty is not None) == (share > 0.5 and is_grounded)
        assert abs(state.energy - exact) < (state.uncertainty or 1e-3)
    again = gpuqmc.resume("run.h5", max_time=1e-99, **QUIET)  # which is lost in the clock's sum
    assert (again.steps, again.energy) == (stopped.steps, stopped.energy)
    assert_resumes_to_the_same_bits(kind)


@pytest.mark.slow
def test_the_bound_of_half_a_sample_holds_nineteen_times_in_twenty():
    """Six or more of forty would fall outside a bound for 95% once in seventy tries."""
    ratios = []
    for seed in range(40):
        part = water("linked", seed=seed, steps=1, accuracy=1e-5, output=f"{seed}.h5")
        while len((climb := part._run.state.climb).rungs) < 1 or climb.next_review <= part.steps:
            part = gpuqmc.resume(f"{seed}.h5", steps=8, **QUIET)
        half = math.ceil((part._run.state.sampling_from + climb.next_review) / 2)
        cut = gpuqmc.resume(f"{seed}.h5", steps=half - part.steps, **QUIET)
        if cut.uncertainty:
            ratios.append(abs(cut.energy - problem("water").energy) / cut.uncertainty)
    print(len(ratios), np.sort(ratios).round(2)[-5:])
    assert len(ratios) > 20 and sum(ratio > 1 for ratio in ratios) < 6


@pytest.mark.parametrize("kind", ["linked", "states"])
def test_measuring_at_every_step_leaves_the_trajectory_alone(kind):
    steps = whole(kind)._run.state.climb.rungs[0].last_step
    water(kind, steps=steps - 8, output="run.h5")
    gpuqmc.resume("run.h5", steps=9, checkpoint_seconds=0, **QUIET)
    resumed = gpuqmc.resume("run.h5", accuracy=KINDS[kind]["accuracy"], **QUIET)
    assert resumed.to_dict()["states"] == whole(kind).to_dict()["states"]


def test_all_states_keep_a_sample_that_one_of_them_takes_again(monkeypatch):
    steps, energies = (
        whole("states")._run.state.climb.rungs[0].last_step,
        roots("water", 4, True)[0],
    )
    monkeypatch.setattr(Rung, "began_too_early", lambda rung, _: rung.energy > energies[0] + 0.1)
    stopped = water("states", steps=steps + 1)
    (low,), (high,) = (state.to_dict()["rungs"] for state in stopped.states)
    gap = stopped.states[1].excitation_energy / EV
    assert gap == pytest.approx(high["energy"] - low["energy"])
    assert gap == pytest.approx(energies[1] - energies[0], abs=3e-3)


def test_an_exact_solution_shows_saves_and_reports_what_it_has(clock, monkeypatch, capsys):
    monkeypatch.setattr(full_space, "_LEAST_STEP", 0.0)
    case, clock.last_step = problem("stretched"), 4
    exact, saves = case.energy, []
    advance = full_space.Diagonalisation.advance
    monkeypatch.setattr(
        full_space.Diagonalisation,
        "advance",
        lambda it: saves.append(clock.steps < 4 and gpuqmc.analyse("run.h5")) or advance(it),
    )
    options = {"_plan": Outline(in_core=False, ladders=False), "checkpoint_seconds": 0}
    stopped = gpuqmc.run(case.system, **LIMITED | options | {"progress": True})
    assert [each.status for each in saves] == ["running"] * 4
    assert saves[1].energy > saves[3].energy > stopped.energy > exact
    assert "diagonalising: E is at most" in capsys.readouterr().err
    assert (stopped.status, stopped.converged, stopped.uncertainty) == ("out of time", False, None)
    assert stopped.to_dict()["method"] == "exact" and "upper bound" in repr(stopped)

    clock.last_step += 2
    assert exact < gpuqmc.resume("run.h5", max_time=1, **QUIET).energy < stopped.energy
    result = gpuqmc.resume("run.h5", checkpoint_seconds=60, **QUIET)
    assert (result.status, result.warnings) == ("exact", [])
    assert result.energy == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("cartesian", [False, True])
def test_integrals_that_are_made_in_pieces_are_pyscfs(clock, monkeypatch, cartesian):
    monkeypatch.setattr(stored_integrals, "MOST_AT_ONCE", 0)
    monkeypatch.setattr(stored_integrals, "PIECE_BYTES", 10**5)
    mol = gto.M(atom=WATER, basis="cc-pvdz", cart=cartesian)
    found = stored_integrals.stored_integrals(mol)
    np.testing.assert_allclose(found, mol.intor("int2e", aosym="s8"), rtol=0, atol=1e-12)
    clock.jump_in("integrals over")
    with _deadline.time_limit(1), pytest.raises(gpuqmc.RunError, match="integrals over"):
        stored_integrals.stored_integrals(mol)


def test_h_is_the_same_when_built_in_pieces(monkeypatch):
    expected = whole("linked").history
    monkeypatch.setattr(model, "ROWS_AT_ONCE", 7)
    assert np.array_equal(water("linked").history, expected)
