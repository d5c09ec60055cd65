"""What stands in for a CI vector: a state of a run, or what PySCF's chkfile has kept of one."""

import math
from typing import Any, NoReturn

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._report.result import Result
from gpuqmc._report.wave_function import WaveFunction
from gpuqmc._runs.snapshot import Snapshot

STORED_DETERMINANTS = 2000
MOST_ROTATED_STRINGS = 4000  # a rotation needs a determinant of minors for each pair of them
NO_RESPONSE = (
    "FCIQMCSolver has no CI response, which newton() and the gradients of a state average need: "
    "use mc1step() or mc2step(), and state_specific_ for a gradient"
)


class CiVector(Result):
    """A state of a run, in the orbitals that PySCF has for it.

    `rotation` is None, or has those orbitals as its columns, over the ones that the run had.
    """

    def __init__(self, run: Snapshot, root: int = 0, rotation: Matrix | None = None) -> None:
        super().__init__(run, root)
        self._rotation = rotation

    @property
    def rotation(self) -> Matrix | None:
        return self._rotation

    def _sibling(self, root: int) -> "CiVector":
        return CiVector(self._run, root, self._rotation)

    def _rotated(self, rotation: Matrix) -> "CiVector":
        whole = rotation if self._rotation is None else self._rotation @ rotation
        return CiVector(self._run, self._root, np.array(whole))

    def _has_determinants(self) -> bool:
        strings = max(math.comb(self._facts.orbitals, count) for count in self._facts.electrons)
        can_rotate = self._rotation is None or strings <= MOST_ROTATED_STRINGS
        return can_rotate and bool(self._snapshot.mean_weights)

    def _mean_determinants(self, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        if self._rotation is None:
            return super()._mean_determinants(count)
        if not self._has_determinants():
            raise InputError(
                "this space is too large to rotate its determinants: run CASCI in the new orbitals"
            )
        from pyscf.fci import addons, cistring

        occupations, weights = super()._mean_determinants(None)
        electrons, orbitals = tuple(self._facts.electrons), self._facts.orbitals
        vector = WaveFunction.of(occupations, weights).to_fci_vector() * np.linalg.norm(weights)
        vector = np.asarray(addons.transform_ci(vector, electrons, self._rotation))
        leading = np.argsort(-np.abs(vector), axis=None, kind="stable")
        places = np.unravel_index(leading[: np.count_nonzero(vector)][:count], vector.shape)
        occupied = np.zeros((len(places[0]), 2, orbitals), bool)
        for spin, addresses in enumerate(places):
            strings = np.asarray(cistring.gen_occslst(range(orbitals), electrons[spin]))
            np.put_along_axis(occupied[:, spin], strings[addresses], True, axis=1)
        return occupied, vector[places]

    def reshape(self, *shape: Any) -> Matrix:
        """The whole vector, which is how `mcscf.spin_square` reads it."""
        return self.wave_function().to_fci_vector().reshape(*shape)

    def ravel(self) -> NoReturn:
        """The first thing that PySCF's second-order code asks of a vector."""
        raise InputError(NO_RESPONSE)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """What a chkfile stores. It is a record, so that nothing can take it for coefficients."""
        if dtype is not None and np.dtype(dtype).names is None:
            raise InputError(
                "this is no array of coefficients: use wave_function().to_fci_vector()"
            )
        matrices, n = self.density_matrices, self._facts.orbitals
        fields = {
            "rdm1s": np.array(matrices.rdm1s),
            "rdm2s": np.array(matrices.rdm2s),
            "spin_square": np.array(matrices.spin_square),
            "occupations": np.zeros((STORED_DETERMINANTS, 2, n), np.uint8),
            "shares": np.zeros(STORED_DETERMINANTS),  # of the walkers
        }
        if self._has_determinants():
            occupations, weights = self._mean_determinants(STORED_DETERMINANTS)
            fields["occupations"][: len(weights)] = occupations
            fields["shares"][: len(weights)] = weights / self.walkers
        layout = [(name, array.dtype, array.shape) for name, array in fields.items()]
        return np.array([tuple(fields.values())], layout)


class StoredVector:
    """From a chkfile."""

    def __init__(self, record: Any) -> None:
        record = np.ravel(record)[0]
        self.rdm1s, self.rdm2s = tuple(record["rdm1s"]), tuple(record["rdm2s"])
        self.spin_square = float(record["spin_square"])
        held = record["shares"] != 0
        self.guess = Guess(record["occupations"][held] > 0, record["shares"][held])

    def wave_function(self) -> WaveFunction:
        if len(self.guess.coefficients) == 0:
            raise InputError("the chkfile holds no determinants of this state")
        return WaveFunction.of(self.guess.occupations, self.guess.coefficients)

    @staticmethod
    def is_one(value: Any) -> bool:
        is_numpy = isinstance(value, np.ndarray | np.void)
        return is_numpy and "shares" in (value.dtype.names or ()) and value.size == 1
