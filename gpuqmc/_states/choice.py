"""From a request to a state: its reference, and the parity and penalty that keep a run in it.

Noise takes a run to the lowest state that H connects to its reference, whatever its spin.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.mean_field import is_stationary
from gpuqmc._hamiltonian.system import Determinant, System, Term, irrep_of
from gpuqmc._states.doubts import doubt_about, has_too_many_couplings
from gpuqmc._states.levels import LARGEST_WHOLE, Channel, Level, Track
from gpuqmc._states.notes import irrep_label, notes_on
from gpuqmc._states.pool import low_determinants
from gpuqmc._states.sector import Request
from gpuqmc._states.survey import ROUNDS, Outcome, are_partners, survey
from gpuqmc._tables.ordering import determinant_of, occupations_of

# Energies are multiples of the Hamiltonian's scale.
CLEARANCE = 0.1  # a state this far above dies out quickly
CROWDED = 0.02  # and one this near is moved away even if nobody asked
STRENGTHS = (0.05, 0.15, 0.5, 1.5, 5.0)  # of a penalty, tried in turn
_OWN_SHARE, _START_SHARE = 0.3, 0.9  # of the largest coefficient, for a reference to be kept


@dataclass(frozen=True, eq=False)
class Choice:
    system: System
    level: Level
    outcome: Outcome


def spin_square_of(multiplicity: int) -> float:
    return (multiplicity**2 - 1) / 4


def with_measured_spin(term: Term, square: float) -> Term:
    """Of an exact state with this <S^2>. It has no multiplicity if several spins are degenerate."""
    nearest = round(math.sqrt(1 + 4 * max(square, 0)))
    if abs(square - spin_square_of(nearest)) > 0.01:
        return replace(term, multiplicity=None, spin_square=square)
    return replace(term, multiplicity=nearest, spin_square=spin_square_of(nearest))


def term_for(
    system: System,
    request: Request,
    irrep: int,
    multiplicity: int | None,
    spin_square: float | None,
    doubt: float,
) -> Term:
    """`spin_square` is for a state that has no multiplicity."""
    return Term(
        multiplicity,
        spin_square if multiplicity is None else spin_square_of(multiplicity),
        irrep_label(system, request, irrep),
        "sector" if request.anchor else "nothing" if request.irrep is None else "irrep",
        is_spin_set=bool(request.multiplicity),
        is_irrep_set=request.irrep is not None,
        doubt=doubt,
    )


class Chooser:
    def __init__(self, system: System, request: Request, scale: float) -> None:
        self.system, self.request, self.scale = system, request, scale
        self.spin = request.electrons[0] - request.electrons[1]
        self.restricted = not system.integrals.unrestricted
        self.channel = cache(self._channel)
        self.pool = cache(
            lambda electrons: low_determinants(
                system.integrals, system.irreps, electrons, request.starts, scale
            )
        )

    def _channel(self, spin: int, parity: int, penalty: float) -> Channel | None:
        total, orbitals = sum(self.request.electrons), self.system.orbitals
        electrons = (total + spin) // 2, (total - spin) // 2
        if min(electrons) < 0 or max(electrons) + (parity < 0) > orbitals:
            return None
        pool = self.pool(electrons)
        system = replace(self.system, reference=determinant_of(pool[0]), parity=parity)
        return Channel(system.with_higher_spins_lifted(penalty * self.scale), pool, self.scale)

    def parities(self, spin: int) -> tuple[int, ...]:
        return (1, -1) if spin == 0 and self.restricted else (0,)

    def tracks(self, channel: Channel | None, irrep: int | None = None) -> list[Track]:
        if channel is None:
            return []
        # With fewer irreps to tell them apart, more states must be followed in each.
        states = 3 + 5 // len(channel.irreps)
        return [Track(channel, k, states) for k in channel.irreps if irrep in (None, k)]

    def inside(self, penalty: float) -> list[Track]:
        request, parities, tracks = self.request, self.parities(self.spin), []
        if request.multiplicity and len(parities) == 2:
            parities = ((-1) ** (request.multiplicity // 2),)
        for parity in parities:
            channel = self.channel(self.spin, parity, penalty)
            if request.anchor is None:
                tracks += self.tracks(channel, request.irrep)
            elif channel:
                anchor = occupations_of(request.anchor, self.system.orbitals)[None]
                irrep = irrep_of(self.system.irreps, request.anchor)
                tracks.append(Track(channel, irrep, 3, anchor))
        return tracks

    def outside(self) -> list[Track]:
        """The least M_s holds every spin."""
        request = self.request
        spin = self.spin % 2 if self.restricted and abs(self.spin) > 1 else self.spin
        only_irrep = spin == self.spin and not request.multiplicity and request.anchor is None
        if request.is_ranked or (only_irrep and (request.irrep is None or request.names_irrep)):
            return []
        channels = (self.channel(spin, parity, 0.0) for parity in self.parities(spin))
        return [
            track
            for channel in channels
            if channel
            for irrep in channel.irreps
            if not (only_irrep if irrep == request.irrep else request.names_irrep)
            for track in self.tracks(channel, irrep)
        ]

    def is_excluded(self, level: Level) -> bool:
        request = self.request
        if request.irrep not in (None, level.irrep):
            return True
        if self.restricted:
            found = level.nearest_multiplicity
            if found <= abs(self.spin) or request.multiplicity not in (None, found):
                return True
        if request.anchor is None:
            return False
        return level.channel.system.electrons == request.electrons and (
            level.share(request.anchor) < 1e-3
        )

    def contest(self, rounds: Sequence[int]) -> Outcome:
        wanted = self.request.multiplicity
        for penalty in STRENGTHS if wanted else (0.0,):
            if not (inside := self.inside(penalty)):
                break
            outcome = survey(inside, self.outside(), self.is_excluded, rounds)
            if wanted in (None, outcome.undecided[0].nearest_multiplicity) or not outcome.is_sound:
                return outcome
        irrep, linear = self.request.irrep, self.request.linear
        named = [f"multiplicity {wanted}"] * bool(wanted)
        if linear:
            named.append(f"irrep {linear.components[0][0]}")
        elif irrep is not None:
            named.append(f"irrep {irrep_label(self.system, self.request, irrep) or irrep + 1}")
        raise InputError(f"{self.system.name}: no state of {' and '.join(named)} was found")

    def preferred(self, outcome: Outcome) -> Level:
        """Of states that may be the lowest, that of least spin. Of its term's components, that
        which the fewest rows lead is the quickest to solve, and then the source's own is taken."""
        start = self.request.starts[0]
        least = min(level.nearest_multiplicity for level in outcome.undecided)
        best = next(level for level in outcome.undecided if level.nearest_multiplicity == least)
        equals = [level for level in outcome.undecided if are_partners(level, best)]
        return max([best, *equals], key=lambda x: (-x.leading_rows, round(x.share(start), 3)))

    def unranked(self, outcome: Outcome) -> tuple[Level, Determinant]:
        """With no survey to trust: the source's determinant, the SCF's, or else the lowest."""
        request, system = self.request, self.system
        level = min(outcome.inside, key=lambda level: level.variational)
        channel = max((level.channel for level in outcome.inside), key=lambda c: c.system.parity)
        starts = [
            start
            for start in request.starts
            if request.irrep in (None, irrep_of(system.irreps, start))
            and (channel.system.parity >= 0 or start[0] != start[1])
        ]
        if not starts:
            return level, self.reference(level)
        start = self.likeliest(starts)
        return self.around(start, channel), start

    def likeliest(self, starts: Sequence[Determinant]) -> Determinant:
        given = (self.request.reference, self.request.own)
        return next((d for d in starts if d in given or self.is_stationary(d)), starts[-1])

    def with_one_spin_less(self, level: Level) -> list[Level]:
        """For a state of high spin: its rivals at M_s = S - 1, where a CI describes them best."""
        spin = (level.multiplicity or 0) - 3
        if level.is_exact or self.request.multiplicity or spin <= abs(self.spin):
            return []
        tracks = self.tracks(self.channel(spin, 0, 0.0), self.request.irrep)
        return survey(tracks, rounds=ROUNDS[:3]).inside if tracks else []

    def of_low_spin(self, level: Level) -> Level:
        """An antiferromagnet's ground state has the irrep of its most paired determinant."""
        irrep = irrep_of(self.system.irreps, self.request.starts[0])
        if level.nearest_multiplicity == abs(self.spin) + 1 or self.request.irrep is not None:
            return level
        channel = self.channel(self.spin, self.parities(self.spin)[0], 0.0)
        return survey(self.tracks(channel, irrep), rounds=ROUNDS[:2]).undecided[0]

    def is_stationary(self, determinant: Determinant) -> bool:
        return is_stationary(self.system.integrals, determinant, 1e-3 * self.scale)

    def around(self, start: Determinant, channel: Channel | None = None) -> Level:
        """The lowest state near one determinant, with no search."""
        anchor = occupations_of(start, self.system.orbitals)[None]
        if channel is None:
            parity = (-1) ** ((self.request.multiplicity or 1) // 2) * len(
                self.parities(self.spin)[1:]
            )
            channel = Channel(replace(self.system, parity=parity), anchor, self.scale)
        return Track(channel, irrep_of(self.system.irreps, start), 1, anchor).levels[0]

    def reference(self, level: Level) -> Determinant:
        request = self.request
        if request.reference is not None:
            return request.reference
        if request.own is not None and level.share(request.own) >= _OWN_SHARE:
            return request.own
        leading = determinant_of(level.guess.occupations[0])
        return next((d for d in request.starts if level.share(d) >= _START_SHARE), leading)

    def parity(self, level: Level, outcome: Outcome, reference: Determinant) -> int:
        request, parity = self.request, level.channel.system.parity
        if request.pairs is not None:
            return parity if request.pairs else 0
        # A closed shell has no part in a state of odd spin, so only noise could let that in.
        reach = CROWDED if reference[0] == reference[1] else CLEARANCE
        is_needed = parity < 0 or any(
            other.irrep == level.irrep
            and other.channel.system.parity == -parity
            and other.energy < level.energy + reach * self.scale
            for other in (*outcome.inside, *outcome.outside)
        )
        return parity if is_needed else 0

    def penalty(self, level: Level, outcome: Outcome, parity: int) -> float:
        """Just enough to lift the higher spins of this irrep clear of the state."""
        request, scale = self.request, self.scale
        ours = request.multiplicity or level.multiplicity
        if ours != abs(self.spin) + 1 + 2 * (parity < 0):
            return 0.0
        above = ours + (4 if parity else 2)
        step = spin_square_of(above) - spin_square_of(ours)
        if not outcome.is_sound:
            return scale * CLEARANCE / step * request.names_spin
        if not request.multiplicity and not any(
            other.irrep == level.irrep
            and other.energy < level.energy + CROWDED * scale
            and other.nearest_multiplicity >= above
            for other in outcome.inside
        ):
            return 0.0
        if not (tracks := self.tracks(self.channel(above - 1, 0, 0.0), level.irrep)):
            return 0.0
        lowest = tracks[0].levels[0]
        if lowest.energy < level.energy + 4 * CLEARANCE * scale:
            lowest = survey(tracks, rounds=ROUNDS[:2]).undecided[0]
        gap = (lowest.energy - level.energy) / scale
        if gap >= (CLEARANCE if request.names_spin else CROWDED):
            return 0.0
        return scale * round((CLEARANCE - gap) / step, 4)

    def choose_closed_shell(self, reference: Determinant) -> Choice:
        """Where no other state comes near it."""
        level = self.around(reference)
        term = self.term(level, 1, 0.0)
        system = replace(self.system, reference=reference, term=term, guess=level.guess)
        system = replace(system, parity=int(bool(self.request.pairs)))
        return Choice(system, level, Outcome([level], [], [level], [], True))

    def term(self, level: Level, multiplicity: int | None, doubt: float) -> Term:
        request = self.request
        unnamed = None if math.isinf(doubt) else level.spin_square
        term = term_for(self.system, request, level.irrep, multiplicity, unnamed, doubt)
        return replace(term, symbol=None if math.isinf(doubt) else level.symbol)

    def choose(self, is_divided: bool = False, rounds: Sequence[int] = ROUNDS) -> Choice:
        """`is_divided` if H keeps the charges and spins of some fragments."""
        request = self.request
        if has_too_many_couplings(request.reference or request.starts[-1]):
            irreps = self.system.irreps
            starts = [d for d in request.starts if request.irrep in (None, irrep_of(irreps, d))]
            level = self.around(reference := self.likeliest(starts))
            outcome = Outcome([level], [], [level], [], False)
        elif (outcome := self.contest(rounds)).is_sound:
            level = self.preferred(outcome)
            reference = self.reference(level)
        else:
            level, reference = self.unranked(outcome)
        lower_spins = self.with_one_spin_less(level) if outcome.is_sound else []
        doubt = doubt_about(level, outcome, request, lower_spins, is_divided)
        is_small = max(level.channel.dimensions) <= LARGEST_WHOLE
        if math.isinf(doubt) and is_small and rounds is ROUNDS:
            return self.choose(is_divided, (LARGEST_WHOLE,))  # each rival in its whole space
        is_unknown = math.isinf(doubt) or not outcome.is_sound
        if is_unknown and outcome.is_sound and not request.multiplicity:
            level = self.of_low_spin(level)
            reference = self.reference(level)
        multiplicity = request.multiplicity or (None if is_unknown else level.multiplicity)
        if multiplicity:
            parity = self.parity(level, outcome, reference)
            penalty = self.penalty(level, outcome, parity)
        else:  # nothing may keep any spin out, unless the user asks
            parity, penalty = level.channel.system.parity * bool(request.pairs), 0.0
        term = self.term(level, multiplicity, doubt)
        system = replace(
            self.system, reference=reference, parity=parity, term=term, guess=level.guess
        ).warned(notes_on(level, outcome, request, doubt))
        return Choice(
            system.with_higher_spins_lifted(penalty) if penalty else system, level, outcome
        )
