"""The loop of every run, over exchangeable parts: a growth, a hold and a schedule for each state.

A start (`starts.py`) or a run file fills it, and a `Goal` ends it.
"""

from collections.abc import Callable, Sequence

from gpuqmc._backends.records import WEIGHT_UNIT
from gpuqmc._dynamics.control.growth import GROWTHS, Regrowth
from gpuqmc._dynamics.control.linked_population import LinkedPopulation
from gpuqmc._dynamics.control.orthogonaliser import Orthogonaliser
from gpuqmc._dynamics.control.schedules import OneState, Schedule, Together
from gpuqmc._dynamics.ensemble import SavedShifts
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.own_state import OwnState
from gpuqmc._dynamics.ladder.linked_rungs import LinkedRungs
from gpuqmc._dynamics.ladder.own_rungs import OwnRungs
from gpuqmc._dynamics.ladder.rungs import ResidualRungs, Rungs
from gpuqmc._dynamics.ladder.schedule import Ladder
from gpuqmc._dynamics.ladder.state_rungs import StateRungs
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Scheme
from gpuqmc._dynamics.step.saved import Saved
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.model import Model

RUNGS: dict[str, Callable[[Simulation], Rungs]] = {
    "residual": ResidualRungs,
    "linked": LinkedRungs,
    "own": OwnRungs,
}


class Run:
    def __init__(
        self,
        model: Model,
        settings: Settings,
        ranks: Ranks,
        scheme: Scheme | None = None,
        guide: Guide | None = None,
        own: Sequence[OwnState] = (),
    ) -> None:
        """With no walkers yet. The linked shift cannot step without a guide, or `own` states."""
        self.model, self.system, self.settings, self.ranks = model, model.given, settings, ranks
        self.scheme = scheme or Scheme.of(settings)
        self.states: list[Simulation] = []
        for number in range(settings.states):
            each = own[number] if own else None
            self.states.append(
                Simulation(model, settings, ranks, self.scheme, self.states, guide, each)
            )
        self.are_apart = self.scheme.shift == "linked"  # each state then goes at its own pace
        self.first = self.states[0]
        self._abreast: list[StateRungs] = []
        self.schedules = [self._schedule_for(each) for each in self.states]
        self._orthogonaliser = None
        if settings.states > 1 and not self.are_apart:
            self._orthogonaliser = Orthogonaliser(self.states)

    def _schedule_for(self, simulation: Simulation) -> Schedule:
        if self.scheme.rungs and len(self.states) > 1 and not self.are_apart:
            return Ladder(simulation, StateRungs(simulation, self._abreast), self._abreast[:-1])
        if self.scheme.rungs:
            return Ladder(simulation, RUNGS[self.scheme.rungs](simulation))
        if self.scheme.shift == "linked":
            return LinkedPopulation(simulation)
        return Together(simulation, self.states) if len(self.states) > 1 else OneState(simulation)

    @property
    def ladders(self) -> list[Ladder]:
        return [schedule for schedule in self.schedules if isinstance(schedule, Ladder)]

    @property
    def due(self) -> list[Ladder]:
        """The ladders whose next step is on a new rung."""
        return [each for each in self.ladders if each.has_ended and each in self._active()]

    def _active(self) -> list[Schedule]:
        """A state that is apart from the others rests once it is solved, unless all are."""
        if not self.are_apart or self.settings.steps:
            return self.schedules
        short = (each for each in self.ladders if not (each.has_ended and each.rungs.has_solved()))
        return [*short] or self.schedules

    @property
    def leader(self) -> Simulation:
        """The first state that is still stepping."""
        return self._active()[0].simulation

    def saved_parts(self, number: int) -> dict[str, Saved]:
        """Of one state, by their groups in a run file."""
        each, schedule = self.states[number], self.schedules[number]
        return {"shift": SavedShifts(each), **each.samplers, "ladder": schedule}

    def advance(self) -> None:
        """One step of every state that has not come to rest."""
        active = self._active()
        new_products = [schedule.before_step() for schedule in active]
        if self._orthogonaliser and self._orthogonaliser.before_step():
            new_products = [False] * len(self.states)  # it has made them
        results = list(map(self._step, active, new_products))
        if not self.are_apart and all(schedule.may_tune() for schedule in active):
            self._tune([totals for of_state in results for totals in of_state])
        for schedule, of_state in zip(active, results, strict=True):
            each, state = schedule.simulation, schedule.simulation.state
            if state.steady_from is None and GROWTHS[state.growth].after_step(each, of_state):
                state.steady_from = state.step
        for schedule, of_state in zip(active, results, strict=True):
            schedule.after_step(of_state)

    @staticmethod
    def _step(schedule: Schedule, new_core_product: bool) -> list[Totals]:
        each, hold, state = schedule.simulation, schedule.hold, schedule.simulation.state
        gain = (GROWTHS[state.growth] if state.steady_from is None else hold).gain(each)
        results = each.step(hold.usual_population(each), gain, new_core_product)
        hold.set_shifts(each, results, gain)
        each.record(results)
        return results

    def _tune(self, results: list[Totals]) -> None:
        """Fits the time step to the largest spawns and energy that have been met."""
        time_step = self.first.state.time_step
        before = time_step.singles_share, time_step.effort
        if time_step.observe(
            max(totals.single_spawn for totals in results) * WEIGHT_UNIT,
            max(totals.double_spawn for totals in results) * WEIGHT_UNIT,
            max(totals.energy for totals in results) * self.model.energy_unit,
        ):
            self.first.shift_kind.tune(time_step, self.settings)
            if (time_step.singles_share, time_step.effort) != before:
                for each in self.states:
                    each.equip()

    def grow_again(self) -> None:
        """For a restored run with a new population or time step. The analysis begins again."""
        for each in self.states:
            each.shift_kind.tune(each.state.time_step, self.settings)
            if self._orthogonaliser:
                each.begin_growth("scaled")
            elif Regrowth.suits(each):
                each.begin_growth("regrowth")
            else:
                each.begin_growth("free")
                each.state.shifts = [0.0] * len(each.replicas)
            each.equip()
