"""A contest among states, in which only close rivals get more determinants."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gpuqmc._states.levels import Level, Track
from gpuqmc._states.linear import momentum_square

ROUNDS = (100, 300, 1000, 3000)  # rows that a state gains in each
DEGENERATE = 1e-6  # of the Hamiltonian's scale, as all fixed energies here
FIRST_WINDOW = 0.2  # by which relaxed orbitals may lower a state
_SAFETIES = (3, 2, 1.3, 1)  # times the doubt, before a state is let go after each round
_LEAST_MARGIN = 0.01


def doubt(one: Level, other: Level) -> float:
    """Of their gap. What second order misses is alike in both, as far as their corrections are."""
    first, second = abs(one.second_order), abs(other.second_order)
    return DEGENERATE * one.channel.scale + 0.1 * max(first, second) + 0.3 * abs(first - second)


def are_partners(one: Level, other: Level) -> bool:
    """Whether they are components of one degenerate term, so that either will do."""
    gap = abs(one.energy - other.energy)
    if one.nearest_multiplicity != other.nearest_multiplicity or gap > doubt(one, other):
        return False
    is_equal = abs(one.variational - other.variational) < DEGENERATE * one.channel.scale
    if is_equal or gap < 0.03 * doubt(one, other):
        return True
    # An open shell's orbitals favour one component, but the angular momentum still tells.
    rotations = one.channel.system.rotations
    if rotations is None:
        return False
    first, second = (momentum_square(level.guess, rotations) for level in (one, other))
    return first > 0.5 and abs(first - second) < 0.3 and gap < 0.5 * doubt(one, other)


@dataclass(frozen=True, eq=False)
class Outcome:
    inside: list[Level]  # that the request allows, lowest first, each as it was last seen
    outside: list[Level]
    undecided: list[Level]  # of `inside`, those that may be the lowest
    lower: list[Level]  # of `outside`, those that are lower, or may be
    is_sound: bool  # False if the lowest state needs far more determinants than a survey has


def margin(one: Level, other: Level, safety: float = _SAFETIES[0]) -> float:
    scale = one.channel.scale
    if one.is_exact and other.is_exact:
        return DEGENERATE * scale
    unsettled = max(abs(one.second_order), abs(other.second_order))
    return safety * doubt(one, other) + min(_LEAST_MARGIN * scale, 2 * unsettled)


def _lowest(levels: Sequence[Level]) -> Level:
    return min(levels, key=lambda level: level.energy)


def survey(
    inside: Sequence[Track],
    outside: Sequence[Track] = (),
    is_excluded: Callable[[Level], bool] = lambda _: True,
    rounds: Sequence[int] = ROUNDS,
) -> Outcome:
    """`outside` may hold states of `inside` again, which `is_excluded` must then deny."""
    scale = inside[0].channel.scale
    first = min((track.levels[0] for track in inside), key=lambda level: level.variational)
    ceiling = first.variational + FIRST_WINDOW * scale + abs(first.second_order) / 4
    live = {
        track: [level for level in track.levels if level.variational < ceiling]
        for track in (*inside, *outside)
    }
    # Of states that are far below, the lowest few are enough to name one.
    floor = min(track.levels[0].variational for track in live) + ceiling - first.variational
    for track in outside:
        live[track] = [level for level in live[track] if level.variational < floor]
        live[track] = list(filter(is_excluded, live[track]))
    seen: dict[Track, list[Level]] = {}
    for size, safety in zip(rounds, _SAFETIES, strict=False):
        for track, levels in live.items():
            if levels:
                track.refine(track.channel.affordable(size), levels[-1].state + 1)
                new = [level for level in track.levels if level.variational < ceiling]
                live[track] = new if track in inside else list(filter(is_excluded, new))
                # The states that were let go keep their last energies.
                earlier = [old for old in seen.get(track, []) if old.state >= len(track.levels)]
                seen[track] = live[track] + earlier
        best = _lowest([level for track in inside for level in live[track]])
        for track, levels in live.items():
            times = safety if track in inside else 1  # the others only earn a warning
            live[track] = [
                x for x in levels if abs(x.energy - best.energy) < margin(x, best, times)
            ]
        rivals = [level for levels in live.values() for level in levels if level is not best]
        if best.is_crude and not inside[0].can_be_whole:
            break
        is_mixed = best.spin_square is not None and best.multiplicity is None
        if not (best.is_crude or is_mixed) and all(are_partners(best, level) for level in rivals):
            break

    def gathered(tracks: Sequence[Track]) -> list[Level]:
        levels = [level for track in tracks for level in seen.get(track, [])]
        return sorted(levels, key=lambda level: level.energy)

    close = sorted((level for track in inside for level in live[track]), key=lambda x: x.energy)
    return Outcome(
        gathered(inside),
        gathered(outside),
        [level for level in close if level.energy - best.energy <= doubt(level, best)],
        [
            level
            for level in gathered(outside)
            if level.energy < best.energy - DEGENERATE * scale and not are_partners(level, best)
        ],
        not best.is_crude,
    )
