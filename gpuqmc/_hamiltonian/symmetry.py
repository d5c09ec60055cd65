"""The abelian symmetry that the integrals really have."""

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Integrals

Irreps = NDArray[np.uint8]

# A forbidden integral changes the energy in second order, so these cost under a microhartree.
LABELLED_NOISE = 1e-5
_UNLABELLED_NOISE = 1e-8
_MAX_GENERATORS = 3


def pyscf_labels(ids: NDArray[np.int64]) -> tuple[Irreps, ...]:
    """The one reading of PySCF's irrep ids, or none if they are not such ids.

    The last digit of the id of an atom or a linear molecule is the irrep in D2h or C2v.
    """
    return ((ids % 10).astype(np.uint8),) if ids.min() >= 0 and (ids % 10).max() < 8 else ()


def _pair_labels(integrals: Integrals, labels: NDArray) -> NDArray:
    spin, p, q = integrals.pair_members.T
    return labels[spin, p] ^ labels[spin, q]


def obeys(integrals: Integrals, irreps: Irreps, noise: float = LABELLED_NOISE) -> bool:
    if np.any(np.abs(integrals.one_body[irreps[:, :, None] != irreps[:, None, :]]) > noise):
        return False
    pairs = _pair_labels(integrals, irreps)
    return not any(
        ((np.abs(values) > noise) & (pairs[: row + 1] != pairs[row])).any()
        for row, values in integrals.rows()
    )


def zero_forbidden(integrals: Integrals, irreps: Irreps) -> None:
    integrals.one_body[irreps[:, :, None] != irreps[:, None, :]] = 0
    if irreps.any():
        pairs = _pair_labels(integrals, irreps)
        for row, values in integrals.rows():
            # Writing only where there is noise leaves a lattice model's empty pages unmapped.
            values[(pairs[: row + 1] != pairs[row]) & (values != 0)] = 0


def find_irreps(integrals: Integrals) -> Irreps:
    """Labels from the sign changes of orbitals that leave every integral as it is.

    Those sign changes are a vector space over GF(2), and each integral that does not vanish is
    one linear condition on it. So start from all of them, and eliminate.
    """
    orbitals, spins = integrals.orbitals, 1 + integrals.unrestricted
    generators = np.eye(spins * orbitals, dtype=bool).reshape(-1, spins, orbitals)
    # Changing every sign says nothing. Fix the deepest orbital, which is totally symmetric.
    deepest = np.einsum("spp->sp", integrals.one_body[:spins]).argmin(axis=1)
    generators = np.delete(generators, deepest + orbitals * np.arange(spins), axis=0)

    def impose(broken: NDArray[np.bool_]) -> NDArray[np.bool_]:
        pivot = broken.argmax()
        generators[broken] ^= generators[pivot].copy()
        return np.delete(generators, pivot, axis=0)

    def parity(pair: int) -> NDArray[np.bool_]:
        spin, p, q = integrals.pair_members[pair]
        return generators[:, spin, p] ^ generators[:, spin, q]

    # There can be hundreds of generators, so pairs are compared by a 64-bit linear hash.
    words = np.random.default_rng(0).integers(0, 2**64, spins * orbitals, dtype=np.uint64)

    def hashes() -> NDArray[np.uint64]:
        terms = generators * words[: len(generators), None, None]
        return _pair_labels(integrals, np.bitwise_xor.reduce(terms, axis=0))

    coupled = np.abs(integrals.one_body[tuple(integrals.pair_members.T)]) > _UNLABELLED_NOISE
    while (found := coupled & ((pairs := hashes()) != 0)).any():
        generators = impose(parity(int(found.argmax())))
    for row, values in integrals.rows():
        if not len(generators):
            break
        coupled = np.abs(values) > _UNLABELLED_NOISE
        while (found := coupled & (pairs[: row + 1] != pairs[row])).any():
            generators = impose(parity(row) ^ parity(int(found.argmax())))
            pairs = hashes()

    # Of more than three, those that divide the orbitals most evenly rule out the most.
    imbalance = np.abs(generators.mean(axis=(1, 2)) - 0.5)
    irreps = np.zeros((2, orbitals), dtype=np.uint8)
    for bit, index in enumerate(np.argsort(imbalance, kind="stable")[:_MAX_GENERATORS]):
        irreps |= generators[index].astype(np.uint8) << bit
    return irreps
