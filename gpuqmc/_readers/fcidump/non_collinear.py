"""Spin orbitals that fall into no alpha and beta halves, as in an active space cut from a GHF.

Their Hamiltonian conserves no spin, and is solved by giving every electron the same one. What
shows them is a pair of twins: two orbitals with the same density and no overlap anywhere, as an
orbital has with its spin turned over. Real spatial orbitals cannot do both.
"""

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump.layouts import AGREEMENT
from gpuqmc._readers.index_order import is_repulsion, joins_three_orbitals

_SEARCHED, _STARTS, _ITERATIONS = 24, 4, 15  # the first counts orbitals
_SINGULAR = 1e-10
# Of the mismatch. Atoms, small molecules and hydrogen clusters in spatial orbitals have 0.02 or
# more, and active spaces of a GHF 0.01 or less. A large degenerate shell may lie between.
_CERTAIN, _LIKELY, _POSSIBLE = 1e-5, 3e-3, 1.5e-2


def _lowest_block(integrals: Integrals) -> NDArray[np.float64]:
    kept = np.argsort(integrals.one_body[0].diagonal(), kind="stable")[:_SEARCHED]
    p, q, r, s = np.ix_(kept, kept, kept, kept)
    return integrals.eri(0, p, q, 0, r, s)


def twin_mismatch(eri: NDArray[np.float64]) -> float:
    """The least (w* w*|w w) / (w* w|w* w) over w = u + iv, by the method of Gauss and Newton.

    As w w = u u - v v + 2i u v, it is 0 only for twins.
    """
    size, random, least = len(eri), np.random.default_rng(0), np.inf
    coulomb, exchange = eri.reshape(size**2, -1), eri.swapaxes(1, 2).reshape(size**2, -1)
    for _ in range(_STARTS):
        w = random.normal(size=size) + 1j * random.normal(size=size)
        for iteration in range(_ITERATIONS):
            w /= np.linalg.norm(w)
            density = np.outer(w.conj(), w).ravel()
            field = (exchange @ density.real + 1j * (exchange @ density.imag)).reshape(size, size)
            repulsion = density.real @ coulomb @ density.real
            # A repulsion of low rank has twins by chance, and an indefinite one has no least.
            floor = -_CERTAIN if iteration else _SINGULAR
            if repulsion < AGREEMENT or np.linalg.eigvalsh(field)[0] < floor:
                return np.inf
            least = min(least, abs(w.conj() @ field @ w) / repulsion)
            step = np.linalg.solve(field + 2 * _CERTAIN * np.eye(size), w)
            w += step / (w.conj() @ step)
    return float(least)


def _solve_a_ghf(integrals: Integrals, electrons: int) -> bool:
    """Whether some of the orbitals, with one electron each, make the Fock matrix diagonal."""
    p, q = np.triu_indices(min(integrals.orbitals, 2 * _SEARCHED), 1)
    i = np.arange(integrals.orbitals)[:, None]
    fields = (integrals.eri(0, p, q, 0, i, i) - integrals.eri(0, p, i, 0, i, q)).T
    hopping = integrals.one_body[0, p, q]
    if np.abs(hopping).max() < 1e-2:  # symmetry alone would see to it
        return False
    matrix, target = np.vstack([fields, np.ones(len(i))]), np.append(-hopping, electrons)
    filling = np.linalg.lstsq(matrix, target)[0].round().clip(0, 1)
    return bool(np.abs(hopping + fields @ filling).max() < 1e-3)


def has_one_spin(options: SystemOptions, electrons: int, spin: int | None = None) -> bool:
    """Whether the options, or else the source's `spin`, give all electrons one spin."""
    if options.reference is not None:
        return not options.reference[1]
    if options.spin is not None:
        return options.spin == electrons
    return electrons == (options.multiplicity - 1 if options.multiplicity else spin)


def one_spin_note(
    name: str,
    integrals: Integrals,
    electrons: int,
    options: SystemOptions,
    if_spatial: str,
    is_declared: bool = False,
    spin: int | None = None,
) -> str | None:
    """A warning if these are such spin orbitals. Refuses those that may or may not be.

    `if_spatial` says how the source can deny it, `is_declared` that it speaks of spin orbitals,
    and `spin` is its own.
    """
    if integrals.unrestricted or integrals.fourfold or not 1 < electrons < integrals.orbitals:
        return None
    eri = _lowest_block(integrals)
    if not (is_repulsion(eri) and joins_three_orbitals(eri)):  # a model may well have twins
        return None
    with threadpool_limits(1):
        mismatch = twin_mismatch(eri)
        if mismatch > _LIKELY and not (
            mismatch < _POSSIBLE and (is_declared or _solve_a_ghf(integrals, electrons))
        ):
            return None
    names_state = (options.spin, options.multiplicity, options.reference) != (None, None, None)
    if has_one_spin(options, electrons, spin) or (mismatch < _CERTAIN and not names_state):
        return (
            f"its {integrals.orbitals} orbitals are taken to be spin orbitals that conserve no "
            f"spin, as a GHF's, so 'spin' is {electrons} and the multiplicity has no meaning; if "
            f"they are spatial, {if_spatial}"
        )
    raise InputError(
        f"{name}: its orbitals seem to be spin orbitals that conserve no spin, as in an active "
        f"space of a non-collinear GHF. If they are, set 'spin' to {electrons}, so that each holds "
        f"one electron at most; if they are spatial, {if_spatial}"
    )
