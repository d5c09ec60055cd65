"""A run to an accuracy that diagonalises H, against PySCF's FCI."""

import math
import tracemalloc
from dataclasses import replace

import models
import numpy as np
import pytest
import sweep
from molecules import WATER, mean_field
from pyscf import ao2mo, cc, fci, gto, mcscf, scf

import gpuqmc
from gpuqmc._backends import machine
from gpuqmc._hamiltonian.system import Term
from gpuqmc._options.outline import Outline
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system
from gpuqmc._runs import goal, plan
from gpuqmc._states import full_ci_plan
from gpuqmc._states.full_ci_plan import modelled_bytes

QUIET = {"progress": False, "threads": 1}
WHOLE = {
    "accuracy": 1e-3,
    "_plan": Outline(in_core=False, ladders=False),
}  # however small the space
pytestmark = pytest.mark.usefixtures("in_tmp")


def solved(source, **options):
    result = gpuqmc.run(source, **WHOLE, **QUIET, **options)
    assert (result.status, result.converged, result.uncertainty) == ("exact", True, 0)
    return result


def test_a_lattice_that_the_survey_cannot_rank():
    system = models.loaded(models.hubbard(10, 4.0))
    assert math.isinf(system.term.doubt)
    result = solved(system)
    assert result.energy == pytest.approx(-5.83432264, abs=1e-7)  # PySCF's
    assert (result.multiplicity, result.warnings) == (1, [])


@pytest.mark.parametrize("options", [WHOLE, {"core_size": 400}])
def test_an_exact_result_plots_its_leading_determinants(options):
    lattice = models.hubbard(6, 4.0)
    gpuqmc.run(models.loaded(lattice), output="run.h5", **options, **QUIET)
    (line,) = gpuqmc.analyse("run.h5").plot("run.png").axes[0].lines
    energy, vector = fci.direct_spin1.kernel(*lattice[:2], 6, 6, tol=1e-13)
    sizes = np.sort(np.abs(vector).ravel())[::-1]
    assert line.get_ydata() == pytest.approx(sizes[:100] / sizes[0], abs=1e-3)
    assert float(line.get_label().split()[0]) == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize("name", ["H4-square/labelled", "C/labelled", "hubbard-6-4-4/waves"])
def test_the_lowest_root_is_found_from_a_wrong_state(name):
    """The survey's state is replaced by a high determinant, of another irrep if there is one."""
    case = sweep.case(name)
    system = models.loaded((case.h1, case.eri, sum(case.electrons)), case.constant)
    high = tuple(tuple(range(system.orbitals))[-count:] for count in case.electrons)
    term = replace(system.term, multiplicity=None, doubt=math.inf)
    result = solved(replace(system, reference=high, guess=None, parity=0, term=term))
    assert result.energy == pytest.approx(sweep.spectrum(name)[0], abs=1e-7)
    assert result.multiplicity == system.term.multiplicity


def test_a_spin_that_is_set_is_kept_above_a_lower_one():
    """Nitrogen's doublet, with the survey's penalty taken away."""
    atom = models.active_space("N", "6-31g", 5, 5, spin=3)
    order, matrix = fci.direct_spin1.pspace(*atom[:2], 5, (3, 2), np=100)
    energies, states = np.linalg.eigh(matrix)
    spins = [round(fci.spin_square(state[order.argsort()], 5, (3, 2))[1]) for state in states.T]
    system = models.loaded(atom, multiplicity=2).with_higher_spins_lifted(0.0)
    assert spins[0] == 4
    assert solved(system).energy == pytest.approx(energies[spins.index(2)], abs=1e-7)


@pytest.mark.parametrize(("spin", "pairs"), [(0, None), (0, True), (2, None)])
def test_density_matrices_and_wave_function(spin, pairs):
    cas = mcscf.CASCI(mean_field("C 0 0 0; H 0 0.9 0.6; H 0 -0.9 0.6", spin), 7, 6)
    cas.fcisolver.conv_tol = 1e-13
    cas.run()
    solved(cas, density_matrices=True, spin_pairs=pairs, output="run.h5")
    result = gpuqmc.resume("run.h5", **QUIET)
    assert result.density_matrices.energy == pytest.approx(cas.e_tot, abs=1e-8)
    ones, twos = cas.fcisolver.make_rdm12s(cas.ci, 7, cas.nelecas)
    np.testing.assert_allclose(result.density_matrices.rdm1s, ones, atol=1e-5)
    np.testing.assert_allclose(result.density_matrices.rdm2s, twos, atol=1e-5)
    overlap = 0.0
    leading = result.leading_determinants(10**4)
    for *strings, weight in leading:
        place = (fci.cistring.str2addr(7, len(s), sum(1 << p for p in s)) for s in strings)
        overlap += weight * cas.ci[tuple(place)]
    assert abs(overlap) == pytest.approx(math.hypot(*(weight for *_, weight in leading)), rel=1e-8)


