"""The linked ladder on every kind of system, and its choice, against PySCF's FCI."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from molecules import WATER, mean_field
from plans import small_rungs
from pyscf import ao2mo, cc, mcscf, scf
from pyscf.tools import fcidump
from scipy.linalg import block_diag, expm

import gpuqmc
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system
from gpuqmc._tables.ccsd import solver

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1, **small_rungs()}
# Atoms, spin, and the active orbitals and electrons.
CASES = {
    "water": (WATER, 0, 10, 8),
    "NH2": ("N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64", 1, 10, 7),
    "CH2": ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", 2, 11, 6),
    "singlet CH2": ("C 0 0 0; H 0 0.87 0.69; H 0 -0.87 0.69", 0, 12, 6),
    "BeH2, all electrons": ("Be 0 0 0; H 0 0.3 1.3; H 0 0.3 -1.3", 0, 11, 6),
}


@cache
def solved(name):
    atoms, spin, orbitals, electrons = CASES[name]
    return mcscf.CASCI(mean_field(atoms, spin, "C2v"), orbitals, electrons).run()


def arrays(name):
    cas = solved(name)
    h1, constant = cas.get_h1eff()
    return h1, ao2mo.restore(1, cas.get_h2eff(), cas.ncas), constant


def turn(size, angle, seed=0):
    angles = angle * np.random.default_rng(seed).normal(size=(size, size))
    return expm(angles - angles.T)


def turned(eri, left, right):
    return np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, left, left, right, right, optimize=True)


def linked_and_bounded(source, exact, accuracy=1e-3, **options):
    """A bound for 95% holds for two seeds of three, but once in 140 tries. Returns the last run."""
    held = 0
    for seed in 1, 2, 3:
        result = gpuqmc.run(source, accuracy=accuracy, seed=seed, **options, **QUIET)
        assert (result.to_dict()["method"], result.warnings) == ("linked", [])
        assert result.converged and result.uncertainty <= accuracy
        held += abs(result.energy - exact) <= result.uncertainty
        if held == 2:
            return result
    pytest.fail(f"the bound held for {held} of three seeds")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("water", {"spin_pairs": False}),
        ("CH2", {}),
        ("NH2", {"spin": -1}),
        ("BeH2, all electrons", {}),
    ],
)
def test_spins_and_cores(name, options):
    _, spin, _, electrons = CASES[name]
    options = {"spin": spin} | options
    linked_and_bounded(arrays(name), solved(name).e_tot, electrons=electrons, **options)


@pytest.mark.parametrize("kind", ["not canonical", "not Hartree-Fock"])
def test_other_orbitals(kind):
    h1, eri, constant = arrays("water")
    u = block_diag(turn(4, 0.3), turn(6, 0.3)) if kind == "not canonical" else turn(10, 0.02)
    source = u.T @ h1 @ u, turned(eri, u, u), constant
    linked_and_bounded(source, solved("water").e_tot, electrons=8)


def test_unrestricted_orbitals():
    """The radical's own space, in which each spin has its own Hartree-Fock orbitals."""
    cas = solved("NH2")
    field = scf.addons.convert_to_uhf(cas._scf)
    whole = scf.UHF(cas.mol).run(field.make_rdm1())
    active = cas.mo_coeff[:, cas.ncore :][:, : cas.ncas]
    a, b = (np.linalg.eigh(active.T @ fock @ active)[1] for fock in whole.get_fock())
    h1, eri, constant = arrays("NH2")
    blocks = [turned(eri, *pair) for pair in ((a, a), (a, b), (b, b))]
    linked_and_bounded(([a.T @ h1 @ a, b.T @ h1 @ b], blocks, constant), cas.e_tot, electrons=7)


def test_a_fcidump_in_order_of_irrep_with_no_orbital_energies():
    cas, (h1, eri, constant) = solved("NH2"), arrays("NH2")
    irreps = np.asarray(cas._scf.get_orbsym())[cas.ncore :][: cas.ncas]
    order = np.argsort(irreps, kind="stable")
    u = np.eye(cas.ncas)[:, order]
    labels = np.array([1, 4, 2, 3])[irreps[order]]
    fcidump.from_integrals(
        "FCIDUMP", u.T @ h1 @ u, turned(eri, u, u), cas.ncas, 7, constant, 1, labels
    )
    Path("FCIDUMP").write_text(Path("FCIDUMP").read_text().replace("ISYM=1", "ISYM=2"))
    result = linked_and_bounded("FCIDUMP", cas.e_tot)
    frozen = [0, *range(1 + cas.ncas, cas.mol.nao)]
    expected = cc.UCCSD(cas._scf.to_uhf(), frozen=frozen).run()
    assert result.ccsd_t_energy == pytest.approx(expected.e_tot + expected.ccsd_t(), abs=2e-4)


def test_the_bound_holds_nineteen_times_in_twenty():
    """Four or more of twenty would fall outside a bound for 95% once in sixty tries."""
    cas = solved("singlet CH2")
    system = load_system(cas, SystemOptions())
    runs = [gpuqmc.run(system, seed=seed, **QUIET) for seed in range(20)]
    assert {(run.to_dict()["method"], run.converged) for run in runs} == {("linked", True)}
    assert sum(abs(run.energy - cas.e_tot) > run.uncertainty for run in runs) < 4


@cache
def in_hartree(seed):
    return gpuqmc.run(arrays("water"), electrons=8, accuracy=1e-3, seed=seed, **QUIET)


