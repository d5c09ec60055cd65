"""The sector, the reference, the orbital irreps and the frozen core."""

import numpy as np
import pytest
from input_oracles import (
    EIGHTFOLD,
    assert_obeys_irreps,
    brute_force_minimum,
    exact_energy,
    fcidump_text,
    hubbard,
    load,
    mean_field,
    mo_integrals,
    one_body_records,
    plane_wave_ring,
    pyscf_fcidump_text,
    random_integrals,
    reference_energy,
    saved,
    two_body_records,
)
from pyscf import ao2mo, fci, lo, mcscf, scf

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._hamiltonian.system import irrep_of
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import system_from_arrays, write_fcidump
from gpuqmc._states.search import lowest_determinant

N2 = "N 0 0 0; N 0 0 1.1"
O2 = "O 0 0 0; O 0 0 1.2"


def scrambled(solved, seed=0):
    other = solved.copy()
    order = np.random.default_rng(seed).permutation(len(solved.mo_occ))
    other.mo_coeff = np.asarray(solved.mo_coeff)[:, order]
    return other


@pytest.mark.parametrize("seed", range(25))
def test_search_matches_enumeration(seed):
    random = np.random.default_rng(seed)
    labels = random.integers(8, size=6)
    h1, eri = random_integrals(random, labels)
    electrons = int(random.integers(1, 6)), int(random.integers(0, 5))
    integrals = system_from_arrays("random", h1[0], eri[0, 0], 6, 2, 0).integrals
    irreps = np.array([labels, labels], dtype=np.uint8)
    for irrep in (None, int(random.integers(8))):
        found = lowest_determinant(integrals, irreps, electrons, irrep)
        least = brute_force_minimum(integrals, irreps, electrons, irrep)
        if least is None:
            assert found is None
        else:
            assert irrep in (None, irrep_of(irreps, found))
            assert integrals.diagonal_energy(found) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("atom", "spin"), [(N2, 0), (O2, 2), ("N 0 0 0", 3), ("Zn 0 0 0", 0)])
def test_hartree_fock_is_found_in_any_orbital_order(atom, spin, seed):
    solved = mean_field(atom, "6-31g", spin=spin, symmetry="D2h")
    h1, eri = mo_integrals(scrambled(solved, seed))
    system = system_from_arrays("", h1, eri, len(h1), solved.mol.nelec, solved.energy_nuc())
    assert reference_energy(system) == pytest.approx(solved.e_tot, abs=1e-8)


def test_a_lattice_gets_the_neel_determinant():
    site = np.random.default_rng(0).permutation(36).reshape(6, 6)
    bonds = [
        (p, q)
        for axis in (0, 1)
        for p, q in zip(site.flat, np.roll(site, 1, axis).flat, strict=True)
    ]
    alpha, beta = system_from_arrays("", *hubbard(bonds, 36, 4.0), 36, 36, 0).reference
    assert sorted(alpha + beta) == list(range(36))
    assert all((p in alpha) != (q in alpha) for p, q in bonds)


def test_a_tie_goes_to_the_closed_shell():
    system = system_from_arrays("", np.diag([-1.0, 0, 0]), np.zeros((3,) * 4), 3, 4, 0)
    assert system.reference[0] == system.reference[1]


@pytest.mark.parametrize("bond", [2.0, 3.0])
def test_a_stretched_bond_keeps_its_ground_state(bond):
    solved = mean_field(f"N 0 0 0; N 0 0 {bond}", symmetry="D2h")
    cas = mcscf.CASCI(solved, 6, 6)
    h1, constant = cas.get_h1eff()
    system = system_from_arrays("", h1, cas.get_h2eff(), 6, 6, constant)
    lowest = brute_force_minimum(system.integrals, system.irreps, (3, 3), None)
    assert lowest < solved.e_tot - 0.1  # the trap is there
    order, matrix = fci.direct_spin1.pspace(h1, cas.get_h2eff(), 6, 6, np=400)
    energies, states = np.linalg.eigh(matrix)
    spins = [fci.spin_square(state[order.argsort()], 6, 6)[0] for state in states.T[:4]]
    singlet = energies[np.argmin(spins)] + constant  # at 3.0 the four spins are within 0.2 mHa
    assert exact_energy(system) == pytest.approx(energies[0] + constant, abs=1e-7)
    assert bool(system.warnings) == (singlet > energies[0] + constant)
    system = load(cas, multiplicity=1)
    assert exact_energy(system) == pytest.approx(singlet, abs=1e-7)
    assert system.reference[0] == system.reference[1]


