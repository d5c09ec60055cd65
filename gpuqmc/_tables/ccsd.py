"""CCSD amplitudes of the reference determinant, from PySCF, in the run's own orbitals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from gpuqmc import _deadline as deadline
from gpuqmc._hamiltonian.mean_field import fock_matrix
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.symmetry import Irreps
from gpuqmc._hamiltonian.system import System

Tensor = NDArray[np.float64]
MOST_CYCLES = 40
LONG_TRIPLES = 2e9  # o^3 v^4, at which they take about a second
TOLERANCE = 3e-5  # of the scaled energy; the amplitudes' is 100 times that
LEAST_GAP = 0.02  # of the energy scale, between filled and empty orbitals


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """Over spin orbitals. Holes and particles are numbered apart, alpha first."""

    singles: NDArray[np.float32]  # [i, a]
    doubles: NDArray[np.float32]  # [ij, ab]: t2 + t1 t1, with pairs packed as lower triangles
    energies: Tensor  # of correlation: CCSD's, and CCSD(T)'s

    @property
    def largest(self) -> float:
        return float(max(np.abs(self.singles).max(), np.abs(self.doubles).max()))

    @property
    def singles_ratio(self) -> float:
        """Their weight over the doubles'."""
        singles, doubles = (np.square(t, dtype=float).sum() for t in (self.singles, self.doubles))
        return float(singles / doubles)


def solve_ccsd(system: System, scale: float) -> Amplitudes | None:
    """For a system whose reference fills its lowest orbitals. None if that is not the lowest
    determinant of its own field, or if CCSD does not converge."""
    integrals, rotations = replace(system.integrals, spin_penalty=0.0), []
    with one_thread():
        for fock, irreps, filled in zip(
            fock_matrix(integrals, system.reference), system.irreps, system.electrons, strict=True
        ):
            (low, holes), (high, particles) = (
                _diagonalised(fock[block, block], irreps[block])
                for block in (slice(filled), slice(filled, None))
            )
            if high.min() - low.max() < LEAST_GAP * scale:
                return None
            rotations.append((holes, particles))  # to semicanonical orbitals, which (T) needs
        solver = _solver(system, scale, [block_diag(*r) for r in rotations])
        eris = solver.ao2mo()
        try:
            with np.errstate(all="ignore"):
                energy, t1, t2 = solver.kernel(eris=eris)
        except (np.linalg.LinAlgError, ValueError):  # DIIS, on amplitudes that have diverged
            return None
        if not solver.converged or not energy < 0:
            return None
        energies = scale * np.array([energy, energy + _triples(solver, eris)])
        return Amplitudes(*_over_spin_orbitals(t1, t2, rotations), energies)


def _triples(solver: Any, eris: Any) -> float:
    """(T). PySCF logs the time of each block of it, and there the time limit may end it."""
    from pyscf import lib

    class Watch(lib.logger.Logger):
        def timer_debug1(self, _: str, *clocks: float) -> tuple[float, ...]:
            deadline.check("the triples of CCSD(T)")
            return clocks

    filled, orbitals = np.max(solver.nocc), np.max(solver.nmo)
    if filled**3 * float(orbitals - filled) ** 4 > LONG_TRIPLES:
        solver.max_memory = 0  # for its smallest blocks, in place of one
    solver.verbose = Watch(verbose=0)
    return float(solver.ccsd_t(eris=eris))