@pytest.mark.parametrize(("unit", "offset"), [(0.01, 0), (27.2, 0), (1, -1e4)])
def test_the_unit_and_origin_of_energy_do_not_matter(unit, offset):
    h1, eri, constant = arrays("water")
    system = unit * (h1 + offset / 100 * np.eye(10)), unit * eri, unit * constant + offset
    origin = offset * (1 + 8 / 100)
    exact = unit * solved("water").e_tot + origin
    result = linked_and_bounded(system, exact, unit * 1e-3, electrons=8)
    plain = in_hartree(result.to_dict()["seed"])
    assert (result.ccsd_t_energy - origin) / unit == pytest.approx(plain.ccsd_t_energy, abs=1e-7)
    assert result.uncertainty / unit == pytest.approx(plain.uncertainty, rel=0.5)
    first, plain_first = (each.to_dict()["rungs"][0] for each in (result, plain))
    assert first["walkers"] == pytest.approx(plain_first["walkers"], rel=0.1)


def stretched():
    return mcscf.CASCI(mean_field("N 0 0 0; N 0 0 1.9", 0, "D2h"), 6, 6)


def water_with(orbitals, electrons):
    return mcscf.CASCI(mean_field(WATER), orbitals, electrons)


FALLBACKS = {
    "weak reference": (stretched, {}, "the reference does not dominate", None),
    "open-shell singlet": (
        lambda: water_with(7, 6), {"irrep": "B1", "multiplicity": 1},
        "the reference does not dominate", "open shells of both spins",
    ),
    "complex orbitals": (
        lambda: Path(__file__).parents[1] / "data" / "c2_lz.FCIDUMP", {},
        "the orbitals are complex", "the orbitals are complex",
    ),
    "no beta electron": (
        lambda: water_with(9, 4), {"spin": 4},
        "one spin has no excitation", "one spin has no excitation",
    ),
    "no empty alpha orbital": (
        lambda: water_with(5, 8), {"spin": 2},
        "one spin has no excitation", "one spin has no excitation",
    ),
    "several states": (
        lambda: water_with(7, 6), {"states": 2}, "there are several states", "for one state"
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", FALLBACKS)
def test_each_fallback_and_refusal_gives_its_reason(name):
    source, options, reason, refusal = FALLBACKS[name]
    result = gpuqmc.run(source(), accuracy=1e-3, steps=1, **options, **QUIET)
    assert result.to_dict()["method"] != "linked"
    has_none = name in ("open-shell singlet", "complex orbitals")
    assert (result.ccsd_t_energy is None) == has_none
    assert reason in result.to_dict()["method_reason"] and reason in repr(result)
    if refusal:
        with pytest.raises(gpuqmc.InputError, match=refusal):
            gpuqmc.run(source(), method="linked", steps=1, **options, **QUIET)


def test_ccsd_that_does_not_converge(monkeypatch):
    monkeypatch.setattr(solver, "MOST_CYCLES", 2)
    result = gpuqmc.run(solved("water"), accuracy=1e-3, steps=1, **QUIET)
    assert "CCSD has no solution" in result.to_dict()["method_reason"]
    with pytest.raises(gpuqmc.InputError, match="CCSD has no solution"):
        gpuqmc.run(solved("water"), method="linked", output="run.h5", **QUIET)
    assert not Path("run.h5").exists()


@pytest.mark.parametrize(("orbitals", "electrons"), [(5, 8), (9, 2)])
def test_one_empty_orbital_or_one_pair_of_electrons(orbitals, electrons):
    """CCSD is then exact, and the core holds the whole space."""
    cas = water_with(orbitals, electrons).run()
    result = gpuqmc.run(cas, **QUIET)
    assert (result.to_dict()["method"], result.converged) == ("linked", True)
    assert abs(result.energy - cas.e_tot) <= result.uncertainty < 1e-5


def test_a_reference_that_leads_an_excited_state_does_not_dominate():
    """CCSD converges from it, with small amplitudes, to the wrong state."""
    cas = solved("singlet CH2")
    result = gpuqmc.run(cas, reference="1-3,5", accuracy=1e-3, steps=1, **QUIET)
    assert result.to_dict()["method_reason"] == "the reference does not dominate"
    assert gpuqmc.run(cas, accuracy=1e-3, steps=1, **QUIET).to_dict()["method"] == "linked"


def test_the_light_rows_of_a_large_core_give_a_quiet_wave_function():
    """Most hold a tenth of a walker, and their own weights are mostly noise."""
    cas, sizes = solved("water"), small_rungs(first_size=2500)
    result = gpuqmc.run(cas, steps=36, **QUIET | sizes)
    wave = result.wave_function(2500).to_fci_vector()
    assert 1 - np.vdot(wave, cas.ci) ** 2 < 1e-4


def test_sixteen_atoms_keep_their_reference():
    """Their correlation energy would kill the reference twice over in one step."""
    atom, copies = mcscf.CASCI(mean_field("Be", symmetry=False), 4, 2).run(), 16
    h1, constant = atom.get_h1eff()
    eri = np.zeros((4 * copies,) * 4)
    for first in range(0, 4 * copies, 4):
        eri[(slice(first, first + 4),) * 4] = ao2mo.restore(1, atom.get_h2eff(), 4)
    source = block_diag(*[h1] * copies), eri
    options = {"method": "linked", "walkers": 5000, "core_size": 300, "steps": 250}
    result = gpuqmc.run(source, electrons=2 * copies, **options, **QUIET)
    assert result.history["reference_denominator"].min() > 0
    assert abs(result.energy - copies * (atom.e_tot - constant)) < 4 * result.error < 0.02
