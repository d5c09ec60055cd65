"""The leading determinants of a state, as other programs take them."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._report.exports import exporting
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._states.turned_wave import SURPLUS, in_users_orbitals

LARGEST_VECTOR = 2**28  # coefficients


@dataclass(frozen=True, eq=False)
class WaveFunction:
    """The leading determinants of a state, with PySCF's signs. `Result.wave_function` gives them.

    `len(wave)` is the number of determinants. Orbitals are counted from 0 among those that are
    correlated, in the order that they were given.

    Attributes:
        coefficients: Of shape (determinants,), the largest in size first. Their squares sum to 1.
        alpha: Each determinant's occupied alpha orbitals, in ascending order. The shape is
            (determinants, alpha electrons).
        beta: Likewise, of shape (determinants, beta electrons).
        orbitals: The number of correlated orbitals.
        mo_coeff: Those orbitals as columns, of shape (atomic orbitals, orbitals). It is None for
            integrals alone, and for unrestricted orbitals.

    Examples:
        >>> import gpuqmc
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> wave = gpuqmc.run(water, basis="sto-3g").wave_function()
        >>> print(f"{abs(wave.coefficients[0]):.4f}", wave.alpha[0], wave.beta[0])
        0.9867 [0 1 2 3 4] [0 1 2 3 4]
        >>> wave.to_fci_vector().shape
        (21, 21)
        >>> wave.save("water.npz")
    """

    coefficients: NDArray[np.float64]
    alpha: NDArray[np.int64]
    beta: NDArray[np.int64]
    orbitals: int
    mo_coeff: NDArray[np.float64] | None = None

    @classmethod
    def of(cls, occupations: NDArray[np.bool_], weights: NDArray[np.float64]) -> "WaveFunction":
        """Makes a normalised wave function, with the determinants in the order that is given.

        Args:
            occupations: Whether each spin orbital is filled, of shape (determinants, 2, orbitals),
                with alpha before beta.
            weights: Of shape (determinants,), on any scale.
        """
        alpha, beta = (
            np.nonzero(occupations[:, spin])[1].reshape(len(weights), -1) for spin in range(2)
        )
        return cls(weights / np.linalg.norm(weights), alpha, beta, occupations.shape[-1])

    def __len__(self) -> int:
        return len(self.coefficients)

    def to_fci_vector(self) -> NDArray[np.float64]:
        """Gives the coefficients in the form that PySCF's FCI functions take.

        Returns:
            An array of shape (alpha strings, beta strings), which is 0 for every determinant that
            is not listed.

        Raises:
            InputError: If it would have more than 2^28 elements.
        """
        shape = [math.comb(self.orbitals, s.shape[1]) for s in (self.alpha, self.beta)]
        if math.prod(shape) > LARGEST_VECTOR:
            raise InputError(
                f"a whole vector would have {math.prod(shape):.2g} coefficients, which is too "
                "many: use the leading determinants, or the density matrices"
            )
        vector = np.zeros(shape)
        vector[self._addresses(self.alpha), self._addresses(self.beta)] = self.coefficients
        return vector

    def _addresses(self, strings: NDArray[np.int64]) -> NDArray[np.int64]:
        """Ranks in the combinatorial number system."""
        addresses = np.zeros(len(strings), np.int64)
        for k, occupied in enumerate(strings.T):
            ways = [min(math.comb(p, k + 1), LARGEST_VECTOR) for p in range(self.orbitals)]
            addresses += np.array(ways)[occupied]
        return addresses

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes the attributes, other than any that is None, as an archive for `numpy.load`.

        Args:
            path: The file to write, such as `wave.npz`. An earlier wave function is replaced.
            overwrite: Whether to replace any other file. A run file is never replaced.

        Raises:
            InputError: If the file cannot be written.
        """
        arrays = {name: value for name, value in vars(self).items() if value is not None}
        with exporting(path, _is_saved, overwrite) as file:
            np.savez_compressed(file, **arrays)


def _is_saved(path: Path) -> bool:
    with suppress(BadZipFile), ZipFile(path) as file:
        names = [f"{field.name}.npy" for field in fields(WaveFunction)]
        return file.namelist() in (names, names[:-1])
    return False


def mean_determinants(
    snapshot: Snapshot, count: int | None
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Up to `count` occupations in the user's orbitals, and their mean weights in walkers."""
    stored, parity = snapshot.mean_weights, snapshot.facts.parity
    order, weights = stored["order"], stored["sums"] / stored["counts"][0]
    bits = stored["bits"].reshape(len(weights), 2, -1)
    if parity:  # a row is (|alpha, beta> + parity |beta, alpha>) / sqrt(2)
        is_open = (bits[:, 0] != bits[:, 1]).any(axis=1)
        weights = weights * np.where(is_open, math.sqrt(0.5), 1.0)
        bits = np.concatenate([bits, bits[is_open, ::-1]])
        weights = np.append(weights, parity * weights[is_open])
    leading = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
    count = count or len(leading)
    leading = leading[: SURPLUS * count]
    flags = np.unpackbits(bits[leading].view(np.uint8), axis=-1, bitorder="little")
    wave = Guess(flags[..., : len(order)] > 0, weights[leading])
    wave = in_users_orbitals(wave, order, stored.get("turn"), count)
    return wave.occupations, wave.coefficients
