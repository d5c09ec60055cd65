"""The rungs of one of several states, which climb abreast and share a core."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.control.orthogonaliser import LOST, likeness
from gpuqmc._dynamics.ladder.rung_spaces import reuse_of_core_product
from gpuqmc._dynamics.ladder.rungs import ResidualRungs
from gpuqmc._dynamics.ladder.state_sectors import FirstState, first_of_several
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._statistics.bound import Rung
from gpuqmc._tables.model import Determinants

CHANGED = (
    "On one rung it changed its character, to that of a state which the survey had higher or had "
    "missed. That rung has no bound, and the state's label is in doubt: ask for more states."
)


class StateRungs(ResidualRungs):
    """Each state chooses rows as it would alone. The last one to do so joins them all."""

    def __init__(self, simulation: Simulation, team: list["StateRungs"]) -> None:
        """Joins the team."""
        super().__init__(simulation)
        self._team, self._sector = team, 0
        self._start: FirstState
        self._chosen: Subspaces
        team.append(self)

    def _first_wave_function(
        self, size: int
    ) -> tuple[Determinants, NDArray[np.float64], float, float, float]:
        simulation, state = self.simulation, self.simulation.state
        if self is self._team[0]:
            starts, notes = first_of_several(
                simulation.model, simulation.ranks, len(self._team), size, state.energy_scale
            )
            state.notes += notes
            for member, start in zip(self._team, starts, strict=True):
                member._start = start
        start = self._start
        state.term, self._sector = start.term, start.sector
        return start.rows, start.amplitudes, start.energy, start.gap, start.gap_limit

    def _last_wave_function(self) -> tuple[Determinants, NDArray[np.float64]]:
        """On its own part of the core, which leaves half of the next rung's to be chosen."""
        count = min(self.climb.size // 2, np.count_nonzero(self._amplitudes))
        leading = np.argsort(-np.abs(self._amplitudes), kind="stable")[:count]
        return self.simulation.subspaces.core[leading], self._amplitudes[leading]

    def _gap_among(self, rows: Determinants) -> float:
        """To the others of its sector, as the last rung has measured them."""
        energy = self.climb.rungs[-1].energy
        others = (m for m in self._team if m is not self and m._sector == self._sector)
        return min((abs(m.climb.rungs[-1].energy - energy) for m in others), default=math.inf)

    def _adopt(self, subspaces: Subspaces) -> None:
        """The reference is the state's own leading determinant, and stays so."""
        simulation, trial, sizes = self.simulation, subspaces.trial, np.abs(subspaces.coefficients)
        if self.climb.rungs:
            sizes[trial.hashes == simulation.subspaces.trial.hashes[0]] = np.inf
        order = np.argsort(-sizes, kind="stable")
        self._chosen = Subspaces(subspaces.core, trial[order], subspaces.coefficients[order])
        if not self.climb.rungs:  # its first shift is measured from that reference
            simulation.adopt(self._chosen)
        if self is self._team[-1]:
            self._share_core()

    def _share_core(self) -> None:
        first = self._team[0].simulation
        keys = np.concatenate([member._chosen.core.keys for member in self._team])
        core = first.model.from_keys(np.unique(keys, axis=0))
        core = core[np.argsort(core.hashes, kind="stable")]
        for member in self._team:
            for replica in member.simulation.replicas:
                replica.enlist(core)
            member.simulation.adopt(replace(member._chosen, core=core), first)
        reuse = reuse_of_core_product(first.replicas[0], first.state.tau)
        for member in self._team:
            member.climb.core_reuse = reuse

    def _measured(self, sampling_from: int) -> Rung:
        """A state that has left its trial function counts as having no walkers on it."""
        simulation, rung = self.simulation, super()._measured(sampling_from)
        own = math.fsum(simulation.subspaces.coefficients.astype(np.float64) ** 2)
        kept = likeness(simulation.subspaces, self._residual.core_amplitudes()) / own**2
        return rung if kept >= LOST else replace(rung, overlap=0.0)

    def measure(self, sampling_from: int) -> Rung | None:
        rung, doubts = super().measure(sampling_from), self.simulation.state.doubts
        measured = [rung] if rung else self.climb.rungs[-1:]
        if any(each.overlap == 0 for each in measured) and CHANGED not in doubts:
            doubts.append(CHANGED)
        return rung

    def arrays(self) -> Arrays:
        return {**super().arrays(), "sector": np.array([self._sector])}

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        self._sector = int(arrays["sector"][0])