def test_a_long_stretched_chain_keeps_its_scf_determinant():
    solved = mean_field("; ".join(f"H 0 0 {3.2 * n}" for n in range(12)), symmetry="D2h")
    system = system_from_arrays("", *mo_integrals(solved), 12, 12, solved.energy_nuc())
    assert reference_energy(system) == pytest.approx(solved.e_tot, abs=1e-8)


def test_localised_orbitals_get_an_open_shell():
    solved = mean_field("; ".join(f"H 0 0 {1.8 * n}" for n in range(6)))
    local = solved.copy()
    local.mo_coeff = lo.orth_ao(solved.mol, "lowdin")
    system = system_from_arrays("", *mo_integrals(local), 6, 6, solved.energy_nuc())
    assert not set(system.reference[0]) & set(system.reference[1])
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-7)


def test_a_triplet_below_the_closed_shell_is_taken_and_announced():
    cas = mcscf.CASCI(mean_field(O2, spin=2, symmetry="D2h"), 6, 8).run()
    h1, constant = cas.get_h1eff()
    system = system_from_arrays("", h1, cas.get_h2eff(), 6, (4, 4), constant)
    assert exact_energy(system) == pytest.approx(cas.e_tot, abs=1e-7)
    assert "open shells" in system.warnings[0]


def partition(labels):
    return (np.asarray(labels)[:, None] == np.asarray(labels)).tolist()


@pytest.mark.parametrize(
    ("labels", "warned"),
    [
        ("pyscf", False),
        ("absent", False),
        ("7*1", False),
        ("7*0", False),
        ("1,2,3,4,1,2,3", True),
        ("1,1,3", True),
        ("A1,A1,B2,A1,B1,A1,B2", True),
        ("7*-1", True),
        ("7*99", True),
    ],
)
def test_labels_are_checked_against_the_integrals(tmp_path, labels, warned):
    water = mean_field(symmetry=True)
    labels = ",".join(map(str, water.get_orbsym())) if labels == "pyscf" else labels
    header = "&FCI NORB=7 NELEC=10 ISYM=1 " + ("" if labels == "absent" else f"ORBSYM={labels}")
    system = load(saved(tmp_path, header + "\n&END" + pyscf_fcidump_text(water).split("&END")[1]))
    assert partition(system.irreps[0]) == partition(water.get_orbsym())
    assert_obeys_irreps(system)
    assert reference_energy(system) == pytest.approx(water.e_tot, abs=1e-9)
    assert any("labels do not fit" in warning for warning in system.warnings) == warned


@pytest.mark.parametrize("given", [True, False])
def test_a_linear_molecule_has_the_irreps_of_d2h(tmp_path, given):
    solved = mean_field("Li 0 0 0; Li 0 0 2.7", "6-31g*", symmetry=True)
    ids = solved.get_orbsym()
    assert ids.max() >= 10
    system = load(saved(tmp_path, pyscf_fcidump_text(solved, ids if given else None)))
    assert partition(system.irreps[0]) == partition(ids % 10)
    assert not system.warnings


def test_the_irrep_of_an_open_shell_from_pyscf_is_not_trusted(tmp_path):
    solved = mean_field(O2, spin=2, symmetry="D2h")
    for first_label in 0, 1:
        text = pyscf_fcidump_text(solved, solved.get_orbsym() + first_label)
        system = load(saved(tmp_path, text))
        assert reference_energy(system) == pytest.approx(solved.e_tot, abs=1e-9)
        assert "ISYM=1" in system.warnings[0]


