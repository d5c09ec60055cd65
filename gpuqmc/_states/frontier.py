"""The exact ground state of a few frontier orbitals, to see which determinants it is made of."""

import itertools

import numpy as np
from numpy.typing import NDArray
from pyscf.fci import cistring, direct_nosym, spin_op
from scipy.sparse.linalg import LinearOperator, eigsh

from gpuqmc._hamiltonian.frozen import restrict
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.symmetry import Irreps
from gpuqmc._hamiltonian.system import Determinant, Integrals

# Times S(S+1), in hartree. So few orbitals cannot rank states that are closer, and at a broken
# bond, where all spins are degenerate, it is the lowest spin that is meant.
_SPIN_PENALTY = 1e-3
_DENSE = 200


def frontier_state(
    integrals: Integrals,
    irreps: Irreps,
    irrep: int | None,
    filled: Determinant,
    window: NDArray[np.int64],
) -> tuple[dict[Determinant, float], float]:
    """|Coefficient| by determinant, and <S^2>. Outside `window`, closed shells stay as `filled`."""
    core = tuple(p for p in filled[0] if p not in window)
    small = restrict(integrals, (core, core), np.array([window, window]))
    size, electrons = len(window), tuple(len(string) - len(core) for string in filled)
    strings = [window[np.asarray(cistring.gen_occslst(range(size), n))] for n in electrons]
    alpha, beta = (np.bitwise_xor.reduce(irreps[0][string], axis=1) for string in strings)
    allowed = (alpha[:, None] ^ beta == irrep) | (irrep is None)

    # Up to a constant, S^2 is the two-electron operator whose integrals are (pq|qp) = -1.
    p, q, r, s = np.indices((size,) * 4)
    eri = small.eri(0, p, q, 0, r, s) - _SPIN_PENALTY * ((p == s) & (q == r))
    hamiltonian = direct_nosym.absorb_h1e(small.one_body[0], eri, size, electrons, 0.5)
    links = tuple(cistring.gen_linkstr_index(range(size), n) for n in electrons)

    def spread(vector: NDArray[np.float64]) -> NDArray[np.float64]:
        whole = np.zeros(allowed.shape)
        whole[allowed] = vector.ravel()
        return whole

    def multiply(vector: NDArray[np.float64]) -> NDArray[np.float64]:
        image = direct_nosym.contract_2e(hamiltonian, spread(vector), size, electrons, links)
        return np.asarray(image)[allowed]

    count = int(allowed.sum())
    with one_thread():
        if count <= _DENSE:
            _, vectors = np.linalg.eigh([multiply(column) for column in np.eye(count)])
        else:
            start = np.random.default_rng(0).standard_normal(count)  # has every symmetry in it
            operator = LinearOperator((count, count), multiply, dtype=float)
            _, vectors = eigsh(operator, 1, which="SA", v0=start, ncv=40, tol=1e-7)
        state = spread(vectors[:, 0])
        spin_square, _ = spin_op.spin_square0(state, size, electrons)
    whole = [[tuple(sorted([*core, *row])) for row in string.tolist()] for string in strings]
    determinants = itertools.product(whole[0], whole[1])
    return dict(zip(determinants, np.abs(state).round(4).flat, strict=True)), float(spin_square)
