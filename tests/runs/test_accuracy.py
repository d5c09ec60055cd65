"""Runs to a set accuracy, on both ladders, against PySCF's FCI."""

import re
from functools import cache
from itertools import product

import numpy as np
import pytest
from molecules import WATER, command, mean_field, problem, summary
from plans import LADDER, SELECTED_LADDER, small_rungs
from pyscf import mcscf

import gpuqmc
from gpuqmc._options import settings
from gpuqmc._report import accuracy
from gpuqmc._runs import goal, memory

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1, **LADDER}
# Atoms, spin, group, and the active orbitals and electrons: 3e4 to 8e4 determinants.
CASES = {
    "water": (WATER, 0, "C2v", 12, 8),
    "stretched N2": ("N 0 0 0; N 0 0 1.9", 0, "D2h", 12, 10),
    "NH2": ("N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64", 1, "C2v", 12, 7),
}


@cache
def solved(name):
    atoms, spin, group, orbitals, electrons = CASES[name]
    return mcscf.CASCI(mean_field(atoms, spin, group), orbitals, electrons).run()


@pytest.fixture(params=["linked", "adaptive-shift"])
def ladder(request):
    """The shift of the ladder that water takes."""
    return request.param


def on(ladder):
    return QUIET | (LADDER if ladder == "linked" else SELECTED_LADDER)


@cache
def bare_run(ladder):
    result = gpuqmc.run(solved("water"), **on(ladder))
    assert result.to_dict()["method"] == ladder
    return result


@pytest.fixture
def whole(ladder):
    return bare_run(ladder)


@pytest.mark.parametrize(
    ("name", "ladder"),
    [*product(["water", "NH2"], ["linked", "adaptive-shift"]), ("stretched N2", "linked")],
    indirect=["ladder"],
)
def test_the_energy_is_within_its_bound(backend, name, ladder):
    """Stretched N2 is offered the linked ladder, and declines it."""
    result, exact = (
        gpuqmc.run(solved(name), accuracy=5e-4, backend=backend.name, **on(ladder)),
        solved(name).e_tot,
    )
    assert (result.status, result.converged, result.warnings) == ("finished", True, [])
    assert abs(result.energy - exact) <= result.uncertainty <= 5e-4
    assert result.to_dict()["spin_pairs"] == (name != "NH2")
    first = result._run.state.climb.rungs[0]
    is_linked = result.to_dict()["method"] == "linked"
    assert is_linked == (ladder == "linked" and name != "stretched N2")
    assert result.pt2_energy is None if is_linked else abs(result.pt2_energy - exact) < 5e-4
    noise = 0 if is_linked else np.hypot(first.projected_error, first.correction_error)
    assert first.variational > exact - 3 * noise


def test_a_run_with_no_options_goes_to_a_millihartree(whole):
    assert (whole.to_dict()["accuracy"], whole.converged) == (1e-3, True)
    assert "of FCI (95%, bias included): converged" in repr(whole)
    assert any("uncertainty" in str(a.get_legend_handles_labels()) for a in whole.plot().axes)


@pytest.mark.parametrize(
    "options", [{"states": 2}, {"density_matrices": True}, {"steps": 500}, {"target_error": 5e-5}]
)
def test_only_a_population_takes_the_default_accuracy_away(options):
    water = problem("water")
    result = gpuqmc.run(water.system, **options, **QUIET | small_rungs())
    assert (result.to_dict()["accuracy"], result.converged) == (1e-3, True)
    assert abs(result.energy - water.energy) <= result.uncertainty <= 1e-3
    assert result.error <= options.get("target_error", 1e-3)
    assert gpuqmc.info(water.system, walkers=1e5, **options)["accuracy"] is None


def test_the_plot_has_one_replicas_walkers_on_the_reference():
    """Growth starts from 100, and one step of 0.001 leaves them there."""
    result = gpuqmc.run(
        solved("water"), walkers=1e4, tau=1e-3, steps=1, density_matrices=True, **QUIET
    )
    lines = {line.get_label(): line for axes in result.plot().axes for line in axes.lines}
    assert lines["reference"].get_ydata()[0] == pytest.approx(100, rel=0.01)


