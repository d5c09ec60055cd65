"""What shift a determinant feels, and the columns, tables and time step that this takes."""

from gpuqmc._backends.columns import TALLIES, Column
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.step.population import Population
from gpuqmc._dynamics.step.saved import Saved
from gpuqmc._dynamics.step.time_step import MOST_BLOOM, TimeStep
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._options.settings import Settings
from gpuqmc._tables.model import Model

OFFSET = 0.5  # D / S, on a ladder


class ShiftKind(Saved):
    """This one gives S to all. Each replica has its own, so that they stay independent."""

    columns: tuple[Column, ...] = ()  # beside those that every row has
    has_long_step = False  # whose death is stable at any energy

    def __init__(self, guide: Guide | None = None) -> None:
        """Only the linked shift has a use for a guide."""
        self._guide = guide

    def steer_by(self, guide: Guide) -> None:
        self._guide = guide

    def ratios(self, model: Model) -> list[float]:
        """The reference's largest |H_ij| / p_gen, for singles and for doubles."""
        return model.generator.ratios

    def tune(self, time_step: TimeStep, settings: Settings) -> None:
        time_step.tune(settings)

    def _equip_generator(self, replica: Population, time_step: TimeStep) -> None:
        replica.model.generator.equip(replica.context, time_step.singles_share)

    def equip(self, replica: Population, time_step: TimeStep) -> None:
        """Gives the replica all that spawning reads, whenever that may have changed."""
        self._equip_generator(replica, time_step)
        replica.context.update(
            "step", effort=time_step.effort, per_energy=1 / time_step.energy_scale
        )

    def before_step(self, replica: Population, shift: float) -> None:
        pass

    def before_initiator_rule(self, replica: Population) -> None:
        """The spawns are with their owners, and have yet to be confirmed."""

    def after_initiator_rule(self, replica: Population) -> None:
        pass

    def before_annihilation(self, replica: Population) -> None:
        """The spawns are confirmed, and in order."""

    def after_step(self, replica: Population, totals: Totals) -> Totals:
        return totals


class AdaptiveShift(ShiftKind):
    """S_i = D + p_acc (S - D), from each row's tallies of accepted and rejected spawns."""

    columns = (TALLIES,)

    def after_initiator_rule(self, replica: Population) -> None:
        replica.spawns.answer_parents(replica.kernels.retract)


class FollowingOffset(AdaptiveShift):
    """A ladder's, whose D follows S."""

    def tune(self, time_step: TimeStep, settings: Settings) -> None:
        """The core's determinants are initiators already, so that a bloom does little harm."""
        time_step.tune(Settings(initiator_threshold=MOST_BLOOM))

    def before_step(self, replica: Population, shift: float) -> None:
        replica.context["step.shift_offset"] = OFFSET * shift
