"""What a System says of its source, and that a stored one still says it."""

import hashlib

import h5py
import numpy as np
from input_oracles import load
from pyscf import gto, mcscf

from gpuqmc._hamiltonian.origin import Origin
from gpuqmc._hamiltonian.storage import read_system, write_system
from gpuqmc._readers.load import write_fcidump


def test_a_geometry_and_its_integral_file(tmp_path):
    system = load("Li 0 0 0\nH 0 0 3\n", basis="Li:STO-3G,H:6-31g", unit="bohr", frozen=1)
    origin = system.origin
    assert origin.basis == (("H", "6-31g"), ("Li", "sto-3g"))
    assert (origin.charge, origin.frozen, origin.active, origin.ecp) == (0, 1, None, ())
    assert np.allclose(origin.atoms[1][1], (0, 0, 1.5875316))
    with h5py.File(tmp_path / "system.h5", "w") as file:
        write_system(file, system)
        assert read_system(file).origin == origin
        del file["origin"]
        assert read_system(file).origin is None
    write_fcidump(system, path := tmp_path / "FCIDUMP")
    assert load(path).origin == Origin(sha256=hashlib.sha256(path.read_bytes()).hexdigest())


def test_a_pyscf_object():
    basis = {"Na": "lanl2dz", "default": gto.load("sto-3g", "H")}
    atoms = "Na 0 0 0; H 0 0 2; X-H 0 0 4"
    mol = gto.M(atom=atoms, basis=basis, ecp={"Na": "lanl2dz"}, verbose=0)
    origin = load(mcscf.CASCI(mol.RHF().run(), 3, 2)).origin
    assert [element for element, _ in origin.atoms] == ["Na", "H", "GHOST-H"]
    assert (origin.ecp, origin.active) == ((("Na", 10),), (2, 3))
    assert [name[:7] for _, name in origin.basis] == ["custom-", "lanl2dz"]
