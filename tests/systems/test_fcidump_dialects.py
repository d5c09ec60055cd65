"""Files whose header does not say all, as block2, Qiskit Nature, Psi4 and model builders write."""

import itertools

import numpy as np
import pytest
from input_oracles import (
    dense,
    exact_energy,
    fcidump_text,
    hubbard,
    load,
    mean_field,
    mo_integrals,
    one_body_records,
    plane_wave_ring,
    saved,
    two_body_records,
)
from pyscf import ao2mo, fci, scf
from pyscf.tools.fcidump import ORBSYM_MAP

from gpuqmc._errors import InputError

BERYLLIUM, BERYLLIUM_FCI = "Be 0 0 0", -14.40365511  # in STO-3G, from PySCF
H3 = "H 0 0 0; H 0 0 1.1; H 0 0.9 2.3"


def records_of(h1, eri, constant=None):
    ending = [] if constant is None else [(constant, 0, 0, 0, 0)]
    return two_body_records(eri) + one_body_records(h1) + ending


def over_spin_orbitals(solved, alternating):
    """h and (pq|rs) over alpha and beta orbitals, which alternate or stand in two halves."""
    sets = np.broadcast_to(solved.mo_coeff, (2, *np.shape(solved.mo_coeff)[-2:]))
    orbitals, spins = np.hstack(sets), np.repeat([0, 1], sets.shape[-1])
    if alternating:
        order = np.arange(len(spins)).reshape(2, -1).T.ravel()
        orbitals, spins = orbitals[:, order], spins[order]
    same = spins[:, None] == spins
    eri = ao2mo.restore(1, ao2mo.full(solved.mol, orbitals), len(spins))
    return orbitals.T @ solved.get_hcore() @ orbitals * same, eri * same[:, :, None, None] * same


@pytest.mark.parametrize("alternating", [True, False])
@pytest.mark.parametrize("flag", ["IGENERAL=1", ""])
def test_spin_orbitals_that_are_not_declared(tmp_path, alternating, flag):
    records = records_of(*over_spin_orbitals(mean_field(BERYLLIUM), alternating), 0)
    system = load(saved(tmp_path, fcidump_text(f"NORB=10 NELEC=4 {flag}", records)))
    assert (system.orbitals, system.integrals.unrestricted) == (5, False)
    assert exact_energy(system) == pytest.approx(BERYLLIUM_FCI, abs=1e-8)
    assert "spin orbitals" in system.warnings[0]
    told = fcidump_text(f"NORB=10 NELEC=4 UHF=.FALSE. {flag}", records)
    assert load(saved(tmp_path, told)).orbitals == 10


@pytest.mark.parametrize(("norb", "alternating"), [(6, True), (6, False), (3, False)])
def test_unrestricted_orbitals_that_are_not_declared(tmp_path, norb, alternating):
    """With NORB=3 the beta orbitals stand above it, as Qiskit Nature has them."""
    solved = mean_field(H3, method=scf.UHF, spin=1)
    records = records_of(*over_spin_orbitals(solved, alternating), solved.energy_nuc())
    system = load(saved(tmp_path, fcidump_text(f"NORB={norb} NELEC=3 MS2=1", records)))
    assert (system.orbitals, system.integrals.unrestricted) == (3, True)
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)


def test_igeneral_in_an_ordinary_file(tmp_path):
    solved = mean_field("Li 0 0 0; H 0 0 1.6")
    records = records_of(*mo_integrals(solved), solved.energy_nuc())
    system = load(saved(tmp_path, fcidump_text("NORB=6 NELEC=4 IGENERAL=1", records)))
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    assert not system.warnings


def test_distant_fragments_are_not_spin_orbitals(tmp_path):
    solved = mean_field("He 0 0 0; He 0 0 8", "6-31g").copy()
    solved.mo_coeff = np.kron(np.eye(2), mean_field("He 0 0 0", "6-31g").mo_coeff)
    records = records_of(*mo_integrals(solved), solved.energy_nuc())
    assert load(saved(tmp_path, fcidump_text("NORB=4 NELEC=4 IGENERAL=1", records))).orbitals == 4


def test_the_longest_listing_is_within_the_limit(tmp_path):
    """Every index of 16 spin orbitals, zeros too, on wide lines."""
    solved = mean_field("H 0 0 0; H 0 0 1; H 0 1 2; H 1 1 3", "6-31g")
    h1, eri = over_spin_orbitals(solved, alternating=True)
    listed = [(eri[i], *np.add(i, 1)) for i in itertools.product(range(16), repeat=4)]
    text = fcidump_text("NORB=16 NELEC=4 UHF=T", [*listed, *one_body_records(h1), (0, 0, 0, 0, 0)])
    system = load(saved(tmp_path, text.replace(" ", " " * 14)))
    np.testing.assert_allclose(dense(system, 0, 1), eri[::2, ::2, 1::2, 1::2], atol=1e-12)


