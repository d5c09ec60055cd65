"""The route of a run, decided once. `run`, `info`, the solver and the forecast all read it."""

import io
import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import h5py

from gpuqmc._backends import machine
from gpuqmc._backends.base import Backend
from gpuqmc._dynamics.control.guide_check import GuideError
from gpuqmc._dynamics.exact import full_space, in_core
from gpuqmc._dynamics.first_states import SPIN_PENALTY, for_ladder
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.linked_choice import (
    WEAK,
    guide_for_ladder,
    is_strained,
    objection,
    required_guide,
    suits_references,
)
from gpuqmc._dynamics.guides.own_state import OwnState
from gpuqmc._dynamics.own_states import own_states
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import Scheme
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.outline import Outline
from gpuqmc._options.settings import LINKED_THRESHOLD, Settings
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs import memory
from gpuqmc._runs.cost import SET_UP_SECONDS, Cost, linked_ladder_cost
from gpuqmc._states.full_ci_plan import leading_weight, modelled_bytes, modelled_seconds
from gpuqmc._states.spectrum import for_states
from gpuqmc._statistics.bound import rounding
from gpuqmc._tables.model import Model

LONGEST_EXACT = 3600.0  # modelled seconds
EXACT_MARGIN = 2.0  # the models cannot tell times apart that are within this factor
# A model cannot foresee the selected ladder, which may be a hundred times quicker than it says. So
# before a diagonalisation of more than these seconds, a ladder is tried: for this share of them, if
# the model is against it, and otherwise for them all.
SHORTEST_TRIED, TRIAL_SHARE = 6.0, 0.25
SELECTED_SLOWNESS, OWN_SLOWNESS = 10.0, 2.0  # for each state, beside one dominant reference


@dataclass(frozen=True, eq=False)
class Plan:
    system: System  # in the form that its route solves
    settings: Settings  # with the method that an accuracy has chosen
    scheme: Scheme
    guide: Guide | None = None  # it is slow to find, so a plan has none until it is `guided`
    own: tuple[OwnState, ...] = ()  # in place of that

    @classmethod
    def plain(cls, system: System, settings: Settings) -> "Plan":
        """Walkers, just as the settings say."""
        return cls(system, settings, Scheme.of(settings))

    @classmethod
    def of(cls, run: Run) -> "Plan":
        own = tuple(each.own for each in run.states if each.own)
        return cls(run.system, run.settings, run.scheme, None if own else run.first.guide, own)

    def run_on(self, backend: Backend, ranks: Ranks) -> Run:
        """With no walkers yet."""
        model = Model(self.system, backend, self.settings.generator)
        return Run(model, self.settings, ranks, self.scheme, self.guide, self.own)

    @property
    def is_guided(self) -> bool:
        """Whether its walkers start from a guide, and are steered by it."""
        return self.scheme.shift == "linked" and not self.scheme.exact

    @property
    def grows_freely(self) -> bool:
        """Whether its walkers grow from the reference, so that other first walkers would do."""
        scheme = self.scheme
        return self.settings.states == 1 and not (scheme.exact or scheme.rungs or self.is_guided)

    def memory_bytes(self, device: str = "cpu", ranks: int = 1) -> int:
        """For each process, beside the integrals. Of a ladder, at the settings' population."""
        total = memory.plan(self.system, self.settings, device, ranks, self.scheme).total
        if self.scheme.exact == "full-space" and device == "cpu":
            return max(total, modelled_bytes(self.system, self.settings.density_matrices))
        return total

    def fits(self) -> bool:
        """In the host's memory, as it is now."""
        return self.memory_bytes() <= machine.free_bytes()

    def expected_seconds(self) -> float | None:
        """Of one core, by the route's model, if it has one."""
        if self.scheme.exact == "full-space":
            return modelled_seconds(self.system, self.settings.density_matrices)
        return cost.core_seconds if (cost := self.forecast()) else None

    def energy_of(self, guide: Guide) -> float:
        return self.system.energy_of(self.system.reference) + guide.correlation

    def forecast(self) -> Cost | None:
        """Only a guided ladder has one before it starts."""
        is_known = self.is_guided and self.scheme.rungs
        cost = linked_ladder_cost(self.system, self.settings) if is_known else None
        if cost is None or self.scheme.rungs != "own":
            return cost
        count = self.settings.states
        seconds = count * (OWN_SLOWNESS * cost.core_seconds + SET_UP_SECONDS)
        return replace(cost, core_seconds=seconds, memory_bytes=count * cost.memory_bytes)

    def on_ladder(self, rungs: str, reason: str) -> "Plan":
        settings = replace(self.settings, method=None, initiator_threshold=None)
        if rungs != "residual":
            settings = replace(settings, method="linked", initiator_threshold=LINKED_THRESHOLD)
        scheme = replace(
            Scheme.of(settings),
            rungs=rungs,
            reason=reason,
            first_size=self.scheme.first_size or (settings._plan or Outline()).first_size,
            trial_seconds=self.scheme.trial_seconds,
        )
        return Plan(self.system, settings, scheme)

    def on_next_ladder(self, reason: str) -> "Plan":
        """For one whose guide cannot be had."""
        has_choice = self.scheme.rungs != "own" and suits_references(self.system, self.settings)
        return self.on_ladder("own" if has_choice else "residual", reason)

    def exact_after_trial(self) -> "Plan":
        """The survey was sure of the state, so the ladder's sector holds it."""
        settings = replace(self.settings, method=None, initiator_threshold=None)
        return _exact_plan(self.system, settings, "full-space", "a ladder was tried, and was slow")

    def without_guide(self, reason: str) -> "Plan":
        """An older run file lacks the survey's wave function, so every run does without it."""
        if self.scheme.rungs == "own":
            return self.on_next_ladder(reason)
        system = replace(for_ladder(self.system, pairs=False), guess=None)
        return replace(self, system=system).on_next_ladder(reason)


