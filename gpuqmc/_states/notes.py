"""Warnings that name another state, and the options that select it."""

from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._hamiltonian.system import System
from gpuqmc._states.levels import Level
from gpuqmc._states.sector import Request
from gpuqmc._states.survey import Outcome, are_partners, doubt
from gpuqmc._tables.ordering import determinant_of

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")


def irrep_label(system: System, request: Request, irrep: int) -> str | int | None:
    if not request.labelled:
        return None
    if system.irrep_names:
        return system.irrep_names[irrep]
    return irrep if request.irrep_option == "wfnsym" else irrep + 1  # PySCF counts from 0


def _spin_name(multiplicity: int | None) -> str:
    if multiplicity is None:
        return "state"
    return _SPINS[multiplicity - 1] if multiplicity <= len(_SPINS) else f"{multiplicity}-plet"


def describe(level: Level, request: Request) -> str:
    label = irrep_label(level.channel.system, request, level.irrep)
    spin = _spin_name(level.multiplicity)
    return spin if label is None else f"{spin} of irrep {label}"


def _selection(level: Level, chosen: Level, request: Request) -> str:
    system, options = level.channel.system, []
    if level.nearest_multiplicity != chosen.nearest_multiplicity:
        options.append(f"'multiplicity' to {level.nearest_multiplicity}")
    if request.labelled and (level.irrep != chosen.irrep or options):
        options.append(f"'{request.irrep_option}' to {irrep_label(system, request, level.irrep)}")
    if not options:
        leading = determinant_of(level.guess.occupations[0])
        options.append(f"'reference' to {format_reference(system, leading)}")
    return f"set {' and '.join(options)} for it"


def notes_on(chosen: Level, outcome: Outcome, request: Request) -> list[str]:
    notes, ours = [], describe(chosen, request)
    if request.linear is not None:
        names = {irrep: name for name, irrep in request.linear.components}
        ours = f"{_spin_name(chosen.multiplicity)} of irrep {names[chosen.irrep]}"
    is_open = request.multiplicity is None and chosen.spin_square is not None
    if not outcome.is_sound or (is_open and chosen.multiplicity is None):
        if request.reference is not None:
            return []
        return [
            "its low states need too many determinants for a quick survey to rank them; "
            f"'multiplicity', '{request.irrep_option}' or 'reference' can choose among them"
        ]
    alpha, beta = request.electrons
    least = abs(alpha - beta) + 1
    if request.multiplicity is None and (chosen.multiplicity or 0) > least:
        notes.append(
            f"the lowest state is a {ours}, with more open shells than its MS2 needs; "
            f"set 'multiplicity' to {least} for the lowest {_spin_name(least)}"
        )
    others = (level for level in outcome.undecided if level is not chosen)
    if rival := next((level for level in others if not are_partners(level, chosen)), None):
        notes.append(
            f"a {describe(rival, request)} is too close to the chosen {ours} to tell "
            f"which is lower; {_selection(rival, chosen, request)}"
        )
    if outcome.lower:
        lower = outcome.lower[0]
        gap = chosen.energy - lower.energy
        verb = "is" if gap > doubt(lower, chosen) else "may be"
        notes.append(
            f"a {describe(lower, request)} {verb} about {gap:.2g} hartree lower than the {ours} "
            f"that was set; {_selection(lower, chosen, request)}"
        )
    return notes
