"""Hidden sectors and antiferromagnets: the state is right, or is said to be unknown."""

import math

import models
import numpy as np
import pytest
from molecules import mean_field
from pyscf import fci

import gpuqmc
from gpuqmc import InputError, _deadline
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system
from gpuqmc._states import levels, threads
from gpuqmc._states.selected_ci import SelectedCi


def counts_on(system, orbitals):
    return tuple(sum(p in orbitals for p in string) for string in system.reference)


def is_unknown(system):
    term = system.term
    is_free = (system.parity, system.integrals.spin_penalty) == (0, 0)
    is_said = "the state is unknown" in system.warnings[0]
    return term.multiplicity is None and math.isinf(term.doubt) and is_free and is_said


@pytest.mark.parametrize("link", [0, 1e-5])
def test_separate_chains_are_each_a_singlet(link):
    h1, eri, electrons = models.apart(*[models.chain(4)] * 4)
    h1[3, 4] = h1[4, 3] = link
    system = models.loaded((h1, eri, electrons))
    assert (system.term.multiplicity, system.term.doubt) == (1, 0)
    assert [counts_on(system, range(k, k + 4)) for k in (0, 4, 8, 12)] == [(2, 2)] * 4
    assert "DMRG" in system.warnings[0]


def test_the_guess_is_the_product_of_the_fragments_states():
    """With their orbitals shuffled, so that its signs matter."""
    parts = [models.chain(atoms, 1.8) for atoms in (2, 4, 3)]
    h1, eri, _ = models.apart(*parts)
    order = np.random.default_rng(0).permutation(9)
    h1, eri = h1[np.ix_(order, order)], eri[np.ix_(*[order] * 4)]
    system = models.loaded((h1, eri, 9))
    strings = system.guess.occupations @ 2 ** np.arange(9)
    vector = np.zeros((126, 126))
    places = (fci.cistring.strs2addr(9, 5 - s, strings[:, s].copy()) for s in range(2))
    vector[tuple(places)] = system.guess.coefficients
    expected = sum(map(models.lowest_energy, parts))
    energy, exact = fci.direct_spin1.kernel(h1, eri, 9, (5, 4), ci0=vector, max_cycle=200)
    assert energy == pytest.approx(expected, abs=1e-7)
    exact = exact[vector != 0]
    assert abs(exact @ vector[vector != 0]) / np.linalg.norm(exact) > 0.9999
    assert system.term.multiplicity == 2


def test_correlation_decides_the_charges_of_fragments():
    """Hopping on the ring makes room for more electrons than the lowest determinant puts there."""
    ring, (h1, eri, _) = models.hubbard(6, 1.0), models.hubbard(4, 1.0)
    other = 0.1 * h1 - 0.25 * np.eye(4), eri, 4
    energies = {
        n: models.lowest_energy((*ring[:2], n)) + models.lowest_energy((*other[:2], 8 - n))
        for n in range(2, 8)
    }
    best = min(energies, key=energies.get)
    system = models.loaded((*models.apart(ring, other)[:2], 8))
    assert sum(counts_on(system, range(6))) == best != 4


def test_two_triplets_apart_have_no_one_multiplicity():
    atom = models.active_space("O", "6-31g", 6, 7, spin=2)
    system = models.loaded(models.apart(atom, atom))
    assert sorted(counts_on(system, range(k, k + 7)) for k in (0, 7)) == [(2, 4), (4, 2)]
    assert (system.term.multiplicity, system.term.doubt) == (None, 0)


def test_stretched_chromium_is_not_called_high_spin():
    """It is a totally symmetric singlet, which a selected CI puts far above an 11-plet."""
    system = models.loaded(models.active_space("Cr 0 0 0; Cr 0 0 2.6", "def2-svp", 12, 12, 12))
    assert is_unknown(system)
    assert system.irrep == 0
    assert not any("plet" in warning for warning in system.warnings)


def test_a_true_high_spin_is_named():
    system = models.loaded(models.active_space("C", "cc-pvdz", 4, 13, spin=2))
    assert (system.term.multiplicity, system.term.doubt) == (3, 0)


def test_a_lattice_starts_from_its_neel_state_and_excludes_no_spin():
    system = models.loaded(models.hubbard(4, 4.0, rows=4))
    assert is_unknown(system)
    assert {(p + p // 4) % 2 for p in system.reference[0]} in ({0}, {1})
    named = models.loaded(models.hubbard(4, 4.0, rows=4), multiplicity=1)
    assert (named.term.multiplicity, named.term.doubt, named.parity) == (1, 0, 1)


def test_a_chain_starts_with_alternating_spins():
    system = models.loaded(models.chain(14))
    assert set(system.reference) == {tuple(range(0, 14, 2)), tuple(range(1, 14, 2))}


@pytest.mark.parametrize("repulsion", [4.0, -4.0])
def test_the_survey_of_a_long_ring_is_small(monkeypatch, repulsion):
    rows, search = [], SelectedCi._terms
    monkeypatch.setattr(
        SelectedCi, "_terms", lambda *args: rows.append(len(args[1])) or search(*args)
    )
    assert models.loaded(models.hubbard(60, repulsion)).term.multiplicity in (None, 1)
    assert 0 < sum(rows) < 30_000


def test_a_time_limit_ends_the_survey(monkeypatch):
    model = models.active_space("O 0 0 0; O 0 0 1.2", "6-31g", 8, 10, spin=2)
    with _deadline.time_limit(1e-9):
        monkeypatch.setattr(_deadline, "GRACE", math.inf)
        assert models.loaded(model).term.multiplicity == 3
        monkeypatch.setattr(_deadline, "GRACE", 0.0)
        with pytest.raises(gpuqmc.RunError, match="time limit was reached"):
            models.loaded(model)


def test_threads_leave_the_survey_its_bits(monkeypatch):
    model, counts = models.active_space("O 0 0 0; O 0 0 1.2", "6-31g", 8, 10, spin=2), set()
    alone, backend = models.loaded(model), levels.CpuBackend
    monkeypatch.setattr(levels, "CpuBackend", lambda count: counts.add(count) or backend(count))
    with threads.surveying_on(3):
        shared = models.loaded(model)
    assert counts == {3}
    assert (shared.reference, shared.term) == (alone.reference, alone.term)
    assert np.array_equal(shared.guess.occupations, alone.guess.occupations)
    assert np.array_equal(shared.guess.coefficients, alone.guess.coefficients)


def test_refusals_are_in_the_users_terms():
    with pytest.raises(InputError, match="no state of irrep E2gx was found"):
        load_system("H 0 0 0\nH 0 0 0.74\n", SystemOptions(basis="sto-3g", irrep="E2gx"))
    with pytest.raises(InputError, match=r"cannot solve for A2g.*holds it$"):
        load_system("O 0 0 0\n", SystemOptions(basis="sto-3g", irrep="A2g", multiplicity=1))


def test_a_chosen_irrep_draws_no_warning_of_another():
    field = mean_field(models.WATER, basis="sto-3g")
    assert load_system(field, SystemOptions(electrons=9, irrep="B2")).warnings == ()
