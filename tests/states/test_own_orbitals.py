"""Turned orbitals and wave functions, against PySCF."""

import numpy as np
import pytest
from pyscf import fci
from scipy.stats import ortho_group

from gpuqmc._hamiltonian.system import Guess
from gpuqmc._report.wave_function import WaveFunction
from gpuqmc._states.own_orbitals import one_body_density
from gpuqmc._states.space import whole_space
from gpuqmc._states.turned_wave import turned_wave

ORBITALS, ELECTRONS = 6, (3, 2)


def random_wave(seed, count):
    random = np.random.default_rng(seed)
    space = whole_space(np.zeros((2, ORBITALS), np.uint8), ELECTRONS, 0)
    coefficients = random.normal(size=count)
    return Guess(random.permutation(space)[:count], coefficients / np.linalg.norm(coefficients))


def vector_of(wave):
    return WaveFunction.of(wave.occupations, wave.coefficients).to_fci_vector()


@pytest.mark.parametrize("seed", range(4))
def test_a_wave_function_is_turned_as_pyscf_turns_it(seed):
    wave, turn = random_wave(seed, 20), ortho_group.rvs(ORBITALS, random_state=seed)
    expected = fci.addons.transform_ci(vector_of(wave), ELECTRONS, turn)
    assert vector_of(turned_wave(wave, turn, 1000)) == pytest.approx(expected, abs=1e-10)


def test_the_density_matrix_of_a_short_wave_function_is_pyscfs():
    wave = random_wave(0, 100)
    expected = fci.direct_spin1.make_rdm1(vector_of(wave), ORBITALS, ELECTRONS)
    assert one_body_density(wave) == pytest.approx(expected, abs=1e-12)
