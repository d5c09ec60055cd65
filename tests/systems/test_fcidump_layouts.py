"""Whole files, laid out as the programs of this field write them. PySCF gives their energies."""

import re
from functools import cache

import numpy as np
import pytest
from input_oracles import (
    EIGHTFOLD,
    WATER,
    assert_obeys_irreps,
    exact_energy,
    fcidump_text,
    hubbard,
    load,
    mean_field,
    one_body_records,
    reference_energy,
    saved,
    two_body_records,
)
from pyscf import ao2mo, fci, lo, mcscf, scf
from pyscf.tools.fcidump import ORBSYM_MAP

import gpuqmc
from gpuqmc._errors import InputError

N2, END = "N 0 0 0; N 0 0 1.1", (0.0, 0, 0, 0, 0)


def listed(values):
    return ",".join(map(str, values))


def active_space(solved, orbitals, electrons):
    cas = mcscf.CASCI(solved, orbitals, electrons)
    h1, constant = cas.get_h1eff()
    return cas, h1, ao2mo.restore(1, cas.get_h2eff(), orbitals), constant


def by_irrep(atoms, orbitals, electrons, header, spin=0, basis="sto-3g", levels=False):
    """In Molpro's order, so that the first orbitals are not the occupied ones."""
    group = "D2h" if atoms.count(";") < 2 else "C2v"
    solved = mean_field(atoms, basis, spin=spin, symmetry=group)
    cas, h1, eri, constant = active_space(solved, orbitals, electrons)
    active = slice(cas.ncore, cas.ncore + orbitals)
    labels = np.array(ORBSYM_MAP[group])[solved.get_orbsym()[active]]
    order, filling = np.argsort(labels, kind="stable"), solved.mo_occ[active]
    records = two_body_records(eri[np.ix_(*[order] * 4)])
    records += one_body_records(h1[np.ix_(order, order)])
    records += [(e, p, 0, 0, 0) for p, e in enumerate(solved.mo_energy[active][order], 1)] * levels
    occupied, closed = (listed(np.bincount(labels[filling > n], minlength=9)[1:]) for n in (0, 1))
    keys = f"NORB={orbitals},\nNELEC={electrons},\nMS2={spin},\nORBSYM={listed(labels[order])},\n"
    text = fcidump_text(keys + header.format(occupied, closed), [*records, (constant, 0, 0, 0, 0)])
    return text.replace("&END", "/"), cas.kernel()[0]


def spin_blocks():
    cas = mcscf.UCASCI(mean_field("C 0 0 0", "6-31g", scf.UHF, spin=2), 6, 4)
    (h1, constant), (aa, ab, bb) = (
        cas.get_h1eff(),
        [ao2mo.restore(1, b, 6) for b in cas.get_h2eff()],
    )
    mixed = two_body_records(ab, [EIGHTFOLD[n] for n in (0, 2, 4, 6)])
    blocks = [two_body_records(aa), two_body_records(bb), mixed, *map(one_body_records, h1)]
    records = [record for block in blocks for record in (*block, END)] + [(constant, 0, 0, 0, 0)]
    return fcidump_text("NORB=6,NELEC=4,MS2=2,IUHF=1", records), cas.kernel()[0]


def with_lz():
    """Neon in eigenfunctions of Lz, whose integrals are real with fourfold symmetry."""
    solved = mean_field("Ne 0 0 0", "6-31g", symmetry="D2h")
    cas, h1, eri, constant = active_space(solved, 8, 8)
    active = solved.mo_coeff[:, 1:]
    generator = solved.mol.intor("int1e_cg_irxp")[2]
    levels = np.diag(solved.mo_energy[1:].round(6))
    turn = np.linalg.eigh(levels + 1e-2j * active.T @ generator @ active)[1]
    lz = (turn.conj().T @ (-1j * active.T @ generator @ active) @ turn).diagonal().real.round()
    # The radial parts of the two shells get one phase.
    on_x = [k for k, label in enumerate(solved.mol.ao_labels()) if "2px" in label or "2pz" in label]
    phases = (active @ turn)[on_x].sum(axis=0)
    turn *= np.exp(-1j * np.angle(np.where(np.abs(phases) > 1e-6, phases, turn.sum(axis=0))))
    eri = np.einsum("pqrs,pa,qb,rc,sd->abcd", eri, *[turn.conj(), turn] * 2, optimize=True)
    h1 = turn.conj().T @ h1 @ turn
    assert np.abs(eri.imag).max() < 1e-10
    records = [*two_body_records(eri.real.round(12), EIGHTFOLD[:4]), *one_body_records(h1.real)]
    header = f"NORB=8,NELEC=8,SYMLZ={listed(lz.astype(int))}"
    return fcidump_text(header, [*records, (constant, 0, 0, 0, 0)]), cas.kernel()[0]


def on_sites(h1, eri, constant=0.0):
    records = [*two_body_records(eri), *one_body_records(h1), (constant, 0, 0, 0, 0)]
    energy = fci.direct_spin1.kernel(h1, eri, 6, 6, ecore=constant, tol=1e-12)[0]
    return fcidump_text("NORB=6,NELEC=6,MS2=0,ORBSYM=6*1,ISYM=1", records), energy


def localised():
    solved = mean_field(";".join(f"H 0 0 {1.4 * k}" for k in range(6))).copy()
    solved.mo_coeff = lo.orth.lowdin(solved.get_ovlp())
    return on_sites(*active_space(solved, 6, 6)[1:])


