"""The arrays of a replica, and how they grow. Its list and its spawns allocate by these functions,
and the plan of a run's memory adds up the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqmc._backends.codec import Codec
from gpuqmc._backends.columns import Column, Extent, spawn_columns
from gpuqmc._backends.cuda.workspace import workspace_extents

ROWS_PER_BUCKET = 4
# Other ranks' filters keep rejected spawns off the wire, but each must be sent to all. Thinner
# filters pay with several ranks, and none with many.
ROWS_PER_SHARED_BUCKET = 8
MOST_RANKS_SHARING_FILTERS = 32


class Buckets(NamedTuple):
    """Of a list's filter and directory, on one of this many ranks."""

    ranks: int

    @property
    def are_shared(self) -> bool:
        return 1 < self.ranks <= MOST_RANKS_SHARING_FILTERS

    @property
    def rows_each(self) -> int:
        return ROWS_PER_SHARED_BUCKET if self.are_shared and self.ranks > 2 else ROWS_PER_BUCKET

    def for_rows(self, rows: int) -> int:
        return rows // self.rows_each + 1

    def filter_words(self, buckets: int) -> int:
        return buckets * self.ranks if self.are_shared else buckets

    def extents(self, rows: int) -> dict[str, Extent]:
        buckets = self.for_rows(rows)
        return {
            "walkers.index.filter": Extent((self.filter_words(buckets),), np.uint64),
            "walkers.index.directory": Extent((buckets,), np.int64),
        }


def column_extents(columns: Sequence[Column], rows: int) -> dict[str, Extent]:
    return {column.path: Extent((rows, *column.shape), column.dtype) for column in columns}


def spawn_extents(codec: Codec, capacity: int) -> dict[str, Extent]:
    return column_extents(spawn_columns(codec), capacity)


def spawn_capacity(spawns: int) -> int:
    """Of a buffer that had no room for so many."""
    return spawns + spawns // 4


def rows_for_step(determinants: int, spawn_capacity: int) -> int:
    """Any spawn may bear a new row, and a GPU's host learns their number only afterwards."""
    return determinants + spawn_capacity


def grown_rows(capacity: int) -> int:
    """The least that a full list grows to."""
    return capacity + capacity // 8 + 1024


class Room(NamedTuple):
    """The capacities of one replica's list and spawn buffer."""

    rows: int
    spawns: int

    @classmethod
    def for_step(cls, determinants: int, spawns: int) -> "Room":
        """The most that steps of this size take, in a list that has been given its room at once."""
        capacity = spawn_capacity(spawns)
        return cls(rows_for_step(determinants, capacity), capacity)

    def grown(self) -> "Room":
        """The most, in a list that has grown as it filled."""
        return self._replace(rows=grown_rows(self.rows))

    def bytes(self, codec: Codec, columns: Sequence[Column], ranks: int, on_gpu: bool) -> int:
        of_list = column_extents(columns, self.rows).values()
        extents = [*of_list, *Buckets(ranks).extents(self.rows).values()]
        extents += (of_spawns := spawn_extents(codec, self.spawns)).values()
        if ranks > 1:  # the owners' answers
            extents.append(of_spawns["spawns.refused"])
        if on_gpu:  # where the merge needs a spare column at the least: see `Spare`
            extents += workspace_extents(*self).values()
            extents.append(max(of_list, key=lambda extent: extent.nbytes))
        return sum(extent.nbytes for extent in extents)
