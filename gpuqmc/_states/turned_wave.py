"""A short wave function in other orbitals, which are changed one at a time (Malmqvist, 1986)."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from gpuqmc._hamiltonian.one_thread import one_blas_thread
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._hamiltonian.turning import Turn
from gpuqmc._tables.ordering import reordering_signs

SURPLUS = 4  # determinants that are followed for each one wanted
NEGLIGIBLE = 0.03  # of the least coefficient that is followed, for one term


def hashes_of(occupations: NDArray[np.bool_]) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
    """Of [determinant, spin, orbital], and the word that each [spin, orbital] adds to them."""
    words = np.random.default_rng(0).integers(0, 2**64, occupations.shape[1:], np.uint64)
    _, spin, orbital = np.nonzero(occupations)
    return np.bitwise_xor.reduce(words[spin, orbital].reshape(len(occupations), -1), axis=1), words


def overlap(one: Guess, other: Guess) -> float:
    """Of two in the same orbitals."""
    left, right = (hashes_of(wave.occupations)[0] for wave in (one, other))
    _, ours, theirs = np.intersect1d(left, right, return_indices=True)
    return float((one.coefficients[ours] * other.coefficients[theirs]).sum())


class _Wave:
    def __init__(self, wave: Guess, most: int) -> None:
        self.occupations, self.coefficients = wave.occupations, wave.coefficients.copy()
        self._hashes, self._words = hashes_of(wave.occupations)
        self._most, self._least = most, 1e-12 * np.abs(wave.coefficients).max()

    def replace(self, spin: int, k: int, column: NDArray[np.float64]) -> None:
        """a+_k -> sum_p column_p a+_p."""
        (holders,) = np.nonzero(self.occupations[:, spin, k])
        strings, (reached,) = self.occupations[holders, spin], np.nonzero(column)
        terms = self.coefficients[holders, None] * column[reached] * ~strings[:, reached]
        self.coefficients[holders] *= column[k]
        row, place = np.nonzero(np.abs(terms) > self._least)
        if not len(row):
            return
        p, below = reached[place], np.cumsum(strings, axis=1, dtype=np.uint8)
        passed = below[row, p] ^ below[row, k] ^ (p < k)
        hashes = self._hashes[holders[row]] ^ self._words[spin, k] ^ self._words[spin, p]
        hashes, first, places = np.unique(
            np.append(self._hashes, hashes), return_index=True, return_inverse=True
        )
        terms = np.where(passed & 1, -terms[row, place], terms[row, place])
        sums = np.bincount(places, np.append(self.coefficients, terms)).astype(float, copy=False)
        kept = np.arange(len(sums))
        if len(sums) > self._most:
            least = np.partition(np.abs(sums), -self._most)[-self._most]
            kept, self._least = kept[np.abs(sums) >= least], max(NEGLIGIBLE * least, self._least)
        count, first = len(self._hashes), first[kept]
        self.occupations = self.occupations[np.append(np.arange(count), holders[row])[first]]
        (new,) = np.nonzero(first >= count)
        self.occupations[new, spin, k] = False
        self.occupations[new, spin, p[first[new] - count]] = True
        self._hashes, self.coefficients = hashes[kept], sums[kept]


def turned_wave(wave: Guess, turn: Turn, count: int) -> Guess:
    """Its leading determinants in the new orbitals, the largest first, on the same scale."""
    with one_blas_thread():
        order, lower, upper = scipy.linalg.lu(turn.T, p_indices=True)
    n, found = len(turn), _Wave(wave, SURPLUS * count + 200)
    for spin in range(2):
        for k in range(n):
            found.replace(spin, k, upper[:, k])
        for k in reversed(range(n)):
            found.replace(spin, k, lower[:, k])
    leading = np.argsort(-np.abs(found.coefficients), kind="stable")[:count]
    occupations = found.occupations[leading[found.coefficients[leading] != 0]][:, :, order]
    signs = reordering_signs(occupations, order)
    return Guess(occupations, found.coefficients[leading[: len(signs)]] * signs)


def in_users_orbitals(wave: Guess, order: np.ndarray, turn: Turn | None, count: int) -> Guess:
    """Up to `count` determinants, from a model's, which come largest first. Its orbitals are in
    this `order`, and have had this `turn`."""
    used = slice(count if turn is None else SURPLUS * count)
    occupations = wave.occupations[used]
    signs = reordering_signs(occupations, order)
    wave = Guess(occupations[:, :, np.argsort(order)], wave.coefficients[used] * signs)
    return wave if turn is None else turned_wave(wave, turn.T, count)
