"""Several states on a ladder, against PySCF's FCI."""

import json
from dataclasses import replace

import numpy as np
import pytest
from molecules import WATER, mean_field, problem, roots
from plans import small_rungs
from pyscf import fci, lib, mcscf

import gpuqmc
from gpuqmc._dynamics.ladder import state_rungs, state_sectors
from gpuqmc._readers.load import write_fcidump

QUIET = {"threads": 1, "progress": False, **small_rungs()}
EV = 27.211386


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    with lib.with_omp_threads(1):
        yield


def water(**options):
    return gpuqmc.run(problem("water").system, **{"states": 3, "accuracy": 1e-3} | options, **QUIET)


@pytest.fixture(scope="module")
def whole():
    return water()


def assert_bounded(states, energies, accuracy):
    for state, energy in zip(states, energies, strict=False):
        assert abs(state.energy - energy) <= state.uncertainty <= accuracy
    for state, energy in zip(states[1:], energies[1:], strict=False):
        miss = abs(state.excitation_energy - EV * (energy - energies[0]))
        assert miss <= state.excitation_uncertainty <= 2 * EV * accuracy


def test_each_state_and_each_gap_is_within_its_bound(whole):
    assert (whole.status, whole.converged, whole.warnings) == ("finished", True, [])
    assert_bounded(whole.states, roots("water", 4, singlets=True)[0], 1e-3)
    listed = json.loads(json.dumps(whole.to_dict(), allow_nan=False))["states"]
    assert [(s["uncertainty"], s["excitation_uncertainty"]) for s in listed] == [
        (state.uncertainty, state.excitation_uncertainty) for state in whole.states
    ]
    assert whole.excitation_uncertainty == 0
    assert f"within {whole.states[2].excitation_uncertainty:.2g} eV" in repr(whole)
    assert "excitation energy / eV" in [axes.get_ylabel() for axes in whole.plot().axes]


def test_a_state_waits_for_its_nearest_neighbour_even_one_not_asked_for(whole):
    first, second, third = np.diff(roots("water", 4, singlets=True)[0])
    assert third < second < first
    gaps = [state._snapshot.state.climb.gap for state in whole.states]
    assert gaps == pytest.approx([first, second, third], rel=0.05)


def with_the_next_state_in_the_last(monkeypatch, share):
    def mixed(model, ranks, count, size, scale):
        (*lower, last, above), notes = first_of_several(model, ranks, count + 1, size, scale)
        both = last.rows + above.rows
        _, firsts, places = np.unique(both.hashes, return_index=True, return_inverse=True)
        parts = np.sqrt(1 - share) * last.amplitudes, np.sqrt(share) * above.amplitudes
        amplitudes = np.bincount(places, np.concatenate(parts))
        energy = (1 - share) * last.energy + share * above.energy
        return [
            *lower,
            replace(last, rows=both[firsts], amplitudes=amplitudes, energy=energy),
        ], notes

    first_of_several = state_rungs.first_of_several
    monkeypatch.setattr(state_rungs, "first_of_several", mixed)


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_a_start_that_holds_much_of_the_next_state_gives_no_false_bound(monkeypatch, share):
    with_the_next_state_in_the_last(monkeypatch, share)
    result, energies = water(states=2), roots("water", 4, singlets=True)[0]
    start = result.states[1].history[0]
    assert start["numerator"] / start["denominator"] > energies[1] + 0.05
    assert_bounded(result.states, energies, 1e-3)
    assert any("changed its character" in text for text in result.warnings) == (share > 0.5)


def test_a_rival_that_the_survey_cannot_rank_is_in_the_bound(monkeypatch):
    """The survey is made to leave 1B1 out, as a rival, and to take the next state in its place."""

    def mistaken(system, count):
        found = spectrum(system, count + 1)
        return replace(found, levels=found.levels[::2], rivals=found.levels[1:2])

    spectrum = state_sectors.spectrum
    monkeypatch.setattr(state_sectors, "spectrum", mistaken)
    exact = casci(True, fci.direct_spin0.FCI(), 2).run().e_tot
    result = gpuqmc.run(mcscf.CASCI(mean_field(WATER), 7, 6), states=2, accuracy=1e-3, **QUIET)
    assert (result.status, result.converged) == ("finished", False)
    assert result.uncertainty <= 1e-3
    assert 0.05 < result.states[1].energy - exact[1] <= result.states[1].uncertainty
    assert any("another may be lower" in text for text in result.warnings)


