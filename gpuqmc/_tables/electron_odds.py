"""The odds with which an excitation's electron, or pair of electrons, is drawn."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import System


class ElectronOdds:
    """For each electron and pair, as places in the occupied list.

    They follow the reference's rows. In other determinants the places hold other orbitals, so half
    of the odds is spread evenly over places of the same spins.
    """

    def __init__(self, system: System, totals: NDArray[np.float64]) -> None:
        """`totals` are [spin, opposite, i, j] -> the sum of |H| over the orbitals' row."""
        alpha, beta = system.reference
        orbital, spin = np.array(alpha + beta), np.repeat([0, 1], [len(alpha), len(beta)])
        first, second = np.triu_indices(len(orbital))
        opposite = spin[first] ^ spin[second]
        i, j = np.sort([orbital[first], orbital[second]], axis=0)
        spin_i = np.where(orbital[first] <= orbital[second], spin[first], spin[second])
        own = totals[spin_i % len(totals), opposite, i, j]

        n = system.orbitals
        equal_spin = totals[:, 0]
        kinds = (
            (first == second, equal_spin.diagonal(axis1=1, axis2=2)),
            ((first != second) & (opposite == 0), equal_spin[:, *np.triu_indices(n, 1)]),
            (opposite == 1, totals[:, 1][:, *np.triu_indices(n)]),
        )
        weights = np.zeros(len(own))
        for members, rows in kinds:
            if members.any() and rows.any():
                weights[members] = own[members] + max(own[members].mean(), rows.mean() / 4)
        self.places, self._is_single = (first, second), first == second
        self._odds = np.zeros(len(own))
        # The largest |H_ij| / p_gen from the reference if every draw were of one kind.
        self.ratios = [0.0, 0.0]
        for kind, members in enumerate((self._is_single, ~self._is_single)):
            members = members & (weights > 0)
            if members.any():
                self._odds[members] = weights[members] / weights[members].sum()
                self.ratios[kind] = float((own[members] / self._odds[members]).max())

    def odds(self, singles_share: float) -> NDArray[np.float64]:
        odds = self._odds * np.where(self._is_single, singles_share, 1 - singles_share)
        return odds if odds.any() else np.ones(len(odds))  # else nothing is coupled
