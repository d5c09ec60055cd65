"""Which of a survey's states are not yet among those that were found in other orbitals.

Close states may come out mixed in any way, so it is the space that they span that is compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuqmc._hamiltonian.one_thread import one_blas_thread
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._states.levels import Level
from gpuqmc._states.turned_wave import hashes_of, overlap

COVERED = 0.4  # of a state's weight, for it to count as one of the survey's
LEAST_PART = 0.1  # of a level's coefficient, in a mixture to start from


@dataclass(frozen=True, eq=False)
class Mixture:
    """Of the survey's levels."""

    level: Level  # that has the largest part
    energy: float
    wave: Guess


def _sum(waves: Sequence[Guess], factors: Sequence[float]) -> Guess:
    occupations = np.concatenate([wave.occupations for wave in waves])
    terms = np.concatenate([f * wave.coefficients for wave, f in zip(waves, factors, strict=True)])
    _, firsts, places = np.unique(hashes_of(occupations)[0], return_index=True, return_inverse=True)
    sums = np.bincount(places, terms)
    order = np.argsort(-np.abs(sums).round(9), kind="stable")
    return Guess(occupations[firsts[order]], sums[order] / np.sqrt((sums**2).sum()))


class Unfound:
    def __init__(self, levels: Sequence[Level]) -> None:
        self._levels = levels
        self._energies = np.array([level.energy for level in levels])
        self._projector = np.eye(len(levels))  # onto what is left

    def _mixture(self, vector: np.ndarray) -> Mixture:
        (parts,) = np.nonzero(np.abs(vector) >= LEAST_PART * np.abs(vector).max())
        wave = _sum([self._levels[k].guess for k in parts.tolist()], vector[parts].tolist())
        energy = float(np.average(self._energies, weights=vector**2))
        return Mixture(self._levels[int(np.abs(vector).argmax())], energy, wave)

    def lowest(self) -> list[Mixture]:
        """Of each irrep that has any left, the lowest first."""
        found, irreps = [], np.array([level.irrep for level in self._levels])
        for irrep in np.unique(irreps):
            with one_blas_thread():
                weights, vectors = np.linalg.eigh(
                    self._projector * np.outer(*[irreps == irrep] * 2)
                )
                if (left := vectors[:, weights > 0.5]).size:
                    above = self._energies - self._energies.min()
                    found.append(left @ np.linalg.eigh(left.T * above @ left)[1][:, 0])
        return sorted(map(self._mixture, found), key=lambda each: each.energy)

    def take(self, wave: Guess) -> Mixture | None:
        """What the survey has of a state that was found. None if it has too little that is new."""
        vector = np.array([overlap(wave, level.guess) for level in self._levels])
        new = (self._projector * vector).sum(axis=1)
        if (weight := float((new**2).sum())) < COVERED * overlap(wave, wave):
            return None
        self._projector -= np.outer(new, new) / weight
        return self._mixture(new)
