"""The exported wave function, and the entropies of orbitals, against PySCF's FCI vector."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from molecules import command, determinants, problem
from scipy.special import entr

import gpuqmc
from gpuqmc import InputError

QUIET = {"threads": 1, "progress": False}
SAMPLED = QUIET | {"walkers": 3000, "core_size": 30, "core_delay": 50}


def overlap(wave, of):
    return abs(np.vdot(wave.to_fci_vector(), of.solution[1]))


@pytest.mark.parametrize(
    ("name", "pairs"),
    [("stretched", True), pytest.param("methylene", None, marks=pytest.mark.slow)],
)
def test_the_mean_weights_are_the_fci_vector(name, pairs, tmp_path):
    of, path = problem(name), tmp_path / "run.h5"
    system = replace(of.system, parity=1) if pairs else of.system
    gpuqmc.run(system, steps=1200, determinants=2000, output=path, **SAMPLED)
    result = gpuqmc.analyse(path)
    assert overlap(result.wave_function(), of) > 0.999
    assert command("analyse", path, "--wave-function", tmp_path / "all.npz").returncode == 0
    written = np.load(tmp_path / "all.npz")["coefficients"]
    np.testing.assert_array_equal(written, result.wave_function().coefficients)

    result.wave_function(500).save(tmp_path / "wave.npz")
    saved, listed = np.load(tmp_path / "wave.npz"), result.leading_determinants(500)
    assert saved["alpha"].tolist() == [list(alpha) for alpha, _, _ in listed]
    weights = np.array([weight for _, _, weight in listed])
    assert len(weights) == 500
    np.testing.assert_allclose(saved["coefficients"], weights / np.linalg.norm(weights))
    exact = dict(zip(determinants(of.orbitals, of.electrons), of.solution[1].ravel(), strict=True))
    assert abs(saved["coefficients"] @ [exact[entry[:2]] for entry in listed]) > 0.998


def test_signs_are_pyscfs_when_the_run_reorders_the_orbitals():
    of, order = problem("tiny"), [3, 0, 4, 2, 1]
    shuffled = replace(of, h1=of.h1[order][:, order], eri=of.eri[np.ix_(*[order] * 4)])
    assert shuffled.system.reference != of.system.reference
    assert overlap(gpuqmc.run(shuffled.system, **QUIET).wave_function(), shuffled) > 1 - 1e-9


def test_the_core_is_averaged_unless_more_is_asked_for(tmp_path):
    of, path = problem("stretched"), tmp_path / "run.h5"
    early = gpuqmc.run(of.system, steps=5, output=path, **SAMPLED)
    with pytest.raises(InputError, match="determinants=N"):
        early.wave_function()
    result = gpuqmc.resume(path, steps=700, **QUIET)
    with pytest.warns(UserWarning, match="only 30 leading determinants"):
        assert len(result.wave_function(300)) == 30
    more = gpuqmc.resume(path, steps=200, determinants=300, **QUIET).wave_function(300)
    assert len(more) == 300
    assert overlap(more, of) > overlap(result.wave_function(), of) > 0.9


def test_entropies_are_those_of_partial_traces():
    of = problem("tiny")
    n, matrices = (
        of.orbitals,
        gpuqmc.run(of.system, density_matrices=True, **QUIET).density_matrices,
    )
    listed = [(*a, *(n + p for p in b)) for a, b in determinants(n, of.electrons)]

    def entropy(*modes):
        """From the Schmidt values, once these spin orbitals have been moved to the front."""
        table = np.zeros((2 ** len(modes), 4**n))
        for occupied, coefficient in zip(listed, of.solution[1].ravel(), strict=True):
            rest = [p for p in occupied if p not in modes]
            swaps = sum(p < mode for mode in modes if mode in occupied for p in rest)
            row = sum((mode in occupied) << k for k, mode in enumerate(modes))
            table[row, sum(1 << p for p in rest)] = (-1) ** swaps * coefficient
        return entr(np.linalg.svd(table, compute_uv=False) ** 2).sum()

    expected = [entropy(p, n + p) for p in range(n)]
    np.testing.assert_allclose(matrices.orbital_entropies, expected, atol=1e-4)
    for p, q in itertools.combinations(range(n), 2):
        pairs = itertools.product((p, n + p), (q, n + q))
        expected = sum(entropy(a) + entropy(b) - entropy(a, b) for a, b in pairs)
        found = matrices.mutual_information
        assert [found[p, q], found[q, p]] == pytest.approx([expected] * 2, abs=1e-4)
