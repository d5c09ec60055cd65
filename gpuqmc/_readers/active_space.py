"""What PySCF hands to an FCI solver, with the solver's `mol`, `spin`, `orbsym` and `wfnsym`."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.arrays import draft_from_arrays, irrep_number
from gpuqmc._states.draft import Draft
from gpuqmc._states.linear import ABELIAN_SUBGROUP, find_generator

_NAME = "active space"


def _group_and_id(solver: Any) -> tuple[str | None, Any]:
    """The point group, if it can be told, and the id of `wfnsym`."""
    from pyscf import symm

    known = solver.mol.groupname if solver.mol and solver.mol.symmetry else None
    if not isinstance(solver.wfnsym, str):
        if known is None and solver.wfnsym in range(10, 100) and solver.orbsym is not None:
            # Only a linear molecule has such ids, and only Dooh has odd ones under inversion.
            known = "Dooh" if (np.append(solver.orbsym, solver.wfnsym) % 10 > 3).any() else "Coov"
        return known, solver.wfnsym
    ids = {}
    groups = [*symm.param.IRREP_ID_TABLE, "Dooh", "Coov"]
    for group in [solver.mol.groupname] if solver.mol else groups:
        try:
            ids[group] = int(symm.irrep_name2id(group, solver.wfnsym))
        except (KeyError, ValueError, IndexError, RuntimeError):
            continue
    if len(set(ids.values())) != 1:
        hint = "" if solver.mol else ": pass the molecule, as FCIQMCSolver(mol)"
        raise InputError(f"cannot tell which irrep '{solver.wfnsym}' is{hint}")
    return next(iter(ids)) if len(ids) == 1 else None, next(iter(ids.values()))


def active_space(
    solver: Any, options: SystemOptions, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float
) -> tuple[Draft, SystemOptions]:
    from pyscf import symm

    if solver.spin is not None:
        total = int(np.sum(nelec))
        if (total + solver.spin) % 2:
            raise InputError(f"{total} electrons cannot have spin {solver.spin}")
        nelec = (total + solver.spin) // 2, (total - solver.spin) // 2
    draft = draft_from_arrays(_NAME, h1, eri, norb, nelec, ecore, solver.orbsym)
    draft = replace(draft, irrep_option="wfnsym")
    # PySCF reads the density matrices of each spin by the electrons that it gave.
    options = replace(options, spin=draft.spin)
    group, wfnsym = _group_and_id(solver)
    number = irrep_number(_NAME, wfnsym)
    if group is None or not draft.labellings:
        return draft, replace(options, irrep=number)
    ids = symm.param.IRREP_ID_TABLE[ABELIAN_SUBGROUP.get(group, group)]
    if draft.labellings[0].max() < len(ids):
        draft = replace(draft, irrep_names=tuple(sorted(ids, key=ids.get)))
    if group not in ("Dooh", "Coov") or wfnsym is None:
        return draft, replace(options, irrep=number)
    name = symm.irrep_id2name(group, wfnsym)
    generator = find_generator(draft.integrals, np.asarray(solver.orbsym))
    if generator is not None:
        return replace(draft, linear_irrep=name, is_linear=True, rotations=generator[None]), options
    if wfnsym >= 10:
        raise InputError(f"{_NAME}: cannot solve for {name}, as its orbitals are not whole shells")
    note = f"{_NAME}: its orbitals are not whole shells, so {name} stands for its abelian irrep"
    return replace(draft, warnings=(note,)), replace(options, irrep=number)
