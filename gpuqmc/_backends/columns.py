"""The columns of a row of walkers, and of a spawn. See `Walkers` and `Spawns` in records.h."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuqmc._backends.codec import Codec
from gpuqmc._backends.records import constant


class Extent(NamedTuple):
    """Of an array that is yet to be allocated."""

    shape: tuple[int, ...]
    dtype: type

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


class Column(NamedTuple):
    path: str  # in a context
    dtype: type
    shape: tuple[int, ...] = ()  # of one row
    is_stored: bool = True  # in a run file. The others are computed again

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]


TALLIES = Column("walkers.tallies", np.int64, (2,))
SPAWN_HEAD = (("hash", "u8"), ("origin", "u8"), ("amplitude", "f4"), ("coupling", "f4"))


def row_columns(key_words: int, of_shift: Iterable[Column]) -> list[Column]:
    return [
        Column("walkers.index.keys", np.uint64, (key_words,)),
        Column("walkers.index.hashes", np.uint64),
        Column("walkers.weights", np.float32),
        Column("walkers.descriptions", np.int32, (4,), is_stored=False),
        *of_shift,
    ]


def core_places(descriptions: np.ndarray) -> np.ndarray:
    """Each row's place in the core, or -1. See kernels/classes.h."""
    return ~(descriptions[:, 3] >> constant("kClassBits"))


ROW_PATHS = tuple(column.path for column in row_columns(0, [TALLIES]))  # that a list may have


def spawn_columns(codec: Codec) -> list[Column]:
    return [
        Column("spawns.records", np.uint64, (codec.spawn_words,)),
        Column("spawns.scratch", np.uint64, (codec.spawn_words,)),
        Column("spawns.rows", np.int64),
        Column("spawns.newborn", np.float32),
        Column("spawns.refused", np.uint8),
    ]


def spawn_record(codec: Codec) -> np.dtype[Any]:
    """`Spawn` of spawn.h, which a buffer holds as a row of words."""
    return np.dtype([*SPAWN_HEAD, ("key", "u8", (codec.key_words,))])
