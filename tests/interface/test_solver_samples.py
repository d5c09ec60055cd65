"""A sampled active space: its response to the orbitals, and when CASSCF may say that it is done."""

import numpy as np
import pytest
from molecules import WATER, mean_field
from plans import small_rungs
from pyscf import ao2mo, fci, gto, mcscf, scf

from gpuqmc import FCIQMCSolver
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._solver.ci_vector import leading_determinants
from gpuqmc._solver.determinant_list import DeterminantList
from gpuqmc._solver.matrices import BySpin, WholeVector
from gpuqmc._states.one_body import transition_densities

N2 = "N 0 0 0; N 0 0 1.4"
pytestmark = [
    pytest.mark.filterwarnings("ignore:active space"),
    pytest.mark.usefixtures("one_thread"),
]


def sampled(cas, first_size=50, **options):
    return cas.set(fcisolver=FCIQMCSolver(cas.mol, threads=1, **small_rungs(first_size), **options))


@pytest.mark.parametrize("electrons", [(3, 2), (2, 2), (1, 0), (5, 1)])
def test_operators_on_some_determinants_are_pyscfs(electrons):
    random, sizes = np.random.default_rng(1), (5, electrons)
    shape = [fci.cistring.num_strings(5, count) for count in electrons]
    bra, ket = random.normal(size=(2, *shape)) * (random.random((2, *shape)) < 0.7)
    h1 = random.normal(size=(2, 5, 5))
    h1, pairs = h1 + h1.swapaxes(1, 2), random.normal(size=(3, 15, 15))
    pairs[::2] += pairs[::2].swapaxes(1, 2)
    eri = np.array([ao2mo.restore(1, block, 5) for block in pairs])
    left, right = (Guess(*leading_determinants(WholeVector(v, *sizes), None)) for v in (bra, ket))

    listed, vector = DeterminantList(right.occupations), right.coefficients
    energy = vector @ listed.hamiltonian(BySpin(h1, eri)) @ vector
    assert energy == pytest.approx(fci.direct_uhf.energy(h1, eri, ket, *sizes))
    found, expected = listed.density_matrices(vector), fci.direct_spin1.make_rdm12s(ket, *sizes)
    np.testing.assert_allclose(found.one, expected[0], atol=1e-12)
    np.testing.assert_allclose(found.two, expected[1], atol=1e-12)
    between = fci.direct_spin1.trans_rdm1s(bra, ket, *sizes)
    np.testing.assert_allclose(transition_densities(left, right), between, atol=1e-12)


def test_a_sample_follows_the_integrals_to_second_order():
    cas = sampled(mcscf.CASCI(mean_field(WATER), 8, 8)).run()
    (h1, constant), eri = cas.get_h1eff(), cas.get_h2eff()
    assert cas.converged and cas.ci.to_dict()["accuracy"] == 1e-3  # which is the default
    labels = np.asarray(cas.fcisolver.orbsym)
    field = 0.01 * (labels[:, None] == labels)
    exact = [fci.direct_spin1.kernel(h1 + k * field, eri, 8, 8, ecore=constant) for k in (-1, 0, 1)]
    assert 0 < abs(cas.e_tot - exact[1][0]) < cas.ci.uncertainty < 1e-3
    found = [
        cas.fcisolver.approx_kernel(h1 + k * field, eri, 8, 8, ecore=constant) for k in (-1, 0, 1)
    ]
    curvatures = [np.dot([1, -2, 1], [energy for energy, _ in each]) for each in (found, exact)]
    assert curvatures[0] == pytest.approx(curvatures[1], rel=0.2)
    (below, _), (above, _) = (
        cas.fcisolver.approx_kernel(h1 + k * field, eri, 8, 8, ecore=constant) for k in (0.9, 1.1)
    )
    slope = np.vdot(field, cas.fcisolver.make_rdm1(found[-1][1], 8, 8))
    assert (above - below) / 0.2 == pytest.approx(slope, abs=1e-6)


