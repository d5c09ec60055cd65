"""The molecules of Ghanem, Lozovoi and Alavi (arXiv:1912.01962), and N2 as a quick test."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import Atom, Origin
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.system import GEOMETRY_OPTIONS, Basis, SystemOptions
from gpuqmc._readers.cache import cached_system
from gpuqmc._readers.stages import CHOOSING_STATE, announce
from gpuqmc._states.assemble import assemble, redraft

_REVISION = 2  # of how they are computed; a new one retires the cached files
_BOHR = 0.52917721092  # angstrom, as in PySCF


@dataclass(frozen=True)
class Recipe:
    # One of each two atoms that the centre of inversion exchanges.
    half: tuple[tuple[str, float, float, float], ...]
    unit: str
    basis: Basis
    frozen: int
    casscf: tuple[int, tuple[int, ...]] | None = None  # electrons, and RHF orbitals from 0

    def atoms(self, scale: float = 1) -> tuple[Atom, ...]:
        return tuple(
            (element, (side * x, side * y, side * z))
            for element, x, y, z in self.half
            for side in (scale, -scale)
        )

    def origin(self) -> Origin:
        """Without PySCF, which a cached system does not wait for."""
        atoms, basis = self.atoms(_BOHR if self.unit == "bohr" else 1), self.basis
        if isinstance(basis, str):
            basis = tuple((element, basis) for element in sorted(dict(atoms)))
        return Origin(atoms, basis, charge=0)


BUILT_IN = {
    "n2": Recipe((("N", 0.0, 0.0, 2.118 / 2),), "bohr", "cc-pvdz", frozen=2),
    "butadiene": Recipe(
        (
            ("C", 0.0, 1.834350, -0.157794),
            ("C", 0.0, 0.612753, 0.388232),
            ("H", 0.0, 0.509700, 1.466975),
            ("H", 0.0, 2.723649, 0.452738),
            ("H", 0.0, 1.961466, -1.231090),
        ),
        "angstrom",
        (("C", "roosdz@3s2p1d"), ("H", "roosdz@2s1p")),  # ANO-L-pVDZ
        frozen=4,
    ),
    "benzene": Recipe(
        (
            ("C", 0.0, 1.3970, 0.0),
            ("C", 1.2098, 0.6985, 0.0),
            ("C", 1.2098, -0.6985, 0.0),
            ("H", 0.0, 2.4810, 0.0),
            ("H", 2.1486, 1.2405, 0.0),
            ("H", 2.1486, -1.2405, 0.0),
        ),
        "angstrom",
        "cc-pvdz",
        frozen=6,
        casscf=(6, (16, 19, 20, 21, 22, 29, 37, 39, 40, 46, 47, 52)),  # the lowest pi orbitals
    ),
}


def _compute(name: str, recipe: Recipe, active: tuple[int, int] | None = None) -> System:
    from gpuqmc._readers.hartree_fock import build_molecule, hartree_fock, natural_casscf
    from gpuqmc._readers.pyscf_objects import read_pyscf

    mol = build_molecule(name, recipe.atoms(), recipe.basis, recipe.unit, 0, 0)
    source = hartree_fock(name, mol)
    if recipe.casscf:
        source = natural_casscf(source, *recipe.casscf)
    draft = read_pyscf(source, recipe.frozen, name, active=active)
    announce(CHOOSING_STATE)
    return assemble(draft, SystemOptions())


def built_in_name(word: str, folder: Path) -> str | None:
    name = word.strip().lower()
    if name not in BUILT_IN:
        return None
    if (folder / word).is_file():
        raise InputError(
            f"'{word}' is both a built-in system and a file: write ./{word} for the file"
        )
    return name


def load_built_in(name: str, options: SystemOptions) -> tuple[System, Origin]:
    options.refuse(GEOMETRY_OPTIONS, f"the built-in {name}; it is for an xyz file")
    recipe = BUILT_IN[name]
    if recipe.casscf:
        options.refuse(["active"], f"the built-in {name}, which has CASSCF orbitals")
    if options.frozen not in (None, "auto"):  # its own is the chemical core
        recipe = replace(recipe, frozen=options.frozen)
    digest = hashlib.sha256(repr((_REVISION, recipe)).encode()).hexdigest()[:12]
    key = "-".join(map(str, (name, *(options.active or ()), digest)))
    system = cached_system(key, lambda: _compute(name, recipe, options.active))
    sector = replace(options, frozen=None, active=None)
    if sector != SystemOptions():
        system = assemble(redraft(system), sector)
    return system, recipe.origin()
