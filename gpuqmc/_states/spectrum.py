"""The lowest several states: the penalties that keep others out, and a selected CI of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import System, Term
from gpuqmc._states.choice import CLEARANCE, STRENGTHS, spin_square_of
from gpuqmc._states.levels import Channel, Level, Track
from gpuqmc._states.linear import momentum_square, with_momentum_penalty
from gpuqmc._states.pool import low_determinants
from gpuqmc._states.spin_pairs import with_pairs_if_possible
from gpuqmc._states.survey import FIRST_WINDOW, ROUNDS, doubt, margin
from gpuqmc._tables.ordering import determinant_of, occupations_of

SPARE = 3  # states that are followed beyond those wanted, as more rows may bring them down
QUICK = ROUNDS[:2]


def note_on_next(last: int) -> str:
    return (
        f"The next state is too close to state {last} to tell which is lower. Ask for one more to "
        "have both."
    )


@dataclass(frozen=True, eq=False)
class Spectrum:
    levels: list[Level]  # the lowest first
    rivals: list[Level]  # above them, as far as they were followed

    def notes(self) -> list[str]:
        last = self.levels[-1]
        if any(level.is_crude for level in self.levels):
            return ["The states need too many determinants for the survey: one may be missing."]
        if self.rivals and self.rivals[0].energy - last.energy < doubt(self.rivals[0], last):
            return [note_on_next(len(self.levels) - 1)]
        return []


def _tracks(system: System, electrons: tuple[int, int], states: int) -> list[Track]:
    scale = energy_scale(system)
    pool = low_determinants(system.integrals, system.irreps, electrons, [system.reference], scale)
    if electrons != system.electrons:
        channel = Channel(replace(system, reference=determinant_of(pool[0]), parity=0), pool, scale)
    else:
        channel = Channel(system, pool, scale)
        if system.term.fixes == "sector":
            anchor = occupations_of(system.reference, system.orbitals)[None]
            return [Track(channel, system.irrep, states, anchor)]
    irreps = [k for k in channel.irreps if system.term.fixes == "nothing" or k == system.irrep]
    return [Track(channel, irrep, states) for irrep in irreps]


def _rank(tracks: Sequence[Track], count: int, rounds: Sequence[int]) -> dict[Track, int]:
    """Refines them, and says how many states of each may be among the lowest."""
    energies = sorted(level.variational for track in tracks for level in track.levels)
    ceiling = energies[:count][-1] + FIRST_WINDOW * tracks[0].channel.scale
    live = {track: sum(level.variational < ceiling for level in track.levels) for track in tracks}
    for size in rounds:
        live = {track: states for track, states in live.items() if states}
        for track, states in live.items():
            track.refine(track.channel.affordable(size), states)
        last = _by_energy(live)[:count][-1]
        for track, states in live.items():
            near = [
                level.state + 1
                for level in track.levels[:states]
                if level.energy < last.energy + margin(level, last)
            ]
            live[track] = max(near, default=0)
    return {track: states for track, states in live.items() if states}


def _by_energy(live: dict[Track, int]) -> list[Level]:
    levels = [level for track, states in live.items() for level in track.levels[:states]]
    return sorted(levels, key=lambda level: round(level.energy / level.channel.scale, 8))


def spectrum(
    system: System, count: int, size: int | None = 0, rounds: Sequence[int] = ROUNDS[:3]
) -> Spectrum:
    """In at least `size` rows for all of them, or with None, exactly."""
    live = _rank(_tracks(system, system.electrons, count + SPARE), count, rounds)
    for track, states in live.items():
        if size is None:
            track.complete(states + 1)
        elif (lacking := size * states // count - len(track.levels[0].expansion.rows)) > 0:
            track.refine(2 * lacking // (1 + states) + 1, states)
    levels = _by_energy(live)
    if len(levels) < count:
        raise InputError(f"{system.name} has only {len(levels)} such states, not {count}")
    return Spectrum(levels[:count], levels[count:])


def label_of(system: System, irrep: int) -> str | int | None:
    """An irrep, named as the system's own is."""
    label = system.term.irrep
    if label is None or irrep == system.irrep:
        return label
    return system.irrep_names[irrep] if isinstance(label, str) else label - system.irrep + irrep


