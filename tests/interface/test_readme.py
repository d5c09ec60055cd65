"""The README's figures, as far as they can be checked in seconds."""

import re
from pathlib import Path

import numpy as np
import pytest
from molecules import mean_field

import gpuqmc
from gpuqmc._statistics.equilibration import transient_length
from gpuqmc._statistics.reblocking import reblock, residuals

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text()
F2O = "O 0 0 0.605118; F 0 1.100771 -0.268941; F 0 -1.100771 -0.268941"
F2O_FCI, ITS_DOUBT = -274.0747, 3e-4  # benchmarks/mid_size_set.py gives the source


def test_twenty_electrons_come_within_two_millihartree_where_ccsd_t_does_not():
    field = mean_field(F2O, symmetry="C2v", basis="cc-pvdz")
    result = gpuqmc.run(field, frozen=3, accuracy=2e-3, threads=1, progress=False)
    print(result)
    assert (result.to_dict()["method"], result.converged, result.warnings) == ("linked", True, [])
    assert abs(result.energy - F2O_FCI) - ITS_DOUBT <= result.uncertainty <= 2e-3
    assert result.ccsd_t_energy - F2O_FCI > 2e-3 + ITS_DOUBT


def test_butadienes_energy_is_that_of_its_stored_trajectory_and_agrees_with_the_paper():
    """The run itself takes hours."""
    stated = re.search(r"1e7 walkers \| (\S+)\((\d)\) Ha \| The paper: (\S+)\((\d)\)", README)
    energy, error, paper, its_error = np.array(stated.groups(), float) * [1, 1e-4, 1, 1e-4]
    path = ROOT / "benchmarks" / "paper" / "butadiene-1e7-adaptive-shift.csv"
    rows = np.genfromtxt(path, delimiter=",", names=True)
    rows = rows[transient_length(residuals(rows["numerator"], rows["denominator"]))[0] :]
    assert rows["walkers"].mean() == pytest.approx(1e7, rel=0.02)
    assert abs(reblock(rows["numerator"], rows["denominator"]).value - energy) < error
    assert abs(energy - paper) < 2 * np.hypot(error, its_error)
