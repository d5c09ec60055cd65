"""A run spares its inputs, and a resume spares what the run has found."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from molecules import WATER, mean_field, problem, random_problem
from plans import small_rungs

import gpuqmc
from gpuqmc import InputError
from gpuqmc._readers.load import write_fcidump

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1}
TINY = QUIET | {"walkers": 300, "core_size": 12, "core_delay": 5, "tau": 0.1}


@pytest.mark.parametrize(
    ("system", "output"),
    [
        ("X", "X"),
        ("X", "./folder/../X"),
        ("X", "symbolic"),
        ("symbolic", "X"),
        ("X", "hard"),
        ("job.toml", "job.toml"),
        ("job.toml", "X"),
        ("self.toml", None),
        ("h2.toml", "h2.xyz"),
        ("Y.partial", "Y"),
        ("Y.lock", "Y"),
    ],
)
def test_no_output_replaces_an_input(system, output):
    write_fcidump(random_problem(2, (1, 1)).system, Path("X"))
    for name in ("Y.partial", "Y.lock"):
        shutil.copy("X", name)
    Path("symbolic").symlink_to("X")
    os.link("X", "hard")
    Path("job.toml").write_text('system = "X"')
    Path("self.toml").write_text('system = "X"\noutput = "X"')
    Path("h2.toml").write_text('system = "h2.xyz"\nbasis = "sto-3g"')
    Path("h2.xyz").write_text("H 0 0 0\nH 0 0 0.74\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    Path("folder").mkdir()
    with pytest.raises(InputError, match=r"would destroy .* which this run reads"):
        gpuqmc.run(system, output=output, overwrite=True, **QUIET)
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


def test_no_output_replaces_a_mean_fields_chkfile():
    Path("scf.chk").write_text("orbitals")
    field = mean_field(WATER).copy().set(chkfile="scf.chk")
    with pytest.raises(InputError, match=r"would destroy scf\.chk"):
        gpuqmc.run(field, output="scf.chk", overwrite=True, **QUIET)


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize("density_matrices", [False, True])
def test_an_exact_run_meets_any_accuracy(states, density_matrices):
    options = {"states": states, "density_matrices": density_matrices, "walkers": 1000}
    first = gpuqmc.run(random_problem(4, (2, 2)).system, output="run.h5", **options, **QUIET)
    for change in ({"accuracy": 1e-3}, {}, {"accuracy": 1e-4}, {"walkers": 2000}):
        again = gpuqmc.resume("run.h5", **change, **QUIET)
        assert [(s.energy, s.uncertainty) for s in again.states] == [
            (s.energy, 0) for s in first.states
        ]
    assert gpuqmc.analyse("run.h5").energy == first.energy


def test_states_at_a_set_population_take_no_accuracy():
    gpuqmc.run(random_problem(6, (2, 2), 0.07).system, states=2, steps=2, output="run.h5", **TINY)
    with pytest.raises(InputError, match="has a set population"):
        gpuqmc.resume("run.h5", accuracy=1e-3)


def test_matrices_outlast_a_new_population_until_it_has_its_own():
    system = random_problem(6, (2, 2), 0.07).system
    first = gpuqmc.run(system, states=2, density_matrices=True, steps=130, output="run.h5", **TINY)
    shutil.copy("run.h5", "whole.h5")

    def matrices(result):
        return np.append(result.states[1].density_matrices.rdm2, result.transition_density(0, 1))

    # The new sample has not begun, and then it is shorter than the old one.
    for change in ({"walkers": 400, "steps": 5}, {"steps": 75}):
        kept = gpuqmc.resume("run.h5", **change, **QUIET)
        np.testing.assert_array_equal(matrices(kept), matrices(first))
        assert any("density matrices' sample is from before" in text for text in kept.warnings)
    renewed = matrices(gpuqmc.resume("run.h5", steps=70, **QUIET))
    assert (renewed != matrices(first)).any()
    whole = gpuqmc.resume("whole.h5", walkers=400, steps=150, **QUIET)
    np.testing.assert_array_equal(renewed, matrices(whole))


def test_a_ladder_keeps_its_matrices_and_its_walkers():
    system = problem("water").system
    first = gpuqmc.run(
        system, accuracy=5e-3, density_matrices=True, output="run.h5", **QUIET, **small_rungs()
    )
    assert first.status == "finished"
    with pytest.raises(InputError, match=rf"has {round(first.walkers):,} walkers: a run can grow"):
        gpuqmc.resume("run.h5", walkers=10, steps=300)
    for change in (
        {"determinants": 100},
        {"accuracy": 1e-5},
        {"walkers": 2 * round(first.walkers)},
    ):
        gpuqmc.resume("run.h5", steps=3, **change, **QUIET)
        stored = gpuqmc.analyse("run.h5")
        assert stored.steps > first.steps
        np.testing.assert_array_equal(stored.density_matrices.rdm2, first.density_matrices.rdm2)


@pytest.mark.parametrize("states", [1, 2])
def test_a_huge_population_starts_with_steps_that_end(states):
    options = {"walkers": 2e11, "core_size": 20, "steps": 1}
    assert gpuqmc.run(problem("water").system, states=states, **options, **QUIET).walkers < 2e6
