"""Angular momentum about the axis of a linear molecule, in real orbitals.

A rotation's generator is a real antisymmetric matrix A, and Lz = -iA.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.system import Guess, Integrals, triangle
from gpuqmc._states.turned_wave import hashes_of

Matrix = NDArray[np.float64]

ABELIAN_SUBGROUP = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}
# The abelian irreps of the x and y components, for even and then odd Lambda.
_COMPONENTS = {
    "g": (("Ag", "B1g"), ("B2g", "B3g")),
    "u": (("B1u", "Au"), ("B3u", "B2u")),
    "": (("A1", "A2"), ("B1", "B2")),
}


@dataclass(frozen=True)
class LinearIrrep:
    momentum: int  # Lambda
    components: tuple[tuple[str, int], ...]  # name and abelian irrep; the one asked for is first


def linear_irrep(word: str, names: tuple[str, ...]) -> LinearIrrep | None:
    """A name such as A2g or E1ux, if `names` are of the group's subgroup D2h or C2v."""
    found = re.fullmatch(r"(?:a([12])([gu]?)|e([1-9])([gu]?)([xy]?))", word.lower())
    if not found:
        return None
    parity, momentum = found[2] or found[4] or "", int(found[3] or 0)
    abelian = _COMPONENTS[parity][momentum % 2]
    if not set(sum(_COMPONENTS[parity], ())) <= set(names):
        return None
    irreps = [names.index(name) for name in abelian]
    if not momentum:
        return LinearIrrep(0, ((word.capitalize(), irreps[int(found[1]) - 1]),))
    both = tuple((f"E{momentum}{parity}{axis}", irreps[k]) for k, axis in enumerate("xy"))
    return LinearIrrep(momentum, both[::-1] if found[5] == "y" else both)


def is_symmetry(generator: Matrix, integrals: Integrals, scale: float) -> bool:
    """The orbitals hold whole shells, and nothing such as a field singles out a direction."""
    momenta = np.sqrt(np.linalg.eigvalsh(generator.T @ generator).clip(min=0))
    h = integrals.one_body[0]
    is_whole = np.abs(momenta - momenta.round()).max() < 0.01
    return bool(is_whole and np.abs(generator @ h - h @ generator).max() < 0.01 * scale)


def find_generator(integrals: Integrals, ids: NDArray[np.int64]) -> Matrix | None:
    """From PySCF's Dooh or Coov ids: the A between x and y orbitals that leaves H as it is."""
    n = integrals.orbitals
    momenta = 2 * (ids // 10) + (ids % 10 // 2) % 2
    x, y = np.nonzero(np.triu((ids[:, None] ^ ids == 1) & (momenta > 0)))
    if not len(x):
        return None if momenta.any() else np.zeros((n, n))
    p, q, r, s = np.indices((n,) * 4, sparse=True)
    eri, h = integrals.eri(0, p, q, 0, r, s), integrals.one_body[0]
    # The Coulomb field of any density turns with that density, which is linear in A.
    density = np.random.default_rng(0).normal(size=(n, n))
    field = np.einsum("pqrs,rs->pq", eri, density)
    units = np.zeros((len(x), n, n))
    units[np.arange(len(x)), x, y] = 1
    units -= units.transpose(0, 2, 1)
    turned = np.einsum("pqrs,krs->kpq", eri, units @ density - density @ units)
    faults = np.hstack([units @ field - field @ units - turned, units @ h - h @ units])
    faults = faults.reshape(len(x), -1) / (np.abs(integrals.two_body).max() or 1.0)
    values, vectors = np.linalg.eigh(faults @ faults.T)
    generator = np.einsum("k,kpq->pq", vectors[:, 0], units)
    generator *= np.sqrt((momenta**2).sum() / 2)
    fits = np.abs(generator.T @ generator - np.diag(momenta**2)).max() < 0.01
    return generator if fits and values[0] < 1e-6 else None


def momentum_square(guess: Guess, generators: NDArray[np.float64]) -> float:
    """The sum of |A psi|^2: Lz^2 for one generator, and L^2 for an atom's three."""
    filled = guess.occupations
    hashes, words = hashes_of(filled)
    below, total = np.cumsum(filled, axis=2), 0.0
    for generator in generators:
        targets, sources = np.nonzero(np.abs(generator) > 1e-3)
        row, spin, move = np.nonzero(filled[:, :, sources] & ~filled[:, :, targets])
        i, a = sources[move], targets[move]
        passed = np.abs(below[row, spin, a] - below[row, spin, i]) - (a < i)
        terms = guess.coefficients[row] * generator[a, i] * (1 - 2 * (passed % 2))
        _, child = np.unique(hashes[row] ^ words[spin, i] ^ words[spin, a], return_inverse=True)
        total += float((np.bincount(child, terms) ** 2).sum())
    return total


def term_symbol(guess: Guess, generators: NDArray[np.float64], irrep: str) -> str | None:
    """Without its multiplicity, such as P or Delta_g. None unless it is clearly degenerate."""
    square = momentum_square(guess, generators)
    if len(generators) == 1:
        momentum, names = square**0.5, ["Pi", "Delta", "Phi", "Gamma"]
        suffix = f"_{irrep[-1]}" if irrep.endswith(("g", "u")) else ""
    else:
        momentum, names, suffix = (square + 0.25) ** 0.5 - 0.5, list("PDFGHI"), ""
    nearest = round(momentum)
    is_clear = abs(momentum - nearest) < 0.15 and 0 < nearest <= len(names)
    return names[nearest - 1] + suffix if is_clear else None


def with_momentum_penalty(
    integrals: Integrals, generator: Matrix, strength: float, momentum: int
) -> Integrals:
    """H + strength (Lz^2 - Lambda^2), whose integrals have fourfold symmetry only."""
    new = Integrals.zeros(integrals.orbitals, fourfold=True)
    _, p, q = new.pair_members.T
    old, turns = integrals.pair_index[0, p, q], generator[p, q]
    for row, values in new.rows():
        values[:] = integrals.two_body[triangle(old[row], old[: row + 1])]
        values -= 2 * strength * turns[row] * turns[: row + 1]
    new.one_body[:] = integrals.one_body + strength * np.einsum("rp,rq->pq", generator, generator)
    return replace(new, constant=integrals.constant - strength * momentum**2)
