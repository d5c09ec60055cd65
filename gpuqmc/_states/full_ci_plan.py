"""Which sectors an exact solution must try, and what that would cost. It needs no PySCF."""

import math

from gpuqmc._hamiltonian.system import System
from gpuqmc._states.davidson import BASIS
from gpuqmc._states.space import dimensions

MOST_ORBITALS = 63  # PySCF holds a string in one signed word
LARGEST_VECTOR, LARGEST_SPACE = 6_000_000, 50_000_000  # in one irrep, and in all
# A model of one core: seconds for a single replacement of a string, and for a multiply-add.
_LINK, _FLOP = 3e-9, 6e-11
# Doubles for each determinant: beside Davidson's vectors, as one is saved too; and in any irrep.
_WORKING, _WHOLE = 30, 4
PYSCF_BYTES = 300e6  # of address space, for its libraries
ROWS_CONVERTED = 1 << 18  # at once, to a run's rows, through some arrays of their orbitals
_CHEAP = 2.0  # seconds, within which even a survey that is sure is checked


def has_product(system: System) -> bool:
    """Whether PySCF can multiply by this H."""
    integrals = system.integrals
    return system.orbitals <= MOST_ORBITALS and not (integrals.unrestricted and integrals.fourfold)


def uses_irreps(system: System) -> bool:
    """Whether a product costs less for being in one irrep."""
    return bool(system.irreps.any()) and not (
        system.integrals.unrestricted or system.integrals.fourfold
    )


def leading_weight(system: System) -> float:
    return 1.0 if system.guess is None else float(system.guess.coefficients[0] ** 2)


def _product_seconds(system: System) -> float:
    """Modelled, for one product with H."""
    n, integrals = system.orbitals, system.integrals
    sizes = dimensions(system.irreps, system.electrons)
    irreps = sum(map(bool, sizes)) if uses_irreps(system) else 1
    pairs = n * n if integrals.fourfold else n * (n + 1) / 2 * (1 + integrals.unrestricted)
    links = sum(count * (n - count + 1) for count in system.electrons)
    return sum(sizes) / irreps * (_LINK * (links + pairs) + _FLOP * pairs**2 / irreps)


def _sector_seconds(system: System) -> float:
    """The less the leading determinant weighs, the less the diagonal helps."""
    return _product_seconds(system) * min(20 / leading_weight(system), 100)


def sectors_to_try(system: System) -> list[tuple[int, int]]:
    """The irreps and parities that may hold the lowest state, the survey's first."""
    term, (alpha, beta) = system.term, system.electrons
    has_parity = alpha == beta and not system.integrals.unrestricted
    parity = system.parity
    if has_parity and term.multiplicity and not parity:
        parity = (-1) ** (term.multiplicity // 2)
    if term.fixes == "sector":
        return [(system.irrep, parity)]
    parities = [parity]
    if has_parity and not (term.is_spin_set or system.parity):
        parities = [parity or 1, -(parity or 1)]
    sizes = dimensions(system.irreps, system.electrons)
    others = [k for k in range(8) if sizes[k] and k != system.irrep and not term.is_irrep_set]
    found = [(irrep, parity) for irrep in (system.irrep, *others) for parity in parities]
    is_sure = not term.doubt and (parity or not has_parity)
    return found[:1] if is_sure and len(found) * _sector_seconds(system) > _CHEAP else found


def modelled_seconds(system: System, density_matrices: bool) -> float:
    """From sizes alone, so that it is the same on every machine. Infinite if it cannot be done."""
    sizes = dimensions(system.irreps, system.electrons)
    largest = max(sizes) if uses_irreps(system) else sum(sizes)
    if not has_product(system) or largest > LARGEST_VECTOR or sum(sizes) > LARGEST_SPACE:
        return math.inf
    matrices = 3 * _FLOP * sum(sizes) * system.orbitals**4 * density_matrices
    return _sector_seconds(system) * (1 + len(sectors_to_try(system))) / 2 + matrices


def modelled_bytes(system: System, density_matrices: bool) -> int:
    """At the peak, beside the integrals."""
    sizes, integrals = dimensions(system.irreps, system.electrons), system.integrals
    largest = max(sizes[irrep] for irrep, _ in sectors_to_try(system))
    tensors = 5 + 4 * integrals.unrestricted + 20 * density_matrices  # of four orbitals
    doubles = (2 * BASIS + _WORKING) * largest + _WHOLE * sum(sizes) + tensors * system.orbitals**4
    return int(8 * doubles + 30 * system.orbitals * min(largest, ROWS_CONVERTED) + PYSCF_BYTES)
