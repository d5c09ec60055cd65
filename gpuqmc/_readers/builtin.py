"""The molecules of Ghanem, Lozovoi and Alavi (arXiv:1912.01962), and N2 as a quick test."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import Atom, Origin
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.basis import Basis
from gpuqmc._options.system import GEOMETRY_OPTIONS, SystemOptions
from gpuqmc._readers.cache import cached_system
from gpuqmc._readers.provenance import origin_of_molecule
from gpuqmc._readers.source import Source
from gpuqmc._states.assemble import redraft

_REVISION = 4  # of how they are computed; a new one retires the cached files


@dataclass(frozen=True)
class Recipe:
    # One of each two atoms that the centre of inversion exchanges.
    half: tuple[tuple[str, float, float, float], ...]
    unit: str
    basis: Basis
    frozen: int
    casscf: tuple[int, tuple[int, ...]] | None = None  # electrons, and RHF orbitals from 0

    def atoms(self) -> tuple[Atom, ...]:
        return tuple(
            (element, (side * x, side * y, side * z))
            for element, x, y, z in self.half
            for side in (1, -1)
        )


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
    from gpuqmc._readers.pyscf_objects import read_pyscf
    from gpuqmc._scf.casscf import natural_casscf
    from gpuqmc._scf.hartree_fock import hartree_fock
    from gpuqmc._scf.molecule import bases_of, build_molecule

    atoms = recipe.atoms()
    mol = build_molecule(name, atoms, bases_of(name, atoms, recipe.basis), recipe.unit, 0, 0)
    source = hartree_fock(name, mol)
    if recipe.casscf:
        source = natural_casscf(source, *recipe.casscf)
    read = read_pyscf(source, recipe.frozen, name, active=active)
    origin = replace(origin_of_molecule(mol, recipe.basis), hamiltonian=read.origin.hamiltonian)
    return replace(read, origin=origin).assembled(SystemOptions())


def built_in_name(word: str, folder: Path) -> str | None:
    name = word.strip().lower()
    if name not in BUILT_IN:
        return None
    if (folder / word).is_file():
        raise InputError(
            f"'{word}' is both a built-in system and a file: write ./{word} for the file"
        )
    return name


def load_built_in(name: str, options: SystemOptions) -> System:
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
    if sector == SystemOptions():
        return system
    origin = system.origin or Origin()
    source = Source(redraft(system), origin, system.in_space, bool(options.active))
    return source.assembled(sector)
