"""From a Draft and the user's options to a System: symmetry, then frozen core, then the state."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.frozen import freeze
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.symmetry import Irreps, find_irreps, obeys, zero_forbidden
from gpuqmc._hamiltonian.system import Determinant, System, check_orbital_count, irrep_of
from gpuqmc._options.system import SystemOptions
from gpuqmc._states.draft import Draft
from gpuqmc._states.linear import LinearIrrep, is_symmetry, linear_irrep
from gpuqmc._states.lowest import choose_state
from gpuqmc._states.search import is_high_spin, starting_determinants
from gpuqmc._states.sector import (
    Request,
    check_total_spin,
    choose_electrons,
    requested_irrep,
    requested_reference,
)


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
        rotations=system.rotations,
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


def _rotations(draft: Draft, system: System) -> NDArray[np.float64] | None:
    """The generators that are symmetries of H, without the noise that the irreps forbid."""
    if draft.rotations is None:
        return None
    scale, irreps = energy_scale(system), system.irreps
    if not all(is_symmetry(a, draft.integrals, scale) for a in draft.rotations):
        return None
    products = irreps[0][:, None] ^ irreps[0]
    return np.array([a * (products == products.flat[np.abs(a).argmax()]) for a in draft.rotations])


def _named_irrep(draft: Draft, word: int | str | None) -> tuple[int | None, LinearIrrep | None]:
    """The abelian irrep, and the one of Dooh or Coov if it is named as such."""
    if word is None:
        return None, None
    if isinstance(word, str) and (linear := linear_irrep(word, draft.irrep_names)):
        is_abelian_too = word.capitalize() in draft.irrep_names
        if draft.rotations is not None and (draft.is_linear or not is_abelian_too):
            return linear.components[0][1], linear
        if not is_abelian_too:
            raise InputError(f"{draft.name}: irrep {word} is for an atom or a linear molecule")
    return requested_irrep(draft.name, word, draft.irrep_names), None


def _starts(
    draft: Draft, irreps: Irreps, electrons: tuple[int, int], irrep: int | None
) -> list[Determinant]:
    hint = draft.hint or draft.occupation
    if starts := starting_determinants(draft.integrals, irreps, electrons, irrep, hint):
        return starts
    raise InputError(
        f"{draft.name}: no determinant of {electrons[0]} alpha and {electrons[1]} beta "
        f"electrons has irrep {(irrep or 0) + 1}"
    )


def _request(
    draft: Draft,
    options: SystemOptions,
    irreps: Irreps,
    electrons: tuple[int, int],
    wanted: int | None,
    labelled: bool,
) -> Request:
    """What the user fixes, and what the source does unless the user has asked for another state."""
    name, integrals, spin = draft.name, draft.integrals, electrons[0] - electrons[1]
    same = draft.electrons in (None, sum(electrons)) and draft.spin in (None, spin)
    own = draft.occupation if same else None
    irrep, multiplicity, reference, anchor = wanted, options.multiplicity, None, None
    if options.reference is not None:
        reference = requested_reference(name, options.reference, integrals.orbitals, draft.frozen)
        anchor, irrep = reference, irrep_of(irreps, reference)
        if wanted not in (None, irrep):
            raise InputError(f"{name}: the reference has irrep {irrep + 1}, not {options.irrep}")
        if is_high_spin(reference) and not integrals.unrestricted:  # it has one total spin
            multiplicity = abs(spin) + 1
    elif same and wanted is None:
        irrep = None if draft.irrep_is_doubtful else draft.irrep
        if own is not None and draft.occupation_fixes == "sector" and multiplicity is None:
            anchor, irrep = own, irrep_of(irreps, own)
        elif own is not None and draft.occupation_fixes != "nothing" and labelled:
            irrep = irrep_of(irreps, own)
    if same and reference is None and options.irrep is None:
        multiplicity = multiplicity or draft.multiplicity

    starts = [d for d in (reference, own) if d is not None]
    if not starts or irrep not in (None, irrep_of(irreps, starts[0])):
        starts += _starts(draft, irreps, electrons, irrep)
    pairs = options.spin_pairs
    if pairs is None and options.multiplicity and spin == 0:
        pairs = True
    return Request(
        electrons,
        tuple(starts),
        irrep,
        multiplicity=multiplicity,
        names_spin=options.multiplicity is not None,
        names_irrep=options.irrep is not None,
        pairs=pairs,
        reference=reference,
        own=own,
        anchor=anchor,
        labelled=labelled,
        irrep_option=draft.irrep_option,
        is_ranked=draft.is_ranked,
    )


def _frozen(system: System, request: Request, count: int) -> tuple[System, Request]:
    """The request's determinants are renumbered, and those with a hole in the core are dropped."""
    system = freeze(system, count)

    def active(determinant: Determinant | None) -> Determinant | None:
        if determinant is None:
            return None
        alpha, beta = (
            tuple(p - sum(c < p for c in core) for p in string if p not in core)
            for string, core in zip(determinant, system.frozen, strict=True)
        )
        return (alpha, beta) if (len(alpha), len(beta)) == system.electrons else None

    return system, replace(
        request,
        electrons=system.electrons,
        starts=tuple(filter(None, map(active, request.starts))),
        reference=active(request.reference),
        own=active(request.own),
        anchor=active(request.anchor),
    )


