"""Several states in one run, against PySCF's FCI."""

import json
from dataclasses import replace

import numpy as np
import pytest
from molecules import (
    WATER,
    dense_hamiltonian,
    determinants,
    mean_field,
    problem,
    random_problem,
    roots,
)
from pyscf import fci, lib, mcscf

import gpuqmc
from gpuqmc import InputError
from gpuqmc._dynamics import first_states
from gpuqmc._dynamics.control import orthogonaliser
from gpuqmc._readers.fcidump.write import write_fcidump

QUIET = {"threads": 1, "progress": False}
SAMPLED = QUIET | {"walkers": 2000, "core_size": 40, "core_delay": 30}
TINY = QUIET | {"walkers": 300, "core_size": 12, "core_delay": 5, "tau": 0.1, "states": 3}
EV = 27.211386


@pytest.fixture(autouse=True)
def one_thread():
    with lib.with_omp_threads(1):
        yield


def test_three_singlets_of_one_irrep(tmp_path):
    energies, vectors = roots("water", 3, singlets=True)
    result = gpuqmc.run(problem("water").system, states=3, steps=700, determinants=2e3, **SAMPLED)
    assert result.energy == result.states[0].energy
    for state, energy, vector in zip(result.states, energies, vectors, strict=True):
        assert 0 < state.error < 1e-4
        assert abs(state.energy - energy) < 4 * state.error
        gap = EV * (energy - energies[0])
        assert abs(state.excitation_energy - gap) <= 4 * state.excitation_error
        assert abs(np.vdot(state.wave_function().to_fci_vector(), vector)) > 0.999
    listed = json.loads(json.dumps(result.to_dict(), allow_nan=False))["states"]
    assert [(s["energy"], s["multiplicity"], s["irrep"]) for s in listed] == [
        (state.energy, 1, 1) for state in result.states
    ]
    assert "State 2" in repr(result)
    assert not any("swapped" in warning for warning in result.warnings)
    assert "excitation energy / eV" in [axes.get_ylabel() for axes in result.plot().axes]


def test_a_collapse_is_reported(monkeypatch):
    """Without the overlaps, noise takes the upper state down to the lower."""
    monkeypatch.setattr(orthogonaliser.Product, "overlap", lambda *_: 0.0)
    result = gpuqmc.run(problem("water").system, steps=500, **TINY | {"states": 2, "tau": 0.05})
    assert any("collapsed onto it" in warning for warning in result.warnings)


def test_states_that_start_in_the_wrong_order_are_reported_and_sorted(monkeypatch):
    def reversed_spectrum(*arguments):
        found = spectrum(*arguments)
        return replace(found, levels=found.levels[::-1])

    spectrum = first_states.spectrum
    monkeypatch.setattr(first_states, "spectrum", reversed_spectrum)
    cas = mcscf.CASCI(mean_field(WATER), 6, 6)
    result = gpuqmc.run(cas, steps=100, **TINY | {"states": 2, "tau": 0.05})
    assert [state.irrep for state in result.states] == ["A1", "B1"]
    assert result.energy < result.states[1].energy
    assert any("0 and 1 have swapped" in warning for warning in result.warnings)


def pyscf_states(cas, count, solver):
    cas = cas.copy().set(canonicalization=False, fcisolver=solver.set(nroots=count, conv_tol=1e-12))
    return cas.run().e_tot, cas.ci


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({}, ["1A1", "1B1", "1A2"]),
        ({"spin": 0}, ["1A1", "3B1", "1B1"]),
        ({"irrep": "B1", "multiplicity": 3}, ["3B1"] * 3),
    ],
)
def test_what_is_fixed_holds_for_every_state(options, terms):
    cas = mcscf.CASCI(mean_field(WATER), 5, 6)
    states = gpuqmc.run(cas, states=3, **options, **QUIET).states
    assert [f"{state.multiplicity}{state.irrep}" for state in states] == terms
    if "irrep" in options:
        solver = fci.direct_spin1_symm.FCI(cas.mol).set(spin=2, wfnsym="B1")
    else:
        solver = (fci.direct_spin1 if options else fci.direct_spin0).FCI(cas.mol)
    expected, vectors = pyscf_states(cas, 5, solver)
    if "irrep" in options:  # a quintet lies among them
        expected = expected[[fci.spin_square(v, 5, (4, 2))[0] < 2.01 for v in vectors]]
    assert [state.energy for state in states] == pytest.approx(expected[:3], abs=1e-8)


