"""PySCF's irreps, in the order of an FCIDUMP."""

import numpy as np
from numpy.typing import NDArray
from pyscf import symm
from pyscf.tools.fcidump import ORBSYM_MAP

from gpuqmc._states.linear import ABELIAN_SUBGROUP


def point_group(group: str) -> tuple[NDArray[np.uint8], tuple[str, ...]]:
    """PySCF's irrep id -> FCIDUMP number - 1, and the names in the second order."""
    group = ABELIAN_SUBGROUP.get(group, group)
    numbers = np.array(ORBSYM_MAP[group], dtype=np.uint8) - 1
    ids = symm.param.IRREP_ID_TABLE[group]
    return numbers, tuple(sorted(ids, key=lambda name: numbers[ids[name]]))