def test_a_set_population_has_no_bound_and_an_exact_run_needs_none():
    fixed = gpuqmc.run(solved("water"), walkers=200, steps=10, **QUIET)
    assert (fixed.uncertainty, fixed.converged, fixed.pt2_energy) == (None, None, None)
    assert fixed.to_dict()["uncertainty"] is None and not fixed.to_dict()["spin_pairs"]
    small = mcscf.CASCI(mean_field(WATER), 4, 4).run()
    exact = gpuqmc.run(small, accuracy=1e-4, **QUIET)
    assert (exact.status, exact.uncertainty, exact.converged) == ("exact", 0, True)


def test_it_resumes_from_any_phase_to_the_same_bits(whole, ladder):
    stops = np.linspace(0, whole.steps, 9).astype(int)[1:-1]
    gpuqmc.run(solved("water"), accuracy=1e-3, steps=1, output="run.h5", **on(ladder))
    for steps in np.diff([1, *stops]):
        part = gpuqmc.resume("run.h5", steps=steps, threads=2, progress=False)
        assert part.converged or "Not converged to 1 mHa" in part.warnings[-1]
        assert part.converged == all((each.uncertainty or 1) <= 1e-3 for each in part.states)
    resumed = gpuqmc.resume("run.h5", accuracy=1e-3, **QUIET)
    assert resumed.state_digest == whole.state_digest
    assert resumed.to_dict()["rungs"] == whole.to_dict()["rungs"]
    assert gpuqmc.analyse("run.h5").uncertainty == whole.uncertainty
    assert gpuqmc.resume("run.h5", **QUIET).steps == whole.steps

    tighter = gpuqmc.resume("run.h5", accuracy=whole.uncertainty / 2, **QUIET)
    assert abs(tighter.energy - solved("water").e_tot) <= tighter.uncertainty
    assert tighter.uncertainty <= whole.uncertainty / 2
    assert gpuqmc.resume("run.h5", steps=7, **QUIET).steps == tighter.steps + 7


def test_resuming_with_walkers_leaves_the_ladder(ladder):
    before, after = (30, 40) if ladder == "linked" else (150, 900)  # its steps are long
    first = gpuqmc.run(solved("water"), accuracy=1e-3, steps=before, output="run.h5", **on(ladder))
    fixed = gpuqmc.resume("run.h5", walkers=2e4, steps=after, **QUIET)
    assert (fixed.steps, fixed.converged, fixed.uncertainty) == (first.steps + after, None, None)
    assert fixed.to_dict()["method"] == ladder
    assert fixed.walkers > 1.5 * first.walkers
    assert gpuqmc.resume("run.h5", steps=3, **QUIET).steps == fixed.steps + 3
    with pytest.raises(gpuqmc.InputError, match="keeps its method"):
        gpuqmc.resume("run.h5", accuracy=1e-3)


def limit_work(monkeypatch, whole, share):
    monkeypatch.setattr(goal, "work_of_a_walker", lambda run: 1 / run.scheme.replicas)
    monkeypatch.setattr(settings, "DEFAULT_WORK", share * whole.history["walkers"].sum())


@pytest.mark.parametrize("status", ["gave up", "out of memory"])
def test_a_run_that_is_cut_short_says_what_the_rest_would_cost(status, whole, ladder, monkeypatch):
    if status == "gave up":
        limit_work(monkeypatch, whole, share=0.6)
    else:
        monkeypatch.setattr(memory, "rung_bytes", lambda *_: 2**60)
    result = gpuqmc.run(solved("water"), **on(ladder))
    assert (result.status, result.converged) == (status, False) and result.steps < whole.steps
    assert "The rest would take" in result.warnings[-1]
    assert ("two replicas" in result.warnings[-1]) == (result.to_dict()["method"] != "linked")