def test_unrestricted_orbitals():
    field = scf.UHF(mean_field("O 0 0 0; H 0 0 1.4", 1, False, "sto-3g").mol).run()
    assert solved(field).energy == pytest.approx(fci.FCI(field).kernel()[0], abs=1e-7)


def test_the_route_follows_the_cost():
    """PySCF's kernels need minutes for BH, and a ladder seconds."""
    boron_hydride = gto.M(atom="B 0 0 0; H 0 0 1.23", basis={"B": "cc-pcvdz", "H": "cc-pvdz"})
    found = gpuqmc.info(scf.UHF(boron_hydride).run(verbose=0))
    assert not found["exact"] and found["forecast"]["core_seconds"] < 10
    water = load_system(mean_field(WATER), SystemOptions())
    assert not gpuqmc.info(water)["exact"]
    assert gpuqmc.info(water, accuracy=1e-5)["exact"]
    assert gpuqmc.info(replace(water, term=Term(doubt=math.inf)))["exact"]
    assert not gpuqmc.info(water, walkers=1000)["exact"]


@pytest.mark.parametrize("matrices", [False, True])
def test_a_ladder_is_tried_before_a_long_diagonalisation(matrices):
    """PySCF's kernels need minutes for this triplet, and a ladder a second."""
    found = gpuqmc.info(
        "C 0 0 0; H 0 .99 .42; H 0 -.99 .42", basis="6-311g", density_matrices=matrices
    )
    assert not found["exact"]


@pytest.mark.parametrize(
    ("atoms", "spin", "matrices"),
    [(WATER, 0, False), (WATER, 0, True), ("O 0 0 0; O 0 0 1.2", 2, False)],
)
def test_a_ladder_that_proves_slow_gives_way_whenever_it_was_resumed(
    atoms, spin, matrices, monkeypatch
):
    """The triplet is found at M_s = 0."""
    cas = mcscf.CASCI(mean_field(atoms, spin, False), 9, 8).run()
    h1, constant = cas.get_h1eff()
    source = h1, ao2mo.restore(1, cas.get_h2eff(), 9), constant
    monkeypatch.setattr(plan, "SHORTEST_TRIED", 0)
    monkeypatch.setattr(goal, "WORK_SECONDS", 1.0)
    options = {
        "electrons": 8,
        "density_matrices": matrices,
        "_plan": Outline(in_core=False),
        **QUIET,
    }
    whole = gpuqmc.run(source, **options)
    assert whole.to_dict()["method_reason"] == "a ladder was tried, and was slow"
    assert (whole.status, whole.multiplicity) == ("exact", spin + 1)
    assert whole.energy == pytest.approx(cas.e_tot, abs=1e-8)
    if matrices:
        expected = cas.fcisolver.make_rdm1(cas.ci, 9, 8)
        assert whole.density_matrices.rdm1 == pytest.approx(expected, abs=1e-4)

    assert gpuqmc.run(source, max_time=1e-9, output="run.h5", **options).status == "out of time"
    assert gpuqmc.resume("run.h5", **QUIET).energy == pytest.approx(cas.e_tot, abs=1e-8)


@pytest.mark.parametrize("options", [WHOLE, {"accuracy": 1e-3}], ids=["whole", "in the core"])
def test_what_does_not_fit_in_memory_takes_a_ladder(options, monkeypatch):
    cas = mcscf.CASCI(mean_field(WATER), 10, 6).run()
    needed = gpuqmc.info(cas, **options)
    assert needed["exact"]
    monkeypatch.setattr(machine, "free_bytes", lambda: needed["memory_bytes"] - 10**6)
    result = gpuqmc.run(cas, **options, **QUIET)
    assert (result.to_dict()["method"], result.converged) == ("linked", True)
    assert abs(result.energy - cas.e_tot) <= result.uncertainty


def test_the_memory_that_is_planned_is_enough():
    system = models.loaded(models.chain(9))
    planned = modelled_bytes(system, False) - full_ci_plan.PYSCF_BYTES
    solved(models.loaded(models.chain(4)))  # for the imports
    tracemalloc.start()
    try:
        solved(system, output="run.h5", checkpoint_seconds=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert planned / 3 < peak < planned


@pytest.mark.parametrize("options", [WHOLE, {}], ids=["whole", "in the core"])
def test_it_says_what_it_is_and_has_ccsd_t(options, capsys):
    field = mean_field(WATER, basis="sto-3g")
    result = gpuqmc.run(field, threads=1, **options)
    assert (result.to_dict()["method"], result.pt2_energy) == ("exact", None)
    assert "Exact solution: of 133 determinants, as" in capsys.readouterr().err
    assert result.to_dict()["method_reason"]
    expected = cc.CCSD(field).run()
    assert result.ccsd_t_energy == pytest.approx(expected.e_tot + expected.ccsd_t(), abs=1e-4)


def test_a_core_that_holds_the_space_measures_the_spin():
    system = replace(models.loaded(models.hubbard(6, 4.0)), term=Term(doubt=math.inf), parity=0)
    result = gpuqmc.run(system, core_size=1000, **QUIET)
    assert (result.status, result.multiplicity) == ("exact", 1)
