"""Indexes of fixed lists of determinants: by hash, and by neighbourhood."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._backends.base import Array, Backend, Context
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._errors import RunError

RESIDUE_BYTES = 18  # while the index is built
MOST_RESIDUES = 2**31 - 2**27  # a search numbers them in 31 bits, and spin pairs add a few
ENTRIES_PER_BUCKET, INFLOW_BYTES = 4, 10  # the second is for each entry
ROWS_AT_ONCE = 2**15
ROWS_PER_PROBE = 4  # that a plain scan compares in the time of one probe of the index


def hash_index(codec: Codec, hashes: NDArray[np.uint64]) -> dict[str, object]:
    """Fields of an `Index` of these ascending hashes, whoever owns them, without keys."""
    return _index_on(CpuBackend(threads=1), codec, np.ascontiguousarray(hashes), per_bucket=2)


def _index_on(backend: Backend, codec: Codec, hashes: Array, per_bucket: int) -> dict[str, object]:
    buckets = hashes.shape[0] // per_bucket + 1
    fields: dict[str, object] = {
        "hashes": hashes,
        "filter": backend.zeros(buckets, np.uint64),
        "directory": backend.zeros(buckets, np.int64),
        "count": hashes.shape[0],
        "buckets": buckets,
        "filter_end": buckets,
    }
    context = Context(backend)
    context.update("walkers.index", **fields)
    backend.bind("index", codec, context)(buckets)
    return fields


def residues_each(electrons: tuple[int, int]) -> int:
    return math.comb(sum(electrons), 2)


def inflows_each(electrons: tuple[int, int]) -> int:
    return residues_each(electrons) + sum(electrons)


def most_inflow_rows(electrons: tuple[int, int]) -> int:
    return MOST_RESIDUES // inflows_each(electrons)


def is_indexed(codec: Codec, rows: int) -> bool:
    return 0 < ROWS_PER_PROBE * residues_each(codec.electrons) < rows


def upload_roster(
    context: Context, part: str, codec: Codec, bits: NDArray[np.uint64], for_outsiders: bool = False
) -> None:
    """Fills a `Roster`. See kernels/neighbours.h."""
    context.upload(part, bits=bits, count=len(bits))
    if not is_indexed(codec, len(bits)):
        return
    if for_outsiders:  # a member would pass this filter every time
        upload_excited(context, part, codec, bits)
    members = 2 * np.arange(len(bits), dtype=np.int32)
    if codec.parity:
        is_open = (bits[:, 0] != bits[:, 1]).any(axis=1)
        members = np.concatenate([members, members[is_open] + 1])
    context.update(
        f"{part}.residues", **_residues(context, context[f"{part}.bits"], codec, members)
    )


def upload_excited(context: Context, part: str, codec: Codec, bits: NDArray[np.uint64]) -> None:
    """Fills `Roster::excited`, which spares a search most of its probes."""
    both = np.concatenate([bits, bits[:, ::-1]]) if codec.parity else bits
    is_excited = np.arange(codec.orbitals) >= np.array(codec.electrons)[:, None]
    particles = np.ascontiguousarray(both & codec.to_bits(is_excited[None]))
    hashes = context.backend.download(context["space.orbital_hashes"])
    found = []
    for piece in np.array_split(particles, 1 + len(particles) // ROWS_AT_ONCE):
        held = codec.to_occupations(piece).reshape(len(piece), -1)
        counts, (rows, orbitals) = held.sum(axis=1), np.nonzero(held)
        members = np.zeros((len(piece), counts.max() + 1), np.uint64)
        members[rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]] = hashes[orbitals]
        found.append(_subsets(members))
    context.upload(f"{part}.excited", **hash_index(codec, _distinct(np.concatenate(found))))


def upload_inflow(
    context: Context, codec: Codec, trial: NDArray[np.float32], reference: int
) -> None:
    """Fills `Inflow`, for the context's core. `trial` is given on that. See kernels/inflow.h."""
    backend, rows = context.backend, int(context.record.trial.roster.count)
    most = _require_room(rows * inflows_each(codec.electrons), rows, codec)
    count = 1 + most // ENTRIES_PER_BUCKET
    buckets = backend.zeros((count + 1, 2), np.int32)
    context.update("inflow", buckets=buckets, bucket_count=count, reference=reference)
    list_entries = backend.bind("list_inflow", codec, context)
    list_entries(len(trial))
    deadline.check("indexing the core")
    ends = backend.download(buckets)
    np.cumsum(ends[:, 0], out=ends[:, 0])
    context.upload("inflow", buckets=ends, trial=trial)
    context["inflow.entries"] = backend.empty(ends[-1, 0] + 1, np.uint64)
    list_entries(len(trial))
    backend.bind("mark_inflow", codec, context)(count)
    deadline.check("indexing the core")


def _require_room(entries: int, rows: int, codec: Codec) -> int:
    if entries > MOST_RESIDUES:
        raise RunError(
            f"{rows:,} determinants of {sum(codec.electrons)} electrons are too many for "
            "one core: freeze more orbitals, or ask for less accuracy"
        )
    return entries


def _residues(
    tables: Context, bits: Array, codec: Codec, members: NDArray[np.int32]
) -> dict[str, object]:
    """Their index has hundreds of entries for each member, so it is built where it is used."""
    backend, count = tables.backend, len(members) * residues_each(codec.electrons)
    _require_room(count, bits.shape[0], codec)
    context, entries = Context(backend), backend.empty(count, np.uint64)
    context.share(tables, "space")
    context.upload("batch", columns=members)
    context["batch.roster.bits"] = bits
    context.update("batch.roster.residues", hashes=entries, count=count)
    backend.bind("list_residues", codec, context)(len(members))
    backend.sort(entries)
    context["batch.hashes"] = backend.empty(count, np.uint64)
    backend.bind("strip_members", codec, context)(count)
    return _index_on(backend, codec, context["batch.hashes"], per_bucket=8) | {"hashes": entries}


def _subsets(members: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The distinct hashes of each row's set, less up to two of its members. The last is 0."""
    whole, rows = np.unique(np.bitwise_xor.reduce(members, axis=1), return_index=True)
    first, second = np.triu_indices(members.shape[1])
    return _distinct(whole[:, None] ^ members[rows][:, first] ^ members[rows][:, second])


def _distinct(hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """np.unique is several times as slow."""
    ordered = np.sort(hashes, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]
