"""The SCF's search, the contest between its solutions, and configurations that are named.

Energies are PySCF's CASCI or ROHF, on the lowest solutions of benchmarks/metals_search.py.
"""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import gto, scf

import gpuqmc
from gpuqmc._errors import InputError
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers import searched_state
from gpuqmc._readers.job import read_job
from gpuqmc._readers.load import load_system
from gpuqmc._scf.components import lowest_component
from gpuqmc._scf.fillings import valence_shells
from gpuqmc._scf.hartree_fock import converged, new_field
from gpuqmc._scf.molecule import Mole
from gpuqmc._states.contest import Rival

IRON = "Fe 0 0 0\n"
QUIET = {"threads": 1, "progress": False}
WIDE = json.loads((Path(__file__).parents[2] / "benchmarks/metals.json").read_text())


def load(atoms, basis="def2-svp", **options):
    return load_system(atoms, SystemOptions(basis=basis, **options))


def scf_energy(system):
    return system.energy_of(system.reference)


@pytest.mark.parametrize(
    ("atoms", "options", "multiplicity", "energy"),
    [
        (IRON, {"active": "8,6"}, 5, -1262.25627818),
        (IRON, {"active": "8,6", "multiplicity": 5}, 5, -1262.25627818),
        (IRON, {"active": "8,6", "spin": 0}, 5, -1262.25627818),
        ("Cr 0 0 0\n", {"active": "6,14"}, 7, -1043.22120514),
        ("Fe 0 0 0\nH 0 0 1.57\n", {"active": "9,7", "multiplicity": 4}, 4, -1262.73274939),
        ("Ti 0 0 0\n", {"basis": "6-31g", "frozen": 9, "multiplicity": 3}, 3, -848.36289402),
    ],
    ids=str,
)
def test_a_metal_is_solved_in_the_orbitals_of_its_state(atoms, options, multiplicity, energy):
    result = gpuqmc.run(atoms, **{"basis": "def2-svp"} | options, accuracy=1e-5, **QUIET)
    assert result.multiplicity == multiplicity
    assert result.energy == pytest.approx(energy, abs=2e-5)


@pytest.mark.parametrize(
    "name", [n if n in ("Co", "ScH") else pytest.param(n, marks=pytest.mark.slow) for n in WIDE]
)
def test_the_term_and_the_scf_are_the_lowest_of_a_wide_search(name):
    """ScH's lowest SCF is a triplet, and its lowest state a singlet."""
    system, solutions = load(WIDE[name]["atoms"]), WIDE[name]["solutions"]
    lowest = min(solutions, key=lambda solution: solution.get("ccsd_t", 0))
    assert system.term.multiplicity == lowest["multiplicity"]
    assert scf_energy(system) < lowest["scf"] + 1e-6
    assert system.electrons[0] - system.electrons[1] + 1 == lowest["multiplicity"]


@pytest.mark.slow
def test_a_rival_that_cannot_be_ranked_widens_the_bound():
    system = load(WIDE["FeH"]["atoms"], frozen="auto")
    assert 0 < system.term.doubt < 0.01
    assert "set 'multiplicity' to 4 and 'irrep' to 4" in system.warnings[-1]


def test_an_exact_solution_keeps_the_doubt_of_a_rival_that_it_cannot_hold(monkeypatch):
    """At the quintet's M_s, no diagonalisation can find the triplet."""
    contest = searched_state._contest

    def close_contest(name, options, search, found):
        place, _ = contest(name, options, search, found)
        found.append(SimpleNamespace(spin=2, irrep=0))
        return place, [Rival(len(found) - 1, 0.001, 0.004)]

    monkeypatch.setattr(searched_state, "_contest", close_contest)
    result = gpuqmc.run("Fe 0 0 0\n", basis="def2-svp", active=(8, 6), progress=False)
    assert (result.status, result.multiplicity) == ("exact", 5)
    assert (result.uncertainty, result.converged) == (0.004, False)
    assert "4 mHa" in repr(result)


def test_a_search_settles_a_state_that_the_survey_cannot():
    system = load("N 0 0 0\n", "cc-pvtz")
    assert (system.term.multiplicity, system.term.doubt, system.warnings) == (4, 0, ())
    assert scf_energy(system) == pytest.approx(-54.39735785, abs=1e-7)


def test_the_scf_is_solved_again_for_a_named_irrep():
    atoms = "N 0 0 0\nH 0 0.8 0.63\nH 0 -0.8 0.63\n"
    field = scf.ROHF(gto.M(atom=atoms, basis="6-31g", spin=1, symmetry=True, verbose=0))
    field.run(irrep_nelec={"A1": (3, 2)})
    system = load(atoms, "6-31g", irrep="A1", active="5,5")
    assert scf_energy(system) == pytest.approx(field.e_tot, abs=1e-7)


def test_the_terms_of_an_ion_come_in_hunds_order():
    """Ti2+ is d2: the seven components of 3F, and then 1D."""
    options = {"basis": "6-31g", "charge": 2, "frozen": 9, "spin": 0}
    result = gpuqmc.run("Ti 0 0 0\n", **options, states=8, **QUIET)
    assert [state.multiplicity for state in result.states] == [3] * 7 + [1]