def test_work_on_an_unfinished_rung_counts_as_done(monkeypatch):
    """With a second for each walker-step, the forecast of the whole stays as it was."""

    def forecast_of_the_whole(steps):
        result = gpuqmc.run(solved("water"), accuracy=1e-5, steps=steps, **QUIET)
        snapshot = result._snapshot
        snapshot.clock.seconds = result.history["walkers"].sum()
        bound = snapshot.state.climb.bounds()[0]
        left = re.search(r"roughly (\S+) more", accuracy.shortfall(snapshot, bound))[1]
        return snapshot.clock.seconds + float(left)

    monkeypatch.setattr(accuracy, "duration", str)
    assert forecast_of_the_whole(65) == pytest.approx(forecast_of_the_whole(50))


def test_a_bare_run_goes_further_on_more_threads_and_names_its_sequel(whole, ladder, monkeypatch):
    limit_work(monkeypatch, whole, share=0.6)
    short = gpuqmc.run(solved("water"), output="a run.h5", **on(ladder))
    assert "`gpuqmc resume 'a run.h5' --accuracy 0.001` goes on" in short.warnings[-1]
    assert gpuqmc.run(solved("water"), **on(ladder) | {"threads": 4}).converged


@pytest.mark.slow
def test_density_matrices_are_within_their_noise():
    cas, seeds = solved("water"), 6
    options = {"accuracy": 1e-3, "density_matrices": True, **QUIET, **SELECTED_LADDER}
    samples = [gpuqmc.run(cas, seed=s, **options).density_matrices.rdm1 for s in range(seeds)]
    deviation = np.mean(samples, axis=0) - cas.fcisolver.make_rdm1(cas.ci, cas.ncas, cas.nelecas)
    noise = np.linalg.norm(np.std(samples, axis=0, ddof=1)) / np.sqrt(seeds)
    print(f"rdm1: deviation {np.linalg.norm(deviation):.4f}, noise {noise:.4f}")
    assert np.linalg.norm(deviation) < 2 * noise < 0.02


def test_the_command_and_job_files(in_tmp):
    (in_tmp / "job.toml").write_text('system = "n2"\naccuracy = 2e-3\nsteps = 2\n')
    found = summary(command("run", "job.toml", "--json"))
    assert (found["accuracy"], found["converged"], found["uncertainty"]) == (2e-3, False, None)
    assert "accuracy" not in summary(command("run", "job.toml", "--walkers=100", "--json"))
    refused = command("run", "n2", "--accuracy=1e-3", "--walkers=1e4")
    assert refused.returncode == 2 and "accuracy chooses walkers" in refused.stderr
    with pytest.raises(gpuqmc.InputError, match="accuracy applies to a run"):
        gpuqmc.scan("n2", accuracy=1e-3)


def test_n2_with_no_options():
    result = gpuqmc.run("n2", **QUIET)
    assert abs(result.energy + 109.278339) <= result.uncertainty <= 1e-3


def test_spin_pairs_can_be_declined(ladder):
    result = gpuqmc.run(solved("water"), accuracy=1e-3, steps=1, spin_pairs=False, **on(ladder))
    assert not result.to_dict()["spin_pairs"] and result.to_dict()["method"] == ladder


def test_the_solver_takes_an_accuracy():
    cas = mcscf.CASCI(mean_field(WATER, 0, "C2v"), 12, 8)
    cas.fcisolver = gpuqmc.FCIQMCSolver(accuracy=1e-3, threads=1, **LADDER)
    cas.run()
    assert cas.converged
    assert abs(cas.e_tot - solved("water").e_tot) <= cas.fcisolver.result.uncertainty <= 1e-3


@pytest.mark.slow
def test_slow_excited_states_are_in_the_bound():
    """Stretched H10, whose first rungs show little truncation while they are far too high."""
    atoms = "; ".join(f"H 0 0 {1.8 * k}" for k in range(10))
    cas = mcscf.CASCI(mean_field(atoms, symmetry=False, basis="sto-6g"), 10, 10)
    cas.fcisolver.max_cycle = 300
    result = gpuqmc.run(cas.run(), accuracy=3e-3, **QUIET)
    assert abs(result.energy - cas.e_tot) <= result.uncertainty <= 3e-3