@pytest.mark.parametrize(("labels", "warns"), [("0,0,0,1,-1", True), ("0,0,-20,-20,-20", False)])
def test_symlz_on_real_orbitals(tmp_path, labels, warns):
    records = records_of(*mo_integrals(mean_field(BERYLLIUM)), 0)
    system = load(saved(tmp_path, fcidump_text(f"NORB=5 NELEC=4 SYMLZ={labels}", records)))
    assert exact_energy(system) == pytest.approx(BERYLLIUM_FCI, abs=1e-8)
    assert not system.integrals.fourfold
    assert any("SYMLZ" in warning for warning in system.warnings) == warns


@pytest.mark.parametrize("step", [1, -1])
def test_a_model_needs_no_constant(tmp_path, step):
    records = records_of(*hubbard([(0, 1)], 2, 4.0))[::step]
    system = load(saved(tmp_path, fcidump_text("NORB=2 NELEC=2", records)))
    assert exact_energy(system) == pytest.approx(2 - np.sqrt(8))
    assert "no constant" in system.warnings[0]


def test_a_file_that_ends_with_its_orbital_energies_needs_none(tmp_path):
    solved = mean_field(BERYLLIUM)
    levels = [(level, p, 0, 0, 0) for p, level in enumerate(solved.mo_energy, 1)]
    records = records_of(*mo_integrals(solved)) + levels
    system = load(saved(tmp_path, fcidump_text("NORB=5 NELEC=4", records)))
    assert exact_energy(system) == pytest.approx(BERYLLIUM_FCI, abs=1e-8)
    assert "no constant" in system.warnings[0]


@pytest.mark.parametrize("atoms", [BERYLLIUM, "Li 0 0 0; H 0 0 1.6", "H 0 0 0; H 0 0 0.74"])
def test_uhf_is_set_for_a_closed_shells_spatial_orbitals(tmp_path, atoms):
    solved = mean_field(atoms)
    records = records_of(*mo_integrals(solved), solved.energy_nuc())
    header = f"NORB={solved.mol.nao} NELEC={solved.mol.nelectron} MS2=0 UHF=TRUE"
    system = load(saved(tmp_path, fcidump_text(header, records)))
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    assert "spatial" in system.warnings[0]


def test_a_model_in_plane_waves_needs_none_either(tmp_path):
    h1, eri = plane_wave_ring(4)
    records = [(eri[tuple(i)], *(i + 1)) for i in np.argwhere(eri)] + one_body_records(h1)
    system = load(saved(tmp_path, fcidump_text("NORB=4 NELEC=2", records)))
    sites = hubbard([(0, 1), (1, 2), (2, 3), (3, 0)], 4, 2.0)
    assert exact_energy(system) == pytest.approx(fci.direct_spin1.kernel(*sites, 4, 2)[0])


def test_a_model_that_has_lost_a_site_is_cut_off(tmp_path):
    records = records_of(*hubbard([(0, 1), (1, 2), (2, 3)], 4, 4.0))
    for cut in (records[:-1], records[::-1][:-1]):
        with pytest.raises(InputError, match="cut off"):
            load(saved(tmp_path, fcidump_text("NORB=4 NELEC=4", cut)))


@pytest.mark.parametrize("ending", ["/   i j k l\n", "&END of the header, 2024\n", "/ "])
def test_text_after_the_end_of_the_header(tmp_path, ending):
    text = fcidump_text("NORB=5 NELEC=4", records_of(*mo_integrals(mean_field(BERYLLIUM)), 0))
    system = load(saved(tmp_path, text.replace("&END\n", ending)))
    assert exact_energy(system) == pytest.approx(BERYLLIUM_FCI, abs=1e-8)


@pytest.mark.parametrize("irrep", ["B1", "B2", "A2"])
def test_pntgrp_names_the_irreps(tmp_path, irrep):
    solved = mean_field(symmetry=True)
    labels = ",".join(str(ORBSYM_MAP["C2v"][label]) for label in solved.get_orbsym())
    header = f"NORB=7,NELEC=10,UHF=.FALSE.,ORBSYM={labels},ISYM=1,PNTGRP=C2V,"
    records = records_of(*mo_integrals(solved), solved.energy_nuc())
    system = load(saved(tmp_path, fcidump_text(header, records)), irrep=irrep, spin=2)
    expected = fci.FCI(solved).kernel(nelec=(6, 4), wfnsym=irrep)[0]
    assert exact_energy(system) == pytest.approx(expected, abs=1e-8)
    too_small = fcidump_text(header.replace("C2V", "CS"), records)
    assert load(saved(tmp_path, too_small)).irrep_names == ()
