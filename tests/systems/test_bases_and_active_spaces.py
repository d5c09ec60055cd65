"""Which electrons and orbitals a geometry or a mean field leaves to correlate."""

import contextlib
import re
from functools import lru_cache

import numpy as np
import pytest
from input_oracles import WATER, exact_energy, load, mean_field, reference_energy, saved
from pyscf import gto, mcscf, scf
from pyscf.data.elements import CONFIGURATION, ELEMENTS

from gpuqmc._errors import InputError
from gpuqmc._readers.job import read_job
from gpuqmc._scf.basis_sets import core_potential, holds_core, load_shells

WATER_XYZ = WATER.replace("; ", "\n")
NITROGEN = "N 0 0 0\nN 0 0 1.1\n"
FITTING = re.compile("fit|ri$|^sap|weigend|demon|ahlrichs")
ORBITAL_BASES = {file: name for name, file in gto.basis.ALIAS.items() if not FITTING.search(name)}
ALL_ELECTRON = re.compile(r"sto|\d|(aug)?(pc|ccpw?c?v.z$)|dyall|roos|iglo|sarc|a?[dtq]zp$")


def test_a_valence_basis_gets_the_potential_of_its_family():
    system = load("Xe 0 0 0\n", basis="def2-mtzvp")
    assert system.electrons == (13, 13)
    assert reference_energy(system) == pytest.approx(-328.298394, abs=1e-6)  # PySCF's RHF


@pytest.mark.parametrize(
    ("element", "basis"),
    [("Yb", "ma-def2-svp"), ("Xe", "minao"), ("Au", "cc-pvdz-pp-nr"), ("Ne", "qavg-vszps")],
)
def test_a_valence_basis_without_a_potential_is_refused(element, basis):
    with pytest.raises(InputError, match=f"cannot hold the 1s electrons of {element}"):
        load(f"{element} 0 0 0\n", basis=basis)


def test_a_ghost_has_no_core_potential():
    system = load("He 0 0 0\nghost-Xe 0 0 3\n", basis="def2-svp", active="2,2")
    expected = mean_field("He 0 0 0; ghost-Xe 0 0 3", "def2-svp")
    assert reference_energy(system) == pytest.approx(expected.e_tot, abs=1e-8)


@pytest.mark.parametrize(
    "elements", [["O", "Ag"], pytest.param(ELEMENTS[1:104], marks=pytest.mark.slow)], ids=len
)
def test_the_rule_over_all_of_pyscfs_library(elements, monkeypatch):
    """Beside three facts that it does not use: stored potentials, names, and counts of shells."""
    # PySCF would cut up a basis's whole file again for each element.
    monkeypatch.setattr(re, "split", lru_cache(4)(re.split))
    checked = 0
    for name, element in ((n, e) for n in ORBITAL_BASES.values() for e in elements):
        try:
            shells = load_shells(name, element)
        except InputError:
            continue
        if not shells:
            continue
        checked += 1
        stored = None
        with contextlib.suppress(RuntimeError, TypeError, OSError):
            stored = gto.basis.load_ecp(name, element)
        if stored and stored[0]:
            # CRENBL leaves the primitives of these two uncontracted, and they reach the nucleus.
            is_uncontracted = name == "crenbl" and element in ("Li", "Be")
            assert holds_core(shells, element) == is_uncontracted, (name, element)
            assert core_potential(name, element, shells) == stored
        elif ALL_ELECTRON.match(name):
            assert not core_potential(name, element, shells), (name, element)
        elif name.endswith(("zpp", "ppnr")) or ("def2" in name and gto.charge(element) > 36):
            assert not holds_core(shells, element), (name, element)
        elif holds_core(shells, element):
            for momentum, electrons in enumerate(CONFIGURATION[gto.charge(element)][:3]):
                functions = sum(len(shell[-1]) - 1 for shell in shells if shell[0] == momentum)
                assert functions >= electrons // (4 * momentum + 2), (name, element)
    assert checked > 50 * len(elements)


@pytest.mark.parametrize(
    ("atoms", "basis", "core"),
    [
        ("Li 0 0 0\nH 0 0 1.6", "sto-3g", 0),
        ("Cl 0 0 0\nF 0 0 1.6", "sto-3g", 6),
        ("I 0 0 0\nH 0 0 1.6", "def2-svp", 4),  # 4s and 4p: the potential holds the rest
    ],
)
def test_the_chemical_core(atoms, basis, core):
    assert len(load(atoms, basis=basis, frozen="auto").frozen[0]) == core


@pytest.mark.parametrize(
    ("active", "spin"), [("6,6", 0), ("(4e, 5o)", 0), ([6, 5], 2), (np.array([2, 4]), 0)]
)
def test_an_active_space_is_pyscfs_casci(active, spin):
    system = load(WATER_XYZ, basis="6-31g", active=active, spin=spin)
    solved = mean_field(basis="6-31g", spin=spin)
    electrons, orbitals = map(int, re.findall(r"\d", str(active)))
    assert (sum(system.electrons), system.orbitals) == (electrons, orbitals)
    expected = mcscf.CASCI(solved, orbitals, electrons).kernel()[0]
    assert exact_energy(system) == pytest.approx(expected, abs=1e-7)


def test_an_active_space_goes_by_energy_in_any_order_of_orbitals():
    solved = mean_field(basis="6-31g")
    backwards = solved.copy()
    for name in ("mo_coeff", "mo_occ", "mo_energy"):
        setattr(backwards, name, getattr(solved, name)[..., ::-1])
    expected = mcscf.CASCI(solved, 5, 6).kernel()[0]
    assert exact_energy(load(backwards, active=(6, 5))) == pytest.approx(expected, abs=1e-8)


def test_an_unrestricted_active_space():
    solved = mean_field(basis="6-31g", method=scf.UHF, charge=1, spin=1)
    expected = mcscf.UCASCI(solved, 5, (3, 2)).kernel()[0]
    assert exact_energy(load(solved, active="5,5")) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("active", "splits"), [("6,6", False), ("6,4", True), ("2,3", True)])
def test_an_edge_inside_a_shell_gives_a_warning(active, splits):
    warnings = load(NITROGEN, basis="6-31g", active=active).warnings
    assert any("degenerate" in warning for warning in warnings) == splits


def test_a_job_takes_both_options_for_a_built_in(tmp_path):
    source, options = read_job(saved(tmp_path, 'system = "n2"\nactive = [6, 6]', "job.toml"))
    solved = mean_field("N 0 0 0; N 0 0 2.118", "cc-pvdz", unit="bohr")
    expected = mcscf.CASCI(solved, 6, 6).kernel()[0]
    assert exact_energy(load(source, **options)) == pytest.approx(expected, abs=1e-7)
    source, options = read_job(saved(tmp_path, 'system = "n2"\nfrozen = "auto"', "job.toml"))
    assert load(source, **options).orbitals == 26


def test_sources_that_cannot_take_them(tmp_path):
    path = saved(tmp_path, "&FCI NORB=2 NELEC=2 /\n")
    for source, options, message in [
        (path, {"active": "2,2"}, "needs a geometry"),
        (path, {"frozen": "auto"}, "needs a geometry"),
        (mcscf.CASCI(mean_field(), 4, 4), {"active": "2,2"}, "CAS orbitals"),
        ("benzene", {"active": "6,6"}, "CASSCF orbitals"),
    ]:
        with pytest.raises(InputError, match=message):
            load(source, **options)
