"""OpenMolcas's H5FCIDUMP as a Draft."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump.layouts import Layout, Spins
from gpuqmc._readers.formats import HDF5_ERRORS
from gpuqmc._readers.sparse import BATCH, Batch, collect
from gpuqmc._states.draft import Draft
from gpuqmc._states.sector import choose_electrons


def _numbers(path: Path, file: h5py.File, key: str, count: int = 1, kinds: str = "iu") -> NDArray:
    if key not in file.attrs:
        raise InputError(f"{path}: this H5FCIDUMP has no {key}")
    values = np.ravel(file.attrs[key])
    if values.dtype.kind not in kinds or len(values) != count or not np.isfinite(values).all():
        kind = "finite" if "f" in kinds else "whole"
        raise InputError(f"{path}: {key} must be {count} {kind} number{'s' * (count > 1)}")
    return values


def _batches(path: Path, file: h5py.File) -> Iterator[Batch]:
    # FOCK is the one-electron Hamiltonian. Its descriptions aside, the notation is chemists'.
    for name, width in (("TWO_EL_INT", 4), ("FOCK", 2)):
        if missing := [key for key in (f"{name}_VALUES", f"{name}_INDEX") if key not in file]:
            raise InputError(f"{path}: this H5FCIDUMP has no {missing[0]}")
        values, indices = file[f"{name}_VALUES"], file[f"{name}_INDEX"]
        if values.dtype.kind not in "iuf" or indices.dtype.kind not in "iu":
            raise InputError(f"{path}: {name} must hold real values and whole indices")
        if values.ndim != 1 or indices.shape != (len(values), width):
            raise InputError(f"{path}: {name}_INDEX must hold {width} indices for each value")
        for start in range(0, len(values), BATCH):
            yield values[start : start + BATCH].astype(float), indices[start : start + BATCH]


def _irrep_names(labels: Any) -> tuple[str, ...]:
    words = [word.decode("ascii", "replace") for word in np.ravel(labels).astype("S")]
    names = tuple(word.strip().capitalize() for word in words)
    return names if all(map(str.isprintable, names)) and len(set(names)) == len(names) else ()


def _read(path: Path, file: h5py.File, options: SystemOptions) -> Draft:
    norb, electrons, multiplicity, irrep = (
        int(_numbers(path, file, key)[0]) for key in ("NORB", "NELEC", "MULTIPLICITY", "ISYM")
    )
    check_orbital_count(str(path), norb - (options.frozen or 0))
    if multiplicity < 1 or not 0 <= irrep < 8:
        raise InputError(f"{path}: MULTIPLICITY={multiplicity} and ISYM={irrep} name no state")
    choose_electrons(str(path), norb, electrons, multiplicity - 1, options)
    labels = _numbers(path, file, "ORBSYM", norb) - 1
    constant = float(_numbers(path, file, "CORE_ENERGY", kinds="iuf")[0])
    names = _irrep_names(file.attrs.get("IRREP_LABELS", []))
    integrals = collect(path, norb, Layout(Spins.RESTRICTED), lambda: _batches(path, file))
    is_partial = np.any(
        np.isin(np.ravel(file.attrs.get("CI_TYPE", "")).astype("S"), [b"RAS", b"GAS"])
    )
    note = (
        f"{path}: the limits of its RAS or GAS are not in it, so the whole active space is solved"
    )
    return Draft(
        str(path),
        replace(integrals, constant=constant),
        electrons,
        multiplicity - 1,
        (np.array([labels, labels], np.uint8),) if 0 <= labels.min() <= labels.max() < 8 else (),
        irrep=irrep,
        irrep_names=names if len(names) in (2, 4, 8) and len(names) > max(*labels, irrep) else (),
        multiplicity=multiplicity,
        warnings=(note,) if is_partial else (),
    )


def read_h5fcidump(path: Path, options: SystemOptions) -> Draft:
    options.refuse_without_atoms(str(path))
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return _read(path, file, options)
    except InputError:
        raise
    except (*HDF5_ERRORS, AttributeError) as error:
        raise InputError(f"{path}: this H5FCIDUMP is damaged ({error})") from None
