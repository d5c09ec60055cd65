"""From a Draft and the user's options to a System."""

from gpuqmc._errors import InputError
from gpuqmc._systems.draft import Draft
from gpuqmc._systems.options import SystemOptions
from gpuqmc._systems.symmetry import find_irreps, obeys, zero_forbidden
from gpuqmc._systems.system import System


def redraft(system: System) -> Draft:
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


def assemble(draft: Draft, options: SystemOptions) -> System:
    options.refuse(("spin", "irrep", "electrons", "reference"), draft.name)
    if draft.occupation is None:
        raise InputError(f"{draft.name} names no determinant")
    obeyed = (labels for labels in draft.labellings or () if obeys(draft.integrals, labels))
    irreps = next(obeyed, None)
    names = () if irreps is None else draft.irrep_names
    if irreps is None:
        irreps = find_irreps(draft.integrals)
    zero_forbidden(draft.integrals, irreps)
    return System(
        draft.name,
        draft.integrals,
        irreps,
        draft.occupation,
        draft.warnings,
        draft.molecule,
        draft.frozen,
        names,
    )
