"""The state that a PySCF CASCI or CASSCF object was set to, or has found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import symm
from pyscf.fci import cistring, direct_spin0, direct_spin0_symm, spin_op

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Determinant

_INSTEAD = "name the state with 'multiplicity', 'irrep' or 'reference'"


@dataclass(frozen=True)
class CasState:
    electrons: tuple[int, int]  # in the active space
    multiplicity: int | None
    wfnsym: int | None  # PySCF's id
    leading: Determinant | None
    warnings: tuple[str, ...]


def _first_vector(cas: Any, electrons: tuple[int, int]) -> np.ndarray | None:
    vector = cas.ci[0] if isinstance(cas.ci, list | tuple) and cas.ci else cas.ci
    shape = tuple(cistring.num_strings(cas.ncas, n) for n in electrons)
    if not isinstance(vector, np.ndarray) or vector.shape != shape or cas.ncas >= 64:
        return None  # not run, or run by a solver that keeps no such vector
    return np.asarray(vector)


def _leading(
    vector: np.ndarray, orbitals: int, electrons: tuple[int, int], filled: int
) -> Determinant:
    addresses = np.unravel_index(np.abs(vector).round(8).argmax(), vector.shape)
    alpha, beta = (
        (*range(filled), *(filled + p for p in range(orbitals) if int(bits) >> p & 1))
        for bits in map(cistring.addr2str, (orbitals,) * 2, electrons, addresses)
    )
    return alpha, beta


def _multiplicity(spin_square: float, spin: int) -> int | None:
    nearest = round(float(np.sqrt(1 + 4 * max(spin_square, 0))))
    is_possible = nearest > spin and (nearest - spin) % 2
    return nearest if is_possible and abs(spin_square - (nearest**2 - 1) / 4) < 0.01 else None


def cas_state(name: str, cas: Any, filled: int, is_wanted: bool) -> CasState:
    """`filled` doubly occupied orbitals come before the active ones.

    A state that cannot be solved for is refused, if it is wanted.
    """
    solver = getattr(cas.fcisolver, "fcisolvers", [cas.fcisolver])[0]
    total, spin = sum(cas.nelecas), getattr(solver, "spin", None)
    spin = cas.nelecas[0] - cas.nelecas[1] if spin is None else spin
    if (total + spin) % 2 or abs(spin) > total:
        raise InputError(f"{name}: {total} active electrons cannot have its solver's spin {spin}")
    electrons = (total + spin) // 2, (total - spin) // 2
    if is_wanted and (root := getattr(solver, "state", 0)):
        raise InputError(
            f"{name} is set to its excited state {root}, but a run finds the lowest state of a "
            f"spin and irrep: {_INSTEAD}"
        )
    warnings: tuple[str, ...] = ()
    if is_wanted and len(getattr(cas.fcisolver, "weights", ())) > 1:
        warnings = (f"{name} averages several states, and the first is taken; or {_INSTEAD}",)

    vector, multiplicity = _first_vector(cas, electrons), None
    if hasattr(solver, "ss_penalty"):  # fix_spin_
        square = solver.ss_value
        multiplicity = abs(spin) + 1 if square is None else _multiplicity(square, abs(spin))
        if multiplicity is None and is_wanted:
            raise InputError(f"{name}: no state of its electrons has S^2 = {square}: {_INSTEAD}")
    found = None
    if vector is not None:
        found = _multiplicity(spin_op.spin_square0(vector, cas.ncas, electrons)[0], abs(spin))
    elif isinstance(solver, direct_spin0.FCISolver | direct_spin0_symm.FCISolver):
        found = 1
    if multiplicity and found != multiplicity:
        vector = None  # PySCF's penalty was too weak
    multiplicity = multiplicity or found
    leading = None if vector is None else _leading(vector, cas.ncas, electrons, filled)

    wfnsym = getattr(solver, "wfnsym", None) if cas.mol.symmetry else None
    if isinstance(wfnsym, str):
        wfnsym = symm.irrep_name2id(cas.mol.groupname, wfnsym)
    if multiplicity and multiplicity > abs(spin) + 1 and (spin, multiplicity) != (0, 3):
        # A penalty cannot lift the lower spins, but M_s = S has the same energy without them.
        electrons, leading = (
            ((total + multiplicity - 1) // 2, (total - multiplicity + 1) // 2),
            None,
        )
    return CasState(electrons, multiplicity, wfnsym, leading, warnings)
