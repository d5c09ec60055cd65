"""A molecule's two-electron integrals over its basis functions, as PySCF packs them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import gto

from gpuqmc import _deadline as deadline

MOST_AT_ONCE = 60  # basis functions
PIECE_BYTES = 2**27


def stored_integrals(mol: Any) -> NDArray[np.float64]:
    """Many are made in pieces, so that a time limit can come between. Those round otherwise than
    one call does, so the size alone decides."""
    if mol.nao <= MOST_AT_ONCE:
        return np.asarray(mol.intor("int2e", aosym="s8"))
    name, basis, first = mol._add_suffix("int2e"), (mol._atm, mol._bas, mol._env), mol.ao_loc_nr()
    optimiser, pairs = gto.moleintor.make_cintopt(*basis, name), mol.nao * (mol.nao + 1) // 2
    packed = np.empty(pairs * (pairs + 1) // 2)
    for i in range(mol.nbas):
        low, high = int(first[i]), int(first[i + 1])
        at_once = max(PIECE_BYTES // (4 * (high - low) * high**2 * int(np.diff(first).max())), 1)
        for j in range(0, i + 1, at_once):
            deadline.check(f"integrals over {mol.nao} basis functions")
            shells = i, i + 1, j, min(j + at_once, i + 1), 0, i + 1, 0, i + 1
            piece = gto.getints(name, *basis, shells, aosym="s2kl", cintopt=optimiser)
            for p in range(low, high):
                for q in range(int(first[j]), min(int(first[shells[3]]), p + 1)):
                    row = p * (p + 1) // 2 + q
                    packed[row * (row + 1) // 2 :][: row + 1] = piece[
                        p - low, q - first[j], : row + 1
                    ]
    return packed
