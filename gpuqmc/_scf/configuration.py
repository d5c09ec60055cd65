"""The SCF of a configuration that the user has named, by the electrons in each irrep."""

from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._options.irrep_nelec import IrrepElectrons
from gpuqmc._scf.hartree_fock import new_field, quietly
from gpuqmc._scf.search import Configuration, Search
from gpuqmc._states.linear import ABELIAN_SUBGROUP


def _in_its_group(name: str, mol: Any, named: IrrepElectrons) -> tuple[Any, dict[str, Any]]:
    """The molecule in the group that has these names, and the names as PySCF spells them."""
    groups = [mol]
    if mol.symmetry and mol.topgroup in ABELIAN_SUBGROUP and not mol.cart:
        groups.insert(0, mol.copy().build(dump_input=False, parse_arg=False, symmetry=True))
    for each in groups:
        known = {word.lower(): word for word in each.irrep_name or ()}
        words = [known.get(word.lower().replace("''", '"')) for word, _ in named]
        if None not in words and len(known) > 1:
            return each, {str(word): pair for word, (_, pair) in zip(words, named, strict=True)}
    listed = "; or ".join(f"{', '.join(x.irrep_name or 'A')} in {x.groupname}" for x in groups)
    raise InputError(
        f"{name}: irrep_nelec must name irreps of one group that has several; its orbitals have "
        f"{listed}"
    )


def _check_fit(name: str, mol: Any, pairs: dict[str, Any]) -> None:
    sizes = {word: so.shape[1] for word, so in zip(mol.irrep_name, mol.symm_orb, strict=True)}
    for word, (alpha, _) in pairs.items():
        if alpha > sizes[word]:
            raise InputError(f"{name}: irrep_nelec overfills the {sizes[word]} orbitals of {word}")
    named = np.sum(list(pairs.values()), axis=0)
    alpha, beta = mol.nelec - named
    if not 0 <= beta <= alpha <= sum(size for word, size in sizes.items() if word not in pairs):
        raise InputError(
            f"{name}: irrep_nelec has {named[0]} alpha and {named[1]} beta electrons, and the "
            f"other irreps cannot make that up to {mol.nelec[0]} and {mol.nelec[1]}"
        )


def named_configuration(name: str, mol: Any, named: IrrepElectrons) -> Any:
    """The lowest mean field that has it."""
    own, pairs = _in_its_group(name, mol, named)
    _check_fit(name, own, pairs)
    first = new_field(own)
    first.irrep_nelec = pairs if mol.spin else {word: sum(pair) for word, pair in pairs.items()}
    with quietly():
        density = first.run(max_cycle=20, conv_tol=1e-6).make_rdm1()
    overlap, projectors = first.get_ovlp(), []
    for word in pairs:
        functions = own.symm_orb[own.irrep_name.index(word)]
        duals = overlap @ functions
        projectors.append(duals @ np.linalg.solve(functions.T @ duals, duals.T))

    def has_it(it: Configuration) -> bool:
        """Roughly, as orbitals of the abelian group may mix two irreps of the full one."""
        if it.spin != mol.spin:
            return False
        counts = np.tensordot(projectors, it.density(), axes=((1, 2), (1, 2)))
        return bool(np.abs(counts - list(pairs.values())).max() < 0.3)

    # The irreps may leave open which shells are filled, as Ag does for s and d.
    search = Search(name, new_field(mol, eri=first._eri), other_spins=False)
    return search.run(has_it, density).rivals(most=1)[0].field
