"""The occupied determinants that one rank owns: a structure of arrays, in order of hash."""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace

import numpy as np

from gpuqmc._backends.base import ON_DEVICE, Context
from gpuqmc._backends.columns import Column
from gpuqmc._parallel.ranks import Ranks

ROWS_PER_BUCKET = 4
# Other ranks' filters keep rejected spawns off the wire, but each must be sent to all. Thinner
# filters pay with several ranks, and none with many.
ROWS_PER_SHARED_BUCKET = 8
MOST_RANKS_SHARING_FILTERS = 32


class Walkers:
    def __init__(
        self, context: Context, kernels: SimpleNamespace, columns: list[Column], ranks: Ranks
    ) -> None:
        self._context, self._backend, self._ranks = context, context.backend, ranks
        self._columns = columns
        self.stored = {column.name: column for column in columns if column.is_stored}
        self._index = context.record.walkers.index
        self._kernels = kernels
        self._shares_filter = 1 < ranks.size <= MOST_RANKS_SHARING_FILTERS
        thin = self._shares_filter and ranks.size > 2
        self._rows_per_bucket = ROWS_PER_SHARED_BUCKET if thin else ROWS_PER_BUCKET
        self.count = self.capacity = self._bucket_capacity = 0
        self.reserve(1)

    def reserve(self, rows: int) -> None:
        """Grows one column at a time, so there is never a second copy of the list."""
        if rows <= self.capacity:
            return
        capacity = max(rows, self.capacity + self.capacity // 8 + 1024)
        for path, dtype, shape, _ in self._columns:
            column = self._backend.empty((capacity, *shape), dtype)
            if self.count:
                column[: self.count] = self._context[path][: self.count]
            self._context[path] = column
        self.capacity = capacity

    def reindex(self, count: int) -> None:
        """Takes the list's new length, and rebuilds its filter and directory."""
        ranks = self._ranks
        longest = count if ranks.size == 1 else max(ranks.gather_numbers([count]))[0]
        buckets = self._buckets_for(longest)
        self._reserve_buckets(buckets)
        self.take_count(count, buckets)
        self._kernels.index(buckets)
        if self._shares_filter:
            words = self._context["walkers.index.filter"][: self._words_for(buckets)]
            ranks.share_segments(self._backend, words)

    def make_room(self, newborns: int) -> None:
        """Before a step that ends in `reindex_on_device`."""
        self.reserve(self.count + newborns)
        self._reserve_buckets(self._buckets_for(self.count + newborns), keep=self._index.buckets)

    def reindex_on_device(self) -> None:
        """For one rank whose new length is still in the totals. `take_count` must follow."""
        self._index.count, self._index.buckets = ON_DEVICE, self._rows_per_bucket
        self._kernels.index(ON_DEVICE)

    def take_count(self, count: int, buckets: int | None = None) -> None:
        index, ranks = self._index, self._ranks
        buckets = buckets or self._buckets_for(count)
        self.count = index.count = count
        index.buckets = buckets * ranks.size
        index.first_bucket = first = buckets * ranks.rank
        index.filter_begin = begin = 0 if self._shares_filter else first
        index.filter_end = begin + self._words_for(buckets)

    def _reserve_buckets(self, buckets: int, keep: int = 0) -> None:
        if buckets <= self._bucket_capacity:
            return
        room = buckets + buckets // 8 + 256
        for name, size in (("filter", self._words_for(room)), ("directory", room)):
            path = f"walkers.index.{name}"
            kept = self._context[path][:keep] if keep else None
            self._context[path] = None
            array = self._backend.empty(size, np.uint64 if name == "filter" else np.int64)
            if keep:
                array[:keep] = kept
            self._context[path] = array
        self._bucket_capacity = room

    def _buckets_for(self, rows: int) -> int:
        return rows // self._rows_per_bucket + 1

    def _words_for(self, buckets: int) -> int:
        return buckets * self._ranks.size if self._shares_filter else buckets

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