FILES = {
    "orbital energies": lambda: by_irrep(WATER, 6, 8, "ISYM=1", levels=True),
    "irrep order": lambda: by_irrep(N2, 8, 10, "ISYM=1"),
    "OCC and CLOSED": lambda: by_irrep(N2, 8, 10, "ISYM=1,OCC={},CLOSED={}"),
    "triplet": lambda: by_irrep("O 0 0 0; O 0 0 1.2", 8, 12, "ISYM=4", spin=2),
    "quartet": lambda: by_irrep("N 0 0 0", 8, 5, "ISYM=8", spin=3, basis="6-31g"),
    "ISYM=0": lambda: by_irrep("Li 0 0 0; Li 0 0 2.7", 8, 2, "ISYM=0"),
    "spin blocks": spin_blocks,
    "SYMLZ": with_lz,
    "localised": localised,
    "lattice": lambda: on_sites(*hubbard([(p, (p + 1) % 6) for p in range(6)], 6, 2.0)),
}
made = cache(lambda name: FILES[name]())


@pytest.mark.parametrize("name", FILES)
def test_exact_energy_from_the_reference(tmp_path, name):
    text, energy = made(name)
    system = load(saved(tmp_path, text))
    assert exact_energy(system) == pytest.approx(energy, abs=1e-7)
    assert_obeys_irreps(system)
    assert not system.warnings


def test_the_reference_is_found_among_orbitals_in_irrep_order(tmp_path):
    text, _ = made("irrep order")
    expected = mean_field(N2, spin=0, symmetry="D2h").e_tot
    assert reference_energy(load(saved(tmp_path, text))) == pytest.approx(expected, abs=1e-8)


def test_spin_orbitals_in_irrep_order(tmp_path):
    solved = mean_field("O 0 0 0", "6-31g", scf.UHF, charge=-1, spin=1, symmetry="D2h")
    labels = np.array(ORBSYM_MAP["D2h"])[np.array(solved.get_orbsym())]
    order = (labels.argsort(kind="stable") + np.array([[0], [9]])).T.ravel()
    orbitals, same = np.hstack(solved.mo_coeff)[:, order], np.tile(np.eye(2), (9, 9))
    eri = ao2mo.restore(1, ao2mo.full(solved.mol, orbitals), 18) * same[:, :, None, None] * same
    h1, labels = orbitals.T @ solved.get_hcore() @ orbitals * same, labels.ravel()[order]
    irrep = 1 + np.bitwise_xor.reduce(labels[np.ravel(solved.mo_occ)[order] > 0] - 1)
    header = f"NORB=18,NELEC=9,MS2=1,UHF=.TRUE.,ORBSYM={listed(labels)},ISYM={irrep}"
    text = fcidump_text(header, [*two_body_records(eri), *one_body_records(h1), END])
    system = load(saved(tmp_path, text))
    assert (system.orbitals, system.electrons, system.irrep + 1) == (9, (5, 4), irrep)
    assert reference_energy(system) == pytest.approx(solved.e_tot, abs=1e-8)


def test_lz_orbitals_are_recognised_without_symlz(tmp_path):
    text, energy = made("SYMLZ")
    system = load(saved(tmp_path, text.replace("SYMLZ", "OTHER")))
    assert exact_energy(system) == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize("flag", ["ST=1", "ST=0"])
def test_a_transcorrelated_hamiltonian_is_refused(tmp_path, flag):
    _, h1, eri, _ = active_space(mean_field("Li 0 0 0; H 0 0 1.6"), 6, 4)
    jastrow = np.exp(0.1 * np.eye(6))  # of two electrons in one orbital
    eri = eri * jastrow[None, :, None, :] / jastrow[:, None, :, None]
    records = [(eri[tuple(i)], *(i + 1)) for i in np.argwhere(np.abs(eri) > 1e-12)]
    text = fcidump_text(f"NORB=6,NELEC=4,{flag}", [*records, *one_body_records(h1), END])
    with pytest.raises(InputError, match=r"line \d+: .*Hermitian"):
        load(saved(tmp_path, text))


def test_complex_integrals_are_refused(tmp_path):
    text = re.sub(r"(?m)^(-?\d\.\S+)", r"(\1,0.0)", made("orbital energies")[0])
    with pytest.raises(InputError, match=r"line \d+: .*complex"):
        load(saved(tmp_path, text.replace(",0.0) 2 1 1 1", ",3.0E-05) 2 1 1 1")))


@pytest.mark.parametrize("name", FILES)
def test_a_default_run_gives_the_energy(tmp_path, name):
    text, energy = made(name)
    result = gpuqmc.run(saved(tmp_path, text), progress=False, threads=1)
    assert abs(result.energy - energy) < max(result.uncertainty or 0, 1e-7)


@pytest.mark.parametrize("name", ["spin blocks", "SYMLZ", "localised", "lattice"])
def test_unusual_hamiltonians_reach_the_spawning_kernels(tmp_path, name):
    text, energy = made(name)
    options = {"walkers": 3000, "core_size": 4, "core_delay": 200, "steps": 4000}
    result = gpuqmc.run(saved(tmp_path, text), method="full", progress=False, threads=1, **options)
    assert abs(result.energy - energy) < 3 * result.error + 1e-6
