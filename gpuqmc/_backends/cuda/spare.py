"""The memory into which a merge moves the rows."""

from collections.abc import Callable

import numpy as np

from gpuqmc._backends.base import Array, Context
from gpuqmc._backends.columns import ROW_PATHS


class Spare:
    """A second copy of the list where there is ample room, and else one column."""

    def __init__(self, context: Context, unused_bytes: Callable[[], int]) -> None:
        self._context, self._unused_bytes = context, unused_bytes
        self._copy: Context | None = None
        self._column: Array = None  # as wide as the widest
        self._paths: list[str] = []
        self._rows = 0

    def copy_bytes(self) -> int:
        return sum(self._copy[path].nbytes for path in self._paths) if self._copy else 0

    def give_up(self) -> None:
        """It holds nothing between merges. A column that grows takes the spare one's room."""
        self._copy, self._column, self._rows = None, None, 0

    def fit(self) -> None:
        """To the list's capacity."""
        context, empty = self._context, self._context.backend.empty
        if self._rows == (rows := context["walkers.weights"].shape[0]):
            return
        self.give_up()
        self._paths = [path for path in ROW_PATHS if context[path] is not None]
        sizes = [context[path].nbytes for path in self._paths]
        if self._unused_bytes() >= 2 * sum(sizes):
            copy = Context(context.backend)
            for path in self._paths:
                copy[path] = empty(context[path].shape, context[path].dtype)
            self._copy = copy
        else:
            self._column = empty(max(sizes), np.uint8)
        self._rows = rows

    def move_through(self, move: Callable[[Context], None], most_rows: int) -> None:
        """`move` fills those columns that its argument has. They then become the list's."""
        context = self._context
        if copy := self._copy:
            move(copy)
            for path in self._paths:
                context[path], copy[path] = copy[path], context[path]
            return
        for path in self._paths:
            column, target = context[path], Context(context.backend)
            moved = self._column[: column.nbytes].view(column.dtype).reshape(column.shape)
            target[path] = moved
            move(target)
            if column.nbytes == self._column.nbytes:
                context[path], self._column = moved, column.reshape(-1).view(np.uint8)
            else:  # a spare of each width would cost more memory than this copy does time
                column[:most_rows] = moved[:most_rows]
