"""FCIQMCSolver in PySCF's CASCI and CASSCF."""

import io
import warnings

import numpy as np
import pytest
from molecules import RECIPES, WATER, mean_field
from pyscf import lib, mcscf

from gpuqmc import FCIQMCSolver, InputError

SMALL_CORE = {"core_size": 20, "core_delay": 100, "threads": 1}
LONG_STEP = {"core_size": 10, "core_delay": 30, "tau": 0.15}


@pytest.fixture(autouse=True)
def one_thread():
    with lib.with_omp_threads(1):
        yield


def solved(kind, field, orbitals, electrons, solver=None, **attributes):
    calculation = kind(field, orbitals, electrons)
    calculation.fcisolver = solver or calculation.fcisolver
    for name, value in attributes.items():
        setattr(calculation.fcisolver, name, value)
    return calculation.run()


@pytest.mark.parametrize(
    ("basis", "size", "options"),
    [
        pytest.param("6-31g", (6, 6), LONG_STEP, id="small"),
        pytest.param("cc-pvdz", (8, 10), {}, marks=pytest.mark.slow),
    ],
)
def test_n2_casscf_converges_to_pyscfs_energy(basis, size, options):
    field = mean_field("N 0 0 0; N 0 0 1.1208", symmetry="D2h", basis=basis)
    solver = FCIQMCSolver(walkers=3000, target_error=1e-4, **SMALL_CORE | options)
    ours, exact = solved(mcscf.CASSCF, field, *size, solver), solved(mcscf.CASSCF, field, *size)
    print(f"CASSCF: {ours.e_tot - exact.e_tot:+.6f} +- {solver.result.error:.6f}")
    assert ours.converged
    assert abs(ours.e_tot - exact.e_tot) < 3e-4
    assert 0 < solver.result.error <= 1e-4
    np.testing.assert_allclose(ours.make_rdm1(), exact.make_rdm1(), atol=5e-3)


def test_a_sample_begins_from_the_walkers_before():
    solver = FCIQMCSolver(walkers=1000, steps=700, **SMALL_CORE | LONG_STEP)
    cas = mcscf.CASSCF(mean_field(WATER), 6, 6).set(fcisolver=solver)
    with warnings.catch_warnings(action="ignore"):
        first, second = (cas.run(max_cycle_macro=cycles).ci for cycles in (0, 1))
    assert first.history["walkers"][0] < 200 and second.history["walkers"][0] > 800


@pytest.mark.slow
def test_open_shell_casscf():
    field = mean_field(*RECIPES["methylene"][:3])
    solver = FCIQMCSolver(walkers=2000, **SMALL_CORE | {"core_size": 5})
    ours, exact = solved(mcscf.CASSCF, field, 6, 6, solver), solved(mcscf.CASSCF, field, 6, 6)
    assert ours.converged
    assert abs(ours.e_tot - exact.e_tot) < 3 * solver.result.error + exact.conv_tol
    assert solver.spin_square(ours.ci, 6, 6) == pytest.approx((2, 3), abs=0.01)


@pytest.mark.parametrize("attributes", [{}, {"wfnsym": "B1"}, {"wfnsym": "B1", "spin": 2}])
def test_casci_in_the_sector_that_is_asked_for(attributes):
    field = mean_field(WATER)
    ours = solved(mcscf.CASCI, field, 6, 6, FCIQMCSolver(field.mol), **attributes)
    assert ours.e_tot == pytest.approx(
        solved(mcscf.CASCI, field, 6, 6, **attributes).e_tot, abs=1e-8
    )


def test_casscf_with_natural_orbitals_and_no_symmetry():
    field = mean_field(WATER, symmetry=False)
    ours = mcscf.CASSCF(field, 4, 4).set(fcisolver=FCIQMCSolver(), natorb=True).run()
    exact = mcscf.CASSCF(field, 4, 4).set(natorb=True).run()
    assert ours.e_tot == pytest.approx(exact.e_tot, abs=1e-5)


def test_a_second_calculation_starts_afresh():
    field, solver = mean_field(WATER), FCIQMCSolver(walkers=2000, **SMALL_CORE | LONG_STEP)
    ours = solved(mcscf.CASCI, field, 6, 6, solver)
    energy, swapped = ours.e_tot, field.mo_coeff[:, [0, 1, 2, 5, 4, 3, *range(6, 13)]]
    exact = mcscf.CASCI(field, 6, 6).run(swapped).e_tot
    assert exact == pytest.approx(energy, abs=2e-3)
    assert abs(ours.run(swapped).e_tot - exact) < 3 * solver.result.error
    assert solver.result.history["walkers"][0] < 200


@pytest.mark.parametrize("verbose", [0, 3])
def test_a_warning_is_given_once_in_each_calculation(verbose):
    """The oxygen atom's lowest state is a triplet, and its RHF asks for M_s = 0."""
    cas = mcscf.CASSCF(mean_field("O 0 0 0", symmetry=False), 3, 4)
    cas.set(fcisolver=FCIQMCSolver(threads=1), verbose=verbose, stdout=io.StringIO())
    with warnings.catch_warnings(record=True, action="always") as caught:
        cas.run()
        cas.set(ci=None).run()
    assert cas.fcisolver._runs > 3
    said = cas.stdout.getvalue() + "".join(str(each.message) for each in caught)
    assert [said.count(text) for text in cas.ci.warnings] == [2]


def test_mistakes_are_named():
    with pytest.raises(InputError, match="did you mean 'walkers'"):
        FCIQMCSolver(walker=1e4)
    for option in ({"shift_offset": -0.1}, {"unit_weights": True}):
        with pytest.raises(InputError, match="apply to the adaptive shift only"):
            FCIQMCSolver(method="initiator", **option)
    solver = FCIQMCSolver()
    with pytest.raises(InputError, match="cannot be changed"):
        solver.walkers = 1e6
    with pytest.raises(InputError, match="nroots"):
        solver.nroots = 0
    with pytest.raises(InputError, match=r"not S \(S \+ 1\)"):
        mcscf.CASCI(mean_field(WATER), 4, 4).set(fcisolver=FCIQMCSolver()).fix_spin_(ss=1).run()
    with pytest.raises(InputError, match="pass the molecule"):
        solved(mcscf.CASCI, mean_field(WATER), 4, 4, solver, wfnsym="B1")
