"""What a PySCF user does with a solver, each against PySCF's own.

The slow route samples, with a core of 12 among the 104 or more determinants of CAS(6, 6).
"""

import io

import numpy as np
import pytest
from molecules import RECIPES, WATER, mean_field
from pyscf import fci, lib, mcpdft, mcscf, mrpt, solvent
from pyscf.tools import molden

from gpuqmc import FCIQMCSolver, InputError

METHYLENE = RECIPES["methylene"][0]
EXACT = {"threads": 1}
SAMPLED = {"threads": 1, "walkers": 2000, "core_size": 12, "core_delay": 50}
SAMPLED |= {"tau": 0.1, "steps": 1300}
both_routes = pytest.mark.parametrize(
    "route", [EXACT, pytest.param(SAMPLED, marks=pytest.mark.slow)], ids=["exact", "sampled"]
)
pytestmark = pytest.mark.filterwarnings("ignore:active space", "ignore:.*too (short|few)")


@pytest.fixture(autouse=True)
def one_thread():
    with lib.with_omp_threads(1):
        yield


def pair(kind, route, field=None, size=(6, 6)):
    """Ours, and PySCF's."""
    field = field or mean_field(WATER)
    ours, theirs = kind(field, *size), kind(field, *size)
    ours.fcisolver = FCIQMCSolver(field.mol, **route)
    theirs.fcisolver.conv_tol = 1e-12
    return ours, theirs


def assert_energies(found, expected, vectors, floor=1e-7):
    """Within four error bars, which must be small enough to tell."""
    errors = np.array([v.error for v in (vectors if isinstance(vectors, list) else [vectors])])
    misses = np.atleast_1d(np.subtract(found, expected))
    print("mHa from PySCF:", (1e3 * misses).round(4), "+-", (1e3 * errors).round(4))
    assert errors.max() < 2e-4
    assert (np.abs(misses) < 4 * errors + floor).all()


def noise(route, exact=1e-5):
    """In an element of a density matrix: about one walker in the population's 2000, tenfold."""
    return 5e-3 if route is SAMPLED else exact


@both_routes
@pytest.mark.parametrize("symmetry", [True, False])
def test_roots_with_their_spins_and_transition_densities(route, symmetry):
    ours, theirs = pair(mcscf.CASCI, route, mean_field(WATER, symmetry=symmetry))
    for cas in (ours, theirs):
        cas.fcisolver.set(nroots=3, max_space=30, pspace_size=400, davidson_only=False)
        cas.run()
    assert_energies(ours.e_tot, theirs.e_tot, ours.ci)
    signs = []
    for vector, expected in zip(ours.ci, theirs.ci, strict=True):
        signs.append(np.vdot(vector.wave_function().to_fci_vector(), expected))
        assert abs(signs[-1]) > 0.999
        square, multiplicity = fci.spin_square(expected, 6, 6)
        assert vector.multiplicity == round(multiplicity)
        assert ours.fcisolver.spin_square(vector, 6, 6)[0] == pytest.approx(square, abs=0.01)
        np.testing.assert_allclose(
            ours.fcisolver.make_rdm2(vector, 6, 6),
            theirs.fcisolver.make_rdm2(expected, 6, 6),
            atol=4 * noise(route),
        )
    for bra, ket in ((0, 2), (2, 0), (1, 1)):
        expected = theirs.fcisolver.trans_rdm1(theirs.ci[bra], theirs.ci[ket], 6, 6)
        assert np.abs(expected).max() > 0.5
        found = ours.fcisolver.trans_rdm1(ours.ci[bra], ours.ci[ket], 6, 6)
        sign = np.sign(signs[bra] * signs[ket])
        np.testing.assert_allclose(found, sign * expected, atol=noise(route))
    for ket in (1, 2):  # a triplet's two spins have opposite signs
        found, expected = (
            c.fcisolver.trans_rdm1s(c.ci[0], c.ci[ket], 6, 6) for c in (ours, theirs)
        )
        sign = np.sign(signs[0] * signs[ket])
        np.testing.assert_allclose(found, sign * np.array(expected), atol=noise(route))


