"""Indexes of fixed lists of determinants: by hash, and by neighbourhood."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.base import Context
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.records import constant

MEMBER_BITS = constant("kMemberBits")
RESIDUE_BYTES = 32  # while the index is built
ROWS_PER_PROBE = 4  # that a plain scan compares in the time of one probe of the index


def hash_index(codec: Codec, hashes: NDArray[np.uint64], per_bucket: int = 2) -> dict[str, object]:
    """Fields of an `Index` of these ascending hashes, whoever owns them, without keys."""
    buckets = len(hashes) // per_bucket + 1
    fields: dict[str, object] = {
        "hashes": np.ascontiguousarray(hashes),
        "filter": np.zeros(buckets, np.uint64),
        "directory": np.zeros(buckets, np.int64),
        "count": len(hashes),
        "buckets": buckets,
        "filter_end": buckets,
    }
    host = Context(CpuBackend(threads=1))
    host.upload("walkers.index", **fields)
    host.backend.bind("index", codec, host)(buckets)
    return fields


def residues_each(electrons: tuple[int, int]) -> int:
    return math.comb(sum(electrons), 2)


def upload_roster(context: Context, part: str, codec: Codec, bits: NDArray[np.uint64]) -> None:
    """Fills a `Roster`. See kernels/neighbours.h."""
    context.upload(part, bits=bits, count=len(bits))
    if not 0 < ROWS_PER_PROBE * residues_each(codec.electrons) < len(bits):
        return
    members = 2 * np.arange(len(bits), dtype=np.uint64)
    if codec.parity:
        is_open = (bits[:, 0] != bits[:, 1]).any(axis=1)
        bits = np.concatenate([bits, bits[is_open, ::-1]])
        members = np.concatenate([members, members[is_open] + 1])
    orbital_hashes = context.backend.download(context["space.orbital_hashes"])
    _, occupied = np.nonzero(codec.to_occupations(bits).reshape(len(bits), -1))
    electrons = orbital_hashes[occupied].reshape(len(bits), -1).T.copy()
    low = np.uint64(2**MEMBER_BITS - 1)
    electrons &= ~low
    whole = np.bitwise_xor.reduce(electrons, axis=0) | members
    entries = np.concatenate(
        [whole ^ electrons[k] ^ electrons[:k] for k in range(1, len(electrons))], axis=None
    )
    entries.sort()
    entries = entries[np.append(True, entries[1:] != entries[:-1])]
    residues = entries & ~low
    residues |= residues >> MEMBER_BITS & low
    context.upload(f"{part}.residues", **hash_index(codec, residues, 8) | {"hashes": entries})