def _diagonalised(fock: Tensor, irreps: Irreps) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, each of which has the irrep of its place."""
    values, vectors = np.empty(len(fock)), np.zeros_like(fock)
    for irrep in np.unique(irreps):
        block = np.ix_(irreps == irrep, irreps == irrep)
        values[irreps == irrep], vectors[block] = np.linalg.eigh(fock[block])
    return values, vectors


def _solver(system: System, scale: float, orbitals: list[Tensor]) -> Any:
    """H is divided by its scale, as PySCF's thresholds are for hartree."""
    from pyscf import cc, gto, scf  # slow to import

    integrals, n, (alpha, beta) = system.integrals, system.orbitals, system.electrons
    # Unrestricted orbitals are one basis of twice the size, of which each spin uses half.
    spin, p = np.indices((1 + integrals.unrestricted, n)).reshape(2, -1)
    if integrals.unrestricted:
        orbitals = np.split(block_diag(*orbitals), 2, axis=1)
    row, column = np.tril_indices(len(p))
    pairs = np.where(
        spin[row] == spin[column], integrals.pair_index[spin[row], p[row], p[column]], -1
    )
    two_body = np.zeros(len(pairs) * (len(pairs) + 1) // 2)
    for k in np.flatnonzero(pairs >= 0):
        deadline.check("CCSD")
        high, low = np.maximum(pairs[: k + 1], pairs[k]), np.minimum(pairs[: k + 1], pairs[k])
        values = integrals.two_body[high * (high + 1) // 2 + low] * (low >= 0)
        two_body[k * (k + 1) // 2 :][: k + 1] = values / scale
    one_body = block_diag(*integrals.one_body[: 1 + integrals.unrestricted]) / scale

    mol = gto.M(verbose=0)
    mol.nelectron, mol.spin, mol.incore_anyway, mol.nao = alpha + beta, alpha - beta, True, len(p)
    mol.max_memory = 1e6  # or the order of its sums would depend on what else is in memory
    filled = 1.0 * (np.arange(n) < np.array([[alpha], [beta]]))
    if alpha == beta and not integrals.unrestricted:
        mean_field = scf.hf.RHF(mol).set(mo_coeff=orbitals[0], mo_occ=2 * filled[0])
        # The restricted (T) then skips what the irreps forbid. It would also skip filled orbitals
        # whose label is above every product of two of them, unless one has the label 0.
        labels = system.irreps[0] ^ system.irreps[0, 0]
        mol.symmetry, mol.irrep_id = True, np.unique(labels)
        mol.symm_orb = [np.eye(n)[:, labels == irrep] for irrep in mol.irrep_id]
    else:
        mean_field = scf.uhf.UHF(mol).set(mo_coeff=np.array(orbitals), mo_occ=filled)
    mean_field.get_hcore = lambda *_: one_body
    mean_field.get_ovlp = lambda *_: np.eye(len(p))
    mean_field._eri = two_body
    mean_field.energy_tot = lambda *_, **__: 0.0  # unused, and PySCF's imports all of PySCF
    return cc.CCSD(mean_field).set(
        conv_tol=TOLERANCE,
        conv_tol_normt=100 * TOLERANCE,
        max_cycle=MOST_CYCLES,
        async_io=False,
        incore_complete=True,
        callback=lambda _: deadline.check("CCSD"),
    )


def _over_spin_orbitals(
    t1: Any, t2: Any, rotations: list[tuple[Tensor, Tensor]]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """From PySCF's restricted or unrestricted amplitudes, in the rotated orbitals."""
    if isinstance(t2, np.ndarray):
        equal = t2 - t2.transpose(0, 1, 3, 2)
        t1, t2 = (t1, t1), (equal, t2, equal)
    holes, particles = zip(*rotations, strict=True)
    singles = block_diag(*(holes[s] @ t1[s] @ particles[s].T for s in range(2)))
    i_of = np.split(np.arange(singles.shape[0]), [len(holes[0])])
    a_of = np.split(np.arange(singles.shape[1]), [len(particles[0])])
    doubles = np.zeros([count * (count - 1) // 2 for count in singles.shape], np.float32)
    for (s, t), block in zip(((0, 0), (0, 1), (1, 1)), t2, strict=True):
        for turn in holes[s], holes[t], particles[s], particles[t]:
            block = np.tensordot(block, turn, (0, 1))
        (i, j), (a, b) = (np.nonzero(of[s][:, None] < of[t]) for of in (i_of, a_of))
        block = block[i, j][:, a, b]
        i, j, a, b = i_of[s][i, None], i_of[t][j, None], a_of[s][a], a_of[t][b]
        block += singles[i, a] * singles[j, b] - singles[i, b] * singles[j, a]
        doubles[j * (j - 1) // 2 + i, b * (b - 1) // 2 + a] = block
    # Rounding leaves traces where symmetry forbids an amplitude.
    singles, doubles = ((t * (np.abs(t) > 1e-9)).astype(np.float32) for t in (singles, doubles))
    return singles, doubles
