"""Density matrices and transitions of states in their own orbitals, against PySCF's FCI."""

from functools import cache

import numpy as np
import pytest
from molecules import WATER, mean_field
from plans import references
from pyscf import ao2mo, fci, gto, mcscf, scf

import gpuqmc
from gpuqmc._report.transitions import Transition

QUIET = {"threads": 1, "progress": False}
SMALL = {"accuracy": 2e-3, **QUIET, **references(first_size=100)}
METHYLENE = "C 0 0 0; H 0 0.86 0.7; H 0 -0.86 0.7"
THREE_SINGLETS = {"states": 3, "multiplicity": 1, "properties": True, **SMALL}


@cache
def solved(atoms, orbitals, electrons, roots=1):
    field = mean_field(atoms, symmetry=False)
    cas = mcscf.CASCI(field, orbitals, electrons).set(canonicalization=False).fix_spin_(0.3, 0)
    cas.fcisolver.set(nroots=roots, conv_tol=1e-10)
    return cas.run()


@cache
def methylene():
    """Its third singlet is a double excitation, of the symmetry of the first."""
    cas = solved(METHYLENE, 8, 6, 5)
    return cas, gpuqmc.run(cas, **THREE_SINGLETS)


def assert_properties(state, cas, vector):
    assert state._snapshot.state.scheme.rungs == "own"
    found, rdm1 = state.density_matrices, cas.fcisolver.make_rdm1(vector, cas.ncas, cas.nelecas)
    dipole = cas._scf.dip_moment(dm=cas.make_rdm1(ci=vector), verbose=0)
    assert (abs(found.dipole - dipole) <= found.dipole_uncertainty).all()
    assert found.dipole_uncertainty.max() < 0.3
    errors = abs(found.natural_occupations - np.linalg.eigvalsh(rdm1)[::-1])
    assert (errors <= found.natural_occupations_uncertainty).all()
    np.testing.assert_allclose(found.rdm1, rdm1, atol=0.02)


def test_a_broken_bond_has_its_matrices_in_the_users_orbitals():
    cas = solved("F 0 0 0; H 0 0 2.2", 8, 6)
    result = gpuqmc.run(cas, density_matrices=True, **SMALL)
    assert result.references == 2
    assert_properties(result, cas, cas.ci)
    found = result.density_matrices
    np.testing.assert_allclose(found.rdm2, cas.fcisolver.make_rdm2(cas.ci, 8, 6), atol=0.04)
    (one_body, constant), two_body = cas.get_h1eff(), cas.get_h2eff()
    two_body = ao2mo.restore(1, two_body, 8)
    energy = constant + np.vdot(one_body, found.rdm1) + np.vdot(two_body, found.rdm2) / 2
    assert found.energy == pytest.approx(energy, abs=1e-8)
    natural = found.natural_orbitals * found.natural_occupations @ found.natural_orbitals.T
    frozen = cas.mo_coeff[:, : cas.ncore]
    dipole = cas._scf.dip_moment(dm=natural + 2 * frozen @ frozen.T, verbose=0)
    np.testing.assert_allclose(found.dipole, dipole, atol=1e-5)
    assert abs(found.dipole_change[2]) <= found.dipole_uncertainty[2]


def test_each_state_has_its_properties_and_its_line():
    cas, result = methylene()
    active = cas.mo_coeff[:, 1:9]
    position = active.T @ cas.mol.intor("int1e_r") @ active
    for root, state in enumerate(result.states):
        assert_properties(state, cas, cas.ci[root])
        if root:
            moment = np.tensordot(position, cas.fcisolver.trans_rdm1(cas.ci[0], cas.ci[root], 8, 6))
            exact = 2 / 3 * (cas.e_tot[root] - cas.e_tot[0]) * moment @ moment
            bound = state.oscillator_strength_uncertainty
            assert abs(state.oscillator_strength - exact) < bound < exact / 3


@pytest.mark.parametrize(("bra", "ket"), [(0, 1), (2, 0), (1, 2)])
def test_a_transition_has_the_signs_of_the_wave_functions(bra, ket):
    cas, result = methylene()
    left, right = (
        cas.ci[k] * np.sign(np.vdot(cas.ci[k], result.states[k].wave_function().to_fci_vector()))
        for k in (bra, ket)
    )
    found = result.transition_density(bra, ket)
    np.testing.assert_allclose(found, cas.fcisolver.trans_rdm1(left, right, 8, 6), atol=0.03)
    assert abs(np.trace(found)) < 1e-9 and abs(found).max() > 0.2


def test_the_same_bits_through_stops(in_tmp):
    cas, whole = methylene()
    gpuqmc.run(cas, steps=41, output="run.h5", **THREE_SINGLETS)  # within the first sample
    for steps in 24, 22:  # while the second rung settles, and within its sample
        assert "State 2" in str(gpuqmc.resume("run.h5", steps=steps, **QUIET))
    gpuqmc.resume("run.h5", accuracy=2e-3, threads=2, progress=False)
    for ours, theirs in zip(gpuqmc.analyse("run.h5").states, whole.states, strict=True):
        assert ours.density_matrices._summary() == theirs.density_matrices._summary()
        assert ours.oscillator_strength_uncertainty == theirs.oscillator_strength_uncertainty

    fixed = gpuqmc.resume("run.h5", walkers=10_000, steps=70, **QUIET)
    for ours, theirs in zip(fixed.states[1:], whole.states[1:], strict=True):
        assert ours.oscillator_strength == pytest.approx(theirs.oscillator_strength, rel=0.3)
        assert ours.oscillator_strength_uncertainty is None


def test_unrestricted_states_have_transitions_by_spin():
    field = scf.UHF(gto.M(atom=WATER, basis="sto-3g", charge=1, spin=1, verbose=0)).run()
    vectors = fci.FCI(field).set(nroots=2).kernel()[1]
    result = gpuqmc.run(field, states=2, properties=True, **SMALL)
    found = Transition(result._run, 0, 1).rdm1s
    expected = np.array(fci.direct_spin1.trans_rdm1s(*vectors, 7, (5, 4)))
    assert min(abs(found - sign * expected).max() for sign in (1, -1)) < 0.02
