"""The occupied determinants that one rank owns: a structure of arrays, in order of hash."""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace

import numpy as np

from gpuqmc._backends.base import ON_DEVICE, Context
from gpuqmc._backends.columns import Column, Extent
from gpuqmc._dynamics.step import room
from gpuqmc._parallel.ranks import Ranks


class Walkers:
    def __init__(
        self, context: Context, kernels: SimpleNamespace, columns: list[Column], ranks: Ranks
    ) -> None:
        self._context, self._backend, self._ranks = context, context.backend, ranks
        self._columns = columns
        self.stored = {column.name: column for column in columns if column.is_stored}
        self._index = context.record.walkers.index
        self._kernels, self._buckets = kernels, room.Buckets(ranks.size)
        self.count = self.capacity = 0
        self.reserve(1)

    def reserve(self, rows: int) -> None:
        """Grows one column at a time, so there is never a second copy of the list."""
        if rows <= self.capacity:
            return
        capacity = max(rows, room.grown_rows(self.capacity))
        for path, extent in room.column_extents(self._columns, capacity).items():
            self._regrow(path, extent, self.count)
        for path, extent in self._buckets.extents(capacity).items():
            self._regrow(path, extent, self._context[path].shape[0] if self.capacity else 0)
        self.capacity = capacity

    def _regrow(self, path: str, extent: Extent, keep: int) -> None:
        array = self._backend.empty(*extent)
        if keep:
            array[:keep] = self._context[path][:keep]
        self._context[path] = array

    def make_room(self, spawn_capacity: int) -> None:
        """For a step's newborns."""
        self.reserve(room.rows_for_step(self.count, spawn_capacity))

    def reindex(self, count: int) -> None:
        """Takes the list's new length, and rebuilds its filter and directory."""
        ranks = self._ranks
        longest = count if ranks.size == 1 else max(ranks.gather_numbers([count]))[0]
        buckets = self._buckets.for_rows(longest)
        self.take_count(count, buckets)
        self.reserve(longest)  # every rank has as many buckets
        self._kernels.index(buckets)
        if self._buckets.are_shared:
            words = self._context["walkers.index.filter"][: self._buckets.filter_words(buckets)]
            ranks.share_segments(self._backend, words)

    def reindex_on_device(self) -> None:
        """For one rank whose new length is still in the totals. `take_count` must follow."""
        self._index.count, self._index.buckets = ON_DEVICE, self._buckets.rows_each
        self._kernels.index(ON_DEVICE)

    def take_count(self, count: int, buckets: int | None = None) -> None:
        index, ranks = self._index, self._ranks
        buckets = buckets or self._buckets.for_rows(count)
        self.count = index.count = count
        index.buckets = buckets * ranks.size
        index.first_bucket = first = buckets * ranks.rank
        index.filter_begin = begin = 0 if self._buckets.are_shared else first
        index.filter_end = begin + self._buckets.filter_words(buckets)

    def append(self, rows: Mapping[str, np.ndarray]) -> None:
        """Adds rows from the host, whose hashes follow ours. Call `reindex` after the last."""
        end = self.count + len(rows["hashes"])
        self.reserve(end)
        for column in self._columns:
            added = self._context[column.path][self.count : end]
            if column.is_stored:
                added[:] = self._backend.upload(rows[column.name])
            else:
                added.fill(0)
        self.count = end

    def column(self, name: str) -> np.ndarray:
        """On the host. It may share memory with the list."""
        return self._backend.download(self._context[self.stored[name].path][: self.count])

    def pieces(self, name: str, rows: int = 2**20) -> Iterator[np.ndarray]:
        """One column on the host, a piece at a time."""
        column = self._context[self.stored[name].path]
        for start in range(0, self.count, rows):
            yield self._backend.download(column[start : min(start + rows, self.count)])
