"""The correction beyond CCSD(T), plain numbers, and results in different bases."""

import json
import lzma
import math
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from fci_oracle import fci_energy, xyz
from molecules import WATER
from plans import small_rungs
from pyscf import cc, gto, mcscf, scf

import gpuqmc
from gpuqmc._cli.main import main
from gpuqmc._runs import ccsd_t
from gpuqmc._runs.run_file import RunFile

DATA = Path(__file__).parents[1] / "data"
QUIET = {"threads": 1, "progress": False}
FEW_WALKERS = {"walkers": 300, "steps": 400, "core_size": 10, "core_delay": 50}
H, H2, LIH, OH = "H 0 0 0", "H 0 0 0; H 0 0 0.74", "Li 0 0 0; H 0 0 1.6", "O 0 0 0; H 0 0 0.97"
CONVERGED = 1e-5  # of our CCSD


@cache
def solved(atoms, basis="sto-3g", **options):
    return gpuqmc.run(xyz(atoms), basis=basis, **options, **QUIET)


def ccsd_t_of(field, frozen=0):
    """PySCF's, with an open shell's correlated orbitals made semicanonical."""
    if field.mol.spin:
        field = scf.addons.convert_to_uhf(field)
        kinds = np.where(np.arange(field.mo_occ.shape[1]) < frozen, 2, field.mo_occ)
        orbitals = np.array(field.mo_coeff)
        for own, kind, fock in zip(orbitals, kinds, field.get_fock(), strict=True):
            for block in (kind == 0, kind == 1):
                own[:, block] @= np.linalg.eigh(own[:, block].T @ fock @ own[:, block])[1]
        field.mo_coeff = orbitals
    solver = cc.CCSD(field, frozen=frozen or None).run(conv_tol=1e-9, max_cycle=200)
    return solver.e_tot + solver.ccsd_t()


@cache
def ccsd_t_energy(atoms, basis="sto-3g", spin=0, frozen=0):
    mol = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
    return ccsd_t_of(scf.RHF(mol).run(conv_tol=1e-11), frozen)


