"""A scalar product that is the same on every machine, which that of BLAS is not."""

import math

import numpy as np
from numpy.typing import NDArray


def dot(left: NDArray[np.float64], right: NDArray[np.float64]) -> float:
    return math.fsum((left * right).tolist())
