"""The spawns of one step, and their journey to the ranks that own their targets."""

from types import SimpleNamespace

import numpy as np

from gpuqmc._backends.base import ON_DEVICE, Array, Context, Kernel
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.columns import SPAWN_HEAD
from gpuqmc._dynamics.step import room
from gpuqmc._dynamics.step.totals import Counter
from gpuqmc._parallel.ranks import Ranks


class Spawns:
    def __init__(
        self,
        context: Context,
        kernels: SimpleNamespace,
        codec: Codec,
        ranks: Ranks,
        counter: Counter,
    ) -> None:
        self._context, self._backend, self._ranks = context, context.backend, ranks
        self._counter, self._codec = counter, codec
        self._hash_word = SPAWN_HEAD.index(("hash", "u8"))
        self._record, self._step = context.record.spawns, context.record.step
        self._kernels = kernels
        self._sent: list[int] = []
        self._received: list[int] = []
        self._answers: Array = None  # from the owners. It changes places with `refused`
        self.count = self.capacity = 0
        self.reserve(1024)

    def reserve(self, count: int, keep: int = 0) -> None:
        if count <= self.capacity:
            return
        capacity, context = room.spawn_capacity(count), self._context
        extents = room.spawn_extents(self._codec, capacity)
        kept = context["spawns.records"][:keep] if keep else None
        for path in extents:
            context[path] = None
        for path, extent in extents.items():
            context[path] = self._backend.empty(*extent)
            if kept is not None:  # the records come first
                context[path][:keep], kept = kept, None
        if self._ranks.size > 1:
            self._answers = self._backend.empty(*extents["spawns.refused"])
        self.capacity = context["spawns.capacity"] = capacity

    def collect(self, kernel: Kernel, rows: int, core_rows: int) -> None:
        """Runs a spawning kernel over the list and the core, and sorts what it makes by hash."""
        self._step.tallying = 1
        self.launch(kernel, rows, core_rows)
        while not self.take_count(self._counter.ours().spawns):
            self.launch(kernel, rows, core_rows)
        self._kernels.sort(1)

    def launch(self, kernel: Kernel, rows: int, core_rows: int) -> None:
        self._counter.clear()
        kernel(rows)
        if core_rows:
            self._step.from_core = 1
            kernel(core_rows)
            self._step.from_core = 0

    def sort_on_device(self) -> None:
        """Their count stays there. `take_count` must follow."""
        self.count = self._record.count = ON_DEVICE
        self._kernels.sort(1)

    def take_count(self, count: int) -> bool:
        """Says whether they fitted. A kernel counts those that don't. It must then run again into
        the larger buffer, with the same random numbers and without tallying twice."""
        fitted = count <= self.capacity
        self.count = self._record.count = count if fitted else 0
        if not fitted:
            self.reserve(count)
            self._step.tallying = 0
        return fitted

    def send_to_owners(self) -> None:
        """Afterwards the records are those received, in order of sender."""
        ranks = self._ranks
        if ranks.size == 1:
            return
        starts = [ranks.first_hash(rank) for rank in range(ranks.size)]
        hashes = self._context["spawns.records"][: self.count, self._hash_word]
        self._sent = np.diff([*self._backend.search(hashes, starts), self.count]).tolist()
        self._received = ranks.swap_counts(self._sent)
        self.reserve(sum(self._received), keep=self.count)
        outgoing, incoming = self._context["spawns.records"], self._context["spawns.scratch"]
        ranks.swap(self._backend, outgoing, self._sent, incoming, self._received)
        self._turn_to(self._received)

    def answer_parents(self, retract: Kernel) -> None:
        """Has each parent's rank retract the spawns that their owners refused."""
        if self._ranks.size == 1:
            retract(self.count)
            return
        verdicts = self._context["spawns.refused"]
        self._ranks.swap(self._backend, verdicts, self._received, self._answers, self._sent)
        self._context["spawns.refused"], self._answers = self._answers, verdicts
        self._turn_to(self._sent)
        retract(self.count)
        self._turn_to(self._received)

    def sort_received(self) -> None:
        if self._ranks.size > 1:
            self._kernels.sort(self._ranks.size)

    def _turn_to(self, counts: list[int]) -> None:
        """Swaps the two buffers."""
        context = self._context
        context.update(
            "spawns", records=context["spawns.scratch"], scratch=context["spawns.records"]
        )
        self.count = self._record.count = sum(counts)
