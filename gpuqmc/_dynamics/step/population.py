"""One population of walkers on a backend: its list, its spawns and its kernels."""

from types import SimpleNamespace

import numpy as np

from gpuqmc._backends.codec import splitmix
from gpuqmc._backends.columns import Column, row_columns
from gpuqmc._dynamics.step.spawns import Spawns
from gpuqmc._dynamics.step.totals import Counter
from gpuqmc._dynamics.step.walkers import Walkers
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.model import Determinants, Model

KERNELS = (
    *("gather_core", "project_core", "spawn", "sort", "confirm", "retract", "die", "annihilate"),
    *("insert", "index", "measure", "overlap", "describe", "select", "digest", "weigh_residual"),
    *("weigh_parents", "weigh_next_order", "cohere", "describe_by_inflow"),
)
PURPOSES = ("spawn", "round", "density", "residual", "links")


def stream_seed(seed: int, replica: int, purpose: str) -> int:
    return splitmix(splitmix(seed, replica), PURPOSES.index(purpose))


class Population:
    def __init__(
        self,
        model: Model,
        settings: Settings,
        ranks: Ranks,
        number: int,
        own_columns: tuple[Column, ...],
    ) -> None:
        self.model, self.ranks = model, ranks
        self.link_seed = stream_seed(settings.seed, number, "links")
        self.context = context = model.context()
        self.counter = Counter(context, ranks)
        self._fused = model.backend.fuses_steps
        names = *KERNELS, "renew" if self._fused else "merge"
        self.kernels = kernels = SimpleNamespace(
            **{name: model.backend.bind(name, model.codec, context) for name in names}
        )
        columns = row_columns(model.codec.key_words, own_columns)
        self.walkers = Walkers(context, kernels, columns, ranks)
        self.spawns = Spawns(context, kernels, model.codec, ranks, self.counter)
        self.core_size = self.trial_size = 0
        self._step = context.record.step
        context.update(
            "step",
            spawn_seed=stream_seed(settings.seed, number, "spawn"),
            round_seed=stream_seed(settings.seed, number, "round"),
            shift_offset=settings.shift_offset,
            threshold=-1 if settings.method == "full" else settings.initiator_threshold,
            per_energy=1.0,
            unit_weights=settings.unit_weights,
            rank=ranks.rank,
            ranks=ranks.size,
        )

    def gather_core(self) -> None:
        """Gives every rank the core's weights."""
        self.kernels.gather_core(self.core_size)
        self.ranks.add_up(self.model.backend, self.context["core.weights"])

    def populate(self, determinants: Determinants, weights: np.ndarray) -> None:
        """Fills an empty list with those of the determinants that are ours."""
        order = np.argsort(determinants.hashes, kind="stable")
        ours = order[self.ranks.own(determinants.hashes[order])]
        self.walkers.append(self._new_rows(determinants[ours], weights[ours]))
        self.walkers.reindex(self.walkers.count)

    def _new_rows(self, new: Determinants, weights: np.ndarray) -> dict[str, np.ndarray]:
        rows: dict[str, np.ndarray] = {
            n: np.zeros((len(new), *c.shape), c.dtype) for n, c in self.walkers.stored.items()
        }
        return rows | {
            "keys": new.keys,
            "hashes": new.hashes,
            "weights": weights.astype(np.float32),
        }

    def enlist(self, core: Determinants) -> None:
        """Lists those of a new core that are ours and empty. Their descriptions need `describe`."""
        walkers, context, backend = self.walkers, self.context, self.model.backend
        ours, codec = core[np.array(self.ranks.own(core.hashes), np.int64)], self.model.codec
        places = backend.locate(codec, context, ours.keys, ours.hashes)
        new, places = ours[places >= 0], places[places >= 0]
        walkers.reserve(walkers.count + len(new))
        if len(new):
            for name, added in self._new_rows(new, np.zeros(len(new))).items():
                path = walkers.stored[name].path
                context[path] = backend.splice(codec, context[path], walkers.count, places, added)
        walkers.reindex(walkers.count + len(new))

    def total_of(self, path: str) -> np.ndarray:
        """An array of the context, summed over ranks, on the host. It may share memory."""
        backend, array = self.model.backend, self.context[path]
        if self.ranks.size > 1:
            ours, array = array, backend.empty(array.shape, array.dtype)
            array[:] = ours
            self.ranks.add_up(backend, array)
        return backend.download(array)

    def core_changes(self) -> np.ndarray:
        """The last product of the core's couplings and weights. Each rank has its own rows."""
        return self.total_of("core.changes") + np.float32(0)  # -0 counts as 0

    def digests(self) -> tuple[str, str]:
        """Of the keys and weights, and of the rest that a checkpoint stores."""
        self.counter.clear()
        self.kernels.digest(self.walkers.count)
        totals = self.counter.of_all_ranks()
        words = totals.digest_high, totals.digest_low, totals.digest_tallies
        high, low, rest = (f"{word % 2**64:016x}" for word in words)
        return high + low, rest
