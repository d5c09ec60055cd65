"""Properties and their bounds, against PySCF's FCI."""

import json
from functools import cache

import h5py
import numpy as np
import pytest
from molecules import WATER, mean_field, problem
from plans import NEVER_EXACT, small_rungs
from pyscf import gto, mcscf, scf
from scipy.linalg import block_diag

import gpuqmc
from gpuqmc import InputError
from gpuqmc._options.outline import Outline

QUIET = {"threads": 1, "progress": False}
FORMALDEHYDE = "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.59; H 0 -0.94 -0.59"
OZONE = "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"


@cache
def solved(atoms, orbitals, electrons):
    """The CASCI, its dipole and its natural occupations."""
    cas = mcscf.CASCI(mean_field(atoms), orbitals, electrons).set(canonicalization=False).run()
    occupations = np.linalg.eigvalsh(cas.fcisolver.make_rdm1(cas.ci, orbitals, electrons))[::-1]
    return cas, cas._scf.dip_moment(dm=cas.make_rdm1(), verbose=0), occupations


def assert_within_bounds(matrices, dipole, occupations):
    assert (abs(matrices.dipole - dipole) <= matrices.dipole_uncertainty).all()
    bounds = matrices.natural_occupations_uncertainty
    assert (abs(matrices.natural_occupations - occupations) <= bounds).all()


def test_ozone_goes_on_until_its_dipole_has_the_accuracy(in_tmp):
    cas, *exact = solved(OZONE, 9, 12)
    options = {"accuracy": 5e-3, "properties": True, "output": "run.h5", **small_rungs(40)}
    rough = gpuqmc.run(cas, **options, **QUIET)
    assert rough.to_dict()["method"] == "linked" and rough.converged
    assert_within_bounds(rough.density_matrices, *exact)

    accuracy = np.linalg.norm(rough.density_matrices.dipole_uncertainty) / 2
    stopped = gpuqmc.resume("run.h5", dipole_accuracy=accuracy, steps=3, **QUIET)
    assert not stopped.converged and "properties have not reached" in stopped.warnings[-1]
    fine = gpuqmc.resume("run.h5", dipole_accuracy=accuracy, **QUIET)
    assert fine.converged and np.linalg.norm(fine.density_matrices.dipole_uncertainty) <= accuracy
    assert_within_bounds(fine.density_matrices, *exact)
    listed = json.loads(json.dumps(gpuqmc.analyse("run.h5").to_dict(), allow_nan=False))
    bound = fine.density_matrices.dipole_uncertainty.tolist()
    assert listed["density_matrices"]["dipole_uncertainty"] == bound


def test_three_distant_stretched_molecules_have_the_properties_of_one():
    one, dipole, occupations = solved("F 0 0 0; H 0 0 1.4", 5, 6)
    atoms = ";".join(f"F {200 * k} 0 0; H {200 * k} 0 1.4" for k in range(3))
    parts = np.split(np.array(one.mo_coeff), [2, 5, 7], axis=1)
    three = mcscf.CASCI(scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)), 15, 18)
    three.mo_coeff = np.hstack([block_diag(part, part, part) for part in parts])
    result = gpuqmc.run(three, occupation_accuracy=1e-3, **small_rungs(100), **QUIET)
    matrices = result.density_matrices
    assert result.converged and result.to_dict()["method"] == "linked"
    assert matrices.natural_occupations_uncertainty.max() <= 1e-3
    assert_within_bounds(matrices, 3 * dipole, occupations.repeat(3))


