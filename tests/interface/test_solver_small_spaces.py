"""In a space that is diagonalised, the solver does all that PySCF's own does."""

import copy

import numpy as np
import pytest
from molecules import WATER, mean_field
from pyscf import ao2mo, fci, gto, mcpdft, mcscf, mrpt, scf, symm

import gpuqmc
from gpuqmc import FCIQMCSolver, InputError

LIH = "Li 0 0 0; H 0 0 1.6"
pytestmark = [
    pytest.mark.filterwarnings("ignore:active space"),
    pytest.mark.usefixtures("one_thread"),
]


def both(make, **attributes):
    """Ours, and PySCF's."""
    ours, theirs = make(), make()
    ours.fcisolver = FCIQMCSolver(ours.mol)
    for cas in (ours, theirs):
        cas.fcisolver.set(conv_tol=1e-12, **attributes)
    return ours, theirs


def integrals(orbitals=5, electrons=6):
    cas = mcscf.CASCI(mean_field(WATER, symmetry=False), orbitals, electrons)
    return cas.get_h1eff()[0], ao2mo.restore(1, cas.get_h2eff(), orbitals), orbitals, electrons


def test_pyscfs_names_for_arguments_and_results():
    h1e, eri, norb, nelec = integrals()
    sizes, solver, theirs = {"norb": norb, "nelec": nelec}, FCIQMCSolver(), fci.direct_spin1.FCI()
    energy, vector = solver.kernel(h1e=h1e, eri=eri, ecore=1.0, max_cycle=9, **sizes)
    expected, array = theirs.kernel(h1e=h1e, eri=eri, ecore=1.0, **sizes)
    assert energy == solver.eci == solver.e_tot == pytest.approx(expected, abs=1e-9)
    assert solver.ci is vector and solver.converged and solver.nelec == (3, 3)
    for given in (vector, array):
        found = solver.energy(h1e=h1e**2, eri=2 * eri, fcivec=given, **sizes)
        assert found == pytest.approx(theirs.energy(h1e**2, 2 * eri, array, **sizes), abs=1e-4)
    for name in ("make_rdm12", "make_rdm12s"):
        found, wanted = (getattr(s, name)(array, reorder=False, **sizes) for s in (solver, theirs))
        np.testing.assert_allclose(found[1], wanted[1], atol=1e-12)


def test_a_root_is_both_a_result_and_an_array():
    h1e, eri, norb, nelec = integrals()
    energies, (first, second) = FCIQMCSolver().kernel(h1e, eri, norb, nelec, nroots=2)
    expected = fci.direct_spin1.kernel(h1e, eri, norb, nelec, nroots=2)[1]
    assert abs((first * expected[0]).sum()) == pytest.approx(1)
    assert first.shape == (10, 10) and first[0, 0] == np.abs(first).max()
    np.testing.assert_allclose(first.wave_function().to_fci_vector(), first, atol=1e-12)
    np.testing.assert_allclose(0.5 * first - second, np.array(first) / 2 - np.array(second))
    assert isinstance(first, gpuqmc.Result) and isinstance(second - first, gpuqmc.Difference)
    assert (second - first).energy == pytest.approx(energies[1] - energies[0], abs=1e-12)
    summary = copy.deepcopy(first).to_dict()
    assert (summary["status"], summary["uncertainty"], summary["accuracy"]) == ("exact", 0, 1e-3)
    assert [state["multiplicity"] for state in summary["states"]] == [1, 3]
    rdm2 = fci.direct_spin1.make_rdm12(expected[1], norb, nelec)[1]
    np.testing.assert_allclose(second.density_matrices.rdm2, rdm2, atol=1e-4)
    assert f"{energies[1]:.6f}"[:-1] in repr(second)


@pytest.mark.parametrize("kind", [mcscf.UCASCI, mcscf.UCASSCF])
def test_unrestricted_orbitals(kind):
    molecule = gto.M(atom=WATER, basis="sto-3g", charge=1, spin=1, verbose=0)
    field = scf.UHF(molecule).run(conv_tol=1e-11)
    ours = both(lambda: kind(field, 4, (3, 2)))[0].run()
    theirs = mcscf.UCASCI(field, 4, (3, 2)).run(ours.mo_coeff)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert (ours.e_tot < kind(field, 4, (3, 2)).run().e_tot + 1e-6) and ours.ci.status == "exact"
    np.testing.assert_allclose(ours.make_rdm1s(), theirs.make_rdm1s(), atol=1e-4)
    (h1, _), eri = theirs.get_h1eff(), theirs.get_h2eff()
    found = ours.fcisolver.energy(h1, eri, ours.ci, 4, (3, 2))
    assert found == pytest.approx(theirs.e_cas, abs=1e-7)


@pytest.mark.parametrize(("size", "roots"), [((2, 2), 5), ((4, 4), 100), ((1, 2), 2)])
def test_more_roots_than_states(size, roots):
    field = mean_field(WATER, symmetry=False)
    ours, theirs = (c.run() for c in both(lambda: mcscf.CASCI(field, *size), nroots=roots))
    np.testing.assert_allclose(ours.e_tot, theirs.e_tot, rtol=0, atol=1e-9)
    assert len(ours.ci) == len(theirs.e_tot) < roots


