"""Density matrices against PySCF's FCI."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import WATER, mean_field, problem
from pyscf import fci, mcscf

import gpuqmc


def matrices(system, **options):
    return gpuqmc.run(system, density_matrices=True, progress=False, **options).density_matrices


def exact(case):
    return fci.direct_spin1.make_rdm12s(case.solution[1], case.orbitals, case.electrons)


def flattened(one_body, two_body):
    return np.concatenate([np.ravel(block) for block in (*one_body, *two_body)])


@pytest.mark.parametrize("name", ["tiny", "methylene"])
def test_exact_in_a_small_space(backend, name):
    case = problem(name)
    system = case.system
    if name == "tiny":
        system = replace(system, reference=((0, 2, 4), (1, 4)))
    ours = matrices(system, backend=backend.name)
    np.testing.assert_allclose(
        flattened(ours.rdm1s, ours.rdm2s), flattened(*exact(case)), atol=2e-6
    )
    summed = fci.direct_spin1.make_rdm12(case.solution[1], case.orbitals, case.electrons)
    np.testing.assert_allclose(ours.rdm1, summed[0], atol=4e-6)
    np.testing.assert_allclose(ours.rdm2, summed[1], atol=4e-6)
    assert (ours.energy, ours.error) == (pytest.approx(case.energy, abs=1e-5), 0)
    assert ours.spin_square == pytest.approx({"tiny": 0.75, "methylene": 2}[name], abs=1e-5)


def test_properties_of_a_molecule():
    active = mcscf.CASCI(mean_field(WATER), 6, 6).run()
    ours, density = matrices(active), active.make_rdm1()
    np.testing.assert_allclose(
        ours.dipole, active._scf.dip_moment(dm=density, verbose=0), atol=1e-4
    )
    natural, core = ours.natural_orbitals, active.mo_coeff[:, : active.ncore]
    rebuilt = natural * ours.natural_occupations @ natural.T + 2 * core @ core.T
    np.testing.assert_allclose(rebuilt, density, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "spin_square"), [pytest.param("water", 0, marks=pytest.mark.slow), ("methylene", 2)]
)
def test_sampled_within_their_noise(backend, name, spin_square):
    case, seeds = problem(name), 8
    options = {"walkers": 3000, "core_size": 20, "core_delay": 30, "steps": 1100, "method": "full"}
    options["threads"] = 1
    runs = [matrices(case.system, seed=s, backend=backend.name, **options) for s in range(seeds)]

    samples = np.array([flattened(run.rdm1s, run.rdm2s) for run in runs])
    deviation, error = samples.mean(axis=0) - flattened(*exact(case)), samples.std(axis=0, ddof=1)
    # Summed over thousands of elements, the squared deviation is the variance of the mean.
    assert np.linalg.norm(deviation) < 2 * np.linalg.norm(error) / np.sqrt(seeds) < 0.02
    for values, expected in (("energy", case.energy), ("spin_square", spin_square)):
        found = np.array([getattr(run, values) for run in runs])
        assert abs(found.mean() - expected) < 4 * found.std(ddof=1) / np.sqrt(seeds)

    for run in runs:
        assert [np.trace(block) for block in run.rdm1s] == pytest.approx(case.electrons)
        np.testing.assert_allclose(np.einsum("pqrr->pq", run.rdm2), 5 * run.rdm1, atol=1e-9)
        contracted = np.vdot(case.h1, run.rdm1) + np.vdot(case.eri, run.rdm2) / 2 + case.constant
        assert run.energy == pytest.approx(contracted, abs=1e-6)
