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


def is_indexed(codec: Codec, rows: int) -> bool:
    return 0 < ROWS_PER_PROBE * residues_each(codec.electrons) < rows


def upload_roster(
    context: Context, part: str, codec: Codec, bits: NDArray[np.uint64], for_outsiders: bool = False
) -> None:
    """Fills a `Roster`. See kernels/neighbours.h."""
    context.upload(part, bits=bits, count=len(bits))
    if not is_indexed(codec, len(bits)):
        return
    members = 2 * np.arange(len(bits), dtype=np.uint64)
    if codec.parity:
        is_open = (bits[:, 0] != bits[:, 1]).any(axis=1)
        bits = np.concatenate([bits, bits[is_open, ::-1]])
        members = np.concatenate([members, members[is_open] + 1])
    orbital_hashes = context.backend.download(context["space.orbital_hashes"])
    _, occupied = np.nonzero(codec.to_occupations(bits).reshape(len(bits), -1))
    electrons = orbital_hashes[occupied].reshape(len(bits), -1).T.copy()
    if for_outsiders:  # a member would pass this filter every time
        is_excited = np.concatenate([np.arange(codec.orbitals) >= n for n in codec.electrons])
        excited = _subsets((orbital_hashes * is_excited)[occupied].reshape(len(bits), -1))
        context.upload(f"{part}.excited", **hash_index(codec, excited))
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


def _subsets(hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The distinct hashes of each row's set, less up to two of its members. A 0 is no member."""
    whole, rows = np.unique(np.bitwise_xor.reduce(hashes, axis=1), return_index=True)
    most = np.count_nonzero(hashes, axis=1).max()
    members = np.pad(np.sort(hashes[rows])[:, ::-1][:, :most], ((0, 0), (0, 1)))
    return np.unique(whole[:, None, None] ^ members[:, :, None] ^ members[:, None, :])
