"""The scalars that, with the walkers and subspaces, fix all that a run will do next."""

from dataclasses import dataclass, field

from gpuqmc._dynamics.time_step import TimeStep
from gpuqmc._hamiltonian.system import Term
from gpuqmc._statistics.bound import Rung, best_bound


@dataclass
class Climb:
    """Where a run to a set accuracy stands on its ladder."""

    size: int  # of the rung: its core, until that is as large as a core may be
    overlap: float  # the walkers that are held on the trial function
    first_energy: float  # of the first wave function
    gap: float  # the least that a selected CI has found
    gap_limit: float  # where it was heading as that grew
    distance: float = 0.0  # `Decay`'s, at the last sample
    core_reuse: int = 1  # steps
    bins: int = 0  # of the residual
    looks: int = 0  # at this rung's sample
    next_look: int = 0  # a step
    ended: bool = False  # the next step is on the next rung
    rungs: list[Rung] = field(default_factory=list)

    def meets(self, accuracy: float, target_error: float | None) -> bool:
        bound = best_bound(self.rungs)
        if bound is None or bound.uncertainty is None:
            return False
        return bound.uncertainty <= accuracy and bound.rung.error <= (target_error or accuracy)


@dataclass
class State:
    time_step: TimeStep
    # One of each for each replica.
    shifts: list[float]
    populations: list[float]
    step: int = 0  # steps taken
    # Steps after which a phase began, or None until it has.
    growth_from: int = 0
    steady_from: int | None = None  # the population reached its target
    sampling_from: int | None = None  # the core and trial function were final
    # The sizes that the subspaces were chosen for; few walkers may not have filled them.
    subspace_sizes: list[int] = field(default_factory=list)
    density_scale: float = 0.0  # fixed at the first sample
    exact_energy: float | None = None  # set instead of stepping, for a small space
    notes: list[str] = field(default_factory=list)
    has_ceiling: bool = False  # on its overshoot. A run of format 1 began without, and keeps that
    climb: Climb | None = None
    # In a run of several states: which one this is, and its first overlap with its trial function.
    term: Term | None = None
    likeness: float = 0.0
    doubts: list[str] = field(default_factory=list)  # notes on it alone

    @property
    def tau(self) -> float:
        return self.time_step.tau
