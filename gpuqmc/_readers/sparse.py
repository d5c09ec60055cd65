"""Integrals that a binary file lists by index, with the checks that an FCIDUMP's records get."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._readers.fcidump import complex_orbitals
from gpuqmc._readers.fcidump.layouts import Collector, Layout
from gpuqmc._readers.fcidump.records import MAX_INTEGRAL, LayoutError, Records
from gpuqmc._stages import announce

# Values, and [integral, index]: two or four orbitals from 1, in chemists' notation.
Batch = tuple[NDArray[np.float64], NDArray[np.integer]]

BATCH = 1 << 17
# So that a small file of endless repeats is soon refused. Spin orbitals need up to 32 listings.
_FREE, _FOR_EACH_INTEGRAL = 1_000_000, 100


def _collect(path: Path, norb: int, layout: Layout, batches: Iterable[Batch]) -> Integrals:
    collector, listed, limit = Collector(path, norb, layout), 0, _FREE
    for values, orbitals in batches:
        if not len(values):
            continue
        indices = np.zeros((4, len(values)), np.int64)
        indices[: orbitals.shape[1]] = orbitals.T
        records = Records(path, 0, [], values, indices)
        records.refuse(~(np.abs(values) <= MAX_INTEGRAL), "is too large, or is no number")
        records.refuse(orbitals.min(axis=1) < 1, "has an index out of range")
        collector.add(records)
        listed += len(values)
        if listed > limit and listed > (limit := _FREE + _FOR_EACH_INTEGRAL * collector.count()):
            raise InputError(f"{path}: its list of integrals is blank or repeats itself")
        announce(f"reading {path.name}, integral {listed:,}")
    if not collector.mentioned[1:].all():
        raise InputError(f"{path}: orbital {collector.mentioned[1:].argmin() + 1} has no integrals")
    return collector.collected()


def collect(
    path: Path, norb: int, layout: Layout, batches: Callable[[], Iterable[Batch]]
) -> Integrals:
    """As those of real orbitals, or else of complex ones."""
    try:
        return _collect(path, norb, layout, batches())
    except LayoutError as error:
        try:
            integrals = _collect(path, norb, replace(layout, fourfold=True), batches())
        except LayoutError:
            raise error from None
        if not complex_orbitals.is_possible(integrals):
            raise InputError(f"{error}; or its indices are not in the format's order") from None
        return integrals
