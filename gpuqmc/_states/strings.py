"""The whole space as PySCF holds it, alpha strings by beta strings, and H and S^2 on that."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pyscf import fci

from gpuqmc._hamiltonian.system import Guess, System
from gpuqmc._states.full_ci_plan import uses_irreps

Vector = NDArray[np.float64]


class Strings:
    """H is without its constant and its spin penalty, and in units of `scale`."""

    def __init__(self, system: System, scale: float) -> None:
        self.system, self.scale, n = system, scale, system.orbitals
        self.integrals = integrals = replace(system.integrals, spin_penalty=0.0)
        self.sizes = n, system.electrons
        words = [fci.cistring.make_strings(range(n), count) for count in system.electrons]
        self.filled = [(np.asarray(w)[:, None] >> np.arange(n) & 1).astype(bool) for w in words]
        self.shape = len(words[0]), len(words[1])

        p, q, r, s = np.indices((n,) * 4, sparse=True)
        h1, eri, solver = integrals.one_body[0], integrals.eri(0, p, q, 0, r, s), fci.direct_spin1
        if integrals.unrestricted:
            others = [integrals.eri(spin, p, q, 1, r, s) for spin in range(2)]
            h1, eri, solver = integrals.one_body, (eri, *others), fci.direct_uhf  # type: ignore[assignment]
        elif integrals.fourfold:
            solver = fci.direct_nosym
        self.solver, self.h = solver, solver.absorb_h1e(h1, eri, *self.sizes, 0.5 / scale)

    @cached_property
    def diagonal(self) -> Vector:
        pairs, own = self.integrals.pair_energies, []
        for spin, filled in enumerate(self.filled):
            levels = self.integrals.one_body[spin].diagonal() + filled @ pairs[spin, :, spin] / 2
            own.append((filled * levels).sum(axis=1))
        mixed = self.filled[0] @ pairs[0, :, 1] @ self.filled[1].T
        return (mixed + own[0][:, None] + own[1]).ravel() / self.scale


class Sector:
    """The determinants of one irrep, and on spin pairs the vectors of one parity."""

    def __init__(self, strings: Strings, irrep: int, parity: int) -> None:
        self.strings, self.irrep, self.parity = strings, irrep, parity
        alpha, beta = (
            np.bitwise_xor.reduce(filled * irreps, axis=1)
            for filled, irreps in zip(strings.filled, strings.system.irreps, strict=True)
        )
        # In the order of PySCF's blocks.
        blocks = [(np.flatnonzero(alpha == k), np.flatnonzero(beta == k ^ irrep)) for k in range(8)]
        self.places = np.concatenate([(a[:, None] * len(beta) + b).ravel() for a, b in blocks])
        self._shapes = [(len(a), len(b)) for a, b in blocks]
        self.diagonal = strings.diagonal[self.places]

    def project(self, vector: Vector) -> Vector:
        if not self.parity:
            return vector
        parts = np.split(vector, np.cumsum([a * b for a, b in self._shapes])[:-1])
        blocks = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        flipped = np.concatenate([blocks[k ^ self.irrep].T.ravel() for k in range(8)])
        return (vector + self.parity * flipped) / 2

    def whole(self, vector: Vector) -> Vector:
        whole = np.zeros(self.strings.shape)
        whole.flat[self.places] = vector
        return whole

    def product(self, vector: Vector) -> Vector:
        strings, system = self.strings, self.strings.system
        if uses_irreps(system) and len(vector) < np.prod(strings.shape):
            labels = {"orbsym": system.irreps[0].astype(int), "wfnsym": self.irrep}
            contract = fci.direct_spin1_symm.contract_2e
            return np.asarray(contract(strings.h, vector, *strings.sizes, **labels))
        solver = strings.solver
        if self.parity > 0 and solver is fci.direct_spin1:
            solver = fci.direct_spin0
        image = solver.contract_2e(strings.h, self.whole(vector), *strings.sizes)
        return np.ravel(image)[self.places]

    def spin_square(self, vector: Vector) -> Vector:
        image = fci.spin_op.contract_ss(self.whole(vector), *self.strings.sizes)
        return np.ravel(image)[self.places]

    def occupations(self, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
        """[determinant, spin, orbital]."""
        alpha, beta = np.divmod(self.places[rows], self.strings.shape[1])
        return np.stack([self.strings.filled[0][alpha], self.strings.filled[1][beta]], axis=1)

    def vector_of(self, guess: Guess) -> Vector:
        """Its part in this sector."""
        n, electrons = self.strings.sizes
        alpha, beta = (
            fci.cistring.strs2addr(n, count, guess.occupations[:, spin] @ (1 << np.arange(n)))
            for spin, count in enumerate(electrons)
        )
        whole = np.zeros(self.strings.shape)
        whole[alpha, beta] = guess.coefficients
        return self.project(whole.ravel()[self.places])
