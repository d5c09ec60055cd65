"""The one way in: any source of a Hamiltonian becomes a System.

PySCF takes most of a second to import, so the readers that need it are imported on use.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import Origin
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.parsers import suggestion
from gpuqmc._options.system import GEOMETRY_OPTIONS, SystemOptions
from gpuqmc._readers.arrays import system_from_arrays
from gpuqmc._readers.builtin import BUILT_IN, built_in_name, load_built_in
from gpuqmc._readers.fcidump.read import read_fcidump
from gpuqmc._readers.fcidump.write import write_fcidump
from gpuqmc._readers.frames import Frame, Scf
from gpuqmc._readers.provenance import origin_of_file, origin_of_molecule
from gpuqmc._readers.stages import CHOOSING_STATE, announce
from gpuqmc._readers.text import read_small_text
from gpuqmc._states.assemble import assemble
from gpuqmc._states.draft import Draft

__all__ = ["load_system", "system_from_arrays", "write_fcidump"]


def _with_origin(system: System, origin: Origin, is_active_space: bool) -> System:
    active = (sum(system.electrons), system.orbitals) if is_active_space else None
    return replace(system, origin=replace(origin, frozen=len(system.frozen[0]), active=active))


def _assembled(
    draft: Draft, origin: Origin, options: SystemOptions, is_cas: bool = False
) -> System:
    announce(CHOOSING_STATE)
    return _with_origin(assemble(draft, options), origin, is_cas or bool(options.active))


def _load_geometry(
    name: str, text: str, options: SystemOptions, solve: Scf | None = None
) -> System:
    from gpuqmc._readers.xyz import read_geometry

    return _assembled(*read_geometry(name, text, options, solve), replace(options, frozen=None))


def _load_file(path: Path, options: SystemOptions) -> System:
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        hint = suggestion(path.name, BUILT_IN)
        hint = hint if hint.endswith("?") else f"those are {', '.join(BUILT_IN)}"
        raise InputError(f"'{path}' is neither a file nor a built-in system: {hint}")
    suffixes = [suffix.lower() for suffix in path.suffixes if suffix not in (".gz", ".bz2", ".xz")]
    if suffixes[-1:] == [".xyz"] or suffixes[-2:] == [".xyz", ".txt"]:
        return _load_geometry(str(path), read_small_text(path), options)
    options.refuse(GEOMETRY_OPTIONS, f"{path}: only a geometry, in a .xyz file, takes it")
    return _assembled(read_fcidump(path, options), origin_of_file(path), options)


def _load(source: Any, options: SystemOptions) -> System:
    if isinstance(source, System):
        options.refuse(options.names(), "a System that is already loaded")
        return source
    if isinstance(source, Frame):
        return _load_geometry(source.name, source.text, options, source.solve)
    if isinstance(source, str):
        if "\n" in source:
            return _load_geometry("geometry", source, options)
        if name := built_in_name(source, Path()):
            return _with_origin(*load_built_in(name, options), bool(options.active))
    if isinstance(source, str | os.PathLike):
        return _load_file(Path(os.path.expanduser(source)), options)  # noqa: PTH111 (never raises)
    from gpuqmc._readers.pyscf_objects import read_pyscf

    options.refuse(GEOMETRY_OPTIONS, "a PySCF object; set it on the Mole")
    naming = options.irrep, options.multiplicity, options.reference
    draft = read_pyscf(source, options.frozen, None, naming == (None,) * 3, options.active)
    is_cas = hasattr(source, "ncas") and options.frozen is None
    return _assembled(draft, origin_of_molecule(source.mol), replace(options, frozen=None), is_cas)


def load_system(source: Any, options: SystemOptions) -> System:
    """From a file, a built-in name, lines of atoms, a PySCF object, or a System."""
    try:
        return _load(source, options)
    finally:
        announce("")