def term_of(level: Level, system: System) -> Term:
    multiplicity, label = (
        system.term.multiplicity or level.multiplicity,
        label_of(system, level.irrep),
    )
    square = level.spin_square if multiplicity is None else spin_square_of(multiplicity)
    return Term(multiplicity, square, label, symbol=level.symbol)


def _with_one_spin(system: System, count: int, multiplicity: int) -> System:
    """A penalty just strong enough to lift the higher spins clear of the last state."""
    above, total = multiplicity + (4 if system.parity else 2), sum(system.electrons)
    electrons = (total + above - 1) // 2, (total - above + 1) // 2
    plain = system.with_higher_spins_lifted(0.0)
    if electrons[1] < 0 or electrons[0] > system.orbitals:
        return plain
    if not (tracks := _tracks(plain, electrons, 1 + SPARE)):
        return plain
    lowest = _by_energy(_rank(tracks, 1, QUICK))[0]
    scale = lowest.channel.scale
    for strength in STRENGTHS:
        lifted = system.with_higher_spins_lifted(strength * scale)
        levels = spectrum(lifted, count, rounds=QUICK).levels
        if all(level.nearest_multiplicity == multiplicity for level in levels):
            rise = max((levels[-1].energy - lowest.energy) / scale + CLEARANCE, 0.0)
            step = spin_square_of(above) - spin_square_of(multiplicity)
            return system.with_higher_spins_lifted(scale * round(rise / step, 4))
    raise InputError(f"{system.name}: {count} states of multiplicity {multiplicity} were not found")


def _with_one_momentum(system: System, count: int, momentum: int) -> System:
    """Lz^2 lifts the higher Lambda of the irrep. Nothing so simple lifts the lower ones."""
    assert system.rotations is not None
    generator, spin_penalty = system.rotations[-1], system.integrals.spin_penalty
    scale = energy_scale(system)

    def lifted(strength: float) -> System:
        plain = system.with_higher_spins_lifted(0.0)
        integrals = with_momentum_penalty(plain.integrals, generator, strength * scale, momentum)
        return replace(plain, integrals=integrals).with_higher_spins_lifted(spin_penalty)

    for candidate in map(lifted, STRENGTHS) if momentum < 2 else [system]:
        found = spectrum(candidate, count, rounds=QUICK)
        squares = [momentum_square(x.guess, generator[None]) for x in found.levels + found.rivals]
        if all(abs(square - momentum**2) < 1 for square in squares):
            return candidate
    raise InputError(
        f"{system.name}: cannot solve for {count} states of {system.term.irrep}, since one of "
        f"another angular momentum lies among them; irrep {system.irrep_names[system.irrep]} "
        "of the abelian subgroup holds both"
    )


def for_states(system: System, count: int, any_spin: bool, pairs: bool | None) -> System:
    """From a system that is set up for its lowest state, one whose `count` lowest are wanted.

    They have that state's total spin, unless `any_spin` will do or no penalty can keep them to it.
    """
    term, (alpha, beta) = system.term, system.electrons
    if pairs is not False and not any_spin:
        system = with_pairs_if_possible(system)
    least = abs(alpha - beta) + 1 + 2 * (system.parity < 0)
    is_fixed = not any_spin and term.multiplicity == least and not system.integrals.unrestricted
    if not is_fixed:
        term = replace(term, multiplicity=None, spin_square=None)
        system = system.with_higher_spins_lifted(0.0)
        system = replace(system, term=term, parity=system.parity if pairs else 0)
    if is_fixed:
        system = _with_one_spin(system, count, least)
    if term.momentum is not None:
        system = _with_one_momentum(system, count, term.momentum)
        if is_fixed:  # the last state may now be a higher one
            system = _with_one_spin(system, count, least)
    return system
