"""The alias tables from which kernels/excitation.h draws."""

import numpy as np
from _gpuqmc_kernels import portable
from numpy.typing import ArrayLike, NDArray

from gpuqmc._backends import records
from gpuqmc._backends.base import Backend, Context
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._hamiltonian.system import Integrals, System
from gpuqmc._tables.electron_odds import ElectronOdds
from gpuqmc._tables.hamiltonian import table_spins

ALIAS, ROW = records.dtype("Alias"), records.dtype("AliasRow")
# Fixed, and not a share of the machine's memory, as the generator decides the trajectory.
HEAT_BATH_BUDGET = 2 * 2**30


def alias_table(
    weights: ArrayLike, first: ArrayLike, second: ArrayLike, values: ArrayLike
) -> tuple[np.ndarray, float]:
    """The columns, and the sum of the weights."""
    columns = np.empty(np.size(weights), ALIAS)
    total = portable.alias_table(
        np.ascontiguousarray(weights, np.float64),
        np.ascontiguousarray(first, np.uint8),
        np.ascontiguousarray(second, np.uint8),
        np.ascontiguousarray(values, np.float32),
        columns.view(np.uint8),
    )
    return columns, total


def heat_bath_lengths(system: System, first: int = 0) -> NDArray[np.int64]:
    """[spin, opposite, i, j] -> no fewer than the pairs ab that symmetry allows, from that one."""
    n, irreps = system.orbitals, system.irreps.astype(np.int64)
    lengths = np.zeros((len(table_spins(system.integrals)), 2, n, n), np.int64)
    for spin in table_spins(system.integrals):
        for opposite in range(2):
            products = irreps[spin][:, None] ^ irreps[spin ^ opposite]
            in_use = np.triu(np.ones((n, n), bool), 1 - opposite)
            targets = products[first:, first:][(in_use | bool(opposite))[first:, first:]]
            pairs = np.bincount(targets, minlength=8)
            lengths[spin, opposite] = pairs[products] * in_use
    return lengths


def generator_kind(system: System, asked: str) -> str:
    if asked != "auto":
        return asked
    fits = heat_bath_lengths(system).sum() * ALIAS.itemsize <= HEAT_BATH_BUDGET
    return "heat-bath" if fits else "compact"


def _coupling_strengths(integrals: Integrals) -> NDArray[np.float64]:
    """[spin, i, a] -> m_ia, such that m_ia m_jb is about |(ai|bj)|, and 0 only if all those are."""
    largest = integrals.largest_of_pairs + integrals.spin_penalty
    i, a = np.indices((integrals.orbitals,) * 2)
    strengths = []
    for spin in table_spins(integrals):
        # Cauchy-Schwarz bounds a molecule's integrals. The second term covers any other kind.
        schwarz = np.sqrt(np.abs(integrals.eri(spin, a, i, spin, i, a)))
        floor = largest[spin, a, i] / np.sqrt(largest.max() or 1.0)
        strengths.append(np.maximum(schwarz, floor) * (i != a))
    return np.array(strengths)


def usual_rises(system: System) -> NDArray[np.float64]:
    """[spin, opposite, i, j] -> about H_jj - H_ii, for the excitations that weigh most in a tally.

    Only the noise of the tallies depends on it: see kernels/gaps.h.
    """
    integrals, n = system.integrals, system.orbitals
    strengths, pairs = _coupling_strengths(integrals), integrals.pair_energies
    filled = np.array([np.isin(np.arange(n), string) for string in system.reference])
    fock = integrals.one_body.diagonal(axis1=1, axis2=2) + pairs[:, :, filled].sum(axis=2)
    # Where an electron from i goes, on average.
    shares = np.array([strengths[s % len(strengths)] ** 4 * ~filled[s] for s in range(2)])
    shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
    moves = shares - np.eye(n)
    rises = np.zeros((len(strengths), 2, n, n))
    alone = [moves[s] @ fock[s] - (shares[s] * pairs[s, :, s]).sum(axis=1) for s in range(2)]
    for s, opposite in np.ndindex(rises.shape[:2]):
        t = s ^ opposite
        rises[s, opposite] = alone[s][:, None] + alone[t] + moves[s] @ pairs[s, :, t] @ moves[t].T
        if not opposite:
            np.fill_diagonal(rises[s, opposite], alone[s])
    # Coarse, and with no tie at a simple fraction, so that every BLAS gives the same.
    return np.floor(16 * rises + 0.5**0.5) / 16


