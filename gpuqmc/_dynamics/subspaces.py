"""The reference, the core and the trial function, chosen from the most populated determinants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gpuqmc._backends.base import Context
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.walkers import ROWS_PER_BUCKET
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.model import Determinants, Model


@dataclass(frozen=True, eq=False)
class Subspaces:
    core: Determinants  # in order of hash
    trial: Determinants  # the reference first
    coefficients: NDArray[np.float32]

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
    records = np.concatenate(replica.ranks.gather(ours))
    weights = records.view(np.float32)[:, 4]
    keys, tie_breaks = records[:, 3:], records[:, 0].astype(np.uint32)
    order = np.lexsort((*keys.T, tie_breaks, np.abs(weights)))[::-1][:count]
    return replica.model.from_keys(keys[order]), weights[order]


def lowest_state(matrix: scipy.sparse.csr_array) -> tuple[float, NDArray[np.float64]]:
    """On one thread and from a fixed start, so that it is the same every time."""
    size = matrix.shape[0]
    with threadpool_limits(1):
        if size <= 600:
            values, vectors = scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, 0))
        else:
            # Some of every determinant, so that no hidden symmetry keeps the lowest state out.
            diagonal = matrix.diagonal()
            start = np.random.default_rng(0).normal(size=size) / (diagonal - diagonal.min() + 0.1)
            values, vectors = scipy.sparse.linalg.eigsh(matrix, 1, which="SA", v0=start, tol=1e-12)
    return float(values[0]), vectors[:, 0]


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


def install(replicas: Sequence[Replica], subspaces: Subspaces, every_pair: bool = False) -> None:
    """Makes the replicas use these subspaces. Density matrices need uncoupled core pairs too."""
    model, trial, core = replicas[0].model, subspaces.trial, subspaces.core
    shared = model.context()
    shared.upload("trial", keys=trial.keys, hashes=trial.hashes, bits=trial.bits, count=len(trial))
    shared.upload("trial", coefficients=subspaces.coefficients)
    if len(core):
        shared.upload("core.index", **_index_of(model, core))
        shared.upload(
            "core", bits=core.bits, **_core_rows(model, core, replicas[0].ranks, every_pair)
        )
    (reference,) = model.determinants(trial[:1])
    for replica in replicas:
        context = replica.context
        context.share(shared, "core", "trial")
        for name in ("core.weights", "core.changes"):
            context[name] = model.backend.zeros(len(core), np.float32)
        context["hamiltonian.vacuum_energy"] = model.vacuum_energy(reference)
        replica.core_size, replica.trial_size = len(core), len(trial)
        replica.kernels.describe(replica.walkers.count)


def _index_of(model: Model, listed: Determinants) -> dict[str, object]:
    """Fields of an `Index` that holds all the determinants, whoever owns them."""
    buckets = 2 * len(listed) // ROWS_PER_BUCKET + 1
    fields: dict[str, object] = {
        "keys": listed.keys,
        "hashes": np.ascontiguousarray(listed.hashes),
        "filter": np.zeros(buckets, np.uint64),
        "directory": np.zeros(buckets, np.int64),
        "count": len(listed),
        "buckets": buckets,
        "filter_end": buckets,
    }
    host = Context(CpuBackend(threads=1))
    host.upload("walkers.index", **fields)
    host.backend.bind("index", model.codec, host)(buckets)
    return fields


def _core_rows(
    model: Model, core: Determinants, ranks: Ranks, every_pair: bool
) -> dict[str, object]:
    """Our rows of the core's H, without the diagonal, which death applies."""
    ours, lengths = ranks.own(core.hashes), np.zeros(len(core) + 1, np.int64)
    columns, elements = [np.zeros(0, np.int32)], [np.zeros(0, np.float32)]
    rows_at_once = max(2**25 // len(core), 256)  # bounds the copy in double precision
    for start in ours[::rows_at_once]:
        rows = range(start, min(start + rows_at_once, ours.stop))
        matrix = model.hamiltonian(core, rows)
        row = np.repeat(np.arange(rows.start, rows.stop, dtype=np.int32), np.diff(matrix.indptr))
        kept = (matrix.indices != row) & (every_pair | (np.abs(matrix.data) > 1e-12))
        lengths[1:] += np.bincount(row[kept], minlength=len(core))
        columns.append(matrix.indices[kept].astype(np.int32))
        elements.append(matrix.data[kept].astype(np.float32))
    return {
        "row_starts": np.cumsum(lengths),
        "columns": np.concatenate(columns),
        "elements": np.concatenate(elements),
    }
