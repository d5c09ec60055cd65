"""The step of FCIQMC, on one population."""

from gpuqmc._dynamics.step.population import Population
from gpuqmc._dynamics.step.shift_kinds import ShiftKind
from gpuqmc._dynamics.step.shift_names import SHIFT_KINDS
from gpuqmc._dynamics.step.totals import Totals
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.model import Model


class Replica(Population):
    def __init__(
        self,
        model: Model,
        settings: Settings,
        ranks: Ranks,
        number: int = 0,
        shift_kind: ShiftKind | None = None,
    ) -> None:
        self.shift_kind = shift_kind or SHIFT_KINDS[settings.method]()
        super().__init__(model, settings, ranks, number, self.shift_kind.columns)

    def step(
        self,
        number: int,
        tau: float,
        shift: float,
        gain: float = 1.0,
        new_core_product: bool = True,
    ) -> Totals:
        """N <- N - tau (H - E_ref - S) N, on average. Returns the new walkers' totals."""
        step, kernels, walkers, spawns = self._step, self.kernels, self.walkers, self.spawns
        step.number, step.tau, step.shift, step.gain = number, tau, shift, gain

        # Spawn: exactly by the core's matrix, and otherwise by chance.
        if self.core_size:
            self.gather_core()
            if new_core_product:
                kernels.project_core(self.core_size)
        if self._fused and self.ranks.size == 1:
            return self._step_without_waiting()
        spawns.collect(kernels.spawn, walkers.count, self.core_size)
        spawns.send_to_owners()
        self._apply_initiator_rule()

        spawns.sort_received()
        self.shift_kind.before_annihilation(self)
        walkers.make_room(spawns.capacity)
        walkers.reindex(self._renew())
        kernels.overlap(self.trial_size)
        return self.counter.of_all_ranks()

    def _apply_initiator_rule(self) -> None:
        """With the tallies of what it accepts and rejects, and the residual that it leaves."""
        self.shift_kind.before_initiator_rule(self)
        self.kernels.confirm(self.spawns.count)
        self.shift_kind.after_initiator_rule(self)
        if self.context.record.residual.interval:
            self.kernels.weigh_residual(self.walkers.count)

    def _renew(self) -> int:
        """Makes the new list and measures it. Returns its length."""
        kernels, rows, spawns = self.kernels, self.walkers.count, self.spawns.count
        if self._fused:
            kernels.renew(rows + spawns)
            return self.counter.ours().rows
        # Death, with each determinant's own shift.
        kernels.die(rows)
        # Annihilate: sum the spawns into the list, and round what is left under one walker.
        kernels.annihilate(spawns)
        kernels.merge(rows + spawns)
        kernels.insert(spawns)
        rows = self.counter.ours().rows
        kernels.measure(rows)
        return rows

    def _step_without_waiting(self) -> Totals:
        """The same on one GPU, whose counts the host learns only at the end. If the spawns did not
        fit, the kernels have left the walkers as they were."""
        kernels, walkers, spawns = self.kernels, self.walkers, self.spawns
        self._step.tallying = 1
        while True:
            walkers.make_room(spawns.capacity)
            spawns.launch(kernels.spawn, walkers.count, self.core_size)
            spawns.sort_on_device()
            self._apply_initiator_rule()
            self.shift_kind.before_annihilation(self)
            kernels.renew(walkers.count + spawns.capacity)
            walkers.reindex_on_device()
            kernels.overlap(self.trial_size)
            totals = self.counter.ours()
            walkers.take_count(totals.rows)
            if spawns.take_count(totals.spawns):
                return totals
