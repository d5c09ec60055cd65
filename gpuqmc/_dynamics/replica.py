"""One population of walkers, and the step of FCIQMC."""

from types import SimpleNamespace

import numpy as np

from gpuqmc._backends.codec import splitmix
from gpuqmc._dynamics.spawns import Spawns
from gpuqmc._dynamics.totals import Counter, Totals
from gpuqmc._dynamics.walkers import Walkers
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.model import Determinants, Model

KERNELS = (
    *("gather_core", "project_core", "spawn", "sort", "confirm", "retract", "die", "annihilate"),
    *("merge", "insert", "index", "measure", "overlap", "describe", "select", "digest"),
)
PURPOSES = ("spawn", "round", "density")


def stream_seed(seed: int, replica: int, purpose: str) -> int:
    return splitmix(splitmix(seed, replica), PURPOSES.index(purpose))


class Replica:
    def __init__(self, model: Model, settings: Settings, ranks: Ranks, number: int = 0) -> None:
        self.model, self.ranks = model, ranks
        self.adaptive = settings.method == "adaptive-shift"
        self.context = context = model.context()
        self.counter = Counter(context, ranks)
        self.kernels = kernels = SimpleNamespace(
            **{name: model.backend.bind(name, model.codec, context) for name in KERNELS}
        )
        self.walkers = Walkers(context, kernels, model.codec, ranks, tallies=self.adaptive)
        self.spawns = Spawns(context, kernels, model.codec, ranks, self.counter)
        self.core_size = self.trial_size = 0
        self._step = context.record.step
        context.update(
            "step",
            spawn_seed=stream_seed(settings.seed, number, "spawn"),
            round_seed=stream_seed(settings.seed, number, "round"),
            shift_offset=settings.shift_offset,
            threshold=-1 if settings.method == "full" else settings.initiator_threshold,
            unit_weights=settings.unit_weights,
            rank=ranks.rank,
            ranks=ranks.size,
        )

    def step(self, number: int, tau: float, shift: float, gain: float = 1.0) -> Totals:
        """N <- N - tau (H - E_ref - S) N, on average. Returns the new walkers' totals."""
        step, kernels, walkers, spawns = self._step, self.kernels, self.walkers, self.spawns
        step.number, step.tau, step.shift, step.gain = number, tau, shift, gain

        # Spawn: exactly within the core, and by chance outside it.
        if self.core_size:
            self.gather_core()
            kernels.project_core(self.core_size)
        spawns.collect(kernels.spawn, walkers.count, self.core_size)

        # The initiator rule, and the tallies of what it accepts and rejects.
        spawns.send_to_owners()
        kernels.confirm(spawns.count)
        if self.adaptive:
            spawns.answer_parents(kernels.retract)

        # Death, with each determinant's own shift.
        kernels.die(walkers.count)

        # Annihilate: sum the spawns into the list, and round what is left under one walker.
        spawns.sort_received()
        kernels.annihilate(spawns.count)
        walkers.reserve(walkers.count + spawns.count)
        kernels.merge(walkers.count + spawns.count)
        kernels.insert(spawns.count)
        walkers.reindex(self.counter.ours().rows)

        kernels.measure(walkers.count)
        kernels.overlap(self.trial_size)
        return self.counter.of_all_ranks()

    def gather_core(self) -> None:
        """Gives every rank the core's weights."""
        self.kernels.gather_core(self.core_size)
        self.ranks.add_up(self.model.backend, self.context["core.weights"])

    def populate(self, determinants: Determinants, weights: np.ndarray) -> None:
        """Fills an empty list with those of the determinants that are ours."""
        order = np.argsort(determinants.hashes, kind="stable")
        ours = order[self.ranks.own(determinants.hashes[order])]
        rows: dict[str, np.ndarray] = {
            "keys": determinants.keys[ours],
            "hashes": determinants.hashes[ours],
            "weights": weights[ours].astype(np.float32),
            "tallies": np.zeros((len(ours), 2), np.int64),
        }
        self.walkers.append(rows)
        self.walkers.reindex(self.walkers.count)

    def digests(self) -> tuple[str, str]:
        """Of the keys and weights, and of the rest that a checkpoint stores."""
        self.counter.clear()
        self.kernels.digest(self.walkers.count)
        totals = self.counter.of_all_ranks()
        words = totals.digest_high, totals.digest_low, totals.digest_tallies
        high, low, rest = (f"{word % 2**64:016x}" for word in words)
        return high + low, rest
