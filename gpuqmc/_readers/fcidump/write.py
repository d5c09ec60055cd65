"""A System as an FCIDUMP, for other programs."""

import gzip
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqmc._hamiltonian.system import System, triangle


def _record(value: float, i: int, j: int, k: int, m: int) -> str:
    return f"{value:23.16e} {i:3d} {j:3d} {k:3d} {m:3d}\n"  # 17 digits read back exactly


def _lines(system: System) -> Iterator[str]:
    integrals = system.with_higher_spins_lifted(0).integrals
    spins = 1 + integrals.unrestricted
    alpha, beta = system.electrons
    labels = ",".join(str(label + 1) for label in system.irreps[:spins].T.ravel())
    yield f" &FCI NORB={spins * system.orbitals},NELEC={alpha + beta},MS2={alpha - beta},\n"
    yield f"  ORBSYM={labels},\n  ISYM={system.irrep + 1},\n"
    yield "  UHF=.TRUE.,\n &END\n" if integrals.unrestricted else " &END\n"

    spin, p, q = integrals.pair_members.T
    indices = (spins * np.array([p, q]) + spin + 1).T.tolist()
    reverse = integrals.pair_index[spin, q, p]
    for row, values in integrals.rows():
        listed = values != 0
        if integrals.fourfold:  # a zero beside its nonzero permutation tells a reader the form
            listed |= integrals.two_body[triangle(reverse[row], np.arange(row + 1))] != 0
        columns = np.flatnonzero(listed)
        for column, value in zip(columns.tolist(), values[columns].tolist(), strict=True):
            yield _record(value, *indices[row], *indices[column])
    for value, (i, j) in zip(integrals.one_body[spin, p, q].tolist(), indices, strict=True):
        if i == j or (i > j and value):
            yield _record(value, i, j, 0, 0)
    yield _record(integrals.constant, 0, 0, 0, 0)


def write_fcidump(system: System, path: str | os.PathLike[str]) -> None:
    """Unrestricted integrals are written by spin orbital. A name in .gz is compressed."""
    path = Path(path)
    with gzip.open(path, "wt") if path.suffix == ".gz" else path.open("w") as stream:
        stream.writelines(_lines(system))
