"""The sums and peaks that kernels leave for Python: all that leaves the device in a step."""

from collections import namedtuple
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from gpuqmc._backends.base import Context
from gpuqmc._backends.records import PEAKS, SUMS
from gpuqmc._parallel.ranks import Ranks

if TYPE_CHECKING:  # the fields are read from records.h, where a type checker cannot follow

    class Totals(tuple[int, ...]):
        _fields: tuple[str, ...]

        def __getattr__(self, field: str) -> int: ...

        def _replace(self, **fields: int) -> "Totals": ...

        @classmethod
        def _make(cls, values: Iterable[int]) -> "Totals": ...

else:
    Totals = namedtuple("Totals", SUMS + PEAKS)


class Counter:
    """The `Totals` of one context."""

    def __init__(self, context: Context, ranks: Ranks) -> None:
        self._download, self._ranks = context.backend.download, ranks
        context["totals"] = context.backend.zeros((1, len(Totals._fields)), np.int64)
        self._array = context["totals"][0]

    def clear(self) -> None:
        self._array.fill(0)

    def ours(self) -> Totals:
        return Totals._make(self._download(self._array).tolist())

    def of_all_ranks(self) -> Totals:
        if self._ranks.size == 1:
            return self.ours()
        fields = list(zip(*self._ranks.gather_numbers(list(self.ours())), strict=True))
        wrapped = [(sum(terms) + 2**63) % 2**64 - 2**63 for terms in fields[: len(SUMS)]]
        return Totals._make([*wrapped, *map(max, fields[len(SUMS) :])])
