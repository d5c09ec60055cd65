"""The one place that tells formats apart: by their content, and by name only if that fails."""

import os
import re
from enum import Enum, auto
from pathlib import Path

import h5py

from gpuqmc._errors import InputError
from gpuqmc._readers.fcidump import fort55, header
from gpuqmc._readers.other_programs import refuse_other_programs
from gpuqmc._readers.text import open_text, plain

HDF5_ERRORS = OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError
_ATOM = re.compile(
    r"""[ \t]*"?(?:@?[a-z][\w():-]{0,10}(?:=[^)]*\))?|\d{1,3})"""
    r"""(?:[ \t,;"]+[-+]?[.\d][-+.\ded]*(?:,\d+)??){3}(?![^\s,;#!"])""",
    re.I,
)
_EXTENDED_XYZ = re.compile(r"\s*+\d++[ \t]*+\n[^\n]*?\bProperties=")
_INLINE_Z_MATRIX = re.compile(r"\s*[a-z]{1,2}\s*;\s*[a-z]{1,2}\s", re.I)


class Format(Enum):
    FCIDUMP = auto()
    FORT55 = auto()
    H5FCIDUMP = auto()
    TREXIO = auto()
    GEOMETRY = auto()


def _of_hdf5(path: Path) -> Format:
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            names = set(file)
    except HDF5_ERRORS as error:
        raise InputError(f"{path}: an HDF5 file that is cut off or damaged ({error})") from None
    if names & {"TWO_EL_INT_INDEX", "TWO_EL_INT_VALUES", "FOCK_VALUES"}:
        return Format.H5FCIDUMP
    if {"metadata", "electron"} <= names:
        return Format.TREXIO
    kind = "that is neither TREXIO nor an H5FCIDUMP"
    if "record" in names:
        kind = "of a run, which is for 'resume' or 'analyse'"
    elif "mol" in names:
        kind = "of PySCF: restore the mean field from this checkpoint, and pass that"
    raise InputError(f"{path}: not a text file, but an HDF5 file {kind}")


def _by_name(path: Path) -> Format:
    suffixes = [suffix.lower() for suffix in path.suffixes if suffix not in (".gz", ".bz2", ".xz")]
    is_xyz = suffixes[-1:] == [".xyz"] or suffixes[-2:] == [".xyz", ".txt"]
    return Format.GEOMETRY if is_xyz else Format.FCIDUMP


def _of_text(path: Path) -> Format:
    with open_text(path) as (stream, _):
        text = plain(stream.read(header.MAX_LENGTH))
    if (start := header.START.search(text)) and "NORB" in text[start.end() :].upper():
        return Format.FCIDUMP
    if fort55.HEADER.match(text):
        return Format.FORT55
    lines = [line[:200] for line in text.split("\n", 100)[:100] if line.strip()]
    if any(map(header.BARE_RECORD.fullmatch, lines)):
        return Format.FCIDUMP  # whose reader asks for the header
    first = [line for line in lines if line.lstrip()[0] not in "#!"][:4]
    if any(map(_ATOM.match, first)) or _EXTENDED_XYZ.match(text):
        return Format.GEOMETRY
    refuse_other_programs(str(path), text)
    return _by_name(path)  # so that the likelier reader says what is wrong


def is_geometry_text(source: str) -> bool:
    """Whether a string holds atoms, and is no file's name."""
    if "\n" in source:
        return True
    is_like = _ATOM.match(source[:200]) or _INLINE_Z_MATRIX.match(source)
    return bool(is_like) and not os.path.exists(source)  # noqa: PTH110 (never raises)


def format_of(path: Path) -> Format:
    if (path / "metadata.txt").is_file():  # TREXIO's text form is a folder
        return Format.TREXIO
    if not path.is_file():  # a pipe cannot be read twice
        return _by_name(path)
    try:
        with path.open("rb") as stream:
            is_hdf5 = stream.read(8) == b"\x89HDF\r\n\x1a\n"
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    return _of_hdf5(path) if is_hdf5 else _of_text(path)
