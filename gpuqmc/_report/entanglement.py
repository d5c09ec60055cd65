"""Entropies of orbitals, as far as the one- and two-body density matrices fix them."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

Matrix = NDArray[np.float64]


def _entropy(*probabilities: Matrix) -> Matrix:
    """Noise may leave one a little below 0."""
    return np.asarray(sum(entr(np.clip(p, 0, 1)) for p in probabilities))


def _pair_entropy(first: Matrix, second: Matrix, both: Matrix, hopping: Matrix | float) -> Matrix:
    """Of two spin orbitals, from <n_p>, <n_q>, <n_p n_q> and <p+ q>."""
    one = (first + second) / 2 - both
    split = np.hypot((first - second) / 2, hopping)
    return _entropy(1 - first - second + both, one + split, one - split, both)


def orbital_entropies(rdm1s: tuple[Matrix, Matrix], mixed: Matrix) -> Matrix:
    alpha, beta = map(np.diag, rdm1s)
    return _pair_entropy(alpha, beta, np.einsum("pppp->p", mixed), 0.0)


def mutual_information(
    rdm1s: tuple[Matrix, Matrix], rdm2s: tuple[Matrix, Matrix, Matrix]
) -> Matrix:
    """s_p + s_q - s_pq of spin orbitals, summed over the four pairs of spins."""
    total = np.zeros_like(rdm1s[0])
    for (s, t), block in zip(((0, 0), (0, 1), (1, 1)), rdm2s, strict=True):
        first, second = np.diag(rdm1s[s])[:, None], np.diag(rdm1s[t])[None]
        joint = _pair_entropy(first, second, np.einsum("ppqq->pq", block), rdm1s[s] * (s == t))
        part = _entropy(first, 1 - first) + _entropy(second, 1 - second) - joint
        total += part if s == t else part + part.T
    np.fill_diagonal(total, 0)
    return total
