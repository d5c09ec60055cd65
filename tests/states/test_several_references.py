"""States in their own orbitals, with several references, against PySCF's FCI."""

from dataclasses import replace
from functools import cache

import calibration
import calibration_set
import numpy as np
import pytest
from molecules import WATER, mean_field, problem, random_problem, roots
from plans import references
from pyscf import fci, gto, mcscf, scf

import gpuqmc
from gpuqmc._dynamics import own_states
from gpuqmc._dynamics.control.guide_check import GuideError
from gpuqmc._dynamics.ladder import linked_rungs
from gpuqmc._errors import OutOfTimeError
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._report.wave_function import WaveFunction
from gpuqmc._states import unfound as unfound_module
from gpuqmc._states.spectrum import for_states, spectrum
from gpuqmc._states.unfound import Unfound

QUIET = {"threads": 1, "progress": False, "accuracy": 1e-3}
SMALL = QUIET | references(first_size=150)
O2, OH = "O 0 0 0; O 0 0 1.2075", "O 0 0 0; H 0 0 0.97"

pytestmark = [pytest.mark.usefixtures("in_tmp"), pytest.mark.usefixtures("one_thread")]


def assert_bounded(result, energies):
    assert result._snapshot.state.scheme.rungs == "own" and result.converged
    for state, energy in zip(result.states, energies, strict=True):
        assert abs(state.energy - energy) <= state.uncertainty <= 1e-3


def exact(cas, count=1, solver=fci.direct_spin0_symm, **options):
    cas.fcisolver = solver.FCI(cas.mol).set(nroots=count, conv_tol=1e-9, **options)
    return np.atleast_1d(cas.run().e_tot)


@cache
def water():
    return gpuqmc.run(problem("water").system, states=3, **SMALL)


def test_states_of_one_irrep_stay_apart():
    assert_bounded(water(), roots("water", 3, singlets=True)[0])
    assert water().warnings == []


def test_wave_functions_are_given_in_the_users_orbitals():
    for state, vector in zip(water().states, roots("water", 3, singlets=True)[1], strict=True):
        assert abs((state.wave_function().to_fci_vector() * vector).sum()) > 0.998
        alpha, beta, _ = state._facts.leading[0]
        place = (fci.cistring.str2addr(9, 3, sum(1 << p for p in s)) for s in (alpha, beta))
        assert abs(vector[*place]) == pytest.approx(np.abs(vector).max())
    system = problem("water").system
    assert water().reference_energy == pytest.approx(system.energy_of(system.reference))


def test_a_stopped_run_goes_on_with_the_same_bits_and_can_leave_its_ladder():
    gpuqmc.run(problem("water").system, states=3, steps=50, output="run.h5", **SMALL)
    resumed = gpuqmc.resume("run.h5", threads=2, progress=False, accuracy=1e-3)
    for state, whole in zip(resumed.states, water().states, strict=True):
        assert (state.state_digest, state.energy) == (whole.state_digest, whole.energy)
    fixed = gpuqmc.resume("run.h5", walkers=30_000, steps=90, threads=1, progress=False)
    for state, energy in zip(fixed.states, roots("water", 3, singlets=True)[0], strict=True):
        assert state.energy == pytest.approx(energy, abs=5e-4)


def test_the_pilots_rank_states_that_the_survey_has_in_the_wrong_order(monkeypatch):
    def misled(system, count):
        (first, second), (third, *rest) = (
            (found := survey(system, count + 2)).levels[:2],
            found.levels[2:],
        )
        return replace(found, levels=[first, third], rivals=[second, *rest])

    survey = own_states.spectrum
    monkeypatch.setattr(own_states, "spectrum", misled)
    result = gpuqmc.run(problem("water").system, states=2, **SMALL)
    assert_bounded(result, roots("water", 3, singlets=True)[0][:2])


def test_two_states_of_c2_that_nearly_cross():
    molecule = gto.M(atom="C 0 0 0; C 0 0 1.25", basis="6-31g", symmetry="D2h", verbose=0)
    field = scf.RHF(molecule).run(irrep_nelec={"Ag": 4, "B1u": 4, "B2u": 2, "B3u": 2})
    energies = exact(mcscf.CASCI(field, 11, 8), 3, wfnsym="Ag")
    assert energies[2] - energies[1] < 0.01
    result = gpuqmc.run(mcscf.CASCI(field, 11, 8), states=3, irrep="Ag", **QUIET, **references())
    assert_bounded(result, energies)
    assert result.references == 2


def test_the_doublets_of_a_radical_in_every_irrep():
    field = mean_field("N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64", 1)
    energies = [
        exact(mcscf.CASCI(field, 9, 7), solver=fci.direct_spin1_symm, wfnsym=irrep)[0]
        for irrep in ("B1", "A1")
    ]
    result = gpuqmc.run(field.mol.atom, basis="6-31g", active=(7, 9), states=2, **SMALL)
    assert_bounded(result, energies)
    assert [(state.multiplicity, state.irrep) for state in result.states] == [(2, "B1"), (2, "A1")]


