"""From atoms and a basis to orbitals that are the same, bit for bit, in every run."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._stages import announce

Matrix = NDArray[np.float64]

MAX_STORED_AOS = 270  # their integrals take 5 GB; past that PySCF recomputes them as it goes
_DESCENTS = 8


def fix_signs(orbitals: Matrix) -> None:
    """The first large coefficient is positive. The largest would tie between like atoms."""
    size = np.abs(orbitals)
    first = (size > 0.37 * size.max(axis=0)).argmax(axis=0)
    orbitals *= np.sign(np.asarray(orbitals)[first, np.arange(len(first))])


def _announce_cycle(variables: dict[str, Any]) -> None:
    """PySCF hands its callback the local variables of the loop."""
    cycle = variables.get("cycle", variables.get("imacro", 0)) + 1
    announce(f"SCF cycle {cycle}, E = {variables['e_tot']:.6f}")


def _first_order(mol: Any, density: Matrix | None = None) -> Any:
    """RHF, or ROHF for an open shell. It may not have converged."""
    mean_field = mol.mean_field().set(conv_tol=1e-11, max_cycle=100, chkfile=None)
    mean_field.callback = _announce_cycle
    announce(f"integrals over {mol.nao} basis functions")
    # Left to itself, PySCF would store them or not by the memory that happens to be in use. Each
    # is made by one thread, so this slowest part may use them all.
    if mol.nao <= MAX_STORED_AOS:
        mean_field._eri = mol.intor("int2e", aosym="s8")
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return mean_field.run(density)


def _second_order(mean_field: Any, orbitals: Matrix, filling: Matrix) -> Any:
    solver = mean_field.newton().set(conv_tol=1e-9)
    solver.kernel(orbitals, filling)
    return solver


def _finished(name: str, mean_field: Any) -> Any:
    if not mean_field.converged:
        raise InputError(f"{name}: the SCF has not converged; converge it in PySCF and pass that")
    fix_signs(mean_field.mo_coeff)
    return mean_field


def hartree_fock(name: str, mol: Any) -> Any:
    """For a molecule whose first solution is known to be the right one."""
    return _finished(name, _first_order(mol))


def _rescued(first: Any) -> Any:
    """Iterations that never settle may end with any filling, so the first guess is tried too."""
    fock = first.get_fock(dm=first.get_init_guess())
    levels, orbitals = first.eig(fock, first.get_ovlp())
    starts = (first.mo_coeff, first.mo_occ), (orbitals, first.get_occ(levels, orbitals))
    found = [_second_order(first, *start) for start in starts]
    return min(found, key=lambda solver: (not solver.converged, round(solver.e_tot, 7)))


def _ways_down(mean_field: Any) -> list[tuple[Matrix, Matrix]]:
    """Starts for a lower solution: along an unstable rotation, or with the lowest levels filled."""
    orbitals, filling = mean_field.mo_coeff, mean_field.mo_occ
    starts = []
    irreps = getattr(mean_field, "get_orbsym", lambda: np.zeros(len(filling)))()
    if ((filling[:, None] != filling) & (irreps[:, None] == irreps)).any():
        announce("checking that the SCF is stable")
        turned, _, is_stable, _ = mean_field.stability(return_status=True)
        starts += [] if is_stable else [(turned, filling)]
    levels = np.asarray(mean_field.mo_energy)
    # An open shell's levels are a matter of convention, and need not be in order.
    if not mean_field.mol.spin and filling.any() and not filling.all():
        lowest_filled = np.sort(filling)[::-1][levels.argsort().argsort()]
        if levels[filling > 0].max() > levels[filling == 0].min() + 1e-6:
            starts.append((orbitals, lowest_filled))
    return starts


def stable_hartree_fock(name: str, mol: Any, density: Matrix | None = None) -> tuple[Any, bool]:
    """Follows instabilities that keep the point group and the spin. Says if none is left."""
    best = first = _first_order(mol, density)
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not first.converged:
            best = _rescued(first)
        for _ in range(_DESCENTS):
            if not best.converged or not (starts := _ways_down(best)):
                return _finished(name, best), True
            found = (_second_order(first, *start) for start in starts)
            lower = [s for s in found if s.converged and s.e_tot < best.e_tot - 1e-8]
            if not lower:
                break
            best = min(lower, key=lambda solver: solver.e_tot)
    return _finished(name, best), False
