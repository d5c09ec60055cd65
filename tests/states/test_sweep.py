"""The survey's choice, against dense diagonalisation."""

import numpy as np
import pytest
import scipy.linalg
import sweep
from pyscf import fci

import gpuqmc
from gpuqmc._readers.load import system_from_arrays

QUICK = [
    "C/labelled", "N/rotated", "O2-1.8/bare", "O2-2.3/rotated", "NO-1.8/labelled",
    "H4-square/bare", "H4-tetrahedron/rotated", "H6-octahedron/labelled", "CH-2.2/rotated",
    "hubbard-4-4-4/waves", "hubbard-6-4-4/sites", "hubbard-6-5-2/waves",
]  # fmt: skip
CLOSE = 2e-3  # hartree; a warning that two states are nearer than this is not needless


def guessed_state(case, system):
    """The energy and <S^2> that PySCF's H and S^2 give, once the guess has relaxed."""
    n, electrons = len(case.h1), case.electrons
    solver = fci.direct_nosym if system.integrals.fourfold else fci.direct_spin1
    vector = np.zeros([fci.cistring.num_strings(n, k) for k in electrons])
    strings = system.guess.occupations @ 2 ** np.arange(n)
    places = (fci.cistring.strs2addr(n, electrons[s], strings[:, s].copy()) for s in range(2))
    vector[tuple(places)] = system.guess.coefficients
    h = solver.absorb_h1e(case.h1, case.eri, n, electrons, 0.5)
    basis, images = [vector.ravel()], []
    # Lanczos, with too few steps for rounding to bring in another symmetry.
    for _ in range(30):
        images.append(np.ravel(solver.contract_2e(h, basis[-1], n, electrons)))
        known = np.array(basis)
        rest = images[-1] - (known @ images[-1]) @ known
        rest -= (known @ rest) @ known
        if np.linalg.norm(rest) < 1e-6:
            break
        basis.append(rest / np.linalg.norm(rest))
    energies, states = scipy.linalg.eigh(known @ np.array(images).T)
    main = np.abs(states[0]).argmax()
    square, _ = fci.spin_square(states[:, main] @ known, n, electrons)
    return energies[main] + case.constant, square


def verdict(name):
    """Whether the state is right, whether it is doubted, and whether doubt would be fair."""
    case, energies = sweep.case(name), sweep.spectrum(name)
    system = system_from_arrays(
        name, case.h1, case.eri, len(case.h1), case.electrons, case.constant, case.orbsym
    )
    exact = gpuqmc.run(system, progress=False, threads=1, core_size=5000)
    guessed, square = guessed_state(case, system)
    is_right = abs(exact.energy - energies[0]) < 2e-6 and abs(guessed - energies[0]) < 1e-4
    is_right &= abs(square - system.term.spin_square) < 0.1
    is_doubted = any("too close" in warning for warning in system.warnings)
    return is_right, is_doubted, not is_right or energies[1] - energies[0] < CLOSE


@pytest.mark.parametrize("name", QUICK)
def test_the_lowest_state_is_found(name):
    is_right, is_doubted, is_fair = verdict(name)
    assert is_right
    assert is_fair or not is_doubted


@pytest.mark.slow
def test_the_whole_sweep():
    verdicts = {name: verdict(name) for name in sweep.NAMES}
    wrong = [name for name, (right, _, _) in verdicts.items() if not right]
    doubted = [name for name, (_, doubt, _) in verdicts.items() if doubt]
    needless = [name for name in doubted if not verdicts[name][2]]
    print(f"{len(verdicts)} systems: {wrong=}, {doubted=}, {needless=}")
    assert not wrong
    assert len(needless) <= len(verdicts) / 10
