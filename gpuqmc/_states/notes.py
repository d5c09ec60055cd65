"""Warnings that name another state, and the options that select it."""

import math
from dataclasses import replace

from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._hamiltonian.system import System, Term
from gpuqmc._states.levels import Level
from gpuqmc._states.sector import Request
from gpuqmc._states.survey import Outcome, are_partners, doubt
from gpuqmc._tables.ordering import determinant_of

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
LITTLE_WEIGHT = 0.1
# An exact solution makes the warnings that hold these words needless.
_UNKNOWN, _TOO_CLOSE, _LIGHT = "the state is unknown", "too close to", "the leading determinant"
_HIGH_SPIN = "with more open shells than its MS2 needs"
NOTE_ON_METALS = (
    f"{_UNKNOWN}, as those of several metal atoms cannot be ranked, so a lower one may be missed; "
    "set 'multiplicity' and 'irrep' to name one"
)


def irrep_label(system: System, request: Request, irrep: int) -> str | int | None:
    if not request.labelled:
        return None
    if system.irrep_names:
        return system.irrep_names[irrep]
    return irrep if request.irrep_option == "wfnsym" else irrep + 1  # PySCF counts from 0


def as_option(system: System, label: str | int | None) -> str | int | None:
    """Of an atom or a linear molecule, the option reads A1 and A2 as Sigma states."""
    is_ambiguous = system.rotations is not None and label in ("A1", "A2")
    return system.irrep_names.index(str(label)) + 1 if is_ambiguous else label


def label_to_set(system: System, request: Request, irrep: int) -> str | int | None:
    label = irrep_label(system, request, irrep)
    return as_option(system, label) if request.irrep_option == "irrep" else label


def spin_name(multiplicity: int | None) -> str:
    if multiplicity is None:
        return "state"
    return _SPINS[multiplicity - 1] if multiplicity <= len(_SPINS) else f"{multiplicity}-plet"


def _describe(multiplicity: int | None, label: str | int | None) -> str:
    spin = spin_name(multiplicity)
    return spin if label is None else f"{spin} of irrep {label}"


def describe(level: Level, request: Request) -> str:
    return _describe(level.multiplicity, irrep_label(level.channel.system, request, level.irrep))


def _selection(level: Level, chosen: Level, request: Request) -> str:
    system, options = level.channel.system, []
    if level.nearest_multiplicity != chosen.nearest_multiplicity:
        options.append(f"'multiplicity' to {level.nearest_multiplicity}")
    if request.labelled and (level.irrep != chosen.irrep or options):
        options.append(f"'{request.irrep_option}' to {label_to_set(system, request, level.irrep)}")
    if not options:
        leading = determinant_of(level.guess.occupations[0])
        options.append(f"'reference' to {format_reference(system, leading)}")
    return f"set {' and '.join(options)} for it"


def note_on_unknown(request: Request, cause: str) -> str:
    options = ["'multiplicity'"] * (not request.multiplicity)
    options += [f"'{request.irrep_option}'"] * (request.labelled and request.irrep is None)
    advice = " and ".join(options) + ", or " * bool(options) + "'reference'"
    return f"{_UNKNOWN}, as {cause}, so a lower one may be missed; set {advice} to name one"


def note_on_charges(doubt: float) -> str:
    return (
        f"other charges or spins of its fragments are {_TOO_CLOSE} those chosen to tell which are "
        f"lower, by up to {doubt:.2g} hartree; set 'reference' to choose"
    )


def note_on_rival(
    system: System, multiplicity: int, label: str | None, ours: int, gap: float
) -> str:
    """Of another SCF solution. An exact solution settles only those of the same spin."""
    options = f"'multiplicity' to {multiplicity}"
    options += f" and 'irrep' to {as_option(system, label)}" * bool(label)
    verdict = (
        f"is {_TOO_CLOSE} it to tell which is lower" if multiplicity == ours else "may be lower"
    )
    return (
        f"a {_describe(multiplicity, label)} is estimated at only {gap:.2g} hartree above the "
        f"chosen {spin_name(ours)}, and {verdict}; set {options} for it"
    )


def note_on_high_spin(ours: str, least: int, is_sure: bool) -> str:
    return (
        f"the lowest state {'is' if is_sure else 'may be'} a {ours}, {_HIGH_SPIN}; "
        f"set 'multiplicity' to {least} for the lowest {spin_name(least)}"
    )


def note_on_weight(system: System) -> list[str]:
    """The survey's few determinants overrate the weight."""
    if system.guess is None or (weight := system.guess.coefficients[0] ** 2) >= LITTLE_WEIGHT:
        return []
    return [
        f"{_LIGHT} has a weight of {weight:.2g} or less, so walkers will converge slowly; other "
        "orbitals, such as natural or Hartree-Fock ones, may help, and DMRG suits such a system"
    ]


def with_exact_term(system: System, term: Term) -> System:
    """With the warnings that an exact solution leaves, in place of the survey's doubts."""
    marks = [_LIGHT, _HIGH_SPIN] + [_UNKNOWN, _TOO_CLOSE] * (not term.doubt)
    kept = (w for w in system.warnings if not any(m in w.removeprefix(system.name) for m in marks))
    notes, least = [], abs(system.electrons[0] - system.electrons[1]) + 1
    if not term.is_spin_set and (term.multiplicity or 0) > least:
        ours = _describe(term.multiplicity, term.irrep)
        notes.append(note_on_high_spin(ours, least, is_sure=not term.doubt))
    if term.irrep != system.term.irrep:
        notes.append(f"solved exactly, the lowest state is of irrep {term.irrep}")
    return replace(system, warnings=tuple(kept)).warned(notes)


def notes_on(chosen: Level, outcome: Outcome, request: Request, undercut: float) -> list[str]:
    """`undercut` is by how much another state may be lower."""
    if math.isinf(undercut):
        return [note_on_unknown(request, "its low states need too many determinants to rank them")]
    notes, ours = [], describe(chosen, request)
    if request.linear is not None:
        names = {irrep: name for name, irrep in request.linear.components}
        ours = f"{spin_name(chosen.multiplicity)} of irrep {names[chosen.irrep]}"
    is_open = request.multiplicity is None and chosen.spin_square is not None
    if not outcome.is_sound or (is_open and chosen.multiplicity is None):
        return []
    alpha, beta = request.electrons
    least = abs(alpha - beta) + 1
    if request.multiplicity is None and (chosen.multiplicity or 0) > least:
        notes.append(note_on_high_spin(ours, least, is_sure=not undercut))
    others = (level for level in outcome.undecided if level is not chosen)
    if rival := next((level for level in others if not are_partners(level, chosen)), None):
        notes.append(
            f"a {describe(rival, request)} is {_TOO_CLOSE} the chosen {ours} to tell "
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
