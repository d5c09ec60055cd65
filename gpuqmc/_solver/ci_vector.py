"""What stands in for a CI vector: a state of a run, or what PySCF's chkfile has kept of one."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pyscf.fci import addons, cistring

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._report.result import Result
from gpuqmc._report.wave_function import WaveFunction, mean_determinants
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._solver.as_array import AsArray
from gpuqmc._solver.matrices import BySpin, Matrices, WholeVector
from gpuqmc._states.full_ci_plan import LARGEST_SPACE, MOST_ORBITALS

STORED_DETERMINANTS = 2000
MOST_ROTATED_STRINGS = 4000  # a rotation needs a determinant of minors for each pair of them


def leading_determinants(whole: WholeVector, count: int | None) -> tuple[NDArray[np.bool_], Matrix]:
    """[determinant, spin, orbital], and the coefficients, the largest first."""
    vector, (orbitals, electrons) = whole.array, whole.sizes
    leading = np.argsort(-np.abs(vector), axis=None, kind="stable")
    places = np.unravel_index(leading[: np.count_nonzero(vector)][:count], vector.shape)
    occupied = np.zeros((len(places[0]), 2, orbitals), bool)
    for spin, addresses in enumerate(places):
        strings = np.asarray(cistring.gen_occslst(range(orbitals), electrons[spin]))
        np.put_along_axis(occupied[:, spin], strings[addresses], True, axis=1)
    return occupied, vector[places]


class CiVector(AsArray, Result):
    """A state from `FCIQMCSolver`, in the orbitals that PySCF has for it. `mc.ci` is one.

    It is a `Result`. A state that was solved exactly also reads as PySCF's array of coefficients,
    of shape (alpha strings, beta strings). A sampled state raises an `InputError` if it is read so.

    Examples:
        >>> import gpuqmc
        >>> from pyscf import gto, mcscf
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> mean_field = gto.M(atom=water, basis="sto-3g", verbose=0).RHF().run()
        >>> mc = mcscf.CASCI(mean_field, 7, 10)
        >>> mc.fcisolver = gpuqmc.FCIQMCSolver()
        >>> state = mc.run().ci
        >>> print(f"{state.energy:.5f}", state.multiplicity, state.shape, f"{abs(state[0, 0]):.4f}")
        -75.01265 1 (21, 21) 0.9867
    """

    # What CASSCF's matrices have beyond the run's own, in the run's orbitals.
    _change: BySpin | None = None

    def __init__(self, run: Snapshot, root: int = 0, rotation: Matrix | None = None) -> None:
        super().__init__(run, root)
        self._rotation = rotation

    @property
    def rotation(self) -> Matrix | None:
        """The state's orbitals as columns over those of its run, of shape (norb, norb).

        It is None unless PySCF has rotated them since the run, as it does for `natorb`.
        """
        return self._rotation

    @property
    def _source(self) -> object:
        """What the roots of one solution share."""
        return self._run

    def _sibling(self, root: int) -> "CiVector":
        return CiVector(self._run, root, self._rotation)

    def _rotated(self, rotation: Matrix) -> "CiVector":
        whole = rotation if self._rotation is None else self._rotation @ rotation
        return self._like(np.array(whole))

    def _like(self, rotation: Matrix) -> "CiVector":
        new = CiVector(self._run, self._root, rotation)
        new._change = self._change
        return new

    def _changed(self, change: BySpin) -> Self:
        new = copy.copy(self)
        new._change = change if self._change is None else self._change + change
        vars(new).pop("states", None)
        return new

    def _average_with(self, other: "CiVector", share: float) -> None:
        """Of its matrices, in which its own then have this share."""
        change = (other._matrices().by_spin - self._matrices().by_spin) * (1 - share)
        self._change = change if self._rotation is None else change.rotated(self._rotation.T)

    @cached_property
    def _sampled(self) -> BySpin:
        return BySpin(np.array(self.density_matrices.rdm1s), np.array(self.density_matrices.rdm2s))

    def _matrices(self) -> Matrices:
        if self._change is None:
            return Matrices(self._sampled)
        return Matrices(self._sampled + self._change.rotated(self._rotation))

    def _strings(self) -> list[int]:
        return [math.comb(self._facts.orbitals, count) for count in self._facts.electrons]

    def _has_determinants(self) -> bool:
        can_rotate = self._rotation is None or max(self._strings()) <= MOST_ROTATED_STRINGS
        return can_rotate and bool(self._snapshot.mean_weights)

    def _rotated_whole(self) -> WholeVector:
        """In walkers."""
        occupations, weights = mean_determinants(self._snapshot, None)
        alpha, beta = self._facts.electrons
        vector = WaveFunction.of(occupations, weights).to_fci_vector() * np.linalg.norm(weights)
        if self._rotation is not None:
            vector = np.asarray(addons.transform_ci(vector, (alpha, beta), self._rotation))
        return WholeVector(vector, self._facts.orbitals, (alpha, beta))

    def _mean_determinants(self, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        if self._rotation is None:
            return super()._mean_determinants(count)
        if not self._has_determinants():
            raise InputError(
                "this space is too large to rotate its determinants: run CASCI in the new orbitals"
            )
        return leading_determinants(self._rotated_whole(), count)

    @cached_property
    def _whole(self) -> WholeVector | None:  # type: ignore[override]
        """Of a state that was solved exactly, if PySCF's functions can take it."""
        fits = self._facts.orbitals <= MOST_ORBITALS and math.prod(self._strings()) <= LARGEST_SPACE
        if self.status != "exact" or not fits or not self._has_determinants():
            return None
        found = self._rotated_whole()
        return WholeVector(found.array / np.linalg.norm(found.array), *found.sizes)

    def reshape(self, *shape: Any) -> Matrix:
        """Returns the coefficients as a new array of this shape, as `mcscf.spin_square` asks.

        Those of a sampled state are from its `wave_function`, and 0 for every other determinant.
        """
        whole = self._whole.array.copy() if self._whole else self.wave_function().to_fci_vector()
        return whole.reshape(*shape)

    def _record(self) -> np.ndarray:
        guess = Guess(np.zeros((0, 2, self._facts.orbitals), bool), np.zeros(0))
        if self._has_determinants():
            occupations, weights = self._mean_determinants(STORED_DETERMINANTS)
            guess = Guess(occupations, weights / self.walkers)
        return np.asarray(ListedVector(self._matrices().by_spin, guess))


