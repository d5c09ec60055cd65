"""From atoms and a basis to orbitals that are the same, bit for bit, in every run."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._scf.molecule import metals_of
from gpuqmc._scf.stored_integrals import stored_integrals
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


@contextmanager
def quietly() -> Iterator[None]:
    """On one thread, so that the bits are the same, and without PySCF's advice."""
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def irreps_of(mean_field: Any) -> NDArray[np.int64]:
    """Of its orbitals, by PySCF's ids."""
    if not hasattr(mean_field, "get_orbsym"):
        return np.zeros(len(mean_field.mo_occ), np.int64)
    return np.asarray(mean_field.get_orbsym(), np.int64)


def along_axis(mol: Any) -> Matrix:
    """p_z^2 along the point group's main axis. It parts degenerate orbitals by |m|."""
    axis = mol._symm_axes[2] if mol.symmetry else np.eye(3)[2]
    return np.tensordot(np.outer(axis, axis).ravel(), mol.intor("int1e_ipovlpip"), 1)


def new_field(mol: Any, spin: int | None = None, eri: Matrix | None = None) -> Any:
    """RHF, or ROHF for an open shell, not yet run. `eri` is another field's."""
    if spin not in (None, mol.spin):
        mol = mol.copy()
        mol.spin = spin
    mean_field = mol.mean_field().set(conv_tol=1e-11, max_cycle=100, chkfile=None)
    mean_field.callback, mean_field._eri = _announce_cycle, eri
    # Left to itself, PySCF would store them or not by the memory that happens to be in use. Each
    # is made by one thread, so this slowest part may use them all.
    if eri is None and mol.nao <= MAX_STORED_AOS:
        announce(f"integrals over {mol.nao} basis functions")
        mean_field._eri = stored_integrals(mol)
    return mean_field


def holding(mean_field: Any, density: Matrix) -> Any:
    """Iterates from this density, of each spin or of both, and always fills the orbitals that
    overlap most with it (Barca, Gilbert and Gill, 2018)."""
    by_spin = np.array(density if np.ndim(density) == 3 else [density / 2] * 2)
    overlap, (more, fewer) = mean_field.get_ovlp(), sorted(mean_field.mol.nelec, reverse=True)
    projectors = (overlap @ by_spin @ overlap)[:: -1 if mean_field.mol.spin < 0 else 1]

    def most_alike(_levels: Matrix, orbitals: Matrix) -> Matrix:
        plain = np.asarray(orbitals)
        alpha, beta = ((projectors @ plain) * plain).sum(axis=1).round(9)
        full = np.argsort(-beta, kind="stable")[:fewer]
        alpha[full] = np.inf
        filling = np.zeros(len(alpha))
        filling[np.argsort(-alpha, kind="stable")[:more]] = 1
        filling[full] = 2
        return filling

    mean_field.get_occ = most_alike
    mean_field.kernel(by_spin if mean_field.mol.spin else by_spin.sum(axis=0))
    del mean_field.get_occ
    return mean_field


def converged(mean_field: Any, density: Matrix) -> Any:
    """The solution near this density. Newton's method takes over if iterations fail."""
    holding(mean_field.set(max_cycle=40), density)
    if not mean_field.converged:
        mean_field = _second_order(mean_field, mean_field.mo_coeff, mean_field.mo_occ)
    fix_signs(mean_field.mo_coeff)
    return mean_field


def _second_order(mean_field: Any, orbitals: Matrix, filling: Matrix) -> Any:
    solver = getattr(mean_field, "_scf", mean_field).newton().set(conv_tol=1e-9)
    solver.kernel(orbitals, filling)
    return solver


def not_converged(name: str) -> InputError:
    return InputError(f"{name}: the SCF has not converged; converge it in PySCF and pass that")


def _finished(name: str, mean_field: Any) -> Any:
    if not mean_field.converged:
        raise not_converged(name)
    fix_signs(mean_field.mo_coeff)
    return mean_field


def hartree_fock(name: str, mol: Any) -> Any:
    """For a molecule whose first solution is known to be the right one."""
    mean_field = new_field(mol)
    with quietly():
        return _finished(name, mean_field.run())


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
    irreps = irreps_of(mean_field)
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


def descended(best: Any) -> tuple[Any, bool]:
    """Follows instabilities that keep the point group and the spin. Says if none is left."""
    for _ in range(_DESCENTS):
        if not best.converged or not (starts := _ways_down(best)):
            return best, True
        found = (_second_order(best, *start) for start in starts)
        lower = [s for s in found if s.converged and s.e_tot < best.e_tot - 1e-8]
        if not lower:
            break
        best = min(lower, key=lambda solver: solver.e_tot)
        fix_signs(best.mo_coeff)
    return best, False


def held_hartree_fock(name: str, mol: Any, density: Matrix) -> tuple[Any, bool]:
    """With the configuration of this density, whatever the orbitals' energies."""
    mean_field = new_field(mol)
    with quietly():
        best, is_stable = descended(converged(mean_field, density))
    return _finished(name, best), is_stable


def stable_hartree_fock(name: str, mol: Any, density: Matrix | None = None) -> tuple[Any, bool]:
    """From PySCF's guess, or from this density. Says if it is stable."""
    if density is not None and metals_of(mol):  # whose lowest orbitals are not the filled ones
        return held_hartree_fock(name, mol, density)
    first = new_field(mol)
    with quietly():
        first.kernel(density)
        best, is_stable = descended(first if first.converged else _rescued(first))
    return _finished(name, best), is_stable