def single_weights(system: System, host: Context, spin: int) -> NDArray[np.float64]:
    """[i, a] -> about the largest |H_ia| near the reference: its own, and one more term."""
    n, reference = system.orbitals, system.reference
    terms = host["hamiltonian.single_terms"][spin]
    occupied = [0, *(1 + k for k in reference[spin]), *(1 + n + k for k in reference[1 - spin])]
    fock = terms[:, :, occupied].sum(axis=2, dtype=np.float64)
    return (np.abs(fock) + np.abs(terms[:, :, 1:]).max(axis=2)) * (1 - np.eye(n))


class Generator:
    """The tables of orbitals are fixed. That of electrons follows the share of singles."""

    def __init__(self, system: System, kind: str, host: Context, backend: Backend) -> None:
        self._system = system
        self._entries = [alias_table([1], [0], [0], [1])[0]]  # where empty rows point
        self._size = 1
        n, spins = system.orbitals, table_spins(system.integrals)
        self._rows = np.zeros((len(spins), 2, n, n), ROW)
        self._rows["length"] = 1
        self._tables = Context(backend)
        self._tables["generator.compact"] = kind == "compact"

        singles = [
            [self._add_row(weights) for weights in single_weights(system, host, spin)]
            for spin in spins
        ]
        entries = self._add_compact() if kind == "compact" else self._add_heat_bath(host)
        self._rows[:, 0, np.arange(n), np.arange(n)] = np.array(singles, ROW)
        self._rows["rise"] = usual_rises(system)
        self._tables.upload(
            "generator", rows=records.as_bytes(self._rows), entries=records.as_bytes(entries)
        )
        self.totals = self._rows["total"].astype(np.float64)
        self._electrons = ElectronOdds(system, self.totals)
        self.ratios = self._electrons.ratios

    def _add_row(self, weights: NDArray[np.float64]) -> tuple[int, int, float, float]:
        weights = weights.astype(np.float32)
        orbitals = np.flatnonzero(weights > 1e-12)
        if len(orbitals) == 0:
            return 0, 1, 0.0, 0.0
        columns, total = alias_table(weights[orbitals], orbitals, orbitals, weights[orbitals])
        self._entries.append(columns)
        self._size += len(columns)
        return self._size - len(columns), len(columns), total, 0.0

    def _add_heat_bath(self, host: Context) -> np.ndarray:
        lengths = heat_bath_lengths(self._system)
        starts = self._size + np.cumsum(lengths).reshape(lengths.shape) - lengths
        self._rows["start"] = np.where(lengths > 0, starts, 0)
        entries = np.zeros(self._size + lengths.sum(), ALIAS)
        entries[: self._size] = np.concatenate(self._entries)
        assert isinstance(host.backend, CpuBackend)
        host.backend.build_heat_bath(host, self._rows, entries)
        return entries

    def _add_compact(self) -> np.ndarray:
        strengths, irreps = _coupling_strengths(self._system.integrals), self._system.irreps
        strengths[strengths <= 2e-12] = 0
        second_rows = np.zeros((*strengths.shape[:2], 8), ROW)
        first_odds, second_odds = np.zeros((2, *strengths.shape), np.float32)
        totals = strengths.sum(axis=2)
        for spin, i in np.ndindex(totals.shape):
            weights = strengths[spin, i]
            self._rows[spin, :, i] = self._add_row(weights)
            first_odds[spin, i] = weights / (totals[spin, i] or 1)
            for irrep in range(8):
                allowed = weights * (irreps[spin] == irrep)
                second_rows[spin, i, irrep] = self._add_row(allowed)
                second_odds[spin, i] += allowed / (allowed.sum() or 1)
        # A guide to sum_ab |H|, for the choice of electrons and the first time step.
        for spin, opposite in np.ndindex(self._rows.shape[:2]):
            partners = totals[(spin ^ opposite) % len(totals)] / len(np.unique(irreps))
            self._rows["total"][spin, opposite] = np.outer(totals[spin], partners) / (2 - opposite)
        self._tables.upload(
            "generator",
            second_rows=records.as_bytes(second_rows),
            first_odds=first_odds,
            second_odds=second_odds,
        )
        return np.concatenate(self._entries)

    def equip(self, context: Context, singles_share: float) -> None:
        """Gives a context the tables."""
        odds = self._electrons.odds(singles_share)
        first, second, weights = (each[odds > 0] for each in (*self._electrons.places, odds))
        table = alias_table(weights, first, second, weights.sum() / weights)[0]
        context.share(self._tables, "generator")
        context.upload("generator", electrons=records.as_bytes(table), electron_columns=len(table))
