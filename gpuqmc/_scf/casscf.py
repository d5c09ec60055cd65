"""CASSCF natural orbitals, for the built-in systems that were published in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import mcscf, mp

from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._scf.hartree_fock import Matrix, fix_signs
from gpuqmc._stages import announce


def _correlating_orbitals(mean_field: Any, active: Sequence[int]) -> Matrix:
    """The virtual orbitals of the active irreps, turned into MP2 natural orbitals.

    Canonical virtuals are too diffuse: from them, benzene's CASSCF lingers at a saddle point.
    """
    irreps, empty = mean_field.get_orbsym(), mean_field.mo_occ == 0
    kinds = np.unique(irreps[list(active)])
    others = np.flatnonzero(~np.isin(irreps, kinds)).tolist()
    density = mp.MP2(mean_field, frozen=others).set(max_memory=1e5).run().make_rdm1()
    orbitals = np.array(mean_field.mo_coeff)
    for irrep in kinds:
        block = np.flatnonzero(empty & (irreps == irrep))
        _, rotation = np.linalg.eigh(-density[np.ix_(block, block)])
        orbitals[:, block] = orbitals[:, block] @ rotation
    return orbitals


def natural_casscf(mean_field: Any, electrons: int, active: Sequence[int]) -> Any:
    """CASSCF from the given orbitals (counted from 0), ending in natural orbitals."""
    announce("CASSCF")
    with one_thread():
        cas = mcscf.CASSCF(mean_field, len(active), electrons)
        cas.set(natorb=True, conv_tol=1e-7, chkfile=None, max_memory=1e5, max_stepsize=0.1)
        cas.callback = lambda _: announce("CASSCF")
        cas.kernel(cas.sort_mo(list(active), _correlating_orbitals(mean_field, active), base=0))
    fix_signs(cas.mo_coeff)
    return cas
