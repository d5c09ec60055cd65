"""Tunes the time step and the share of single excitations from what growth has met."""

from dataclasses import dataclass

import numpy as np

from gpuqmc._hamiltonian.scale import energy_scale, valence_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import Settings

LONGEST_STEP = 0.05  # scaled
MOLECULAR_SCALES = 0.05, 10.0  # in hartree
LEAST_SHARE, MOST_SHARE = 0.02, 0.9
# The largest spawn allowed: n_a, so that no one spawn makes an initiator, within these bounds.
LEAST_BLOOM, MOST_BLOOM = 1.0, 10.0
# The usual spawn, in walkers. Larger ones are noisy enough to make initiators by chance.
TYPICAL_SPAWN = 1.25
MOST_EFFORT = 8


def scale_of_run(system: System, settings: Settings) -> float:
    """At a set population a molecule keeps the hartree, in which the paper's method is stated.

    The linked shift's step is stable at any energy, so it can follow the valence electrons.
    """
    scale_of = valence_scale if settings.method == "linked" else energy_scale
    scale = float(np.float32(scale_of(system)))  # as the kernels have it
    is_molecular = MOLECULAR_SCALES[0] <= scale <= MOLECULAR_SCALES[1]
    return 1.0 if is_molecular and not settings.accuracy and settings.method != "linked" else scale


@dataclass
class TimeStep:
    typical_ratio: float  # |H_ij| / p_gen of the reference's excitations
    # The largest |H_ij| / p_gen met, as if every draw were of that kind.
    single_ratio: float
    double_ratio: float
    highest_energy: float = 0.0  # H_ii - E_ref
    tau: float = 0.0
    singles_share: float = 0.0
    effort: int = 1  # `Step::effort`: above 1 only for a long step that the user has set
    energy_scale: float = 1.0  # the unit of every constant energy, rate and inverse time

    def observe(self, single_spawn: float, double_spawn: float, energy: float) -> bool:
        """Takes a step's largest spawns and energy, and says whether one is a record."""
        before = self.single_ratio, self.double_ratio, self.highest_energy
        self.single_ratio = max(before[0], single_spawn * self.singles_share / self.tau)
        self.double_ratio = max(before[1], double_spawn * (1 - self.singles_share) / self.tau)
        self.highest_energy = max(before[2], energy)
        return before != (self.single_ratio, self.double_ratio, self.highest_energy)

    def tune(self, settings: Settings) -> None:
        """Makes the largest single and double spawns equal, and the step as long as is safe."""
        share = self.single_ratio / ((self.single_ratio + self.double_ratio) or 1.0)
        self.singles_share = share = min(max(round(share, 2), LEAST_SHARE), MOST_SHARE)
        largest_ratio = max(self.single_ratio / share, self.double_ratio / (1 - share))
        bloom = min(max(settings.initiator_threshold, LEAST_BLOOM), MOST_BLOOM)
        self.tau = settings.tau or 1 / max(
            largest_ratio / (0.9 * bloom),  # larger spawns will be met later
            self.typical_ratio / TYPICAL_SPAWN,
            self.highest_energy,  # death is unstable at twice this
            self.energy_scale / LONGEST_STEP,
        )
        most_effort = 1 if settings.method == "full" else MOST_EFFORT
        self.effort = min(max(round(self.tau * self.typical_ratio), 1), most_effort)
