"""The replicas of one state, with the scalars and subspaces that they share."""

import math
from dataclasses import replace

import numpy as np

from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.own_state import OwnState
from gpuqmc._dynamics.state import Scheme, State
from gpuqmc._dynamics.step.deflation import Deflation
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.saved import Arrays, Saved
from gpuqmc._dynamics.step.shift_kinds import ShiftKind
from gpuqmc._dynamics.step.shift_names import SHIFT_KINDS
from gpuqmc._dynamics.step.subspace_tables import install
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._dynamics.step.time_step import TimeStep
from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables import ordering
from gpuqmc._tables.model import Determinants, Model


class Ensemble:
    def __init__(
        self,
        model: Model,
        settings: Settings,
        ranks: Ranks,
        scheme: Scheme,
        number: int,
        guide: Guide | None,
        own: OwnState | None,
    ) -> None:
        """With no walkers yet. `number` counts the states before this one."""
        self.own, self.deflation = own, None
        self.molecule = model.given.molecule  # in the user's orbitals
        if own:
            guide = own.guide
            if model.given is not own.system:
                model = Model(own.system, model.backend, settings.generator)
            if own.neighbours:
                self.deflation = Deflation(model, own.neighbours, own.scale)
        self.model, self.settings, self.ranks, self.guide = model, settings, ranks, guide
        kind, count = SHIFT_KINDS[scheme.shift], scheme.replicas
        self.replicas = [
            Replica(model, settings, ranks, count * number + k, kind(guide)) for k in range(count)
        ]
        unused = TimeStep(0.0, 0.0, 0.0)  # until a run starts: an exact solution takes no step
        unused.tune(settings)
        self.state = State(scheme, unused, shifts=[0.0] * count, populations=[0.0] * count)

    @property
    def shift_kind(self) -> ShiftKind:
        """The first replica's, for what is true of the whole kind."""
        return self.replicas[0].shift_kind

    def steer_by(self, guide: Guide) -> None:
        """From the next `adopt` on."""
        self.guide, self.own = guide, self.own and replace(self.own, guide=guide)
        for replica in self.replicas:
            replica.shift_kind.steer_by(guide)

    def populate(self, rows: Determinants, weights: np.ndarray) -> None:
        for replica in self.replicas:
            replica.populate(rows, weights)
        self.state.populations = [math.fsum(np.abs(weights))] * len(self.replicas)

    def adopt(self, subspaces: Subspaces, core_of: "Ensemble | None" = None) -> None:
        """Brings the replicas into line with these subspaces and the state.

        `core_of` has the same core, unless it is this one, or they have their own orbitals.
        """
        self.subspaces, system = subspaces, self.model.system
        (reference,) = self.model.determinants(subspaces.trial[:1])
        if system.parity and reference[::-1] == system.reference:
            reference = system.reference
        self.reference_energy = system.integrals.diagonal_energy(reference)
        self.reference: Determinant = ordering.in_given_order(reference, self.model.order)[0]
        if self.own:
            self.reference, core_of = self.own.reference, None
        if self.deflation:
            self.deflation.adopt(subspaces, self.ranks.own(subspaces.core.hashes))
        sharing = core_of.replicas[0] if core_of and core_of is not self else None
        install(self.replicas, subspaces, self.settings.samples_density, sharing, self.guide)
        if self.state.has_begun and self.state.exact_energy is None:
            self.equip()

    def equip(self) -> None:
        """Brings the replicas into line with the time step."""
        for replica in self.replicas:
            replica.shift_kind.equip(replica, self.state.time_step)


class SavedShifts(Saved):
    """The guide, unless an `OwnState` keeps it, and each replica's shifts. Those after the first
    have their number in front."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._guide, self._is_own = ensemble.guide, bool(ensemble.own)
        self._shifts = {f"{k or ''}": r.shift_kind for k, r in enumerate(ensemble.replicas)}

    def arrays(self) -> Arrays:
        if self._guide is None:
            return {}
        return ({} if self._is_own else self._guide.arrays()) | {
            number + name: array
            for number, shift in self._shifts.items()
            for name, array in shift.arrays().items()
        }

    def restore(self, arrays: Arrays) -> None:
        """In a file with only the first replica's shifts, all shared them."""
        for number, shift in self._shifts.items() if arrays else ():
            shift.restore({n: arrays.get(number + n, arrays[n]) for n in shift.arrays()})
