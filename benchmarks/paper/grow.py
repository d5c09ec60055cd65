"""Grows a settled run to a larger population, in a new file that `gpuqmc resume` then samples.

`gpuqmc resume --walkers` grows at S = 0, which undoes the adaptive shift, and takes long to return
from that. Here S stays at the projected energy, and all weights are scaled up instead.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from time import perf_counter

from gpuqmc._dynamics.ladder import GROWTH_RATE
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.steering import Steering
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.run_file import RunFile
from gpuqmc._runs.snapshot import Clock, take_snapshot

HOLDING_TIME = 0.6  # at the target, before the usual control of the shift takes over


def step_towards(simulation: Simulation, population: float) -> None:
    state = simulation.state
    (totals,) = simulation.step(population, gain=population / state.populations[0])
    state.shifts = [totals.trial_numerator / totals.trial_denominator]
    simulation.record([totals])
    if state.step % 10 == 0:
        energy = simulation.reference_energy + state.shifts[0]
        print(f"step {state.step}: {state.populations[0]:.3g} walkers, {energy:.4f}", flush=True)


def grow(simulation: Simulation) -> None:
    state, target = simulation.state, simulation.settings.walkers
    state.growth_from, population = state.step, state.populations[0]
    while population < target:
        population = min(population * (1 + GROWTH_RATE * state.tau), target)
        step_towards(simulation, population)
    state.steady_from = state.step
    for _ in range(round(HOLDING_TIME / state.tau)):
        step_towards(simulation, target)
    Steering(simulation).choose_subspaces()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_file", type=Path)
    parser.add_argument("walkers", type=float)
    parser.add_argument("output")
    arguments = parser.parse_args()
    output = Output.new(arguments.output, overwrite=False)
    with session.holding(output):
        with RunFile.open(arguments.run_file) as file:
            stored = file.snapshot()
            if stored.state.sampling_from is None or stored.settings.accuracy:
                parser.error("the run must have settled at a set population")
            if stored.settings.replicas > 1 or stored.settings.states > 1:
                parser.error("the run must have one state and one replica")
            if arguments.walkers <= stored.settings.walkers:
                parser.error(f"the run has {stored.settings.walkers:,} walkers already")
            settings = replace(
                stored.settings, walkers=round(arguments.walkers), output=arguments.output
            )
            simulation = session.build(file.system(), settings, Ranks())
            file.restore(simulation, stored)
        started = perf_counter()
        grow(simulation)
        clock = Clock(stored.clock.seconds + perf_counter() - started)
        output.save(simulation, take_snapshot(simulation, clock, "interrupted"))


if __name__ == "__main__":
    main()