def test_casscf_goes_on_across_a_plateau():
    """PySCF's own gains as little as 0.03 mHa a step at -109.0061, and then falls by 2.7 mHa."""
    field, lowest = mean_field(N2, symmetry="D2h", basis="cc-pvdz"), -109.0088163
    cas = sampled(mcscf.CASSCF(field, 10, 8)).run()
    assert cas.converged
    assert cas.e_tot == pytest.approx(lowest, abs=1e-3)
    assert mcscf.CASCI(field, 10, 8).kernel(cas.mo_coeff)[0] == pytest.approx(lowest, abs=1e-3)


def test_casscf_has_not_converged_if_its_runs_have_not():
    cas = sampled(mcscf.CASSCF(mean_field(WATER), 6, 6), 20, steps=50, accuracy=3e-6)
    with pytest.warns(UserWarning, match="Not converged"):
        cas.set(max_cycle_macro=20).run()
    assert cas.ci.converged is False and not cas.converged
    assert cas.fcisolver._runs < 15  # so the orbitals did come to rest


def test_a_mixed_average_has_not_converged_if_one_run_has_not():
    field = mean_field(WATER)
    short = FCIQMCSolver(field.mol, threads=1, steps=50, accuracy=3e-6, **small_rungs(20))
    solvers = [FCIQMCSolver(field.mol).set(wfnsym="B1", spin=2), short.set(wfnsym="A1")]
    with pytest.warns(UserWarning, match="Not converged"):
        assert not mcscf.CASCI(field, 6, 6).state_average_mix_(solvers).run().converged


@pytest.mark.slow
def test_a_transition_between_two_sampled_states():
    field, found = mean_field(WATER), []
    for make in (lambda cas: sampled(cas, multiplicity=1), lambda cas: cas.fix_spin_(0.5, 0)):
        states = [make(mcscf.CASCI(field, 7, 6)).run(wfnsym=name) for name in ("A1", "B1")]
        found.append(states[0].fcisolver.trans_rdm1(states[0].ci, states[1].ci, 7, 6))
    assert np.abs(found[1]).max() > 1
    np.testing.assert_allclose(found[0] * np.sign(np.vdot(*found)), found[1], atol=0.01)


@pytest.mark.slow
def test_unrestricted_orbitals():
    molecule = gto.M(atom=WATER, basis="6-31g", spin=1, charge=1, verbose=0)
    field = scf.UHF(molecule).run()
    ours, theirs = sampled(mcscf.UCASCI(field, 7, (3, 2))).run(), mcscf.UCASCI(field, 7, (3, 2))
    assert 0 < abs(ours.e_tot - theirs.run().e_tot) < ours.ci.uncertainty < 1e-3
    np.testing.assert_allclose(ours.make_rdm1s(), theirs.make_rdm1s(), atol=5e-3)


@pytest.mark.slow
def test_fourteen_orbitals_are_sampled_by_default():
    """CASSCF would be slow if it diagonalised them at each step."""
    cas = mcscf.CASCI(mean_field(N2, symmetry="D2h", basis="cc-pvdz"), 14, 10)
    cas.set(fcisolver=FCIQMCSolver(threads=1)).run()
    assert cas.converged and 0 < cas.ci.uncertainty < 1e-3


@pytest.mark.slow
def test_n2_with_fourteen_orbitals():
    """Its energy falls slowly from -109.0667. The lowest that restarts have found is -109.0691."""
    field = mean_field(N2, symmetry="D2h", basis="cc-pvdz")
    cas = mcscf.CASSCF(field, 14, 10).set(fcisolver=FCIQMCSolver(threads=1)).run()
    print(f"{cas.e_tot:.5f}, within {cas.ci.uncertainty:.2g}, after {cas.fcisolver._runs} runs")
    assert cas.converged and cas.e_tot < -109.0691 + 5e-4
