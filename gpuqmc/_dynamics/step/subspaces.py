"""The reference, the core and the trial function, chosen from the most populated determinants."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.columns import spawn_record
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._options.settings import Settings
from gpuqmc._tables.eigenstates import lowest_state
from gpuqmc._tables.model import Determinants

LARGEST_DEFAULT_CORE = 10_000
TRIAL_FACTOR = 10  # times the root of the core's size: its search then costs less than spawning


def trial_size_for(core_size: int) -> int:
    return round(TRIAL_FACTOR * math.sqrt(core_size))


def subspace_sizes(settings: Settings) -> list[int]:
    """The most determinants in the core, and in the trial function, at a set population."""
    core = min(settings.states * max(settings.walkers // 100, 10), LARGEST_DEFAULT_CORE)
    core = core if settings.core_size is None else settings.core_size
    # An excited state has no one leading determinant, and needs more to be told from the others.
    trial = 10 if settings.states == 1 else min(trial_size_for(core), core)
    return [core, settings.trial_size or trial]


@dataclass(frozen=True, eq=False)
class Subspaces:
    core: Determinants  # in order of hash
    trial: Determinants  # the reference first
    coefficients: NDArray[np.float32]

    @cached_property
    def trial_places(self) -> NDArray[np.int64]:
        """In a core of which the trial function is a part."""
        return np.searchsorted(self.core.hashes, self.trial.hashes)

    @classmethod
    def of_reference(cls, reference: Determinants) -> "Subspaces":
        return cls(reference[:0], reference, np.ones(1, np.float32))


def most_populated(replica: Replica, count: int) -> tuple[Determinants, NDArray[np.float32]]:
    """The leading determinants of all ranks, and their weights. Ties are broken by key.

    Each rank bisects for a priority that a few more than `count` reach, and only those leave the
    device.
    """
    context, spawns = replica.context, replica.spawns
    spawns.reserve(2 * count + 256)

    def reaching(priority: int) -> int:
        context["batch.priority"] = priority
        replica.counter.clear()
        replica.kernels.select(replica.walkers.count)
        return replica.counter.ours().spawns

    low, high, found = 0, 2**63, replica.walkers.count
    while found > 2 * count + 256 and high - low > 1:
        middle = (low + high) // 2
        if (reached := reaching(middle)) >= count:
            low, found = middle, reached
        else:
            high = middle
    spawns.reserve(found)
    reaching(low)

    ours = replica.model.backend.download(context["spawns.records"][:found])
    records = np.concatenate(replica.ranks.gather(ours)).view(spawn_record(replica.model.codec))
    keys, weights, hashes = (records[name][:, 0] for name in ("key", "amplitude", "hash"))
    order = np.lexsort((*keys.T, hashes.astype(np.uint32), np.abs(weights)))[::-1][:count]
    return replica.model.from_keys(keys[order]), weights[order]


def choose_subspaces(
    replica: Replica, reference: Determinants, core_size: int, trial_size: int
) -> Subspaces:
    leading, weights = most_populated(replica, max(core_size, trial_size))
    core = leading[:core_size]
    core = core[np.argsort(core.hashes, kind="stable")]

    model = replica.model
    is_reference = (leading.keys == reference.keys).all(axis=1)
    others = np.flatnonzero(~is_reference)[: trial_size - 1]
    trial = model.from_keys(np.concatenate([reference.keys, leading.keys[others]]))
    walkers = np.concatenate([[weights[is_reference].sum()], weights[others]]).astype(np.float64)
    _, vector = lowest_state(model.hamiltonian(trial))
    overlap = float((vector * walkers).sum())
    if overlap**2 < 0.25 * (walkers**2).sum():
        # So few determinants can favour a state of another spin, which the walkers hardly hold.
        vector, overlap = walkers / np.sqrt((walkers**2).sum()), 1.0
    coefficients = (vector * np.sign(overlap)).astype(np.float32)
    return Subspaces(core, trial, replica.ranks.broadcast(coefficients))
