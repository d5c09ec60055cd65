"""The lowest state that a request allows, by the route that suits the system."""

from dataclasses import replace

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import Guess, System
from gpuqmc._states.choice import CROWDED, STRENGTHS, Choice, Chooser, term_for
from gpuqmc._states.closed_shell import clear_closed_shell
from gpuqmc._states.fragments import Fragments
from gpuqmc._states.levels import ALWAYS_WHOLE, LARGEST_WHOLE, Level
from gpuqmc._states.linear import LinearIrrep, momentum_square, with_momentum_penalty
from gpuqmc._states.notes import label_to_set, note_on_weight
from gpuqmc._states.sector import Request
from gpuqmc._states.space import dimensions


def _is_of_momentum(level: Level, momentum: int) -> bool:
    rotations = level.channel.system.rotations
    assert rotations is not None
    return abs(momentum_square(level.guess, rotations[-1:]) - momentum**2) < 1


def _has_momentum(choice: Choice, momentum: int, reach: float) -> bool:
    """Whether the state has this Lambda, as have all within reach that a run could drift to."""
    ours = choice.level
    near = [
        level
        for level in choice.outcome.inside
        if level.channel is ours.channel and level.energy < ours.energy + reach * ours.channel.scale
    ]
    return all(_is_of_momentum(level, momentum) for level in (ours, *near))


def _choose_linear(system: System, request: Request, wanted: LinearIrrep, scale: float) -> System:
    """Lz^2 lifts the higher Lambda of an irrep. Nothing so simple lifts the lower ones."""
    assert system.rotations is not None
    asked = wanted.components[0]
    if wanted.momentum < 2:
        attempts = [(asked, strength) for strength in (0.0, *STRENGTHS)]
    else:
        attempts = [(component, 0.0) for component in wanted.components]
    notes, hidden = [], []
    for (name, irrep), strength in attempts:
        integrals = system.integrals
        if strength:
            generator = system.rotations[-1]
            integrals = with_momentum_penalty(
                integrals, generator, strength * scale, wanted.momentum
            )
        lifted = replace(system, integrals=integrals)
        choice = Chooser(lifted, replace(request, irrep=irrep), scale).choose()
        if _has_momentum(choice, wanted.momentum, CROWDED if wanted.momentum < 2 else 0):
            if name != asked[0]:
                notes = [f"{asked[0]} is solved as {name}, its partner of the same energy"]
            found = choice.system
            term = replace(found.term, irrep=name, momentum=wanted.momentum)
            return replace(found, term=term).warned(notes)
        if not strength and not _has_momentum(choice, wanted.momentum, 0):
            notes = [
                f"a state of another angular momentum is lower than {name}; "
                f"set '{request.irrep_option}' to {label_to_set(system, request, irrep)} for it"
            ]
        hidden += [x for x in choice.outcome.inside if _is_of_momentum(x, wanted.momentum)]
    if hidden and not request.multiplicity and not system.integrals.unrestricted:
        # It may yet be the lowest of its own spin.
        spin = abs(request.electrons[0] - request.electrons[1])
        multiplicity = min(hidden, key=lambda level: level.energy).nearest_multiplicity
        if multiplicity == spin + 1 or (
            (spin, multiplicity) == (0, 3) and request.pairs is not False
        ):
            pairs = request.pairs is not False if spin == 0 else request.pairs
            named = replace(request, multiplicity=multiplicity, pairs=pairs)
            return _choose_linear(system, named, wanted, scale)
    advice = "" if request.multiplicity else "; 'multiplicity' may set it apart"
    raise InputError(
        f"{system.name}: cannot solve for {asked[0]}, since a state of another angular momentum "
        f"is lower in each abelian irrep that holds it{advice}"
    )


def _scale(system: System, request: Request) -> float:
    return energy_scale(replace(system, reference=request.starts[-1]))


def _choose_whole(system: System, request: Request) -> Choice:
    return Chooser(system, request, _scale(system, request)).choose()


def _bare_core(system: System, request: Request) -> System:
    """With no electron to correlate, as in H+ or a frozen Na+, there is one determinant."""
    momentum = request.linear and request.linear.momentum
    if request.irrep or momentum or (request.multiplicity or 1) > 1:
        raise InputError(
            f"{system.name}: no electron is correlated, so its one state is a totally symmetric "
            "singlet"
        )
    guess = Guess(np.zeros((1, 2, system.orbitals), bool), np.ones(1))
    term = term_for(system, request, 0, 1, None, 0.0)
    return replace(system, reference=((), ()), term=term, guess=guess)


def choose_state(system: System, request: Request) -> System:
    """The reference of `system` is only provisional."""
    if not any(request.electrons):
        return _bare_core(system, request)
    scale = _scale(system, request)
    if request.linear is not None:
        return _choose_linear(system, request, request.linear, scale)
    chooser = Chooser(system, request, scale)
    size = max(dimensions(system.irreps, request.electrons))
    if size <= ALWAYS_WHOLE:
        return chooser.choose().system
    if reference := clear_closed_shell(system, request, scale):
        return chooser.choose_closed_shell(reference).system
    fragments = Fragments(system, request, scale, _choose_whole)
    chosen = fragments.lowest_state() or chooser.choose(len(fragments.blocks) > 1).system
    return chosen.warned(note_on_weight(chosen) if size > LARGEST_WHOLE else [])