def test_singlets_and_triplets_together():
    energies = roots("water", 3)[0]
    cas = mcscf.CASCI(mean_field(WATER), 9, 6)
    result = gpuqmc.run(cas, states=3, spin=0, irrep="A1", **SMALL)
    assert_bounded(result, energies)
    assert [state.multiplicity for state in result.states] == [1, 3, 1]


def test_unrestricted_orbitals_are_not_turned():
    field = scf.UHF(gto.M(atom=WATER, basis="sto-3g", charge=1, spin=1, verbose=0)).run()
    energies = fci.FCI(field).set(nroots=2).kernel()[0]
    assert_bounded(gpuqmc.run(field, states=2, **QUIET, **references()), energies)


def test_two_broken_bonds_have_no_more_error_each_than_one():
    part = calibration_set.molecule("F 0 0 0; H 0 0 2.4", "6-31g", 6, 8)
    system = calibration.loaded("two", calibration_set.named(calibration_set.local(part, 2)))
    result = gpuqmc.run(system, **QUIET, **references())
    assert result.references == 4
    assert_bounded(result, [2 * part.exact()])


def test_singlet_oxygen_is_named_and_solved_in_its_open_shell_component():
    result = gpuqmc.run(O2, basis="sto-3g", multiplicity=1, **QUIET)
    assert (result.irrep, result.term) == ("B1g", "1Delta_g")
    assert "a component of 1Delta_g" in str(result)
    field = mean_field(O2, 2, "D2h", "sto-3g")
    (energy,) = exact(mcscf.CASCI(field, 10, (8, 8)), wfnsym="Ag")
    assert result.energy == pytest.approx(energy, abs=1e-6)


@pytest.mark.parametrize(("atoms", "term"), [(OH, "2Pi"), ("C 0 0 0", "3P"), (O2, None)])
def test_only_a_degenerate_term_has_a_symbol(atoms, term):
    assert gpuqmc.run(atoms, basis="sto-3g", **QUIET).to_dict()["term"] == term


def test_a_run_that_was_stopped_among_its_pilots_has_all_its_states_at_a_set_population(
    monkeypatch,
):
    def late(*_):
        raise OutOfTimeError("a pilot")

    monkeypatch.setattr(own_states, "piloted", late)
    stopped = gpuqmc.run(problem("water").system, states=2, output="run.h5", **SMALL)
    assert (stopped.status, stopped.steps) == ("out of time", 0)
    resumed = gpuqmc.resume("run.h5", walkers=2000, steps=600, threads=1, progress=False)
    energies = [state.energy for state in resumed.states]
    assert energies == pytest.approx(roots("water", 3, singlets=True)[0][:2], abs=5e-3)


def test_a_guide_that_fails_after_a_resume_loses_no_stored_result(monkeypatch):
    def failed(*_):
        raise GuideError("it was made to")

    stored = gpuqmc.run(problem("water").system, output="run.h5", **SMALL)
    monkeypatch.setattr(linked_rungs, "check_guide", failed)
    with pytest.raises(gpuqmc.RunError, match="keeps the rungs"):
        gpuqmc.resume("run.h5", accuracy=1e-5, threads=1, progress=False)
    assert gpuqmc.analyse("run.h5").uncertainty == stored.uncertainty


def test_a_state_that_is_half_of_two_degenerate_levels_leaves_the_other_half():
    levels = spectrum(for_states(problem("water").system, 3, False, None), 3).levels
    first, second = (vector_of(level.guess) for level in levels[:2])
    unfound = Unfound(levels)
    halves = [level.guess for level in levels[:2]]
    assert unfound.take(mixed := unfound_module._sum(halves, [1.0, 1.0]))
    assert unfound.take(mixed) is None
    left = vector_of(unfound.lowest()[0].wave)
    assert abs((left * (first - second)).sum()) == pytest.approx(2**0.5, abs=0.02)


def vector_of(wave):
    return WaveFunction.of(wave.occupations, wave.coefficients).to_fci_vector()


def test_open_shell_singlets_whose_exchange_cancels_their_correlation():
    field = mean_field("H 0 0 0; H 0 0 2.5", basis="cc-pvdz")
    energies = fci.direct_spin0.FCI().kernel(
        field.mo_coeff.T @ field.get_hcore() @ field.mo_coeff,
        field.mol.ao2mo(field.mo_coeff), 10, 2, nroots=3, ecore=field.energy_nuc(),
    )[0]  # fmt: skip
    assert_bounded(
        gpuqmc.run(field.mol.atom, basis="cc-pvdz", states=3, **QUIET, **references()), energies
    )


def test_a_state_that_is_further_up_than_the_energy_scale_does_not_fall():
    random = random_problem(7, (3, 3), 0.03)
    sizes = random.orbitals, random.electrons
    energies, _ = fci.direct_spin0.FCI().kernel(random.h1, random.eri, *sizes, nroots=2)
    assert energies[1] - energies[0] > energy_scale(random.system)
    assert_bounded(gpuqmc.run(random.system, states=2, **SMALL), energies)
