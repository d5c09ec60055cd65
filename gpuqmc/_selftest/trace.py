"""Records a fingerprint of what each kernel leaves, in a form that all backends must agree on."""

import copy
import hashlib
from collections.abc import Iterator

import numpy as np

from gpuqmc._backends.base import Backend, Context, Kernel
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cuda.shapes import COLUMNS
from gpuqmc._backends.records import SUMS

Trace = list[tuple[str, str]]  # a kernel's name and fingerprint, for each launch


def traced(backend: Backend, trace: Trace) -> Backend:
    """The same backend, whose kernels also add to the trace."""

    def bind(name: str, codec: Codec, context: Context) -> Kernel:
        kernel = backend.bind(name, codec, context)

        def run(count: int) -> None:
            kernel(count)
            if count > 0:
                digest = hashlib.sha256()
                for array in _outputs(name, context):
                    digest.update(array.tobytes())
                trace.append((name, digest.hexdigest()))

        return run

    twin = copy.copy(backend)
    twin.bind = bind  # type: ignore[method-assign]
    return twin


def _in_order(*columns: np.ndarray) -> np.ndarray:
    """Rows whose order is each backend's own."""
    rows = np.column_stack(columns)
    return rows[np.lexsort(rows.T)]


def _outputs(name: str, context: Context) -> Iterator[np.ndarray]:
    def read(path: str, count: int | None = None) -> np.ndarray:
        array = context[path]
        return np.zeros(0) if array is None else context.backend.download(array[:count])

    if name in ("encode", "decode"):
        yield from (read(f"batch.{field}") for field in ("keys", "hashes", "bits"))
        return
    if name == "hamiltonian_row":
        yield from (read(f"batch.{field}") for field in ("row_starts", "columns", "elements"))
        return

    index, spawns = context.record.walkers.index, context.record.spawns
    yield (totals := read("totals")[0])
    made, merged = (int(totals[SUMS.index(field)]) for field in ("spawns", "rows"))
    if name in ("spawn", "density_probe", "select", "expand") and made <= spawns.capacity:
        yield _in_order(read("spawns.records", made))
    if name in ("spawn", "retract", "die", "annihilate"):
        yield from (read(f"walkers.{field}", index.count) for field in ("weights", "tallies"))
    if name in ("confirm", "weigh_residual"):
        yield from (read(f"residual.{field}") for field in ("left_out", "held"))
    match name:
        case "sort":
            records = read("spawns.records", spawns.count)
            yield from (records[:, 0], _in_order(records))
        case "confirm":
            yield _in_order(*(read(f"spawns.{f}", spawns.count) for f in ("records", "refused")))
        case "annihilate":
            newborn = read("spawns.newborn", spawns.count)
            yield newborn[newborn != 0]
        case "merge":
            yield read("spawns.rows", spawns.count)[read("spawns.newborn", spawns.count) != 0]
        case "insert" | "describe":
            yield from (read(path, merged if name == "insert" else index.count) for path in COLUMNS)
        case "index":
            words = read("walkers.index.filter", index.buckets)
            yield from (words, read("walkers.index.directory", index.buckets)[words != 0])
        case "gather_core" | "project_core":
            yield from (read(f"core.{field}") for field in ("weights", "changes"))
        case "density_diagonal" | "density_core" | "density_sampled":
            yield from (read(f"density.{field}") for field in ("one_body", "two_body"))