def small(route):
    """CASSCF takes many runs, which the exact route makes in a small space."""
    return (6, 6) if route is SAMPLED else (4, 4)


def assert_average(ours, theirs):
    ours.run(), theirs.run()
    print(f"average: {1e3 * (ours.e_tot - theirs.e_tot):+.4f} mHa from PySCF")
    print("each:", (1e3 * np.subtract(ours.e_states, theirs.e_states)).round(4))
    assert ours.converged and theirs.converged
    tolerance = 5e-4 if ours.ci[0].error else 2e-5
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=tolerance)
    np.testing.assert_allclose(ours.e_states, theirs.e_states, atol=tolerance)


@both_routes
@pytest.mark.slow
def test_an_average_of_two_singlets(route):
    field = mean_field(METHYLENE)
    both = pair(mcscf.CASSCF, route, field, small(route))
    assert_average(*(cas.fix_spin_(ss=0, shift=0.5).state_average_([0.5, 0.5]) for cas in both))
    assert [vector.multiplicity for vector in both[0].ci] == [1, 1]


@both_routes
def test_an_average_of_a_singlet_and_a_triplet_of_another_irrep(route):
    field = mean_field(METHYLENE)
    ours, theirs = pair(mcscf.CASSCF, route, field, small(route))
    for cas, make in (
        (ours, lambda mol: FCIQMCSolver(mol, **route)),
        (theirs, fci.direct_spin1_symm.FCI),
    ):
        solvers = [
            make(field.mol).set(spin=0, wfnsym="A1"),
            make(field.mol).set(spin=2, wfnsym="B1"),
        ]
        cas.state_average_mix_(solvers, [0.5, 0.5])
    assert_average(ours, theirs)
    assert [vector.multiplicity for vector in ours.ci] == [1, 3]
    ours.analyze()


@both_routes
@pytest.mark.slow
def test_one_excited_state_is_optimised(route):
    both = pair(mcscf.CASSCF, route, mean_field(METHYLENE), small(route))
    ours, theirs = (cas.fix_spin_(ss=0, shift=0.5).state_specific_(1).run() for cas in both)
    assert ours.converged
    assert_energies(ours.e_tot, theirs.e_tot, ours.ci, floor=2e-5)
    found, expected = (cas.nuc_grad_method().kernel() for cas in (ours, theirs))
    np.testing.assert_allclose(found, expected, atol=noise(route, 2e-3) / 10)


@both_routes
@pytest.mark.parametrize("square", [0, 2])
def test_fix_spin(route, square):
    both = pair(mcscf.CASCI, route)
    for cas in both:
        cas.fcisolver.wfnsym = "B1"
        cas.fix_spin_(ss=square, shift=0.5).run()
    ours, theirs = both
    assert_energies(ours.e_tot, theirs.e_tot, ours.ci)
    assert mcscf.spin_square(ours)[0] == pytest.approx(square, abs=noise(route))


@both_routes
def test_large_ci_and_natural_orbitals(route, tmp_path):
    ours, theirs = (cas.run() for cas in pair(mcscf.CASCI, route, mean_field(METHYLENE)))
    solver, before = ours.fcisolver, ours.ci
    molden.from_mcscf(ours, tmp_path / "natural.molden", cas_natorb=True)
    assert solver.result is ours.ci is before

    for rotate in (False, True):
        if rotate:
            ours.cas_natorb_()
            theirs.run(ours.mo_coeff)
            assert solver.result is ours.ci and ours.ci.state_digest == before.state_digest
        np.testing.assert_allclose(
            solver.result.density_matrices.rdm1,
            theirs.fcisolver.make_rdm1(theirs.ci, 6, 6),
            atol=noise(route),
        )
        found, expected = (c.fcisolver.large_ci(c.ci, 6, 6, tol=0.03) for c in (ours, theirs))
        assert [entry[1:] for entry in found] == [entry[1:] for entry in expected]
        assert len(found) > 1
        values, exact = (np.array([entry[0] for entry in listed]) for listed in (found, expected))
        np.testing.assert_allclose(values * np.sign(values @ exact), exact, atol=noise(route))