def test_an_average_of_more_states_than_there_are_is_refused():
    cas = both(lambda: mcscf.CASCI(mean_field(LIH), 2, 2))[0].fix_spin_(ss=0)
    with pytest.raises(InputError, match="only 3 such states, not 4"):
        cas.state_average_([0.25] * 4).run()


@pytest.mark.parametrize(("wfnsym", "momentum"), [("E2x", 2), ("E2y", 2), ("A1", 0), ("E3x", 3)])
def test_roots_of_one_angular_momentum(wfnsym, momentum):
    """Against all roots of the abelian irrep, as PySCF's own search lets other momenta in."""
    cas = both(lambda: mcscf.CASCI(mean_field("N 0 0 0; H 0 0 1.04"), 8, 6))[0]
    cas.fcisolver.set(wfnsym=wfnsym, nroots=3)
    cas.run(canonicalization=False)
    (h1, constant), eri, active = cas.get_h1eff(), cas.get_h2eff(), cas.mo_coeff[:, 1:9]
    labels, irrep = np.asarray(cas.fcisolver.orbsym) % 10, symm.irrep_name2id("Coov", wfnsym) % 10
    inside = np.hstack(fci.direct_spin1_symm.sym_allowed_indices((3, 3), labels, irrep))
    diagonal = np.full(56**2, np.inf)
    diagonal[inside] = fci.direct_spin1.make_hdiag(h1, eri, 8, 6)[inside]
    places, matrix = fci.direct_spin1.pspace(h1, eri, 8, 6, diagonal, len(inside))
    energies, states = np.linalg.eigh(matrix)
    about_axis, expected = active.T @ cas.mol.intor("int1e_cg_irxp")[2] @ active, []
    for energy, state in zip(energies, states.T, strict=True):
        whole = np.bincount(places, state, 56**2)
        if round(np.linalg.norm(fci.direct_nosym.contract_1e(about_axis, whole, 8, 6))) == momentum:
            expected.append(energy + constant)
        if len(expected) == 3:
            break
    np.testing.assert_allclose(cas.e_tot, expected, rtol=0, atol=1e-7)
    assert cas.ci[1].irrep == wfnsym


@pytest.mark.parametrize(("square", "roots"), [(0, 3), (2, 2), (6, 2), (12, 2)])
def test_any_total_spin_with_no_net_spin(square, roots):
    h1e, eri, norb, nelec = integrals(6, 6)
    energies, vectors = fci.direct_spin1.FCI().kernel(h1e, eri, norb, nelec, nroots=400)
    squares = np.array([fci.spin_square(each, norb, nelec)[0] for each in vectors])
    solver = fci.addons.fix_spin(FCIQMCSolver(), ss=square)
    found = solver.kernel(h1e, eri, norb, nelec, nroots=roots)[0]
    np.testing.assert_allclose(found, energies[abs(squares - square) < 0.1][:roots], atol=1e-8)


def test_a_spin_that_the_space_lacks_is_refused():
    with pytest.raises(InputError, match="no state of multiplicity 5"):
        fci.addons.fix_spin(FCIQMCSolver(), ss=6).kernel(*integrals(2, 2))


def test_a_transition_between_two_solvers():
    field, found = mean_field(WATER), []
    for make in (FCIQMCSolver, fci.direct_spin1_symm.FCI):
        solvers = [make(field.mol).set(wfnsym=name, spin=0) for name in ("A1", "B1")]
        solvers = [fci.addons.fix_spin(solver, shift=0.5, ss=0) for solver in solvers]
        cas = mcscf.CASCI(field, 4, 4).state_average_mix_(solvers, [0.5, 0.5]).run()
        found.append(solvers[0].trans_rdm1(*cas.ci, 4, 4))
    assert np.abs(found[1]).max() > 1
    np.testing.assert_allclose(found[0] * np.sign(np.vdot(*found)), found[1], atol=1e-4)


@pytest.mark.parametrize("method", ["lin", "cms"])
def test_multi_state_pdft(method):
    field = mean_field(LIH, symmetry=False)
    found = [
        cas.fix_spin_(ss=0).multi_state([0.5, 0.5], method).run().e_states
        for cas in both(lambda: mcpdft.CASSCF(field, "tPBE", 2, 2, grids_level=0))
    ]
    np.testing.assert_allclose(*found, rtol=0, atol=1e-5)


def test_nevpt2_newton_and_the_gradient_of_an_average():
    field, found = mean_field(LIH, symmetry=False), []
    for cas in both(lambda: mcscf.CASSCF(field, 2, 2).set(conv_tol=1e-10)):
        energies = cas.run().e_tot, mrpt.NEVPT(cas).kernel(), cas.newton().run().e_tot
        average = cas.set(ci=None).fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
        found.append([*energies, *average.nuc_grad_method().kernel(state=1)[:, 2]])
    np.testing.assert_allclose(*found, rtol=0, atol=1e-5)