class ListedVector(Matrices):
    """A state that is no result: one from a chkfile, or a selected CI's in the course of CASSCF.

    The coefficients of `guess` are each determinant's share of the walkers.
    """

    def __init__(self, by_spin: BySpin, guess: Guess) -> None:
        super().__init__(by_spin)
        self.guess = guess

    @staticmethod
    def is_record(value: Any) -> bool:
        is_numpy = isinstance(value, np.ndarray | np.void)
        return is_numpy and "shares" in (value.dtype.names or ()) and value.size == 1

    @classmethod
    def of_record(cls, record: Any) -> "ListedVector":
        record = np.ravel(record)[0]
        held = record["shares"] != 0
        guess = Guess(record["occupations"][held] > 0, record["shares"][held])
        return cls(BySpin(record["rdm1s"], record["rdm2s"]), guess)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The record for a chkfile. Nothing can take it for coefficients."""
        occupations, shares = self.guess.occupations, self.guess.coefficients
        leading = np.argsort(-np.abs(shares), kind="stable")[:STORED_DETERMINANTS]
        spare = 0, STORED_DETERMINANTS - len(leading)
        fields: dict[str, np.ndarray] = {
            "rdm1s": self.by_spin.one,
            "rdm2s": self.by_spin.two,
            "occupations": np.pad(occupations[leading].astype(np.uint8), (spare, (0, 0), (0, 0))),
            "shares": np.pad(shares[leading], spare),
        }
        layout = [(name, array.dtype, array.shape) for name, array in fields.items()]
        return np.array([tuple(fields.values())], layout)

    def wave_function(self) -> WaveFunction:
        if len(self.guess.coefficients) == 0:
            raise InputError("the chkfile holds no determinants of this state")
        return WaveFunction.of(self.guess.occupations, self.guess.coefficients)