def test_formaldehydes_oscillator_strengths_are_within_their_bounds():
    """Its first line is forbidden, and the next two are allowed."""
    field = mean_field(FORMALDEHYDE, symmetry=False, basis="sto-3g")
    cas = mcscf.CASCI(field, 7, 6).set(canonicalization=False).fix_spin_(0.3, 0)
    options = {"states": 4, "properties": True, "multiplicity": 1, **QUIET}
    result = gpuqmc.run(cas, accuracy=2e-3, **options, **small_rungs(30))
    cas.fcisolver.nroots = 6
    energies, _, vectors = cas.kernel()[:3]
    active = cas.mo_coeff[:, 5:12]
    position = active.T @ cas.mol.intor("int1e_r") @ active
    for root, state in enumerate(result.states[1:], 1):
        between = cas.fcisolver.trans_rdm1(vectors[0], vectors[root], 7, 6)
        moment = np.tensordot(position, between)
        exact = 2 / 3 * (energies[root] - energies[0]) * moment @ moment
        bound = state.oscillator_strength_uncertainty
        assert abs(state.oscillator_strength - exact) < bound + 1e-9 < exact / 3 + 1e-3
        found = result.transition_density(0, root)
        assert min(np.abs(found - sign * between).max() for sign in (1, -1)) < 0.05
    assert exact > 0.04


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"accuracy": 1e-3, "_plan": Outline(in_core=False, ladders=False)},
        {"method": "linked", "walkers": 500, "steps": 50, **NEVER_EXACT},
        {"walkers": 300, "tau": 0.1, "core_delay": 5, "steps": 700, **NEVER_EXACT},
    ],
    ids=["in core", "full space", "linked", "replicas"],
)
def test_the_one_body_matrix_alone(in_tmp, options):
    cas = solved(WATER, 6, 6)[0]
    whole = gpuqmc.run(cas, density_matrices=True, **options, **QUIET).density_matrices
    result = gpuqmc.run(cas, properties=True, output="run.h5", **options, **QUIET)
    matrices = gpuqmc.analyse("run.h5").density_matrices
    np.testing.assert_allclose(matrices.rdm1, whole.rdm1, rtol=0, atol=1e-9)
    assert matrices.energy == pytest.approx(whole.energy, abs=1e-9)
    assert "dipole" in str(result) and "spin_square" not in result.to_dict()["density_matrices"]
    if "walkers" in options:
        assert matrices.dipole_uncertainty is matrices.natural_occupations_uncertainty is None
    else:
        assert matrices.dipole_uncertainty.tolist() == [0, 0, 0]
    with h5py.File("run.h5") as file:
        assert "one_body" in file["density"] and "two_body" not in file["density"]
    for name in "rdm2", "spin_square", "orbital_entropies":
        with pytest.raises(InputError, match="set density_matrices=True"):
            getattr(matrices, name)


def test_the_same_bits_through_a_stop_and_on_more_threads(in_tmp):
    options = {"accuracy": 1e-5, "density_matrices": True, **small_rungs(), "progress": False}
    whole = gpuqmc.run(problem("water").system, steps=95, threads=1, **options)
    gpuqmc.run(problem("water").system, steps=49, output="run.h5", threads=2, **options)
    for steps in 28, 18:  # the first ends within a sample
        resumed = gpuqmc.resume("run.h5", steps=steps, threads=3, progress=False)
    assert resumed.to_dict()["density_matrices"] == whole.to_dict()["density_matrices"]
    np.testing.assert_array_equal(resumed.density_matrices.rdm2, whole.density_matrices.rdm2)


def test_an_accuracy_that_cannot_be_had_is_refused(in_tmp):
    tiny = problem("tiny").system
    with pytest.raises(InputError, match="dipole_accuracy needs a molecule"):
        gpuqmc.run(tiny, dipole_accuracy=0.01, **QUIET)
    with pytest.raises(InputError, match="occupation_accuracy chooses walkers itself"):
        gpuqmc.run(tiny, occupation_accuracy=0.01, walkers=100, **QUIET)
    gpuqmc.run(tiny, output="run.h5", **QUIET)
    with pytest.raises(InputError, match="samples properties: start a new run"):
        gpuqmc.resume("run.h5", occupation_accuracy=0.01, **QUIET)
