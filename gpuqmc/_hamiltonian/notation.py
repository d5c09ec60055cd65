"""Determinants as users write them."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpuqmc._hamiltonian.system import System


def ranges(numbers: Iterable[int]) -> str:
    """Such as 1-4,6."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def format_reference(system: System, determinant: Sequence[Sequence[int]] | None = None) -> str:
    """The reference, or another determinant, as the `reference` option would take it."""
    strings = []
    for frozen, occupied in zip(system.frozen, determinant or system.reference, strict=True):
        active = np.delete(np.arange(system.orbitals + len(frozen)), frozen)
        strings.append(ranges(int(p) + 1 for p in (*frozen, *active[list(occupied)])))
    return (strings[0] or "none") if strings[0] == strings[1] else "/".join(strings)
