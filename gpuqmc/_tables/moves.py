"""The tables from which kernels/moves.h draws, under the linked shift. They decide only the noise.

Phi is taken as a product, with a factor for each hole and particle. A draw's odds follow the root
mean square of what it would add to the energy.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends import records
from gpuqmc._backends.base import Backend, Context
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._hamiltonian.mean_field import fock_matrix
from gpuqmc._hamiltonian.scale import valence_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._tables.electron_odds import ElectronOdds
from gpuqmc._tables.generator import ROW, Generator, heat_bath_lengths, single_weights
from gpuqmc._tables.move_electrons import electron_tables

Reals = NDArray[np.float64]

TARGETS = records.dtype("Targets")
# An orbital's factor is its share in the doubles to this power, times this.
POWER, EACH_ORBITAL = 0.375, 1.8
LEAST_SHARE = 0.006  # of the largest, so that no spawn is huge
LEAST_GAP = 0.5  # scaled, of a double
OF_SECOND_HOLE = 0.9  # the favour of a target that the reference fills
LEAST_SINGLE = 2.0**-12  # of the largest, which a threshold of 16 bits still gives well


def refill_lengths(system: System) -> NDArray[np.int64]:
    """[spin, opposite, i, j, whether j fills it, hole] -> no fewer than the other's orbitals."""
    irreps, in_use = system.irreps.astype(np.int64), heat_bath_lengths(system) > 0
    lengths = np.zeros((*in_use.shape, 2, max(system.electrons)), np.int64)
    for spin, opposite in np.ndindex(in_use.shape[:2]):
        products = irreps[spin][:, None] ^ irreps[spin ^ opposite]
        for by_j in range(1 + opposite):
            holes = irreps[spin ^ by_j][: lengths.shape[-1]]
            others = np.bincount(irreps[spin ^ opposite ^ by_j], minlength=8)
            lengths[spin, opposite, :, :, by_j] = others[products[:, :, None] ^ holes]
    lengths *= in_use[..., None, None]
    each = np.arange(system.orbitals)
    lengths[:, 0, each, each, 0] = 1  # a single
    return lengths


def move_lengths(system: System) -> NDArray[np.int64]:
    """Of each row of `Moves::rows`."""
    lengths, each = heat_bath_lengths(system, min(system.electrons)), np.arange(system.orbitals)
    lengths[:, 0, each, each] = system.orbitals
    return np.append(lengths, refill_lengths(system))


def orbital_shares(system: System) -> Reals:
    """[spin, orbital] -> its share in the holes or particles of second-order doubles."""
    integrals, n = replace(system.integrals, spin_penalty=0.0), system.orbitals
    levels = fock_matrix(integrals, system.reference).diagonal(axis1=1, axis2=2)
    least_gap, (alpha, beta) = LEAST_GAP * valence_scale(system), system.electrons
    a, j, b = np.ix_(range(alpha, n), range(beta), range(beta, n))
    shares = np.zeros((2, n))
    for i in range(alpha):
        gaps = np.maximum(levels[0, a] - levels[0, i] + levels[1, b] - levels[1, j], least_gap)
        squares = (integrals.eri(0, a, np.array(i), 1, b, j) / gaps) ** 2
        shares[0, i] = squares.sum()
        shares[0, alpha:] += squares.sum(axis=(1, 2))
        shares[1] += np.append(squares.sum(axis=(0, 2)), squares.sum(axis=(0, 1)))
    return shares / (shares.sum() / 2) if shares.any() else shares + 1 / n


class Moves:
    def __init__(
        self, system: System, host: Context, backend: Backend, compact: Generator | None
    ) -> None:
        """With a `compact` generator, only the electrons are drawn by these tables."""
        self._system, self._compact, self._tables = system, compact, Context(backend)
        shares = orbital_shares(system)
        shares = np.maximum(shares, LEAST_SHARE * shares.max())
        factors = EACH_ORBITAL * shares**POWER
        if compact:
            plain, others = compact.totals, compact.totals * factors.mean() ** 2
            refills = np.zeros(refill_lengths(system).shape)
        else:
            plain, others, refills = self._add_targets(host, factors)
        self.ratios = ElectronOdds(system, plain).ratios
        tables = electron_tables(system, shares, factors, others, refills)
        self._tables.upload(
            "moves", electrons=records.as_bytes(tables), electron_columns=tables.shape[-1]
        )

    def equip(self, context: Context) -> None:
        if self._compact:
            self._compact.equip(context, 0.5)
        context.share(self._tables, "moves")

    def _add_targets(self, host: Context, factors: Reals) -> tuple[Reals, Reals, Reals]:
        """For each row: its sum of |H|, the same with its targets' factors, and its refills'."""
        system, spins = self._system, 1 + self._system.integrals.unrestricted
        n = system.orbitals
        of_empty = factors * (np.arange(n) >= np.array(system.electrons)[:, None])
        largest, of_either = of_empty.max() or 1.0, of_empty.max(axis=0)  # as spins share tables
        favours = np.tile(np.where(of_either > 0, of_either / largest, OF_SECOND_HOLE), (spins, 1))
        plain_singles = np.array([single_weights(system, host, spin) for spin in range(spins)])
        singles = plain_singles * favours[:, None]
        unit = singles.max() or 1.0
        singles = np.where(plain_singles > 1e-12, np.maximum(singles / unit, LEAST_SINGLE), 0)

        lengths = move_lengths(system)
        rows, targets = np.zeros(len(lengths), ROW), np.zeros(1 + lengths.sum(), TARGETS)
        rows["start"], rows["length"] = np.where(lengths, 1 + np.cumsum(lengths) - lengths, 0), 1
        assert isinstance(host.backend, CpuBackend)
        host.backend.build_moves(host, favours, singles, rows, targets)
        self._tables.upload("moves", rows=records.as_bytes(rows), targets=records.as_bytes(targets))

        shape, each = (spins, 2, n, n), np.arange(n)
        first, rest = np.split(rows, [np.prod(shape)])
        plain = first["rise"].reshape(shape).astype(np.float64)
        others = largest**2 * first["total"].reshape(shape).astype(np.float64)
        refills = largest * rest["total"].reshape(*shape, 2, -1).astype(np.float64)
        plain[:, 0, each, each] = plain_singles.sum(axis=2)
        for totals in others, refills:  # a single has one target
            totals[:, 0, each, each] *= unit / largest
        return plain, others, refills
