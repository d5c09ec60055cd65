"""CCSD(T) in our orbitals and with our irreps, against PySCF's with no symmetry."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import WATER, mean_field
from pyscf import cc, mcscf

from gpuqmc._dynamics.guides.linked_choice import amplitudes_of
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system

# The atoms, their group, and the irreps of the orbitals that are correlated.
SPACES = {
    "pi electrons of ozone": ("O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.67", "C2v", (1, 2)),
    "pi electrons of N2": ("N 0 0 0; N 0 0 1.2", "D2h", (2, 3, 6, 7)),
    "filled orbitals of one irrep": (WATER, "C2v", (0,)),
    "all of water": (WATER, "C2v", range(4)),
}


@pytest.mark.parametrize("name", SPACES)
def test_the_triples_do_not_depend_on_how_irreps_are_numbered(name):
    atoms, group, irreps = SPACES[name]
    field = mean_field(atoms, symmetry=group)
    is_active, is_filled = np.isin(field.get_orbsym(), irreps), field.mo_occ > 0
    plain = field.copy()
    plain.mol = field.mol.copy().build(symmetry=False)
    oracle = cc.CCSD(plain, frozen=np.flatnonzero(~is_active).tolist()).run()
    expected = oracle.ccsd_t()
    assert expected < -1e-5

    cas = mcscf.CASCI(field, int(is_active.sum()), 2 * int((is_active & is_filled).sum()))
    cas.mo_coeff = cas.sort_mo(np.flatnonzero(is_active), base=0)
    system = load_system(cas, SystemOptions())
    for label in range(8):  # a factor common to all orbitals leaves every selection rule as it is
        found = amplitudes_of(replace(system, irreps=system.irreps ^ label), Ranks())
        assert np.diff(found.energies) == pytest.approx(expected, rel=0.02)