@both_routes
@pytest.mark.parametrize("roots", [1, 2])
def test_a_chkfile_holds_the_state(route, roots, tmp_path):
    def calculation():
        cas = pair(mcscf.CASSCF, route, size=small(route))[0]
        cas.set(chkfile=str(tmp_path / "chk"), chk_ci=True, max_cycle_macro=1)
        return cas.state_average_([0.5, 0.5]) if roots == 2 else cas

    first, again = calculation().run(), calculation().update_from_chk()
    np.testing.assert_allclose(again.make_rdm1(), first.make_rdm1(), atol=1e-12)
    again.analyze()
    again.max_cycle_macro = 0
    again.kernel()
    tolerance = 1e-7 + 6 * first.fcisolver.result.states[-1].error
    assert again.e_tot == pytest.approx(first.e_tot, abs=tolerance)
    if route is SAMPLED and roots == 1:
        assert again.ci.history["walkers"][0] > 1500


@both_routes
@pytest.mark.slow
def test_a_solvent(route):
    ours, theirs = (solvent.ddCOSMO(cas) for cas in pair(mcscf.CASCI, route))
    for cas in (ours, theirs):
        cas.with_solvent.set(lebedev_order=7, lmax=3).grids.level = 0
        cas.run()
    assert ours.converged
    assert_energies(ours.e_tot, theirs.e_tot, ours.ci, floor=1e-6)


@both_routes
@pytest.mark.slow
def test_mc_pdft_and_nuclear_gradients(route):
    def on_top(field, *size):
        return mcpdft.CASCI(field, "tPBE", *size, grids_level=0)

    ours, theirs = (cas.run() for cas in pair(on_top, route))
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=noise(route) / 10)
    both = pair(mcscf.CASSCF, route, size=small(route))
    found, expected = (cas.run().nuc_grad_method().kernel() for cas in both)
    print("gradient:", np.abs(found - expected).max(), "of", np.abs(expected).max())
    np.testing.assert_allclose(found, expected, atol=noise(route, 2e-4) / 10)


def test_the_log_has_walkers_error_bar_and_warnings():
    texts = []
    for verbose, route in ((0, EXACT), (4, SAMPLED | {"walkers": 200, "steps": 700})):
        cas = pair(mcscf.CASCI, route)[0]
        cas.set(verbose=verbose, stdout=io.StringIO()).run()
        texts.append(cas.stdout.getvalue())
    assert texts[0] == ""
    assert f"{cas.ci.walkers:.0f} walkers" in texts[1]
    assert f"E = {cas.e_tot:.3f}"[:-1] in texts[1]
    assert f"WARN: {cas.ci.warnings[-1]}" in texts[1]
    assert cas.fcisolver.conv_tol > 0


def test_what_a_sample_cannot_do_names_what_it_can():
    route = SAMPLED | {"walkers": 200, "steps": 700}
    cas = pair(mcscf.CASSCF, route)[0].set(max_cycle_macro=0).run()
    with pytest.raises(InputError, match="use MC-PDFT"):
        mrpt.NEVPT(cas).kernel()
    with pytest.raises(InputError, match="mc1step"):
        cas.newton().set(max_cycle_macro=1).kernel()
    with pytest.raises(InputError, match="use trans_rdm1"):
        cas.fcisolver.trans_rdm12(cas.ci, cas.ci, 6, 6)
    with pytest.raises(InputError, match="fits norb and nelec"):
        cas.fcisolver.trans_rdm1(cas.ci, np.eye(2), 6, 6)
    assert not hasattr(cas.ci, "shape")
    with pytest.raises(InputError, match="state_specific_ for a gradient"):
        cas.state_average_([0.5, 0.5]).run().nuc_grad_method().kernel(state=0)
    on_top = mcpdft.CASCI(cas._scf, "tPBE", 6, 6, grids_level=0)
    on_top.fcisolver = FCIQMCSolver(cas.mol, **route)
    with pytest.raises(InputError, match="L-PDFT"):
        on_top.multi_state([0.5, 0.5], "lin").run()
