"""The kernels that take more on a GPU than one launch with a thread for each item."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpuqmc._backends.base import Array, Context
from gpuqmc._backends.cuda.launcher import WARP, WHOLE_DEVICE, Launcher
from gpuqmc._errors import RunError

COLUMNS = tuple(
    f"walkers.{name}" for name in ("index.keys", "index.hashes", "weights", "sites", "tallies")
)
MOST_SPAWNS = 2**31 - 1  # the merge counts them in 32 bits


def _groups(items: int) -> int:
    return -(-items // WARP)


class Shapes:
    """For one context, with the working memory that they keep between steps."""

    NAMES = ("spawn", "density_probe", "project_core", "sort", "merge", "index")

    def __init__(self, cupy: Any, launch: Launcher, context: Context) -> None:
        self._cupy, self._launch, self._context = cupy, launch, context
        self._record = context.record
        self._buffers: dict[str, Array] = {}
        self._spare: Array = None

    def spawn(self, rows: int) -> None:
        tallies = self._record.walkers.tallies and not self._record.step.from_core
        shared = self._pair_bytes if tallies else 0
        self._over_attempts("spawn", rows, shared // 4, shared_bytes=shared)

    def density_probe(self, rows: int) -> None:
        self._over_attempts("density_probe", rows)

    def project_core(self, rows: int) -> None:
        self._launch("project_core", self._context, rows, threads=rows * WARP)

    def sort(self, spread: int) -> None:
        """The order of equal hashes changes no result. A radix sort has no use for the spread."""
        context, count = self._context, self._record.spawns.count
        if count > MOST_SPAWNS:
            raise RunError(f"{count:,} spawns in a step are too many for one GPU: use more GPUs")
        if count < 2:
            return
        records, scratch = context["spawns.records"], context["spawns.scratch"]
        order = self._cupy.argsort(records[:count, 0])
        self._launch("permute", context, count, order, threads=count * records.shape[1])
        context.update("spawns", records=scratch, scratch=records)

    def merge(self, items: int) -> None:
        """See kernels/cuda/merge.h."""
        context, launch, rows = self._context, self._launch, self._record.walkers.index.count
        self._fit_spare()
        groups = _groups(rows) + _groups(self._record.spawns.count)
        marks = self._buffer("marks", groups, np.uint32)
        brackets = self._buffer("brackets", _groups(rows) + 1, np.uint32)
        born_before = self._buffer("born_before", rows, np.uint32)
        self._count_and_scan("mark", groups, marks)
        launch("bracket", context, _groups(rows) + 1, brackets)
        launch("place", context, items, marks, brackets, born_before)

        for path in COLUMNS:
            if (column := context[path]) is None:
                continue
            moved = self._spare[: column.nbytes].view(column.dtype).reshape(column.shape)
            row_bytes = column.nbytes // column.shape[0]
            launch("move", context, items, marks, born_before, column, moved, row_bytes)
            if column.nbytes == self._spare.nbytes:
                context[path], self._spare = moved, column.reshape(-1).view(np.uint8)
            else:  # a spare of each width would cost more memory than this copy does time
                column[:items] = moved[:items]

    def index(self, buckets: int) -> None:
        index = self._record.walkers.index
        first = index.first_bucket - index.filter_begin
        self._context["walkers.index.filter"][first : first + buckets].fill(0)
        if index.count:
            self._launch("index", self._context, index.count)

    def _over_attempts(self, name: str, rows: int, *more: int, shared_bytes: int = 0) -> None:
        """Only the device knows how many attempts there are, so the grid is always full."""
        self._count_and_scan("count_attempts", _groups(rows))
        self._launch(
            name, self._context, rows, *more, threads=WHOLE_DEVICE, shared_bytes=shared_bytes
        )

    def _count_and_scan(self, name: str, groups: int, *more: Array) -> None:
        """Runs a kernel that leaves a count for each group, and makes those a running sum."""
        offsets = self._context["offsets"] = self._buffer("offsets", groups, np.int64)
        self._launch(name, self._context, groups, *more, threads=groups * WARP)
        self._cupy.cumsum(offsets, out=offsets)

    @cached_property
    def _pair_bytes(self) -> int:
        """Of the pair energies, or 0 if they don't fit in shared memory."""
        size = int(self._context["hamiltonian.pair_energies"].nbytes)
        return size if size <= self._launch.spare_shared_bytes("spawn") else 0

    def _buffer(self, name: str, count: int, dtype: DTypeLike) -> Array:
        if name not in self._buffers or self._buffers[name].shape[0] < count:
            self._buffers.pop(name, None)
            self._buffers[name] = self._context.backend.empty(count + count // 8 + 256, dtype)
        return self._buffers[name][:count]

    def _fit_spare(self) -> None:
        """One column as wide as the widest, which each takes in turn."""
        size = self._context["walkers.index.keys"].nbytes
        if self._spare is None or self._spare.nbytes != size:
            self._spare = None
            # The list has grown. Left in the pool, its old columns would be split and never freed.
            self._cupy.get_default_memory_pool().free_all_blocks()
            self._spare = self._context.backend.empty(size, np.uint8)
