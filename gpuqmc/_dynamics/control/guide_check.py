"""Notices within a few steps that the walkers have left the guide, whose links are then wrong."""

import math

import numpy as np

from gpuqmc._dynamics.control.linked_core import LinkedCore
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.linked_shift import BIRTH_STEPS

FEWEST_RECENT, MOST_RECENT = 5, 40  # steps
SETTLING_STEPS = 8  # after which a sound start has shed most of its error
# Of the guide's correlation energy: how far the walkers may be from it at first, and once settled.
# Where one determinant dominates, CCSD(T) is off by a tenth of the second at most.
WILD, FAILED = 1.0, 0.2
UNSTABLE = 2.0  # the same for any one step of a ladder, whose noise is never near to that
MEAN_ALLOWANCE = 1.5  # times as far, for the mean of the recent steps
CROWDED = 15  # times the population that is expected, which a sound run hardly passes
NEGLIGIBLE, LEAST_CORRELATION = 1e-4, 0.05  # scaled


class GuideError(Exception):
    """Its text is the cause. A ladder then goes another way, and any other run stops."""


def check_guide(simulation: Simulation, core: LinkedCore, population: float) -> None:
    """After a step, which should have left about that population. Noise may carry some steps far
    off, but not all the recent ones to one side."""
    state, correlation = simulation.state, core.guide.correlation
    if max(state.populations) > CROWDED * population:
        raise GuideError("the population exploded")
    steps = state.step - state.growth_from
    if steps < BIRTH_STEPS + FEWEST_RECENT:
        return
    rows = simulation.history.rows[-min(max(steps // 3, FEWEST_RECENT), MOST_RECENT) :]
    guided = simulation.reference_energy + correlation
    excesses = rows["numerator"] / np.where(rows["denominator"], rows["denominator"], 1) - guided
    size = abs(correlation)
    if simulation.own:  # an open shell's exchange may cancel its correlation
        dynamic = abs(float(core.guide.references[0].amplitudes.energies[0]))
        size = max(size, dynamic, LEAST_CORRELATION * state.energy_scale)
    negligible = NEGLIGIBLE * state.energy_scale
    if state.climb and abs(excesses[-1]) > max(UNSTABLE * size, negligible):
        raise GuideError("the walkers' energy swung out of control")
    least = max(excesses.min(), -excesses.max())
    if state.climb:  # whose noise is far too small to hide a failure in the mean
        least = max(least, abs(math.fsum(excesses)) / len(rows) / MEAN_ALLOWANCE)
    has_settled = steps - len(rows) >= SETTLING_STEPS * core.shift.slowness(state.tau)
    is_measured = simulation.own is None or bool(state.climb and state.climb.rungs)
    allowed = (FAILED if has_settled and is_measured else WILD) * size
    if least > max(allowed, negligible):
        raise GuideError(f"the walkers' energy stayed over {1e3 * least:.0f} mHa from the guide's")
