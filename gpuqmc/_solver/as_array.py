"""Lets a result that was solved exactly pass for PySCF's array of coefficients."""

import sys
from numbers import Real
from typing import Any, Self

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._report.difference import Difference, Summable
from gpuqmc._solver.matrices import WholeVector

NO_COEFFICIENTS = (
    "FCIQMCSolver has sampled this state, and holds no whole CI vector, which L-PDFT and other "
    "multi-state PDFT, newton() and the gradients of a state average need: use MC-PDFT, "
    "mc1step() or mc2step(), and state_specific_ for a gradient; wave_function() has the "
    "leading determinants"
)
OF_ARRAYS = frozenset(
    ("shape", "size", "ndim", "dtype", "ctypes", "T", "ravel", "flatten", "conj", "dot", "sum")
)


class NoCoefficientsError(InputError, AttributeError):
    """So that `hasattr` says no."""


class AsArray(Summable[Any]):
    """Results still add, and scale by a number, into a `Difference`."""

    _whole: WholeVector | None

    def _record(self) -> np.ndarray:
        """What a chkfile holds in place of coefficients."""
        raise InputError(NO_COEFFICIENTS)

    def _coefficients(self) -> Matrix:
        if self._whole is None:
            raise NoCoefficientsError(NO_COEFFICIENTS)
        array = self._whole.array.view()
        array.flags.writeable = False
        return array

    def __getattr__(self, name: str) -> Any:
        if name in OF_ARRAYS:
            return getattr(self._coefficients(), name)
        raise AttributeError(f"a CI vector of FCIQMCSolver has no attribute {name!r}")

    def copy(self) -> Self:
        """Returns the state itself, as its coefficients cannot be changed."""
        return self

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # h5py and PySCF's functions ask alike, and the latter would fail with a bare assertion.
        is_stored = sys._getframe(1).f_globals.get("__name__", "").startswith("h5py.")
        return self._record() if is_stored and not self._whole else self._coefficients().copy()

    def __getitem__(self, place: Any) -> Any:
        return self._coefficients()[place]

    def __abs__(self) -> Matrix:
        return np.abs(self._coefficients())

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Real):
            return np.multiply(self, other)
        whole = self._whole and WholeVector(float(other) * self._whole.array, *self._whole.sizes)
        return Superposition(super().__mul__(float(other)), whole)

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.add(self, other)
        ours, theirs = self._whole, other._whole if isinstance(other, AsArray) else None
        if not (ours and theirs and ours.sizes == theirs.sizes):
            return super().__add__(other)
        whole = WholeVector(ours.array + theirs.array, *ours.sizes)
        return Superposition(super().__add__(other), whole)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **given: Any) -> Any:  # type: ignore[override]
        if ufunc is np.multiply and isinstance(inputs[0], Real):
            return self * inputs[0]
        arrays = (each._coefficients() if isinstance(each, AsArray) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **given)


class Superposition(AsArray, Difference[Any]):
    """Such as `0.5 * mc.ci`, which a user may mean as an energy, and PySCF means as a vector."""

    def __init__(self, energies: Difference[Any], whole: WholeVector | None) -> None:
        super().__init__(energies._terms())
        self._whole = whole
