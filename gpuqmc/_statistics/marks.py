"""Running sums, noted at even intervals, whose differences are the blocks of an error bar.

A mark is a row: the number of samples, their norm, and then any sums that the norm divides.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gpuqmc._statistics.reblocking import reblock

FEWEST_BLOCKS, MOST_BLOCKS = 4, 128  # past the most, pairs of them are joined

Marks = NDArray[np.float64]


def marked(marks: Marks, samples: int, sums: Callable[[], Marks], most: int = MOST_BLOCKS) -> Marks:
    """With one more, if that is due after so many samples."""
    interval = marks[1, 0] - marks[0, 0] if len(marks) > 1 else 1
    if len(marks) and samples < marks[-1, 0] + interval:
        return marks
    marks = np.concatenate([marks, sums()[None]])
    return marks[::2] if len(marks) > most else marks


def errors(marks: Marks, samples: int, weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each row of `weights` times the sums, over the norm. NaN with under four blocks."""
    blocks = np.diff(marks, axis=0)
    if len(blocks) < FEWEST_BLOCKS:
        return np.full(len(weights), math.nan)
    found = [reblock(series, blocks[:, 1]).error for series in weights @ blocks[:, 2:].T]
    return np.array(found) * math.sqrt(blocks[:, 0].sum() / samples)
