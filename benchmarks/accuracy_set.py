"""The molecules of the accuracy benchmark, in RHF or ROHF orbitals."""

import math
from dataclasses import dataclass
from pathlib import Path

from pyscf import gto, scf
from pyscf.data.nist import BOHR

from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system, write_fcidump

Atoms = list[tuple[str, tuple[float, float, float]]]


@dataclass(frozen=True)
class Molecule:
    atoms: Atoms  # in angstrom
    group: str
    frozen: int
    spin: int = 0
    basis: str = "cc-pvdz"

    def written(self, path: Path) -> Path:
        if not path.exists():
            mol = gto.M(
                atom=self.atoms, basis=self.basis, symmetry=self.group, spin=self.spin, verbose=0
            )
            mean_field = scf.RHF(mol).run(conv_tol=1e-11)
            write_fcidump(load_system(mean_field, SystemOptions(frozen=self.frozen)), path)
        return path


def _diatomic(first: str, second: str, bond: float, frozen: int, spin: int = 0) -> Molecule:
    group = "D2h" if first == second else "C2v"
    return Molecule([(first, (0, 0, 0)), (second, (0, 0, bond))], group, frozen, spin)


def mirrored(element: str, y: float, z: float) -> Atoms:
    return [(element, (0, y, z)), (element, (0, -y, z))]


def _water(stretch: float) -> Molecule:
    bond, angle = 1.84345 * BOHR * stretch, math.radians(110.565 / 2)
    hydrogens = mirrored("H", bond * math.sin(angle), bond * math.cos(angle))
    return Molecule([("O", (0, 0, 0)), *hydrogens], "C2v", 0)


_ETHENE: Atoms = [("C", (0, 0, 0.6695)), ("C", (0, 0, -0.6695))]
_ETHENE += mirrored("H", 0.9289, 1.2321) + mirrored("H", 0.9289, -1.2321)
_AMMONIA: Atoms = [("N", (0, 0, 0)), ("H", (0.9377, 0, -0.3816))]
_AMMONIA += [("H", (-0.46885, side * 0.81207, -0.3816)) for side in (1, -1)]

MOLECULES = {
    "n2": _diatomic("N", "N", 2.118 * BOHR, 2),
    "n2-4.2": _diatomic("N", "N", 4.2 * BOHR, 2),
    "water": _water(1),
    "c2": _diatomic("C", "C", 1.24253, 2),
    "ethene": Molecule(_ETHENE, "D2h", 2),
    "n2-3.0": _diatomic("N", "N", 3.0 * BOHR, 2),
    "water-stretched": _water(2),
    "f2": _diatomic("F", "F", 1.41193, 2),
    "o2": _diatomic("O", "O", 1.20752, 2, spin=2),
    "cn": _diatomic("C", "N", 1.1718, 2, spin=1),
    "co": _diatomic("C", "O", 1.1283, 2),
    "hf-stretched": _diatomic("F", "H", 2.0, 0),
    "ammonia": Molecule(_AMMONIA, "Cs", 1),
    "oh-stretched": _diatomic("O", "H", 1.6, 0, spin=1),
    "h10": Molecule([("H", (0, 0, 1.8 * k)) for k in range(10)], "C1", 0, 0, "sto-6g"),
}

# Published, or from `accuracy.py references`, which is good to about 0.15 mHa.
FCI = {
    "n2": -109.278339,  # published
    "n2-4.2": -108.96695,  # published
    "water": -76.241860,  # published
    "c2": -75.72855,  # published DMRG
    "ethene": -78.3563,  # between Dice and CCSDT(Q), good to 0.3 mHa
    "n2-3.0": -109.08622,
    "water-stretched": -75.951665,  # published
    "f2": -199.09969,
    "o2": -149.98797,
    "cn": -92.49307,
    "co": -113.05597,
    "hf-stretched": -100.05098,
    "ammonia": -56.40255,
    "oh-stretched": -75.46400,
    "h10": -4.858523,  # PySCF's FCI
}
