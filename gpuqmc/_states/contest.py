"""Which of several SCF solutions leads the lowest state, each judged in its own orbitals.

A survey in one solution's orbitals favours that solution: in a metal, by a tenth of a hartree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._states.choice import STRENGTHS
from gpuqmc._states.levels import LARGEST_WHOLE, Channel, Level, Track
from gpuqmc._states.space import dimensions
from gpuqmc._states.survey import ROUNDS, doubt
from gpuqmc._states.threads import survey_threads
from gpuqmc._tables.ccsd import solve_ccsd
from gpuqmc._tables.ordering import occupations_of

# How far the gap between two CCSD(T) energies may be off, in hartree: in any case, by the
# difference of their triples, and by their largest amplitudes. Chosen so as to cover what
# FCIQMC finds for the low states of VH, MnH and FeH in def2-SVP; it is an estimate, not a bound.
_LEAST_DOUBT, _OF_TRIPLES, _OF_AMPLITUDE = 0.002, 0.3, 0.012


@dataclass(frozen=True)
class _Cluster:
    energy: float  # CCSD(T)'s
    triples: float
    largest: float  # amplitude


class Contender:
    """A system whose reference is the high-spin determinant of its SCF."""

    def __init__(self, system: System) -> None:
        self.system, self._scale = system, energy_scale(system)
        self.scf_energy = system.energy_of(system.reference)

    @cached_property
    def cluster(self) -> _Cluster | None:
        """None if it fails, or if a selected CI is nearly exact."""
        system = self.system
        rows = dimensions(system.irreps, system.electrons)[system.irrep]
        if (
            rows <= LARGEST_WHOLE
            or not 0 < min(system.electrons) <= max(system.electrons) < system.orbitals
        ):
            return None
        if (found := solve_ccsd(system, self._scale, survey_threads())) is None:
            return None
        plain, with_triples = found.energies.tolist()
        return _Cluster(self.scf_energy + with_triples, with_triples - plain, found.largest)

    @cached_property
    def level(self) -> Level:
        system = self.system.with_higher_spins_lifted(STRENGTHS[0] * self._scale)
        anchor = occupations_of(system.reference, system.orbitals)[None]
        track = Track(Channel(system, anchor, self._scale), system.irrep, 1, anchor)
        track.refine(track.channel.affordable(ROUNDS[-1]), 1)
        return track.levels[0]

    def above(self, other: "Contender") -> tuple[float, float]:
        """By how much it lies above the other, and by how much that may be too high."""
        if (theirs := other.cluster) and (ours := self.cluster):
            unsure = _OF_TRIPLES * abs(ours.triples - theirs.triples)
            unsure += _OF_AMPLITUDE * (ours.largest + theirs.largest / 2)
            return ours.energy - theirs.energy, _LEAST_DOUBT + unsure
        return self.level.energy - other.level.energy, doubt(self.level, other.level)


@dataclass(frozen=True)
class Rival:
    place: int
    gap: float  # above the winner
    undercut: float  # by how much it may yet be lower


def hold_contest(
    count: int, enter: Callable[[int], Contender], least_gap: Callable[[int, int], float]
) -> tuple[int, list[Rival]]:
    """The winner's place, and the rivals that are too close to it, the likeliest first.

    `least_gap(k, j)` is how far k must at least lie above j, which may spare k its turn.
    """
    if count == 1:
        return 0, []
    entered, best = {0: enter(0)}, 0
    for k in range(1, count):
        gaps = {j: 0.0 if j == best else it.above(entered[best])[0] for j, it in entered.items()}
        if all(gap + least_gap(k, j) < 0 for j, gap in gaps.items()):
            entered[k] = enter(k)
            best = k if entered[k].above(entered[best])[0] < 0 else best
    judged = {k: it.above(entered[best]) for k, it in entered.items() if k != best}
    rivals = [Rival(k, gap, unsure - gap) for k, (gap, unsure) in judged.items() if gap < unsure]
    return best, sorted(rivals, key=lambda rival: -rival.undercut)
