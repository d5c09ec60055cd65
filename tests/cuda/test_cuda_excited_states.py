"""Several states on the emulated device have the bits of the CPU."""

import pytest
from molecules import random_problem
from plans import references

import gpuqmc
from gpuqmc._dynamics.estimators import density

OPTIONS = {"states": 2, "walkers": 100, "core_size": 12, "core_delay": 1, "tau": 0.1, "steps": 22}
OPTIONS |= {"density_matrices": True, "determinants": 30, "threads": 1, "progress": False}


@pytest.mark.slow
def test_states_transitions_and_mean_weights_agree(gpu, monkeypatch):
    monkeypatch.setattr(density.ReplicaDensity, "settling_time", 0.0)  # the emulation is slow
    system = random_problem(6, (2, 2), 0.07).system
    cpu, cuda = (gpuqmc.run(system, backend=name, **OPTIONS) for name in ("cpu", "cuda"))
    assert cuda.to_dict()["backend"] == "cuda"
    assert cuda.to_dict()["states"] == cpu.to_dict()["states"]
    assert cpu.transition_density(0, 1).any()
    assert (cuda.transition_density(0, 1) == cpu.transition_density(0, 1)).all()
    waves = (result.states[1].wave_function().to_fci_vector() for result in (cpu, cuda))
    assert (next(waves) == next(waves)).all()


@pytest.mark.slow
def test_states_with_their_own_references_agree(gpu):
    options = {"states": 2, "steps": 3, "threads": 1, "progress": False, **references(12)}
    system = random_problem(6, (2, 2), 0.07).system
    cpu, cuda = (gpuqmc.run(system, backend=name, **options) for name in ("cpu", "cuda"))
    assert (cuda.to_dict()["backend"], cuda._snapshot.state.scheme.rungs) == ("cuda", "own")
    assert [s.state_digest for s in cuda.states] == [s.state_digest for s in cpu.states]
