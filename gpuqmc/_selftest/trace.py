"""Records a fingerprint of what each kernel leaves, in a form that all backends must agree on."""

import copy
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuqmc._backends.base import ON_DEVICE, Backend, Context, Kernel
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.columns import ROW_PATHS
from gpuqmc._backends.records import SUMS


class Launch(NamedTuple):
    kernel: str
    step: int  # the latest to have begun
    fingerprint: str


Trace = list[Launch]
# A GPU's `renew` does the work of these and then of `measure`, and is compared with their result.
WITHIN_RENEW = ("die", "annihilate", "merge", "insert")


@dataclass(frozen=True)
class _Counts:
    """As kernels see them, where the host does not yet."""

    made: int  # spawns, whether or not they fitted
    merged: int  # rows
    spawns: int
    rows: int
    buckets: int
    is_void: bool  # a step that will be repeated

    @classmethod
    def of(cls, context: Context) -> "_Counts":
        index, spawns = context.record.walkers.index, context.record.spawns
        totals = _read(context, "totals").reshape(-1).tolist() or [0] * len(SUMS)
        made, merged = (totals[SUMS.index(field)] for field in ("spawns", "rows"))
        rows, buckets = index.count, index.buckets
        if rows == ON_DEVICE:
            rows, buckets = merged, merged // buckets + 1
        if spawns.count == ON_DEVICE:
            return cls(made, merged, made, rows, buckets, made > spawns.capacity)
        return cls(made, merged, spawns.count, rows, buckets, False)


def _read(context: Context, path: str, count: int | None = None) -> np.ndarray:
    array = context[path]
    return np.zeros(0) if array is None else context.backend.download(array[:count])


def wrapped(backend: Backend, call: Callable[[str, Context, Kernel, int], None]) -> Backend:
    """The same backend, whose kernels are launched by `call`."""

    def bind(name: str, codec: Codec, context: Context) -> Kernel:
        return partial(call, name, context, backend.bind(name, codec, context))

    twin = copy.copy(backend)
    twin.bind = bind  # type: ignore[method-assign]
    return twin


def items_of(name: str, context: Context, count: int) -> int:
    """What the work of a GPU's kernel grows with, just after its launch."""
    counts = _Counts.of(context)
    if name in ("spawn", "density_probe") and context.backend.fuses_steps:
        return int(_read(context, "offsets", 2)[1])  # the attempts: see kernels/cuda/scan.h
    if name == "project_core":
        return int(context["core.elements"].shape[0])
    if name in ("renew", "index"):
        return counts.rows
    return counts.spawns if count == ON_DEVICE or name == "sort" else count


def traced(backend: Backend, trace: Trace) -> Backend:
    """The same backend, whose kernels also add to the trace."""

    def call(name: str, context: Context, kernel: Kernel, count: int) -> None:
        kernel(count)
        counts = _Counts.of(context)
        if count == ON_DEVICE and name != "index":
            count = counts.spawns
        if count and not counts.is_void and name not in WITHIN_RENEW:
            label, digest = "renew" if name == "measure" else name, hashlib.sha256()
            for array in _outputs(label, context, counts):
                digest.update(array.tobytes())
            # Only a replica's context knows the step, and only once it has taken one.
            step = context.record.step
            latest = max(step.number + (step.tau > 0), trace[-1].step if trace else 0)
            trace.append(Launch(label, latest, digest.hexdigest()))

    return wrapped(backend, call)


def _in_order(*columns: np.ndarray) -> np.ndarray:
    """Rows whose order is each backend's own."""
    rows = np.column_stack(columns)
    return rows[np.lexsort(rows.T)]


def _outputs(name: str, context: Context, counts: _Counts) -> Iterator[np.ndarray]:
    read = partial(_read, context)
    if name in ("encode", "decode"):
        yield from (read(f"batch.{field}") for field in ("keys", "hashes", "bits"))
        return
    if name == "cluster_coefficients":
        yield read("batch.elements")
        return
    if name in ("list_residues", "strip_members"):
        yield from (np.sort(read("batch.roster.residues.hashes")), read("batch.hashes"))
        return
    if name == "list_pair_elements":
        yield read("pairs.elements")
        return
    if name in ("list_inflow", "mark_inflow"):  # the order within a bucket is each backend's own
        yield read("inflow.buckets")
        return
    if name == "hamiltonian_row":
        fields = "row_starts", "columns", "elements", "couplings"
        yield from (read(f"batch.{field}") for field in fields)
        return

    yield read("totals")
    fitted = counts.made <= context.record.spawns.capacity
    if name in ("spawn", "density_probe", "select", "expand") and fitted:
        yield _in_order(read("spawns.records", counts.made))
    if name in ("spawn", "retract"):
        yield from (read(f"walkers.{field}", counts.rows) for field in ("weights", "tallies"))
    if name in ("spawn", "confirm", "cohere", "weigh_parents", "weigh_next_order"):
        yield read("links.sums").sum(axis=0)  # the stripes are each backend's own
    if name in ("confirm", "weigh_residual"):
        yield from (read(f"residual.{field}") for field in ("left_out", "held"))
    match name:
        case "sort":
            records = read("spawns.records", counts.spawns)
            yield from (records[:, 0], _in_order(records))
        case "confirm":
            yield _in_order(*(read(f"spawns.{f}", counts.spawns) for f in ("records", "refused")))
        case "cohere":  # which spawn keeps a row's description is each backend's own
            records = read("spawns.records", counts.spawns)
            yield _in_order(records[:, 0], records[:, 2] % 2**32, records[:, 3:])
        case "renew" | "describe" | "describe_by_inflow":
            rows = counts.merged if name == "renew" else counts.rows
            yield from (read(path, rows) for path in ROW_PATHS)
        case "index":
            words = read("walkers.index.filter", counts.buckets)
            yield from (words, read("walkers.index.directory", counts.buckets)[words != 0])
        case "gather_core" | "project_core":
            yield from (read(f"core.{field}") for field in ("weights", "changes"))
        case _ if name.startswith(("density_", "guided_")) and name != "density_probe":
            yield from (read(f"density.{f}") for f in ("one_body", "two_body", "by_integral"))
