"""A System in an HDF5 group. Run files hold this layout, so it may grow but never change."""

import json
from dataclasses import asdict
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.orbitals import Orbitals
from gpuqmc._hamiltonian.origin import Origin
from gpuqmc._hamiltonian.system import Determinant, Guess, Integrals, Molecule, System, Term

FORMAT_VERSION = 2
_SPINS = ("alpha", "beta")
_MOLECULE = ("mo_coeff", "dipole_integrals", "dipole_constant")
_CHUNK = 1 << 15  # rows


def new_dataset(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    """With a checksum on each chunk. Numbers go in datasets, since attributes have none."""
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    chunks = (min(shape[0], _CHUNK), *shape[1:]) if len(shape) <= 2 else True
    return group.create_dataset(name, shape, dtype, chunks=chunks, fletcher32=True)


def put_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    new_dataset(group, name, array.shape, array.dtype)[...] = array


def _put(group: h5py.Group, name: str, values: ArrayLike, dtype: str) -> None:
    put_array(group, name, np.asarray(values, dtype=dtype))


def _put_text(group: h5py.Group, name: str, lines: tuple[str, ...]) -> None:
    # A file name can hold bytes that are not UTF-8, which Python keeps as surrogates.
    encoded = "".join(f"{line}\0" for line in lines).encode("utf-8", "surrogatepass")
    _put(group, name, np.frombuffer(encoded, np.uint8), "u1")


def _text(dataset: h5py.Dataset) -> tuple[str, ...]:
    return tuple(dataset[()].tobytes().decode("utf-8", "surrogatepass").split("\0")[:-1])


def _determinant(group: h5py.Group, name: str) -> Determinant:
    alpha, beta = (tuple(group[f"{name}_{spin}"][()].tolist()) for spin in _SPINS)
    return alpha, beta


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _origin(dataset: h5py.Dataset) -> Origin:
    return Origin(**{key: _tuples(value) for key, value in json.loads(_text(dataset)[0]).items()})


def write_system(group: h5py.Group, system: System) -> None:
    integrals = system.integrals
    group.attrs["format_version"] = FORMAT_VERSION
    _put_text(group, "name", (system.name,))
    _put_text(group, "warnings", system.warnings)
    _put_text(group, "irrep_names", system.irrep_names)
    _put(group, "unrestricted", [integrals.unrestricted], "u1")
    _put(group, "fourfold", [integrals.fourfold], "u1")
    _put(group, "constant", [integrals.constant], "<f8")
    _put(group, "spin_penalty", [integrals.spin_penalty], "<f8")
    _put(group, "parity", [system.parity], "i1")
    _put(group, "one_body", integrals.one_body, "<f8")
    _put(group, "two_body", integrals.two_body, "<f8")
    _put(group, "irreps", system.irreps, "u1")
    for spin, occupied, frozen in zip(_SPINS, system.reference, system.frozen, strict=True):
        _put(group, f"reference_{spin}", occupied, "<i4")
        _put(group, f"frozen_{spin}", frozen, "<i4")
    _put_text(group, "term", (json.dumps(asdict(system.term)),))
    if system.origin is not None:
        _put_text(group, "origin", (json.dumps(asdict(system.origin)),))
    for name, array in (system.in_space.arrays() if system.in_space else {}).items():
        _put(group, name, array, array.dtype.str)
    if system.guess is not None:
        _put(group, "guess_occupations", system.guess.occupations, "u1")
        _put(group, "guess_coefficients", system.guess.coefficients, "<f8")
    if system.rotations is not None:
        _put(group, "rotations", system.rotations, "<f8")
    if system.molecule is not None:
        molecule = group.create_group("molecule")
        for name in _MOLECULE:
            _put(molecule, name, getattr(system.molecule, name), "<f8")


def _read(group: Any, version: int) -> System:
    integrals = Integrals(
        float(group["constant"][0]),
        group["one_body"][()],
        group["two_body"][()],
        bool(group["unrestricted"][0]),
        bool(group["fourfold"][0]),
        float(group["spin_penalty"][0]) if version > 1 else 0.0,
    )
    irreps = group["irreps"][()]
    orbitals, pairs = integrals.orbitals, integrals.pairs
    shapes = integrals.one_body.shape, integrals.two_body.shape, irreps.shape
    if shapes != ((2, orbitals, orbitals), (pairs * (pairs + 1) // 2,), (2, orbitals)):
        raise ValueError("its arrays do not fit each other")
    molecule = None
    if "molecule" in group:
        molecule = Molecule(*(group["molecule"][name][()] for name in _MOLECULE))
    guess = None
    if "guess_occupations" in group:
        guess = Guess(group["guess_occupations"][()] > 0, group["guess_coefficients"][()])
    return System(
        _text(group["name"])[0],
        integrals,
        irreps,
        _determinant(group, "reference"),
        _text(group["warnings"]),
        molecule,
        _determinant(group, "frozen"),
        _text(group["irrep_names"]),
        int(group["parity"][0]) if version > 1 else 0,
        Term(**json.loads(_text(group["term"])[0])) if version > 1 else Term(),
        guess,
        group["rotations"][()] if "rotations" in group else None,
        _origin(group["origin"]) if "origin" in group else None,
        Orbitals.among(group),
    )


def read_system(group: h5py.Group) -> System:
    try:
        version = int(group.attrs["format_version"])
        if 1 <= version <= FORMAT_VERSION:
            return _read(group, version)
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{group.file.filename}: the stored system is damaged ({error})") from None
    raise InputError(
        f"{group.file.filename}: the system is stored in format {version}; "
        f"this gpuqmc reads up to format {FORMAT_VERSION}"
    )
