"""Molecules of 12 to 24 electrons, in cc-pVDZ with a frozen core, and their FCI energies.

O3 to S4 are from the multireference part of the W4 set (Karton, Martin and others). Their
geometries are from zh-yichi/afqmc_ccsd_pt_data. Their energies are the CCSDTQ-level ones of
ankit76/afqmc_cisd_data with W4's quintuples added, and are good to about 0.3 mHa.
"""

from accuracy_set import MOLECULES as SMALL
from accuracy_set import Molecule, mirrored


def _bent(
    centre: str, height: float, end: str, y: float, z: float, frozen: int, spin: int = 0
) -> Molecule:
    return Molecule([(centre, (0, 0, height)), *mirrored(end, y, z)], "C2v", frozen, spin)


_TETRASULFUR = mirrored("S", 1.552343, 0.921961) + mirrored("S", 1.068508, -0.921961)

MOLECULES = {
    "ethene": SMALL["ethene"],
    "o3": _bent("O", 0.441224, "O", 1.082525, -0.220612, 3),
    "s3": _bent("S", 0.665312, "S", 1.640064, -0.332656, 15),
    "f2o": _bent("O", 0.605118, "F", 1.100771, -0.268941, 3),
    "cl2o": _bent("O", 0.780075, "Cl", 1.401172, -0.183547, 11),
    "oclo": _bent("Cl", 0.37054, "O", 1.259082, -0.393699, 7, 1),
    "s4": Molecule(_TETRASULFUR, "C2v", 20),
}

# Butadiene and benzene are built in. Theirs are the paper's best estimates.
FCI = {
    "ethene": -78.3563,  # between selected CI's extrapolation and CCSDT(Q)
    "o3": -224.9154,
    "s3": -1192.9972,
    "f2o": -274.0747,
    "cl2o": -994.2185,
    "oclo": -609.5089,
    "s4": -1590.6774,
    "butadiene": -155.5582,
    "benzene": -231.585,
}