def ladder_plan(system: System, settings: Settings) -> Plan:
    """The linked ladder on one reference, unless something speaks against it before any CCSD."""
    plain = Plan.plain(system, settings)
    if not (settings._plan or Outline()).linked:
        return plain.on_ladder("residual", "the plan says so")
    if reason := "there are several states" if settings.states > 1 else objection(system):
        return plain.on_next_ladder(reason)
    return plain.on_ladder("linked", "the reference dominates")


def _exact_plan(system: System, settings: Settings, kind: str, reason: str) -> Plan:
    scheme = replace(Scheme.of(settings), exact=kind, reason=reason)
    return Plan(
        system, settings, replace(scheme, replicas=2) if settings.samples_density else scheme
    )


def _in_core_plan(system: System, settings: Settings) -> Plan:
    """Davidson's method also tries the other irreps, and measures the spin."""
    is_in_doubt = settings.states == 1 and system.term.doubt
    kind = "full-space" if is_in_doubt and modelled_seconds(system, False) < math.inf else "in-core"
    return _exact_plan(system, settings, kind, "the space fits in the core")


def _ladder_seconds(ladder: Plan) -> float:
    """Modelled. The less the leading determinant weighs, the less second order can foresee."""
    cost = linked_ladder_cost(ladder.system, ladder.settings)
    seconds = cost.core_seconds if cost else SET_UP_SECONDS
    if ladder.scheme.rungs != "linked":
        # Where the reference dominates, as with several states alone, only its steps are slower.
        alike = 0.0 if objection(ladder.system) else SET_UP_SECONDS
        seconds = alike + SELECTED_SLOWNESS * (seconds - alike)
    return seconds / leading_weight(ladder.system) ** 4


def _quicker_of(ladder: Plan, system: System, pairs: bool | None, settings: Settings) -> Plan:
    """Or the whole space. By models, and not a clock, so that every machine takes one route."""
    assert settings.accuracy is not None
    seconds = modelled_seconds(system, settings.density_matrices)
    if seconds > LONGEST_EXACT:
        return ladder
    whole = full_space.prepared(system, pairs)
    exact = _exact_plan(whole, settings, "full-space", "that is quicker than a ladder")
    if not exact.fits():
        return ladder
    if not (settings._plan or Outline()).ladders:
        return exact
    if system.term.doubt >= settings.accuracy / 2:
        return _exact_plan(whole, settings, "full-space", "no ladder could tell the lowest state")
    allowed = EXACT_MARGIN * _ladder_seconds(ladder)
    is_reachable = settings.accuracy > 10 * rounding(energy_scale(system))
    if seconds > SHORTEST_TRIED and is_reachable:
        trial = seconds * (TRIAL_SHARE if seconds < allowed else 1.0)
        return replace(ladder, scheme=replace(ladder.scheme, trial_seconds=trial))
    if ladder.scheme.rungs == "linked" and allowed <= seconds < SELECTED_SLOWNESS * allowed:
        # It hangs on whether CCSD serves, which is quick to find in a space of this size.
        if not isinstance(found := guide_for_ladder(ladder.system, Ranks()), str):
            return replace(ladder, guide=found)
        return exact
    return exact if seconds < allowed else ladder


