"""The rungs of a state that has its own orbitals and references."""

import math
from dataclasses import replace

from gpuqmc._dynamics.ladder.linked_rungs import FIRST_SIZE, LinkedRungs
from gpuqmc._dynamics.state import Climb
from gpuqmc._statistics.linked_rung import LinkedRung

# Such a guide has no energy of its own to be judged by. This is the share of the correlation
# energy that stands for its error.
GUIDE_ERROR = 0.01
# Of the error bar of the rung below. Its noise starts this one off, and low states decay slowly.
INHERITED = 0.25
FIRST_SETTLING_STEPS, SETTLING_STEPS = 24, 13  # such a guide starts the walkers less well
SEVERAL_DOUBT = 0.5  # of the links that rest on triples, which several references have damped


class OwnRungs(LinkedRungs):
    def build_first(self, size: int | None) -> None:
        """Above the pilot, which counts as a rung that has just ended. It has no density matrices
        to check the next rung's, so a run that samples them begins with a small rung of its own."""
        own, state = self.simulation.own, self.simulation.state
        assert own is not None
        if own.pilot is None or size or self.simulation.density:
            super().build_first(size)
            return
        began = state.step - own.pilot.last_step + own.pilot.first_step
        below = replace(own.pilot, first_step=began, last_step=state.step)
        earlier = state.climb.rungs if state.climb else []
        state.climb = Climb(FIRST_SIZE, own.overlap, rungs=[*earlier, below])
        self.build_next()

    def _measured(self, sampling_from: int) -> LinkedRung:
        rung, deflation = super()._measured(sampling_from), self.simulation.deflation
        doubt = INHERITED * sum(below.error for below in self._lower_rungs()[-1:])
        if len(self._core.guide.references) > 1:
            doubt = math.hypot(doubt, SEVERAL_DOUBT * rung.perturbative)
        if deflation:
            mixing = deflation.mixing(self._core.coefficients())
            rung = replace(rung, projected=rung.projected + mixing.energy)
            doubt = math.hypot(doubt, mixing.doubt)
        return replace(rung, beyond_ccsd_t=GUIDE_ERROR, static_doubt=doubt)

    def has_settled(self, steady_from: int) -> bool:
        """More inertia, which keeps a core stable, slows its slow rows by about the root."""
        if self.simulation.density:
            return super().has_settled(steady_from)
        state = self.simulation.state
        steps = SETTLING_STEPS if self._own_rungs() else FIRST_SETTLING_STEPS
        slowness = math.sqrt(self._core.shift.slowness(state.tau))
        return state.step >= state.growth_from + steps * slowness
