"""From a Draft and the user's options to a System: symmetry, then reference, then frozen core."""

from dataclasses import replace

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.frozen import freeze
from gpuqmc._hamiltonian.symmetry import Irreps, find_irreps, obeys, zero_forbidden
from gpuqmc._hamiltonian.system import Determinant, System, check_orbital_count, irrep_of
from gpuqmc._options.system import SystemOptions
from gpuqmc._states.draft import Draft
from gpuqmc._states.reference import find_reference
from gpuqmc._states.search import lowest_determinant
from gpuqmc._states.sector import choose_electrons, requested_irrep, requested_reference

_DEGENERATE = 1e-4  # hartree


def redraft(system: System) -> Draft:
    """So that another sector can be chosen from integrals that are already there."""
    alpha, beta = system.electrons
    return Draft(
        system.name,
        system.integrals,
        alpha + beta,
        alpha - beta,
        labellings=(system.irreps,),
        irrep_names=system.irrep_names,
        occupation=system.reference,
        frozen=system.frozen,
        molecule=system.molecule,
    )


def _symmetry(draft: Draft, wanted: int | None, warnings: list[str]) -> tuple[Irreps, bool]:
    """The irreps of the orbitals, and whether they are the source's, so that numbers apply."""
    readings = draft.labellings or ()
    labels = next((labels for labels in readings if obeys(draft.integrals, labels)), None)
    if labels is not None and labels.any():
        return labels, True
    # Labels that are all 1 say as little as none at all, and irrep 1 is then every state.
    wrong = labels is None and draft.labellings is not None
    if wanted is not None and (wanted or wrong):
        state = "do not fit its integrals" if wrong else "are absent or all alike"
        raise InputError(
            f"{draft.name}: its symmetry labels {state}, so irrep {wanted + 1} has no meaning; "
            "choose the state with 'reference'"
        )
    irreps = find_irreps(draft.integrals)
    if wrong:
        warnings.append(
            "the symmetry labels do not fit the integrals; going on with the symmetry that "
            f"the integrals have, a group of order {1 << int(irreps.max()).bit_length()}"
        )
    if draft.irrep:
        warnings.append(f"irrep {draft.irrep + 1} is ignored, as no labels give it a meaning")
    return irreps, False


def _reference(
    draft: Draft,
    irreps: Irreps,
    electrons: tuple[int, int],
    wanted: int | None,
    warnings: list[str],
) -> Determinant:
    """The source's own state, unless the user has asked for another."""
    alpha, beta = electrons
    same = draft.electrons in (None, alpha + beta) and draft.spin in (None, alpha - beta)
    own = draft.occupation if same else None
    if own is not None and wanted in (None, irrep_of(irreps, own)):
        return own
    given = draft.irrep if same and wanted is None else None
    irrep = wanted if given is None or draft.irrep_is_doubtful else given
    hint = draft.hint or draft.occupation
    reference, notes = find_reference(draft.integrals, irreps, electrons, irrep, hint)
    warnings += notes
    if reference is None:
        raise InputError(
            f"{draft.name}: no determinant of {alpha} alpha and {beta} beta electrons "
            f"has irrep {(irrep or 0) + 1}"
        )
    if given not in (None, found := irrep_of(irreps, reference)):
        warnings.append(
            f"PySCF writes ISYM=1 for any state, so the lowest determinant is taken, in irrep "
            f"{found + 1} (label {found}); set irrep to 1 if that was meant"
        )
    return reference


def _lower_irrep(system: System) -> list[str]:
    """An open shell's irrep is often left at a program's default, or is an SCF's bad luck."""
    integrals = system.integrals
    lowest = lowest_determinant(
        integrals, system.irreps, system.electrons, None, high_spin=not integrals.unrestricted
    )
    if lowest is None or (irrep := irrep_of(system.irreps, lowest)) == system.irrep:
        return []
    gap = integrals.diagonal_energy(system.reference) - integrals.diagonal_energy(lowest)
    if gap < _DEGENERATE:
        return []
    return [
        f"the state has irrep {system.irrep + 1}, as its source says, but irrep {irrep + 1} has a "
        f"determinant that is {gap:.4f} hartree lower; set 'irrep' if the lowest state is meant"
    ]


def assemble(draft: Draft, options: SystemOptions) -> System:
    """`options.frozen` is for orbitals that the draft still has."""
    name, integrals = draft.name, draft.integrals
    check_orbital_count(name, integrals.orbitals - (options.frozen or 0))
    electrons = choose_electrons(
        name, integrals.orbitals, draft.electrons, draft.spin, options, len(draft.frozen[0])
    )
    wanted = None
    if options.irrep is not None:
        wanted = requested_irrep(name, options.irrep, draft.irrep_names)
    warnings: list[str] = []
    irreps, labelled = _symmetry(draft, wanted, warnings)
    if not labelled:
        draft, wanted = replace(draft, irrep=None, irrep_names=()), None
    zero_forbidden(integrals, irreps)

    if options.reference is None:
        reference = _reference(draft, irreps, electrons, wanted, warnings)
    else:
        reference = requested_reference(name, options.reference, integrals.orbitals, draft.frozen)
        if wanted not in (None, found := irrep_of(irreps, reference)):
            raise InputError(f"{name}: the reference has irrep {found + 1}, not {options.irrep}")
    system = System(
        name, integrals, irreps, reference, (), draft.molecule, draft.frozen, draft.irrep_names
    )
    if labelled and electrons[0] != electrons[1] and wanted is None and options.reference is None:
        warnings += _lower_irrep(system)
    system = replace(system, warnings=(*draft.warnings, *(f"{name}: {note}" for note in warnings)))
    return freeze(system, options.frozen) if options.frozen else system