@pytest.mark.parametrize(
    ("options", "electrons", "name"),
    [
        ({"spin": 2}, (6, 4), "B1"),
        ({"spin": -2, "irrep": "a1"}, (4, 6), "A1"),
        ({"electrons": 9}, (5, 4), "B1"),
        ({"electrons": 9, "irrep": 3}, (5, 4), "B2"),
        ({"irrep": "A2"}, (5, 5), "A2"),
        ({"reference": "1-5/1-3,5", "electrons": 9}, (5, 4), "A1"),
    ],
)
def test_the_user_chooses_the_state(options, electrons, name):
    water = mean_field(symmetry=True)
    system = load(water, **options)
    assert (system.electrons, system.irrep_names[system.irrep]) == (electrons, name)
    energy, _ = fci.FCI(water).kernel(nelec=electrons, wfnsym=name)
    assert exact_energy(system) == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spin": 1}, "cannot have spin 1"),
        ({"spin": 6}, "overfill"),
        ({"frozen": 6}, "cannot freeze 6"),
        ({"irrep": 5}, "only 4 irreps"),
        ({"irrep": "B1g"}, "did you mean 'b1'"),
        ({"reference": "1-4"}, "has 8 electrons"),
        ({"reference": "1-4,8"}, "orbital 8 of only 7"),
        ({"reference": "0-4"}, "count from 1"),
        ({"reference": "1,1,2,2"}, "twice"),
        ({"reference": "5-1"}, "backwards"),
        ({"reference": "2-6", "frozen": 1}, "must include frozen orbital 1"),
        ({"reference": "1-5", "spin": 2}, "has spin 0"),
        ({"reference": "1-5", "irrep": 2}, "has irrep 1"),
        ({"basis": "sto-3g"}, "'basis' does not apply"),
    ],
)
def test_impossible_states(options, message):
    with pytest.raises(InputError, match=message):
        load(mean_field(symmetry=True), **options)


def test_an_irrep_needs_labels():
    with pytest.raises(InputError, match="irrep 2 has no meaning"):
        load(mean_field(), irrep=2)


@pytest.mark.parametrize(
    "value", ["1-3, 5 / 1 - 2", [[5, 1, 2, 3], range(1, 3)], {"alpha": "1-3,5", "beta": [1, 2]}]
)
def test_spellings_of_a_reference(value):
    assert SystemOptions(reference=value).reference == ((1, 2, 3, 5), (1, 2))


def test_the_deepest_orbitals_are_frozen_wherever_they_are_listed(tmp_path):
    solved = mean_field(N2, symmetry="D2h")
    path = saved(tmp_path, pyscf_fcidump_text(scrambled(solved)))
    system = load(path, frozen=3)
    assert exact_energy(system) == pytest.approx(mcscf.CASCI(solved, 7, 8).run().e_tot, abs=1e-7)
    assert format_reference(system) == format_reference(load(path))
    assert load(path, frozen=3, reference=format_reference(system)).reference == system.reference


def test_freezing_unrestricted_integrals(tmp_path):
    solved = mean_field(method=scf.UHF, charge=1, spin=1)
    write_fcidump(load(solved), tmp_path / "FCIDUMP")
    expected = mcscf.UCASCI(solved, 5, (3, 2)).run().e_tot
    for source in (solved, tmp_path / "FCIDUMP"):
        assert exact_energy(load(source, frozen=2)) == pytest.approx(expected, abs=1e-7)


def test_freezing_complex_orbitals(tmp_path):
    h1, eri = plane_wave_ring(6)
    records = [*two_body_records(eri, EIGHTFOLD[:4]), *one_body_records(h1), (0, 0, 0, 0, 0)]
    system = load(saved(tmp_path, fcidump_text("NORB=6 NELEC=6", records)), frozen=1)
    # The same in real standing waves, where the frozen k = 0 orbital is the same function.
    ring, on_site = hubbard([(p, (p + 1) % 6) for p in range(6)], 6, 2.0)
    levels, waves = np.linalg.eigh(ring)
    real = ao2mo.full(on_site, waves).reshape((6,) * 4)[1:, 1:, 1:, 1:]
    field, core = np.diag(levels[1:] + 2.0 / 6), 2 * levels[0] + 2.0 / 6
    energy, _ = fci.direct_spin1.kernel(field, real, 5, 4, ecore=core)
    assert exact_energy(system) == pytest.approx(energy, abs=1e-7)