def require_properties(settings: Settings, has_molecule: bool, is_unrestricted: bool) -> None:
    """That those which have an accuracy can be found."""
    if settings.bounds_properties and is_unrestricted:
        raise InputError("a property's accuracy needs restricted orbitals, as its value does")
    if settings.dipole_accuracy and not has_molecule:
        raise InputError("dipole_accuracy needs a molecule, and this run has only integrals")


def make_plan(system: System, options: SystemOptions, settings: Settings) -> Plan:
    """For a system as it was loaded."""
    outline, pairs = settings._plan or Outline(), options.spin_pairs
    require_properties(settings, system.molecule is not None, system.integrals.unrestricted)
    if settings.states > 1:
        any_spin = options.spin is not None and options.multiplicity is None
        system = for_states(system, settings.states, any_spin, pairs)
    if outline.in_core and in_core.fits_in_core(system, settings):
        plan = _in_core_plan(system, settings)
        if not settings.accuracy or plan.fits():
            return plan
    if not settings.accuracy:
        return Plan.plain(system, settings)
    ladder = ladder_plan(for_ladder(system, settings.states == 1 and pairs is not False), settings)
    if outline.full_space and settings.states == 1 and not settings.steps:
        return _quicker_of(ladder, system, pairs, settings)
    return ladder


def shared_plan(
    load: Callable[[], System], options: SystemOptions, settings: Settings, ranks: Ranks
) -> Plan:
    """Rank 0 loads the system and makes the plan."""
    plan = ranks.on_root(lambda: make_plan(load(), options, settings))
    if plan and ranks.size == 1:
        return plan
    system = ranks.share_system(lambda: plan.system)  # type: ignore[union-attr]
    chosen = plan and [asdict(plan.scheme), plan.settings.method, plan.settings.initiator_threshold]
    scheme, method, threshold = json.loads(ranks.broadcast_bytes(json.dumps(chosen).encode()))
    settings = replace(settings, method=method, initiator_threshold=threshold)
    return Plan(system, settings, Scheme(**scheme))


def _with_own_states(plan: Plan, ranks: Ranks) -> Plan:
    """Rank 0 finds them."""
    image, found = io.BytesIO(), list[OwnState]()

    def find() -> str:
        try:
            found.extend(own_states(plan.system, plan.settings))
        except GuideError as error:
            return str(error)
        with h5py.File(image, "w") as file:
            for number, own in enumerate(found if ranks.size > 1 else ()):
                own.write(file.create_group(f"{number:02}"))
        return ""

    if cause := ranks.broadcast_bytes((ranks.on_root(find) or "").encode()).decode():
        return plan.on_next_ladder(f"{plan.scheme.reason}, and {cause}")
    with h5py.File(io.BytesIO(ranks.broadcast_bytes(image.getbuffer())), "r") as file:
        return replace(plan, own=tuple(found or map(OwnState.read, file.values())))


def guided(plan: Plan, ranks: Ranks) -> Plan:
    """With the guide that it needs. A ladder that can have none becomes the next kind."""
    if not plan.is_guided or plan.own:
        return plan
    if plan.scheme.rungs == "own":
        return _with_own_states(plan, ranks)
    system = plan.system
    if not plan.scheme.rungs:
        return replace(plan, guide=plan.guide or required_guide(system, ranks))
    if isinstance(found := plan.guide or guide_for_ladder(system, ranks), str):
        return guided(plan.on_next_ladder(found), ranks)
    if (
        not plan.guide
        and is_strained(found, system, plan.settings)
        and suits_references(system, plan.settings)
    ):
        better = _with_own_states(plan.on_ladder("own", WEAK), ranks)
        if better.own:
            return better
    # Higher spins are far above a reference that dominates, so the ladder's penalty is not needed.
    if 0 < system.integrals.spin_penalty < 1.01 * SPIN_PENALTY * energy_scale(system):
        system = system.with_spin_penalty(0.0)
    return replace(plan, system=system, guide=found)