ROUTES = {
    "exact": {},
    "exact, with walkers set": {"walkers": 100},
    "exact, several states": {"states": 2},
    "linked ladder": small_rungs(30),
    "selected ladder": small_rungs(30, linked=False),
    "set population": FEW_WALKERS,
    "set population, linked": FEW_WALKERS | {"method": "linked"},
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_correction_with_its_bound(route):
    result = gpuqmc.run(xyz(WATER), basis="sto-3g", **ROUTES[route], **QUIET)
    assert (result.status == "exact") == route.startswith("exact")
    assert result.ccsd_t_energy == pytest.approx(ccsd_t_energy(WATER), abs=CONVERGED)
    beyond = result.beyond_ccsd_t
    assert (beyond.error, beyond.uncertainty) == pytest.approx((result.error, result.uncertainty))
    assert (beyond.uncertainty is None) == route.startswith("set")
    allowed = 4 * beyond.error if beyond.uncertainty is None else beyond.uncertainty
    assert abs(beyond.energy - fci_energy(WATER) + ccsd_t_energy(WATER)) < allowed + CONVERGED
    assert result.to_dict()["beyond_ccsd_t"] == pytest.approx(beyond.in_unit("Ha")._asdict())
    assert "Beyond (T)" in repr(result) and "balance" not in repr(beyond)
    assert all(state.beyond_ccsd_t is None for state in result.states[1:])


@pytest.mark.parametrize(
    ("atoms", "basis", "spin", "frozen"),
    [
        (OH, "6-31g", 1, 1),
        ("N 0 0 0; N 0 0 1.6", "sto-3g", 0, 2),  # too weak a reference for the linked ladder
        ("H 0 0 0; H 0 0 1.2; H 0 0 2.4", "6-31g", 3, 0),  # no beta electron
    ],
)
def test_open_shells_and_weak_references(atoms, basis, spin, frozen):
    result = solved(atoms, basis, multiplicity=spin + 1, frozen=frozen)
    expected = ccsd_t_energy(atoms, basis, spin, frozen)
    assert result.ccsd_t_energy == pytest.approx(expected, abs=CONVERGED)


def test_there_is_no_correction_where_ccsd_is_exact():
    for result in solved(H), solved(H2, "6-31g"), solved("O 0 0 0"), solved(LIH, frozen=1):
        assert result.beyond_ccsd_t.energy == 0


def test_ccsd_t_of_another_state_is_not_given():
    open_singlet = solved(WATER, irrep="B1", multiplicity=1)
    assert (open_singlet.beyond_ccsd_t, open_singlet.to_dict()["beyond_ccsd_t"]) == (None, None)
    gap = open_singlet - solved(WATER)
    assert gap.beyond_ccsd_t is None and "there is none for" in repr(gap)
    assert solved(WATER, reference="1-4,6").ccsd_t_energy is None  # a double excitation


def test_a_slow_ccsd_t_waits_until_it_is_asked_for(in_tmp, monkeypatch, capsys):
    monkeypatch.setattr(ccsd_t, "QUICK", 0)
    options = {"basis": "sto-3g", **FEW_WALKERS, **QUIET}
    kept, saved = (gpuqmc.run(xyz(WATER), output=name, **options) for name in (None, "run.h5"))
    for result in kept, gpuqmc.analyse("run.h5"):
        assert result.to_dict()["beyond_ccsd_t"] is None
        assert result.energy - result.beyond_ccsd_t.energy == pytest.approx(
            ccsd_t_energy(WATER), abs=CONVERGED
        )
        assert "Beyond (T)" in repr(result)
    for flags in [], ["--ccsd-t"]:
        assert main(["analyse", "run.h5", *flags]) == 0
        assert ("Beyond (T)" in capsys.readouterr().out) == bool(flags)
    gpuqmc.run(xyz(LIH), output="run.h5", overwrite=True, **options)
    with pytest.raises(gpuqmc.InputError, match=r"run\.h5 has another's"):
        _ = saved.beyond_ccsd_t


@pytest.mark.parametrize("name", ["1", "2-population", "2-accuracy", "2-states", "3-population"])
def test_an_old_run_file_gives_it_and_is_left_unchanged(name, in_tmp):
    if name == "1":
        shutil.copy(DATA / "format-1.h5", "old.h5")
    else:
        Path("old.h5").write_bytes(lzma.decompress((DATA / f"format-{name}.h5.xz").read_bytes()))
    before, old = Path("old.h5").read_bytes(), gpuqmc.analyse("old.h5")
    with RunFile.open(Path("old.h5")) as file:
        system = file.system().with_higher_spins_lifted(0.0)
    field = scf.RHF(gto.M(verbose=0).set(nelectron=sum(system.electrons), incore_anyway=True))
    field.get_hcore = lambda *_: system.integrals.one_body[0]
    field.get_ovlp = lambda *_: np.eye(system.orbitals)
    field.energy_nuc = lambda: system.integrals.constant
    field._eri = system.integrals.two_body
    field.kernel(np.diag(2.0 * np.isin(range(system.orbitals), system.reference[0])))
    assert old.beyond_ccsd_t.energy == pytest.approx(old.energy - ccsd_t_of(field), abs=CONVERGED)
    assert old.to_dict()["beyond_ccsd_t"]["uncertainty"] == old.uncertainty
    assert Path("old.h5").read_bytes() == before


def test_a_reaction_sums_the_corrections(in_tmp):
    listed = [(OH, 1, 1, 1), (H, 1, 0, 1), (WATER, 0, 1, -1)]
    species = [{"system": xyz(atoms), "weight": weight} for atoms, *_, weight in listed]
    found = gpuqmc.reaction(species, basis="sto-3g", frozen="auto", output="bond", **QUIET)
    expected = sum(
        weight * (fci_energy(atoms, spin=s, frozen=f) - ccsd_t_energy(atoms, spin=s, frozen=f))
        for atoms, s, f, weight in listed
        if atoms != H
    )
    assert abs(expected) > 4 * CONVERGED
    assert found.beyond_ccsd_t.energy == pytest.approx(expected, abs=CONVERGED)
    stored = json.loads(json.dumps(gpuqmc.analyse("bond").to_dict()))["beyond_ccsd_t"]
    assert stored["units"]["mHa"]["energy"] == pytest.approx(1e3 * expected, abs=1e3 * CONVERGED)
    printed = float(repr(found).split("Beyond (T)")[1].split()[0])
    assert printed == pytest.approx(1e3 * expected, abs=1e3 * CONVERGED)


def test_a_plain_number_keeps_the_error_bar_and_the_bound():
    one = gpuqmc.run(xyz(WATER), basis="sto-3g", **small_rungs(30), **QUIET)
    sums = one + 2, 2 + one, one - -2.0, np.float64(2) + one, -(-2 - one), sum([1, one, 1])
    for each in (*sums, (2 * one + np.float32(4)) / 2):
        assert (each.energy, each.constant) == pytest.approx((one.energy + 2, 2))
        assert (each.error, each.uncertainty) == pytest.approx((one.error, one.uncertainty))
        assert not each.warnings and "not counted" in repr(each)
    cancelled = one - one.beyond_ccsd_t
    assert (cancelled.energy, cancelled.error) == (one.ccsd_t_energy, 0)
    assert (one + 2).beyond_ccsd_t.energy == one.beyond_ccsd_t.energy
    with pytest.raises(gpuqmc.InputError, match="finite"):
        one + math.nan
    with pytest.raises(TypeError):
        one + "1"


def test_a_number_is_added_to_the_solvers_result():
    casci = mcscf.CASCI(scf.RHF(gto.M(atom=LIH, basis="sto-3g", verbose=0)).run(), 6, 4)
    casci.fcisolver = gpuqmc.FCIQMCSolver()
    assert (1 + casci.run().ci - 3).energy == pytest.approx(casci.ci.energy - 2)


def test_bases_are_combined_only_when_the_user_says_so():
    def limit(atoms):
        return gpuqmc.combine(1.5 * solved(atoms, "6-31g"), -0.5 * solved(atoms))

    def expected(atoms, spin):
        return 1.5 * fci_energy(atoms, "6-31g", spin) - 0.5 * fci_energy(atoms, "sto-3g", spin)

    with pytest.raises(gpuqmc.InputError, match=r"gpuqmc\.combine"):
        solved(H2, "6-31g").beyond_ccsd_t - 2 * solved(H).beyond_ccsd_t
    binding = 2 * limit(H) - limit(H2)
    assert binding.energy == pytest.approx(2 * expected(H, 1) - expected(H2, 0), abs=1e-7)
    assert not binding.warnings and not limit(H2).warnings
    assert "atoms do not balance" in (limit(H) - limit(H2)).warnings[0]
    assert "bases do not balance" in (2 * solved(H) - limit(H2)).warnings[0]
    core = gpuqmc.combine([solved(LIH), -solved(LIH, frozen=1)])
    assert core.energy == pytest.approx(fci_energy(LIH) - fci_energy(LIH, frozen=1), abs=1e-7)
    with pytest.raises(gpuqmc.InputError, match="not None"):
        gpuqmc.combine(solved(H), None)
