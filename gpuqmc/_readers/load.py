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
from gpuqmc._readers.fcidump.fort55 import read_fort55
from gpuqmc._readers.fcidump.read import read_fcidump
from gpuqmc._readers.fcidump.write import write_fcidump
from gpuqmc._readers.formats import Format, format_of, is_geometry_text
from gpuqmc._readers.frames import Frame
from gpuqmc._readers.given_arrays import read_arrays
from gpuqmc._readers.h5fcidump import read_h5fcidump
from gpuqmc._readers.provenance import origin_of_file
from gpuqmc._readers.source import Source
from gpuqmc._readers.text import read_small_text
from gpuqmc._readers.trexio.read import read_trexio
from gpuqmc._stages import announce

__all__ = ["load_system", "system_from_arrays", "write_fcidump"]

_INTEGRAL_READERS = {
    Format.FCIDUMP: read_fcidump,
    Format.FORT55: read_fort55,
    Format.H5FCIDUMP: read_h5fcidump,
}


def _load_geometry(frame: Frame, options: SystemOptions) -> System:
    from gpuqmc._readers.geometry import load_geometry

    return load_geometry(frame, options)


def _load_file(path: Path, options: SystemOptions) -> System:
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        hint = suggestion(path.name, BUILT_IN)
        hint = hint if hint.endswith("?") else f"those are {', '.join(BUILT_IN)}"
        raise InputError(f"'{path}' is neither a file nor a built-in system: {hint}")
    kind = format_of(path)
    if kind is Format.GEOMETRY:
        return _load_geometry(Frame(str(path), read_small_text(path)), options)
    options.refuse(GEOMETRY_OPTIONS, f"{path}: only a geometry, as in a .xyz file, takes it")
    if kind is Format.TREXIO:
        return read_trexio(path, options).assembled(options)
    return Source(_INTEGRAL_READERS[kind](path, options), origin_of_file(path)).assembled(options)


def _load(source: Any, options: SystemOptions) -> System:
    if isinstance(source, Frame):
        return _load_geometry(source, options)
    if isinstance(source, str):
        if is_geometry_text(source):
            return _load_geometry(Frame("geometry", source), options)
        if name := built_in_name(source, Path()):
            return load_built_in(name, options)
    if isinstance(source, str | os.PathLike):
        return _load_file(Path(os.path.expanduser(source)), options)  # noqa: PTH111 (never raises)
    if isinstance(source, tuple | list):
        options.refuse(GEOMETRY_OPTIONS, "arrays of integrals")
        return Source(read_arrays(source, options)).assembled(options)
    from gpuqmc._readers.pyscf_objects import read_pyscf

    options.refuse(GEOMETRY_OPTIONS, "a PySCF object; set it on the Mole")
    own_state = (options.irrep, options.multiplicity, options.reference) == (None,) * 3
    return read_pyscf(source, options.frozen, None, own_state, options.active).assembled(options)


def load_system(source: Any, options: SystemOptions) -> System:
    """From a file, a built-in name, lines of atoms, arrays, a PySCF object, or a System."""
    if isinstance(source, System):
        options.refuse(options.names(), "a System that is already loaded")
        return source
    try:
        system = _load(source, options)
    finally:
        announce("")
    values = {name: getattr(options, name) for name in options.names()}
    given = tuple((name, value) for name, value in values.items() if value is not None)
    return replace(system, origin=replace(system.origin or Origin(), options=given))
