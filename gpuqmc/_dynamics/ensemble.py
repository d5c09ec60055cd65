"""The replicas of one state, with the scalars and subspaces that they share."""

import math

import numpy as np

from gpuqmc._dynamics.state import Scheme, State
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.shift_names import SHIFT_KINDS
from gpuqmc._dynamics.step.subspaces import Subspaces, install
from gpuqmc._dynamics.step.time_step import TimeStep
from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables import ordering
from gpuqmc._tables.model import Determinants, Model


class Ensemble:
    def __init__(
        self, model: Model, settings: Settings, ranks: Ranks, scheme: Scheme, number: int
    ) -> None:
        """With no walkers yet. `number` counts the states before this one."""
        self.model, self.settings, self.ranks = model, settings, ranks
        self.shift_kind, count = SHIFT_KINDS[scheme.shift](), scheme.replicas
        self.replicas = [
            Replica(model, settings, ranks, count * number + k, self.shift_kind)
            for k in range(count)
        ]
        unused = TimeStep(0.0, 0.0, 0.0)  # until a run starts: an exact solution takes no step
        unused.tune(settings)
        self.state = State(scheme, unused, shifts=[0.0] * count, populations=[0.0] * count)

    def populate(self, rows: Determinants, weights: np.ndarray) -> None:
        for replica in self.replicas:
            replica.populate(rows, weights)
        self.state.populations = [math.fsum(np.abs(weights))] * len(self.replicas)

    def adopt(self, subspaces: Subspaces, core_of: "Ensemble | None" = None) -> None:
        """Brings the replicas into line with these subspaces and the state.

        `core_of` has the same core, unless it is this one.
        """
        self.subspaces, system = subspaces, self.model.system
        (reference,) = self.model.determinants(subspaces.trial[:1])
        if system.parity and reference[::-1] == system.reference:
            reference = system.reference
        self.reference_energy = system.integrals.diagonal_energy(reference)
        self.reference: Determinant = ordering.in_given_order(reference, self.model.order)[0]
        sharing = core_of.replicas[0] if core_of and core_of is not self else None
        install(self.replicas, subspaces, self.settings.density_matrices, sharing)
        if self.state.exact_energy is None:
            self.equip()

    def equip(self) -> None:
        """Brings the replicas into line with the time step."""
        for replica in self.replicas:
            self.shift_kind.equip(replica, self.state.time_step)
