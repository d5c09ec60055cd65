"""From a request to a state: its reference, and the parity and penalty that keep a run in it.

Noise takes a run to the lowest state that H connects to its reference, whatever its spin.
"""

from dataclasses import dataclass, replace
from functools import cache

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.mean_field import is_stationary
from gpuqmc._hamiltonian.system import Determinant, System, Term, irrep_of
from gpuqmc._states.levels import Channel, Level, Track
from gpuqmc._states.linear import LinearIrrep, momentum_square, with_momentum_penalty
from gpuqmc._states.notes import irrep_label, notes_on
from gpuqmc._states.pool import low_determinants
from gpuqmc._states.sector import Request
from gpuqmc._states.survey import Outcome, are_partners, survey
from gpuqmc._tables.ordering import determinant_of, occupations_of

CLEARANCE = 0.1  # hartree; a state this far above dies out quickly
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


class _Chooser:
    def __init__(self, system: System, request: Request) -> None:
        self.system, self.request = system, request
        self.spin = request.electrons[0] - request.electrons[1]
        self.restricted = not system.integrals.unrestricted
        self.channel = cache(self._channel)
        self.pool = cache(
            lambda electrons: low_determinants(
                system.integrals, system.irreps, electrons, request.starts
            )
        )

    def _channel(self, spin: int, parity: int, penalty: float) -> Channel | None:
        total, orbitals = sum(self.request.electrons), self.system.orbitals
        electrons = (total + spin) // 2, (total - spin) // 2
        if min(electrons) < 0 or max(electrons) + (parity < 0) > orbitals:
            return None
        pool = self.pool(electrons)
        system = replace(self.system, reference=determinant_of(pool[0]), parity=parity)
        return Channel(system.with_higher_spins_lifted(penalty), pool)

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
        if only_irrep and request.irrep is None:
            return []
        channels = (self.channel(spin, parity, 0.0) for parity in self.parities(spin))
        return [
            track
            for channel in channels
            if channel
            for irrep in channel.irreps
            if not (only_irrep and irrep == request.irrep)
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

    def contest(self) -> Outcome:
        wanted = self.request.multiplicity
        for penalty in STRENGTHS if wanted else (0.0,):
            if not (inside := self.inside(penalty)):
                break
            outcome = survey(inside, self.outside(), self.is_excluded)
            if wanted in (None, outcome.undecided[0].nearest_multiplicity) or not outcome.is_sound:
                return outcome
        irrep = self.request.irrep
        label = "" if irrep is None else f" and irrep {irrep + 1}"
        raise InputError(f"{self.system.name}: no state of multiplicity {wanted}{label} was found")

    def preferred(self, outcome: Outcome) -> Level:
        """Of states that may be the lowest, that of least spin, and then the source's own."""
        start = self.request.starts[0]
        least = min(level.nearest_multiplicity for level in outcome.undecided)
        best = next(level for level in outcome.undecided if level.nearest_multiplicity == least)
        equals = [level for level in outcome.undecided if are_partners(level, best)]
        return max([best, *equals], key=lambda level: round(level.share(start), 3))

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
        given = (request.reference, request.own)
        likely = (d for d in starts if d in given or is_stationary(system.integrals, d))
        start = next(likely, starts[-1])
        anchor = occupations_of(start, system.orbitals)[None]
        return Track(channel, irrep_of(system.irreps, start), 1, anchor).levels[0], start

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
        if request.multiplicity is None and level.multiplicity is None:
            return 0
        # A closed shell has no part in a state of odd spin, so only noise could let that in.
        reach = CROWDED if reference[0] == reference[1] else CLEARANCE
        is_needed = parity < 0 or any(
            other.irrep == level.irrep
            and other.channel.system.parity == -parity
            and other.energy < level.energy + reach
            for other in (*outcome.inside, *outcome.outside)
        )
        return parity if is_needed else 0

    def penalty(self, level: Level, outcome: Outcome, parity: int) -> float:
        """Just enough to lift the higher spins of this irrep clear of the state."""
        request = self.request
        ours = request.multiplicity or level.multiplicity
        if ours != abs(self.spin) + 1 + 2 * (parity < 0):
            return 0.0
        above = ours + (4 if parity else 2)
        if not request.multiplicity and not any(
            other.irrep == level.irrep
            and other.energy < level.energy + CROWDED
            and other.nearest_multiplicity >= above
            for other in outcome.inside
        ):
            return 0.0
        if not (tracks := self.tracks(self.channel(above - 1, 0, 0.0), level.irrep)):
            return 0.0
        lowest = tracks[0].levels[0]
        if lowest.energy < level.energy + 4 * CLEARANCE:
            lowest = survey(tracks, rounds=2).undecided[0]
        gap = lowest.energy - level.energy
        if gap >= (CLEARANCE if request.names_spin else CROWDED):
            return 0.0
        return round((CLEARANCE - gap) / (spin_square_of(above) - spin_square_of(ours)), 4)

    def choose(self) -> Choice:
        outcome = self.contest()
        if outcome.is_sound:
            level = self.preferred(outcome)
            reference = self.reference(level)
        else:
            level, reference = self.unranked(outcome)
        parity = self.parity(level, outcome, reference)
        request = self.request
        multiplicity = request.multiplicity or level.multiplicity
        term = Term(
            multiplicity,
            level.spin_square if multiplicity is None else spin_square_of(multiplicity),
            irrep_label(self.system, self.request, level.irrep),
            "sector" if request.anchor else "nothing" if request.irrep is None else "irrep",
        )
        notes = notes_on(level, outcome, self.request)
        system = replace(
            self.system, reference=reference, parity=parity, term=term, guess=level.guess
        ).warned(notes)
        penalty = self.penalty(level, outcome, parity)
        return Choice(
            system.with_higher_spins_lifted(penalty) if penalty else system, level, outcome
        )


def _has_momentum(choice: Choice, momentum: int, reach: float) -> bool:
    """Whether the state has this Lambda, as have all within reach that a run could drift to."""
    rotations, ours = choice.system.rotations, choice.level
    assert rotations is not None
    near = [
        level
        for level in choice.outcome.inside
        if level.channel is ours.channel and level.energy < ours.energy + reach
    ]
    return all(
        abs(momentum_square(level.guess, rotations[-1:]) - momentum**2) < 1
        for level in (ours, *near)
    )


def _choose_linear(system: System, request: Request, wanted: LinearIrrep) -> System:
    """Lz^2 lifts the higher Lambda of an irrep. Nothing so simple lifts the lower ones."""
    assert system.rotations is not None
    asked = wanted.components[0]
    if wanted.momentum < 2:
        attempts = [(asked, strength) for strength in (0.0, *STRENGTHS)]
    else:
        attempts = [(component, 0.0) for component in wanted.components]
    notes = []
    for (name, irrep), strength in attempts:
        integrals = system.integrals
        if strength:
            generator = system.rotations[-1]
            integrals = with_momentum_penalty(integrals, generator, strength, wanted.momentum)
        chooser = _Chooser(replace(system, integrals=integrals), replace(request, irrep=irrep))
        choice = chooser.choose()
        if _has_momentum(choice, wanted.momentum, CROWDED if wanted.momentum < 2 else 0):
            if name != asked[0]:
                notes = [f"{asked[0]} is solved as {name}, its partner of the same energy"]
            found = choice.system
            term = replace(found.term, irrep=name, momentum=wanted.momentum)
            return replace(found, term=term).warned(notes)
        if not strength and not _has_momentum(choice, wanted.momentum, 0):
            notes = [
                f"a state of another angular momentum is lower than {name}; "
                f"set '{request.irrep_option}' to {system.irrep_names[irrep]} for it"
            ]
    raise InputError(
        f"{system.name}: cannot solve for {asked[0]}, since a state of another angular momentum "
        "is lower in each abelian irrep that holds it; 'multiplicity' may set it apart"
    )


def choose_state(system: System, request: Request) -> System:
    """The lowest state that the request allows. The reference of `system` is only provisional."""
    if request.linear is not None:
        return _choose_linear(system, request, request.linear)
    return _Chooser(system, request).choose().system