def posed(draft: Draft, options: SystemOptions) -> tuple[System, Request]:
    """Before any survey, so the reference is only provisional."""
    name, integrals = draft.name, draft.integrals
    check_orbital_count(name, integrals.orbitals - (options.frozen or 0))
    electrons = choose_electrons(
        name, integrals.orbitals, draft.electrons, draft.spin, options, len(draft.frozen[0])
    )
    check_total_spin(name, electrons, integrals.unrestricted, options)
    word = options.irrep
    if word is None and options.reference is None and options.electrons is None:
        word = draft.linear_irrep if draft.spin in (None, electrons[0] - electrons[1]) else None
    wanted, linear = _named_irrep(draft, word)
    warnings: list[str] = []
    irreps, labelled = _symmetry(draft, wanted, warnings)
    if not labelled:
        draft, wanted, linear = replace(draft, irrep=None, irrep_names=()), None, None
    zero_forbidden(integrals, irreps)
    request = _request(draft, options, irreps, electrons, wanted, labelled)
    system = System(
        name, integrals, irreps, request.starts[-1], draft.warnings, draft.molecule, draft.frozen,
        draft.irrep_names,
    ).warned(warnings)  # fmt: skip
    rotations = _rotations(draft, system)
    if linear and rotations is None:
        if linear.momentum > 1 or options.irrep is not None:
            raise InputError(
                f"{name}: cannot solve for {word}, as its orbitals are not whole shells about the "
                f"axis; irrep {draft.irrep_names[wanted or 0]} of the abelian subgroup holds it"
            )
        linear = None

    request = replace(request, linear=linear)
    system = replace(system, reference=request.starts[0], rotations=rotations)
    return _frozen(system, request, options.frozen) if options.frozen else (system, request)


def assemble(draft: Draft, options: SystemOptions) -> System:
    """`options.frozen` is for orbitals that the draft still has."""
    system, request = posed(draft, options)
    system = choose_state(system, request)
    is_files_spin = draft.spin in (None, request.electrons[0] - request.electrons[1])
    if draft.irrep_is_doubtful and request.labelled and is_files_spin and request.irrep is None:
        note = (
            f"{draft.irrep_doubt}, so the lowest is taken, in irrep "
            f"{system.irrep + 1}; set 'irrep' to 1 if the first was meant"
        )
        system = replace(system, term=replace(system.term, fixes="irrep"))
        return system.warned([note] if system.irrep else [])
    return system
