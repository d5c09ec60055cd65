"""The integrals over a TREXIO file's orbitals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._readers.fcidump.layouts import Layout, Spins
from gpuqmc._readers.sparse import Batch, collect
from gpuqmc._readers.trexio.library import TrexioFile

Indices = NDArray[np.int64]

ERI, CHOLESKY = "mo_2e_int_eri", "mo_2e_int_eri_cholesky"


def _constant(file: TrexioFile) -> float:
    if "nucleus_repulsion" in file or "nucleus_coord" not in file or file.get("pbc_periodic"):
        return float(file["nucleus_repulsion"])
    charges, places = file["nucleus_charge"], file["nucleus_coord"]
    a, b = np.nonzero(np.triu(np.outer(charges, charges), 1))
    return float(np.sum(charges[a] * charges[b] / np.linalg.norm(places[a] - places[b], axis=1)))


def _one_body(file: TrexioFile) -> NDArray[np.float64]:
    if "mo_1e_int_core_hamiltonian" in file or "mo_1e_int_kinetic" not in file:
        return np.asarray(file["mo_1e_int_core_hamiltonian"])
    potential = file["mo_1e_int_ecp"] if "ecp_num" in file else file.get("mo_1e_int_ecp", 0)
    return np.asarray(file["mo_1e_int_kinetic"] + file["mo_1e_int_potential_n_e"] + potential)


def _checked(file: TrexioFile, name: str, sizes: list[int]) -> Iterator[Batch]:
    for values, indices in file.batches(name):
        if (indices < 0).any() or (indices >= sizes).any():
            raise InputError(f"{file.path}: {name} has an index out of range")
        yield values, indices


def _add_cholesky(file: TrexioFile, integrals: Integrals, places: Indices, spins: int) -> None:
    """(pq|rs) = sum_a G[p, q, a] G[r, s, a]."""
    count = file[f"{CHOLESKY}_num"]
    if count > 10 * len(places) ** 2:
        raise InputError(f"{file.path}: {count} Cholesky vectors do not fit its orbitals")
    try:
        vectors = np.zeros((integrals.pairs, count))
    except MemoryError:
        raise InputError(
            f"{file.path}: its {count} Cholesky vectors do not fit in memory"
        ) from None
    for values, indices in _checked(file, CHOLESKY, [len(places), len(places), count]):
        (p, q), (spin, other) = np.divmod(places[indices[:, :2].T], spins)
        kept = (p >= 0) & (q >= 0) & (spin == other)
        vectors[integrals.pair_index[spin, p, q][kept], indices[kept, 2]] = values[kept]
    if not np.isfinite(vectors).all():
        raise InputError(f"{file.path}: its {CHOLESKY} is not finite")
    with threadpool_limits(1):
        for row, values in integrals.rows():
            values[:] = vectors[: row + 1] @ vectors[row]


def _check_repulsion(file: TrexioFile, integrals: Integrals) -> None:
    p, q = np.triu_indices(integrals.orbitals, 1)
    coulomb, exchange = integrals.eri(0, p, p, 0, q, q), integrals.eri(0, p, q, 0, q, p)
    if len(p) and (coulomb > 0).all() and (exchange > coulomb).all():
        raise InputError(f"{file.path}: {ERI} is in chemists' order, not in TREXIO's <ij|kl>")
    every = np.arange(integrals.orbitals)
    lacking = integrals.eri(0, every, every, 0, every, every) == 0
    if "nucleus_charge" in file and lacking.any():
        raise InputError(
            f"{file.path}: it has no two-electron integrals for {lacking.sum()} of its orbitals; "
            "those of an active space alone lack the energy of the core"
        )


def is_of_an_active_space(file: TrexioFile, kept: Indices) -> bool:
    """Whether it has two-electron integrals, but none for some of these orbitals."""
    if ERI not in file:
        return False
    is_listed = np.zeros(file["mo_num"], bool)
    for values, indices in _checked(file, ERI, [len(is_listed)] * 4):
        is_listed[indices[values != 0]] = True
    return not is_listed[kept].all()


def read_integrals(file: TrexioFile, kept: Indices) -> Integrals:
    """Over `kept`: [one set or each spin, p] -> the file's orbital."""
    spins, total = len(kept), file["mo_num"]
    places = np.full(total, -1)  # among ours, where two spins alternate
    places[kept.T.ravel()] = np.arange(kept.size)

    def ours(values: NDArray[np.float64], indices: NDArray[np.integer]) -> Batch:
        """Some writers list the spatial overlap of unlike spins, which is no part of H."""
        found = places[indices]
        is_kept = (found >= 0).all(axis=1)
        is_kept &= (found[:, ::2] % spins == found[:, 1::2] % spins).all(axis=1)
        return values[is_kept], found[is_kept] + 1

    def batches() -> Iterator[Batch]:
        yield ours(_one_body(file).ravel(), np.indices((total, total)).reshape(2, -1).T)
        if ERI in file:
            if (size := file.size(ERI)) > 4 * total**4:
                raise InputError(f"{file.path}: {size:,} integrals do not fit its orbitals")
            for values, indices in _checked(file, ERI, [total] * 4):
                yield ours(values, indices[:, [0, 2, 1, 3]])  # <ij|kl> is (ik|jl)

    constant = _constant(file)
    layout = Layout(Spins.INTERLEAVED if spins == 2 else Spins.RESTRICTED)
    integrals = collect(file.path, kept.size, layout, batches)
    if ERI not in file:
        _add_cholesky(file, integrals, places, spins)
    _check_repulsion(file, integrals)
    return replace(integrals, constant=constant)