def test_it_resumes_from_any_phase_to_the_same_bits(whole, tmp_path):
    path, stops = tmp_path / "run.h5", np.linspace(1, whole.steps, 5).astype(int)[:-1]
    water(steps=1, output=path)
    for steps in np.diff(stops):
        part = gpuqmc.resume(path, steps=steps, **QUIET)
        assert part.converged or "Not converged to 1 mHa" in part.warnings[-1]
        assert part.converged == all((each.uncertainty or 1) <= 1e-3 for each in part.states)
    resumed = gpuqmc.resume(path, accuracy=1e-3, **QUIET)
    assert resumed.to_dict()["states"] == whole.to_dict()["states"]

    accuracy = max(state.uncertainty for state in whole.states) / 2
    tighter = gpuqmc.resume(path, accuracy=accuracy, **QUIET)
    assert_bounded(tighter.states, roots("water", 4, singlets=True)[0], accuracy)

    fixed = gpuqmc.resume(path, walkers=3000, steps=100, **QUIET)
    assert [state.uncertainty for state in fixed.states] == [None] * 3
    assert [state.walkers for state in fixed.states] == pytest.approx([3000] * 3, rel=0.2)


def test_a_jobs_accuracy_holds_for_the_states_that_are_asked_for(in_tmp):
    write_fcidump(problem("water").system, in_tmp / "FCIDUMP")
    (in_tmp / "job.toml").write_text('system = "FCIDUMP"\naccuracy = 2e-3\n')
    assert gpuqmc.run("job.toml", states=2, steps=1, **QUIET).to_dict()["accuracy"] == 2e-3


def casci(symmetry, solver, count):
    cas = mcscf.CASCI(mean_field(WATER, symmetry=symmetry), 7, 6)
    cas.fcisolver = solver.set(nroots=count, conv_tol=1e-10)
    return cas.set(canonicalization=False)


def test_the_solvers_roots_in_symmetries_that_have_no_label():
    ours = casci(False, gpuqmc.FCIQMCSolver(accuracy=1e-3, multiplicity=1, **QUIET), 3).run()
    exact = casci(False, fci.direct_spin0.FCI().set(pspace_size=1300), 4).run()
    assert ours.converged
    assert_bounded(ours.ci, exact.e_tot, 1e-3)
    # 1B1 lies 0.09 hartree under the second 1A1, but cannot mix with it.
    assert ours.ci[1]._snapshot.state.climb.gap > 2 * (exact.e_tot[2] - exact.e_tot[1])
    for root in (1, 2):
        found = ours.fcisolver.trans_rdm1(ours.ci[0], ours.ci[root], 7, 6)
        expected = fci.direct_spin1.trans_rdm1(exact.ci[0], exact.ci[root], 7, 6)
        np.testing.assert_allclose(found * np.sign(np.vdot(found, expected)), expected, atol=0.01)


@pytest.mark.slow
def test_a_state_average():
    plan = small_rungs(8)  # of the 57 spin pairs

    def averaged(solver):
        cas = mcscf.CASSCF(mean_field("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"), 6, 6)
        cas.fcisolver = solver or cas.fcisolver
        return cas.fix_spin_(ss=0, shift=0.5).state_average_([0.5, 0.5]).run()

    ours, exact = averaged(gpuqmc.FCIQMCSolver(accuracy=5e-4, threads=1, **plan)), averaged(None)
    print("mHa from PySCF:", 1e3 * np.subtract(ours.e_states, exact.e_states))
    assert ours.converged and ours.ci[1].status == "finished"
    np.testing.assert_allclose(ours.e_states, exact.e_states, rtol=0, atol=5e-4)
