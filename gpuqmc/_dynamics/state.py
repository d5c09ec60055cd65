"""The scalars that, with the walkers and subspaces, fix all that a run will do next."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from gpuqmc._dynamics.step.time_step import TimeStep
from gpuqmc._hamiltonian.system import Term
from gpuqmc._options.settings import Settings
from gpuqmc._statistics.bound import Bound, Rung, best_of, bounds
from gpuqmc._statistics.linked_bound import linked_bounds
from gpuqmc._statistics.linked_rung import LinkedRung

LEAST_SHARE = 0.5


@dataclass(frozen=True)
class Scheme:
    """The parts that a run chooses at its start, and keeps."""

    shift: str  # of `SHIFT_KINDS`
    replicas: int  # of each state
    rungs: str | None = None  # on a ladder: "residual", "linked", or "own" for each state
    reason: str = ""  # for its route
    exact: str | None = None  # "in-core" or "full-space", where H is diagonalised
    first_size: int | None = None  # of a ladder's first rung, if not the usual one
    trial_seconds: float | None = None  # modelled: a ladder that takes longer gives way to FCI

    @classmethod
    def of(cls, settings: Settings) -> "Scheme":
        if not settings.accuracy:
            return cls(
                settings.method, 2 if settings.samples_density and not settings.has_links else 1
            )
        if settings.method == "linked":
            return cls("linked", 1, "linked")
        return cls("following-offset", 2, "residual")

    @classmethod
    def of_own_states(cls) -> "Scheme":
        return cls("linked", 1, "own")

    @property
    def ladder_name(self) -> str:
        if self.rungs == "own":
            return "linked shift in the state's own orbitals"
        return "linked shift" if self.rungs == "linked" else "adaptive shift with a selected core"


@dataclass(frozen=True)
class Cut:
    """What a rung had measured when its run was saved, between two reviews. It steers nothing."""

    rung: Any
    share: float  # of the sample that its first review needs, up to 1
    below: int  # rungs. Any other is an earlier measurement of this one

    @property
    def is_short(self) -> bool:
        """Too short for a sound error bar, and so for a bound."""
        return self.share < LEAST_SHARE

    def hedged(self, bound: Bound) -> Bound:
        """From half the steps, Student's t is a fifth larger. A linked rung knows that itself."""
        if self.is_short or bound.uncertainty is None:
            return replace(bound, uncertainty=None)
        if isinstance(self.rung, LinkedRung) and self.rung.allows_for_length:
            return bound
        return replace(bound, uncertainty=bound.uncertainty / self.share**0.25)


@dataclass
class Climb:
    """Where a run to a set accuracy stands on its ladder."""

    size: int  # of the rung: its core, until that is as large as a core may be
    overlap: float  # the walkers that are held on the trial function
    first_energy: float = 0.0  # of the first wave function
    gap: float = 0.0  # the least that a selected CI has found
    gap_limit: float = 0.0  # where it was heading as that grew
    core_reuse: int = 1  # steps
    reviews: int = 0  # of this rung's sample
    next_review: int = 0  # a step
    ended: bool = False  # the next step is on the next rung
    rungs: list[Any] = field(default_factory=list)  # each a `Rung` or a `LinkedRung`
    doubt: float | None = 0.0  # by how much another state may be lower; None if nothing tells
    cut: Cut | None = None  # only in a snapshot

    def bounds(self) -> list[Bound]:
        """A stored run may have gone on from residual rungs to linked ones."""
        rungs = [*self.rungs[: self.cut.below], self.cut.rung] if self.cut else self.rungs
        residual = [rung for rung in rungs if isinstance(rung, Rung)]
        linked = [rung for rung in rungs if isinstance(rung, LinkedRung)]
        found = bounds(residual) + linked_bounds(linked)
        if self.cut:
            found[-1] = self.cut.hedged(found[-1])
        return [bound.widened(self.doubt) for bound in found]

    def best_bound(self) -> Bound | None:
        """A cut rung that has no bound leaves a lower one's standing, unless it belies that."""
        best = best_of(self.bounds())
        if best and self.cut and (whole := replace(self, cut=None).best_bound()):
            gap = abs(best.rung.energy - whole.rung.energy) - 2 * best.rung.error
            stands = best.uncertainty is None and gap < (whole.uncertainty or -math.inf)
            return whole if self.cut.is_short or stands else best
        return best

    def meets(self, accuracy: float, target_error: float | None) -> bool:
        bound = self.best_bound()
        if bound is None or bound.uncertainty is None:
            return False
        return bound.uncertainty <= accuracy and bound.rung.error <= (target_error or accuracy)

    def has_solved(self, accuracy: float, target_error: float | None = None) -> bool:
        """Whether no more work is of use. No rung lowers the doubt, so it counts only if small."""
        counts = self.doubt is not None and self.doubt < accuracy / 2
        return (self if counts else replace(self, doubt=0.0)).meets(accuracy, target_error)


@dataclass
class State:
    scheme: Scheme
    time_step: TimeStep  # the states of a run share one
    # One of each for each replica.
    shifts: list[float]
    populations: list[float]
    step: int = 0  # steps taken
    growth: str = "free"  # of `GROWTHS`
    # Steps after which a phase began, or None until it has.
    growth_from: int = 0
    pinned_from: int | None = None  # the last part of a `Regrowth`
    steady_from: int | None = None  # the population reached its target
    sampling_from: int | None = None  # the core and trial function were final
    # The sizes that the subspaces were chosen for; few walkers may not have filled them.
    subspace_sizes: list[int] = field(default_factory=list)
    density_scale: float = 0.0  # fixed at the first sample
    has_begun: bool = True  # False while it has no walkers, and no exact solution
    upper_bound: float | None = None  # the energy of an exact solution that has not ended
    exact_energy: float | None = None  # set instead of stepping, for a small space
    ccsd_t: float | None = None  # the energy of CCSD(T), in the user's reference and orbitals
    has_tried_ccsd_t: bool = False  # if not, it may be found later from the stored system
    notes: list[str] = field(default_factory=list)  # the first state has the run's
    climb: Climb | None = None
    # In a run of several states: which one this is, and its first overlap with its trial function.
    term: Term | None = None
    likeness: float = 0.0
    doubts: list[str] = field(default_factory=list)  # notes on it alone

    @property
    def tau(self) -> float:
        return self.time_step.tau

    @property
    def energy_scale(self) -> float:
        return self.time_step.energy_scale

    @property
    def scaled_tau(self) -> float:
        """In units of 1 / `energy_scale`, as every constant that is an imaginary time is."""
        return self.tau * self.energy_scale

    def time_since(self, step: int) -> float:
        """Scaled."""
        return (self.step - step) * self.scaled_tau
