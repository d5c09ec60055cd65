"""Gives each wanted state its own orbitals, references and pilot. See docs/references.md.

The survey's energies may be an electronvolt off, so it only names the candidates. They are taken
in its order, and ranked by their pilots, until the next is too high to be wanted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics.control.guide_check import GuideError
from gpuqmc._dynamics.guides.own_state import Neighbour, OwnState
from gpuqmc._dynamics.guides.references import (
    guide_on,
    lacks_references,
    most_references,
    reference_count,
)
from gpuqmc._dynamics.pilot import piloted
from gpuqmc._hamiltonian.scale import energy_scale, valence_scale
from gpuqmc._hamiltonian.system import Guess, System, irrep_of
from gpuqmc._options.outline import Outline
from gpuqmc._options.settings import Settings
from gpuqmc._stages import announce
from gpuqmc._states.levels import Level
from gpuqmc._states.own_orbitals import NEIGHBOUR_ROWS, Footing, footing_for
from gpuqmc._states.spectrum import QUICK, spectrum, term_of
from gpuqmc._states.survey import are_partners, doubt
from gpuqmc._states.threads import survey_threads
from gpuqmc._states.turned_wave import overlap
from gpuqmc._states.unfound import COVERED, Mixture, Unfound
from gpuqmc._statistics.linked_bound import LEAST_LIKENESS
from gpuqmc._tables.model import Model
from gpuqmc._tables.ordering import determinant_of, in_given_order, occupations_of

MOST_GUIDES = 3  # for one state, each on the last pilot's wave function
# A nearly degenerate reference lowers the valence scale, which is to tell only of a tight core.
VALENCE_ALLOWANCE = 2.2
# Scaled. A higher state is held off if it is this near. One that has had no pilot may be lower than
# the survey has it by this much more than any that has.
NEAR, SURPRISE = 0.1, 0.02
SLOW = 0.05  # and one that can mix with a wanted state gets a pilot up to here
# The links' noise grows with the references. With so few electrons the selected ladder is quicker.
FEW_ELECTRONS, FEW_REFERENCES = 12, 4
MOST_STRAYS = 2

_Other = tuple[OwnState, float, float]  # with how far above a state it lies, and the doubt of that


def _guided(footing: Footing, system: System, scale: float, like: OwnState | None) -> OwnState:
    """With the leading row as the reference."""
    model = Model(system, CpuBackend(survey_threads()))
    rows, values = model.from_guess(footing.wave)
    (leading,) = model.determinants(rows[np.argsort(-np.abs(values), kind="stable")[:1]])
    reference = in_given_order(leading, model.order)[0]
    if reference not in (system.reference, system.reference[::-1]):
        system, like = replace(system, reference=reference), None
        model = Model(system, model.backend)
    guide = guide_on(model, footing.wave, scale, like.guide if like else None)
    if guide is None:
        raise GuideError("CCSD has no solution for the leading determinant")
    reference = determinant_of(footing.seen_from(None, 1).occupations[0])
    return OwnState(replace(system, guess=footing.wave), footing.turn, reference, guide, scale)


def _footing_of(own: OwnState) -> Footing:
    assert own.system.guess is not None
    return Footing(own.turn, own.system.guess)


def _neighbours(own: OwnState, others: Sequence[_Other]) -> tuple[Neighbour, ...]:
    return tuple(
        Neighbour(_footing_of(other).seen_from(own.turn, NEIGHBOUR_ROWS), gap, unsure)
        for other, gap, unsure in others
        if other.system.irrep == own.system.irrep and gap < NEAR * own.scale
    )


def _own_state(
    given: System, start: Guess, settings: Settings, lower: Sequence[_Other] = ()
) -> OwnState:
    """That `start` leads to, apart from those that have been found, at about these gaps."""
    scale = float(np.float32(min(energy_scale(given), VALENCE_ALLOWANCE * valence_scale(given))))
    irrep = irrep_of(given.irreps, determinant_of(start.occupations[0]))
    alike = [_footing_of(other) for other, *_ in lower if other.system.irrep == irrep]
    depth = max([0.0, *(unsure - gap for _, gap, unsure in lower)])
    (footing, system), own = footing_for(given, start, scale, alike, depth), None
    allowed = most_references(given)
    if (
        not lower
        and (settings._plan or Outline()).selected
        and sum(given.electrons) <= FEW_ELECTRONS
    ):
        allowed = FEW_REFERENCES
    if reference_count(system, footing.wave) > allowed:
        raise GuideError("too many determinants lead")
    for _ in range(MOST_GUIDES):
        own = _guided(footing, system, scale, own)
        own = piloted(replace(own, neighbours=_neighbours(own, lower)), settings)
        footing, system = _footing_of(own), own.system
        assert own.pilot is not None
        if own.pilot.likeness >= LEAST_LIKENESS and not lacks_references(own.guide, system):
            return own
    assert own is not None and own.pilot is not None
    if own.pilot.likeness < LEAST_LIKENESS:
        raise GuideError("the walkers left the state that it describes")
    return own


@dataclass(frozen=True, eq=False)
class _Found:
    own: OwnState
    surveyed: Mixture
    energy: float
    doubt: float


def _matters(start: Mixture, found: list[_Found], count: int) -> bool:
    """Whether it may be wanted, or so near to a wanted state that it would decay too slowly."""
    if len(found) < count:
        return True
    energy = start.energy + min(each.energy - each.surveyed.energy for each in found)
    for each in found[:count]:
        reach = SLOW if start.level.can_mix_with(each.surveyed.level) else SURPRISE
        if energy < each.energy + each.doubt + reach * each.own.scale:
            return True
    return False


def _candidates(given: System, levels: list[Level], count: int, settings: Settings) -> list[_Found]:
    """At least `count`, the lowest first."""
    found, unfound, strays = list[_Found](), Unfound(levels), 0
    while start := next((x for x in unfound.lowest() if _matters(x, found, count)), None):
        announce(f"finding the orbitals and references of state {len(found)}")
        lower = [
            (x.own, x.surveyed.energy - start.energy, doubt(x.surveyed.level, start.level))
            for x in found
        ]
        own = _own_state(given, start.wave, settings, lower)
        surveyed = unfound.take(_footing_of(own).seen_from(None, NEIGHBOUR_ROWS))
        if surveyed is None:  # it has fallen to a state that the survey lacks
            surveyed, strays = start, strays + 1
            wave = _footing_of(own).wave
            is_known = any(overlap(wave, each.wave) ** 2 > COVERED for each in own.neighbours)
            if is_known or strays > MOST_STRAYS:
                raise GuideError("one of the states was lost")
        assert own.pilot is not None
        unsure = math.hypot(own.pilot.bias, own.pilot.noise)
        found.append(_Found(own, surveyed, own.pilot.energy, unsure))
        found.sort(key=lambda each: each.energy)
    return found


def _among(ours: _Found, found: list[_Found]) -> OwnState:
    others = [
        (x.own, x.energy - ours.energy, math.hypot(ours.doubt, x.doubt))
        for x in found
        if x is not ours
    ]
    return replace(ours.own, neighbours=_neighbours(ours.own, others))


def _lowest(given: System, settings: Settings) -> OwnState:
    """Near a crossing a small CI may lead to the upper state, so a near one gets a pilot too."""
    announce("finding the state's orbitals and references")
    alone = Guess(occupations_of(given.reference, given.orbitals)[None], np.ones(1))
    start, term = given.guess or alone, given.term
    in_irrep = replace(term, fixes="irrep") if term.fixes == "nothing" else term
    survey = spectrum(replace(given, term=in_irrep), 1, rounds=QUICK)
    (first,) = survey.levels
    rivals = [x for x in survey.rivals if x.can_mix_with(first)]
    if first.is_crude or not rivals or overlap(first.guess, start) ** 2 < COVERED:
        return _own_state(given, start, settings)
    found = _candidates(given, [first, *rivals], 1, settings)
    return _among(found[0], found)


def _several(given: System, settings: Settings) -> list[OwnState]:
    announce("surveying the states")
    survey = spectrum(given, settings.states)
    levels = [*survey.levels, *survey.rivals]
    if any(level.is_crude for level in survey.levels):
        raise GuideError("the states need too many determinants for the survey")
    found = _candidates(given, levels, settings.states, settings)
    wanted, states = found[: settings.states], []
    rivals = [
        x
        for x in found[settings.states :]
        if not any(are_partners(x.surveyed.level, y.surveyed.level) for y in wanted)
    ]
    for each in wanted:
        lower_by = [each.energy - x.energy + math.hypot(each.doubt, x.doubt) for x in rivals]
        term = replace(term_of(each.surveyed.level, given), doubt=max([0.0, *lower_by]))
        own = _among(each, found)
        states.append(replace(own, system=replace(own.system, term=term)))
    return states


def own_states(given: System, settings: Settings) -> list[OwnState]:
    """It raises a `GuideError` if one cannot be had."""
    try:
        if settings.states > 1:
            return _several(given, settings)
        return [replace(_lowest(given, settings), reference=given.reference)]
    finally:
        announce("")
