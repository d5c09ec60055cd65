"""The scalars that, with the walkers and subspaces, fix all that a run will do next."""

from dataclasses import dataclass, field

from gpuqmc._dynamics.time_step import TimeStep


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

    @property
    def tau(self) -> float:
        return self.time_step.tau
