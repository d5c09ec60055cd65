"""What a run records at each step."""

import numpy as np

# Energies are total: the mean numerator over the mean denominator. With two replicas, walkers,
# determinants, initiators and shift are their means, and the rest their sums.
ROW = np.dtype(
    [
        ("step", np.int64),
        ("walkers", np.float64),
        ("determinants", np.int64),
        ("initiators", np.int64),
        ("blooms", np.int64),
        ("tau", np.float64),
        ("shift", np.float64),
        ("numerator", np.float64),
        ("denominator", np.float64),
        ("reference_numerator", np.float64),
        ("reference_denominator", np.float64),
    ]
)
DENSITY_ROW = np.dtype([("step", np.int64), ("numerator", np.float64), ("denominator", np.float64)])
TRANSITION_ROW = np.dtype([("step", np.int64), *((axis, np.float64) for axis in "xyz")])  # dipole


class History:
    """A structured array that grows by rows."""

    def __init__(self, rows: np.ndarray) -> None:
        self._store, self._length = rows.copy(), len(rows)

    def append(self, *row: float) -> None:
        if self._length == len(self._store):
            self._store = np.resize(self._store, 2 * self._length + 1024)
        self._store[self._length] = row
        self._length += 1

    @property
    def rows(self) -> np.ndarray:
        return self._store[: self._length]
