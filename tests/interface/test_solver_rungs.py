"""CASSCF moves its orbitals on cheap rungs, and ends on a full one. Work is counted, not timed."""

import io

import numpy as np
import pytest
from molecules import WATER, mean_field
from plans import small_rungs
from pyscf import cc, fci, gto, mcscf, scf

from gpuqmc import FCIQMCSolver, RunError, _deadline
from gpuqmc._options.outline import Outline
from gpuqmc._solver import sequence

N2 = "N 0 0 0; N 0 0 1.4"
pytestmark = [
    pytest.mark.filterwarnings("ignore:active space"),
    pytest.mark.usefixtures("one_thread"),
]


def chain(*places):
    return "; ".join(f"H 0 0 {place}" for place in places)


def logged(cas, **options):
    solver = FCIQMCSolver(cas.mol, threads=1, **options)
    cas.set(fcisolver=solver, verbose=3, stdout=io.StringIO())
    return cas


def lines(cas, word):
    return [line for line in cas.stdout.getvalue().splitlines() if word in line]


@pytest.mark.parametrize(
    ("atoms", "size"),
    [(N2, (10, 10)), (chain(0, 0.74, 2.2, 2.94, 4.4, 5.14, 6.6, 7.34), (8, 8))],
    ids=["n2", "chain"],
)
def test_casscf_reaches_pyscfs_energy_with_few_samples(atoms, size):
    field = mean_field(atoms, symmetry="D2h")
    ours = logged(mcscf.CASSCF(field, *size), **small_rungs(100)).run()
    assert ours.converged and 0 < ours.ci.uncertainty <= 1e-3
    assert ours.e_tot == pytest.approx(mcscf.CASSCF(field, *size).run().e_tot, abs=1e-3)
    assert 1 <= len(lines(ours, "walkers")) <= 3 <= len(lines(ours, "selected determinants"))


@pytest.mark.slow
def test_the_selected_ci_does_not_swap_determinants_back_and_forth():
    field = mean_field(N2, symmetry=False, basis="cc-pvdz")
    cas = logged(mcscf.CASSCF(field, 12, 10)).run()
    energies = [float(line.split()[3].rstrip(",")) for line in lines(cas, "selected")]
    assert cas.converged and energies == sorted(energies, reverse=True)


def test_ten_orbitals_take_at_most_twice_pyscfs_products(monkeypatch):
    products, multiply = [], fci.direct_spin1_symm.contract_2e

    def counted(*arguments, **given):
        products[-1] += 1
        return multiply(*arguments, **given)

    monkeypatch.setattr(fci.direct_spin1_symm, "contract_2e", counted)
    field, energies = mean_field(WATER), []
    for solver in FCIQMCSolver(threads=1), None:
        cas = mcscf.CASSCF(field, 10, 10)
        products.append(0)
        energies.append(cas.set(fcisolver=solver or cas.fcisolver).run().e_tot)
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)
    assert 0 < products[0] < 2 * products[1]


def test_rough_samples_move_the_orbitals_where_a_selected_ci_lacks_too_much(monkeypatch):
    monkeypatch.setattr(sequence, "MOST_OUTSIDE", 0.0)
    monkeypatch.setattr(sequence, "ROUGH", 100.0)  # so that any rung with a bound will do
    for name, value in ("LONGEST_SAMPLE", 20), ("MOST_WALKER_GROWTH", 2):  # and is not the last
        monkeypatch.setattr(f"gpuqmc._dynamics.ladder.linked_rungs.{name}", value)
    field = mean_field(WATER)
    ours = logged(mcscf.CASSCF(field, 8, 8), accuracy=5e-5, **small_rungs(10)).run()
    samples = lines(ours, "walkers")
    assert not lines(ours, "selected") and "rough" in samples[0] and "rough" not in samples[-1]
    assert ours.converged and ours.ci.status == "finished" and ours.ci.uncertainty <= 5e-5
    exact = mcscf.CASSCF(field, 8, 8).run(ours.mo_coeff)
    assert ours.e_tot == pytest.approx(exact.e_tot, abs=5e-5)


@pytest.mark.parametrize("unrestricted", [False, True])
@pytest.mark.parametrize("method", ["mc1step", "mc2step"])
def test_a_casscf_that_is_cut_short_ends_on_a_full_sample(method, unrestricted, tmp_path):
    cation = gto.M(atom=WATER, basis="6-31g", spin=1, charge=1, verbose=0)
    field = scf.UHF(cation).run() if unrestricted else mean_field(WATER)
    kinds = (mcscf.UCASSCF, mcscf.UCASCI) if unrestricted else (mcscf.CASSCF, mcscf.CASCI)
    size = 7, (3, 2) if unrestricted else 6
    cas = logged(kinds[0](field, *size), **small_rungs(30))
    cas.set(max_cycle_macro=2, chkfile=str(tmp_path / "chk"), chk_ci=True)
    getattr(cas, method)()
    assert (len(lines(cas, "selected")), len(lines(cas, "walkers"))) == (2, 1)
    assert cas.ci is cas.fcisolver.result and not cas.converged
    exact = kinds[1](field, *size).run(cas.mo_coeff)
    assert abs(cas.e_tot - exact.e_tot) < cas.ci.uncertainty <= 1e-3


def test_a_casci_in_a_callback_is_no_iteration():
    field, found = mean_field(WATER), []

    def callback(_):
        found.append(found or logged(mcscf.CASCI(field, 6, 6), **small_rungs(20)).run().ci)

    mcscf.CASSCF(field, 4, 4).set(max_cycle_macro=2).kernel(callback=callback)
    assert found[0].converged


@pytest.mark.parametrize("roots", [1, 2])
def test_slow_walkers_give_way_to_a_diagonalisation(roots, monkeypatch):
    monkeypatch.setattr(sequence, "SMALL", 0.0)
    field, both = mean_field(chain(*1.8 * np.arange(6)), symmetry="D2h"), []
    for options in {"_plan": Outline(in_core=False, first_size=20), "accuracy": 1e-5}, None:
        cas = mcscf.CASSCF(field, 6, 6)
        cas = (logged(cas, **options) if options else cas).fix_spin_(ss=0)
        both.append((cas.state_average_([0.5, 0.5]) if roots > 1 else cas).run())
    ours, theirs = both
    assert len(lines(ours, "diagonalised")) == 1 and ours.fcisolver.result.status == "exact"
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)


def test_the_time_limit_includes_the_set_up(monkeypatch):
    monkeypatch.setattr(_deadline, "GRACE", 0.0)
    cas = logged(mcscf.CASCI(mean_field(WATER), 8, 8), max_time=1e-6, **small_rungs(50))
    with pytest.raises(RunError, match="allow more time"):
        cas.run()


@pytest.mark.parametrize("options", [{}, small_rungs(50), small_rungs(50, linked=False)])
def test_a_state_has_ccsd_t_of_its_active_space(options):
    field = mean_field(WATER)
    cas = logged(mcscf.CASCI(field, 8, 8), **options).run()
    coupled = cc.CCSD(field, frozen=[0, *range(9, 13)]).run(conv_tol=1e-9)
    expected = cas.e_tot - coupled.e_tot - coupled.ccsd_t()
    assert cas.ci.beyond_ccsd_t.energy == pytest.approx(expected, abs=1e-5)