def test_higher_spins_and_momenta_are_kept_out():
    """In stretched N2, a quintet and higher Lambda lie among the singlet Sigma+ states."""
    cas = mcscf.CASCI(mean_field("N 0 0 0; N 0 0 1.9"), 6, 6)
    states = gpuqmc.run(cas, states=3, irrep="A1g", multiplicity=1, **QUIET).states

    def singlets(irrep):
        """Of the abelian irrep: all of them, from the whole matrix."""
        ids = cas._scf.get_orbsym()[4:10] % 10
        listed = determinants(6, (3, 3))
        ours = [np.bitwise_xor.reduce(ids[[*alpha, *beta]]) == irrep for alpha, beta in listed]
        energies, vectors = np.linalg.eigh(matrix[ours][:, ours])
        whole = np.zeros((len(energies), len(listed)))
        whole[:, ours] = vectors.T
        return energies[[fci.spin_square(vector, 6, 6)[0] < 0.01 for vector in whole]] + constant

    h1, constant = cas.get_h1eff()
    matrix = dense_hamiltonian(fci.direct_spin1, h1, cas.get_h2eff(), 6, (3, 3))
    # Delta and Gamma states have a partner in B1g.
    of_ag, of_b1g = singlets(0), singlets(1)
    sigma = [energy for energy in of_ag if np.abs(of_b1g - energy).min() > 1e-7]
    assert of_ag[2] < sigma[2]
    assert [state.energy for state in states] == pytest.approx(sigma[:3], abs=1e-7)


@pytest.mark.parametrize(
    "route", [QUIET, pytest.param(SAMPLED | {"steps": 3000}, marks=pytest.mark.slow)]
)
def test_waters_oscillator_strengths(route):
    field = mean_field(WATER)
    cas = mcscf.CASCI(field, 7, 6)
    states = gpuqmc.run(cas, states=3, density_matrices=True, **route).states
    energies, vectors = pyscf_states(cas, 3, fci.direct_spin0.FCI(cas.mol))
    active = field.mo_coeff[:, 2:9]
    position = active.T @ field.mol.intor("int1e_r") @ active
    assert states[0].oscillator_strength is None
    np.testing.assert_allclose(states[1].wave_function().mo_coeff, active, atol=1e-10)
    for state, energy, vector in zip(states[1:], energies[1:], vectors[1:], strict=True):
        density = fci.direct_spin1.trans_rdm1(vectors[0], vector, 7, 6)
        expected = (
            2 / 3 * (energy - energies[0]) * ((position * density).sum(axis=(1, 2)) ** 2).sum()
        )
        print(f"f = {state.oscillator_strength} +- {state.oscillator_strength_error}: {expected}")
        assert state.oscillator_strength_error < expected / 100
        assert (
            abs(state.oscillator_strength - expected) < 4 * state.oscillator_strength_error + 1e-6
        )


def test_a_resumed_run_has_the_same_bits(tmp_path):
    system, path = random_problem(6, (2, 2), 0.07).system, tmp_path / "run.h5"
    options = TINY | {"density_matrices": True, "determinants": 50}
    whole = gpuqmc.run(system, steps=130, **options)
    gpuqmc.run(system, steps=3, output=path, **options)
    for steps in (88, 39):
        gpuqmc.resume(path, steps=steps, **QUIET)
    stored = gpuqmc.analyse(path)
    assert stored.to_dict()["states"] == whole.to_dict()["states"]
    assert stored.states[2].leading_determinants(50) == whole.states[2].leading_determinants(50)
    assert (stored.transition_density(1, 2) == whole.transition_density(1, 2)).all()
    assert gpuqmc.info(path)["memory_bytes"] > gpuqmc.info(path, states=1)["memory_bytes"]

    grown = gpuqmc.resume(path, walkers=600, steps=120, **QUIET)
    assert [state.walkers for state in grown.states] == pytest.approx([600] * 3, rel=0.15)
    assert np.abs(grown.transition_density(0, 1)).max() == pytest.approx(
        np.abs(whole.transition_density(0, 1)).max(), rel=0.1
    )


def test_what_is_not_supported_is_refused(tmp_path):
    write_fcidump(random_problem(2, (1, 1)).system, path := tmp_path / "FCIDUMP")
    with pytest.raises(InputError, match="has only 3 such states, not 4"):
        gpuqmc.run(path, states=4, **QUIET)
    with pytest.raises(InputError, match="core_size of at least 4"):
        gpuqmc.run(path, states=2, core_size=0, **QUIET)
    with pytest.raises(InputError, match="states applies to a run"):
        gpuqmc.scan(path, states=2, **QUIET)
    with pytest.raises(InputError, match="set density_matrices=True"):
        gpuqmc.run(path, states=2, **QUIET).transition_density(0, 1)
