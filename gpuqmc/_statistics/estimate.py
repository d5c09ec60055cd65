"""The energy of a run, and the reasons not to trust it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpuqmc._statistics.equilibration import transient_length
from gpuqmc._statistics.reblocking import FEWEST_BLOCKS, Ratio, reblock, residuals

SHORTEST_SAMPLE = 250  # steps
SHORTEST_TIME = 2.0  # scaled, in which the slowest excitations have hardly decayed
FEWEST_ON_REFERENCE = 50
MOST_BLOOMS = 1e-4  # for each initiator and step


class Phases(Protocol):
    """The steps after which each phase of a run began, or None until it has."""

    step: int
    growth_from: int
    steady_from: int | None
    sampling_from: int | None

    @property
    def scaled_tau(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Estimate:
    energy: Ratio
    rows: np.ndarray  # of the history, from where it counts as equilibrated
    doubt: str | None  # why the error bar is not sound

    def meets(self, target_error: float) -> bool:
        return self.doubt is None and self.energy.error <= target_error

    def warnings(self, replicas: int) -> list[str]:
        rows, found = self.rows, [self.doubt] if self.doubt else []
        if len(rows) == 0:
            return found
        on_reference = abs(rows["reference_denominator"].mean()) / replicas
        if on_reference < FEWEST_ON_REFERENCE:
            found.append(
                f"The reference holds too few walkers ({on_reference:.0f}) for a reliable energy: "
                "use more walkers, or a larger initiator threshold."
            )
        if rows["blooms"].sum() > max(MOST_BLOOMS * rows["initiators"].sum(), 3):
            found.append(
                f"Large blooms: {rows['blooms'].sum():,} spawns were each above the initiator "
                "threshold, which biases the energy. Use a shorter time step."
            )
        return found


def estimate(history: np.ndarray, state: Phases) -> Estimate:
    """Row k of the history is step k + 1."""
    short = "The run is too short for a sound error bar: "
    shortest = max(SHORTEST_SAMPLE, SHORTEST_TIME / state.scaled_tau)
    if state.steady_from is None:
        start, doubt = state.growth_from, short + "the population is still growing."
    elif state.sampling_from is None or state.step - state.sampling_from < shortest:
        start, doubt = max(state.steady_from - 1, 0), short + "it has hardly left equilibration."
    else:
        start, doubt = state.sampling_from, None
    rows = history[start:]

    dropped, settled = len(rows) // 2, False
    if doubt is None and rows["denominator"].mean() != 0:
        dropped, settled = transient_length(residuals(rows["numerator"], rows["denominator"]))
    rows = rows[dropped:]
    energy = reblock(rows["numerator"], rows["denominator"])
    if doubt is None and not settled:
        doubt = short + "the energy still drifts."
    if doubt is None and not energy.sound:
        doubt = short + f"it holds fewer than {FEWEST_BLOCKS} independent blocks."
    return Estimate(energy, rows, doubt)
