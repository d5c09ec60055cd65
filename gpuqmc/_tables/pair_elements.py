"""The table of <pq||rs> that kernels/inflow.h reads. Its kinds of pair are alpha alpha, alpha beta
and beta beta, and a row holds only what symmetry allows."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.base import Context
from gpuqmc._backends.codec import Codec
from gpuqmc._hamiltonian.system import System

Numbers = NDArray[np.int64]
LONGEST_ROW = 2**16  # an entry that is taken in error may point this far


def _layout(system: System) -> tuple[Numbers, Numbers]:
    """[kind, p, q] -> a pair's place in a row, or -1 if out of order, and its row's length."""
    n, irreps = system.orbitals, system.irreps.astype(np.int64)
    places, lengths = np.zeros((2, 2 + system.integrals.unrestricted, n, n), np.int64)
    for kind in range(len(places)):
        labels = irreps[kind // 2][:, None] ^ irreps[(kind + 1) // 2]
        labels[np.tri(n, dtype=bool) & (kind != 1)] = -1
        places[kind] = -1
        for label in range(8):
            members = labels == label
            places[kind][members], lengths[kind][members] = np.arange(members.sum()), members.sum()
    return places, lengths


def pair_element_bytes(system: System) -> int:
    return 4 * (int(_layout(system)[1].sum()) + LONGEST_ROW)


def fill_pair_elements(context: Context, system: System, codec: Codec) -> None:
    """Fills `PairElements`, in a context that has the Hamiltonian."""
    places, lengths = _layout(system)
    context.upload(
        "pairs", places=places.astype(np.int32), starts=np.cumsum(lengths) - lengths.ravel()
    )
    context["pairs.elements"] = context.backend.zeros(lengths.sum() + LONGEST_ROW, np.float32)
    context.backend.bind("list_pair_elements", codec, context)(places.size)