@pytest.mark.parametrize(
    ("name", "named", "multiplicity", "place"),
    [
        ("Fe", {"Ag": (6, 5), "B1g": (1, 0), "B2g": (1, 0), "B3g": (1, 0)}, None, 0),
        ("Fe", {"s+0": (4, 3), "d+0": 2, "d+2": 2}, 5, 1),  # d7 s1, in those same abelian irreps
        ("FeH", {"A1": (8, 6), "E1x": (3, 2), "E1y": (3, 2), "E2x": 2, "E2y": 1}, None, 0),
    ],
    ids=["abelian", "spherical", "linear"],
)
def test_a_named_configuration_gets_its_lowest_scf(name, named, multiplicity, place):
    atoms, active = WIDE[name]["atoms"], "7,6" if name == "FeH" else "4,4"
    system = load(atoms, irrep_nelec=named, multiplicity=multiplicity, active=active)
    highest = WIDE[name]["solutions"][-1]["multiplicity"]
    energies = [s["scf"] for s in WIDE[name]["solutions"] if s["multiplicity"] == highest]
    assert system.term.multiplicity == highest
    assert scf_energy(system) == pytest.approx(energies[place], abs=1e-6)


@pytest.mark.parametrize("degrees", [15, 60])
def test_the_lowest_component_is_found_from_any_mixture(degrees):
    """Iron's sixth d electron starts in cos(a) z^2 + sin(a) (x^2 - y^2), and ends in the latter."""
    mol = Mole(atom=IRON, basis="def2-svp", spin=4, symmetry="D2h", verbose=0).build()
    overlap, angle = mol.intor("int1e_ovlp"), np.radians(degrees)
    minimal = gto.M(atom=IRON, basis="minao", spin=4, verbose=0)
    atomic = scf.addons.project_mo_nr2nr(minimal, np.eye(minimal.nao), mol)
    d = minimal.search_ao_label("3d")
    closed, shell = np.delete(atomic, d, axis=1), atomic[:, d]
    sixth = shell @ [0, 0, np.cos(angle), 0, np.sin(angle)]
    density = [x @ x.T for x in (atomic, np.column_stack([closed, sixth]))]
    start = converged(new_field(mol), np.array(density))
    found = lowest_component(start, valence_shells(mol))
    lowest = min(solution["scf"] for solution in WIDE["Fe"]["solutions"])
    assert found.e_tot == pytest.approx(lowest, abs=2e-7)
    beta = np.diag(found.make_rdm1()[1] @ overlap)
    assert beta[mol.search_ao_label("dx2-y2")].sum() == pytest.approx(1, abs=1e-2)


def test_a_named_closed_shell_is_pyscfs():
    atoms, named = "O 0 0 0\nH 0 0.76 0.59\nH 0 -0.76 0.59\n", {"A1": 8, "B2": 2}
    field = scf.RHF(gto.M(atom=atoms, basis="6-31g", symmetry=True, verbose=0))
    system = load(atoms, "6-31g", irrep_nelec=named, active="2,1")
    assert scf_energy(system) == pytest.approx(field.run(irrep_nelec=named).e_tot, abs=1e-7)


def test_a_configuration_on_the_command_line_and_in_a_job(tmp_path):
    (job := tmp_path / "job.toml").write_text('system = "x"\nirrep_nelec = {Ag = [6, 5], B1g = 1}')
    forms = read_job(job)[1]["irrep_nelec"], "Ag:6/5, B1g=1", "Ag:(6,5) B1g:1/0"
    for form in forms:
        assert SystemOptions(irrep_nelec=form).irrep_nelec == (("Ag", (6, 5)), ("B1g", (1, 0)))


@pytest.mark.parametrize(
    ("named", "cause"),
    [
        ("E1:2", "must name irreps of one group"),
        ("Ag:4/6", "no more beta than alpha"),
        ("Ag:40", "overfills"),
        ("Ag:6/1,B1g:1", "cannot make that up"),
        ("Ag", "write irrep_nelec as"),
    ],
)
def test_an_impossible_configuration_is_refused(named, cause):
    with pytest.raises(InputError, match=cause):
        load(IRON, irrep_nelec=named, multiplicity=5)


@pytest.mark.slow
def test_a_curve_stays_on_the_solution_that_its_first_frame_found(tmp_path):
    lengths = 1.61, 1.66
    (path := tmp_path / "feh.xyz").write_text(
        "".join(f"2\n\nFe 0 0 0\nH 0 0 {r}\n" for r in lengths)
    )
    options = {"basis": "def2-svp", "active": "7,6", "multiplicity": 6, **QUIET}
    curve = gpuqmc.curve(path, output=tmp_path / "curve", **options)
    assert curve.energies[0] == pytest.approx(-1262.8020258, abs=1e-4)
    assert curve.energies[1] == pytest.approx(curve.energies[0], abs=5e-3)


@pytest.mark.slow
def test_a_metal_dimer_has_a_bound_only_if_its_state_is_named():
    """The survey puts an open-shell singlet of Cr2 first, which is 0.13 hartree too high."""
    options = {"basis": "def2-svp", "active": "24,30", "multiplicity": 1}
    for irrep in None, "Ag":
        system = load_system("Cr 0 0 0; Cr 0 0 1.5", SystemOptions(irrep=irrep, **options))
        assert (system.term.doubt == float("inf")) == (irrep is None)
