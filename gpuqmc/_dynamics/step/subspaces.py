"""The reference, the core and the trial function, chosen from the most populated determinants."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.base import Array, Context
from gpuqmc._backends.columns import spawn_record
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._options.settings import Settings
from gpuqmc._tables.eigenstates import lowest_state
from gpuqmc._tables.lookup import (
    hash_index,
    is_indexed,
    upload_excited,
    upload_inflow,
    upload_roster,
)
from gpuqmc._tables.model import Determinants, Model

LARGEST_DEFAULT_CORE = 10_000
LEADING_FACTOR = 30  # times the root of a linked core's size: see `Core::exact_ranks`
TRIAL_FACTOR = 10  # times the root of the core's size: its search then costs less than spawning


def trial_size_for(core_size: int) -> int:
    return round(TRIAL_FACTOR * math.sqrt(core_size))


def leading_size(core_size: int) -> int:
    return min(round(LEADING_FACTOR * math.sqrt(core_size)), core_size)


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


def memo_slots(trial_size: int) -> int:
    """For newborns' descriptions. See kernels/annihilate.h."""
    return min(1000 * trial_size, 2**22)


def install(
    replicas: Sequence[Replica],
    subspaces: Subspaces,
    every_pair: bool = False,
    core_of: Replica | None = None,
    guide: Guide | None = None,
) -> None:
    """Makes the replicas use these subspaces. Density matrices need uncoupled core pairs too.

    `core_of` has the same core already, and shares its tables.
    """
    model, trial, core = replicas[0].model, subspaces.trial, subspaces.core
    for replica in replicas:  # the old tables make room for the new
        replica.context.share(Context(model.backend), "inflow")
    shared = model.context()
    shared.upload(
        "trial", keys=trial.keys, hashes=trial.hashes, coefficients=subspaces.coefficients
    )
    references = guide.reference_bits(model) if guide else trial.bits[:1]
    shared.upload("references", bits=references, count=len(references))
    is_linked = guide is not None and len(core) > 0
    if is_linked:
        shared.upload("trial.roster", count=len(trial))
        upload_excited(shared, "trial.roster", model.codec, trial.bits)
    else:
        upload_roster(shared, "trial.roster", model.codec, trial.bits, for_outsiders=True)
    if is_indexed(model.codec, len(trial)) and not is_linked:
        # A small core has few walkers, which would not repay the clearing of more.
        slots = min(memo_slots(len(trial)), 250 * max(len(core), len(trial)))
        memo = model.backend.zeros((slots, model.codec.key_words + 2), np.uint64)
        shared.update("trial", memo=memo, memo_slots=slots)
    if core_of:
        shared.share(core_of.context, "core")
    elif len(core):
        shared.upload("core.index", keys=core.keys, **hash_index(model.codec, core.hashes))
        ours, leading = replicas[0].ranks.own(core.hashes), None
        if is_linked and not every_pair and leading_size(len(core)) < len(trial):
            leading = trial[: leading_size(len(core))]
        rows = (
            _rows_of_every_pair(model, core, ours)
            if every_pair
            else model.core_rows(core, ours, leading)
        )
        shared.update("core", bits=model.backend.upload(core.bits), **rows)
        shared["core.exact_ranks"] = len(leading or core)
    if is_linked:
        _index_inflow(shared, model, subspaces)
    if is_linked and every_pair:
        bits = trial.bits[: leading_size(len(core))]
        upload_roster(shared, "left.leading", model.codec, bits, for_outsiders=True)
    (reference,) = model.determinants(trial[:1])
    for replica in replicas:
        context = replica.context
        context.share(shared, "core", "references", "trial", "pairs", "inflow", "left")
        for name in ("core.weights", "core.changes"):
            context[name] = model.backend.zeros(len(core), np.float32)
        context["hamiltonian.vacuum_energy"] = model.vacuum_energy(reference)
        replica.core_size, replica.trial_size = len(core), len(trial)
        kernels = replica.kernels
        (kernels.describe_by_inflow if is_linked else kernels.describe)(replica.walkers.count)


def _index_inflow(shared: Context, model: Model, subspaces: Subspaces) -> None:
    core, trial = subspaces.core, subspaces.trial
    places, ranks = subspaces.trial_places, np.full(len(core), len(trial), np.int32)
    ranks[places] = np.arange(len(trial))
    shared.upload("core", ranks=ranks)
    shared.share(model.pair_elements, "pairs")
    on_core = np.append(subspaces.coefficients, np.float32(0))[ranks]
    upload_inflow(shared, model.codec, on_core, int(places[0]))


def _rows_of_every_pair(model: Model, core: Determinants, ours: range) -> dict[str, Array]:
    """As `Model.core_rows`, with just one entry for each pair within two levels, even if 0."""
    lengths = np.zeros(len(core) + 1, np.int64)
    columns, elements = [np.zeros(0, np.int32)], [np.zeros(0, np.float32)]
    rows_at_once = max(2**25 // min(len(core), 4096), 256)  # bounds the copy in double precision
    blocks = [range(k, min(k + rows_at_once, ours.stop)) for k in ours[::rows_at_once]]
    for rows, matrix in zip(blocks, model.couplings(core, blocks), strict=True):
        matrix.sum_duplicates()
        lengths[rows.start + 1 : rows.stop + 1] = np.diff(matrix.indptr)
        columns.append(matrix.indices.astype(np.int32))
        elements.append(matrix.data.astype(np.float32))
    return {
        "row_starts": model.backend.upload(np.cumsum(lengths)),
        "columns": model.backend.upload(np.concatenate(columns)),
        "elements": model.backend.upload(np.concatenate(elements)),
    }
