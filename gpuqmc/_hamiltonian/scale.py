"""The Hamiltonian's own unit of energy, in which thresholds, gaps and inverse times are set."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gpuqmc._hamiltonian.mean_field import fock_matrix
from gpuqmc._hamiltonian.system import Determinant, Integrals, System

Array = NDArray[np.float64]

_TYPICAL_EXCITATION = 3.9  # in hartree, of a light molecule's valence electrons in cc-pVDZ
_WAVE_SHARE = 0.5  # of that mean: the least that valence electrons have, weighted by amplitudes
_NOISE = 1e-10  # of the largest orbital energy: a smaller energy is rounding
_BLOCK = 1 << 18  # double excitations that are weighed at once


def energy_scale(system: System) -> float:
    """About 1 for an ordinary molecule in hartree, and never 0.

    It follows the mean energy of the reference's excitations, weighted by their squared couplings,
    which is about how fast a typical walker dies. Orbital energies are used, and not H_jj, as they
    are the same however the orbitals are spread over copies of a fragment. The mean is of square
    roots, so that neither a core nor a small gap rules it.
    """
    return _scales_of(system)[0]


def valence_scale(system: System) -> float:
    """The same, unless excitations that hold little of the wave function have raised that.

    Core electrons with tight functions raise it tenfold and more, while most walkers are still on
    the valence electrons' excitations. So here each is weighted by its squared amplitude.
    """
    return min(_scales_of(system))


def _scales_of(system: System) -> tuple[float, float]:
    integrals, known = system.integrals, system.integrals.energy_scales
    if system.reference not in known:
        plain = integrals.penalised(0.0) if integrals.spin_penalty else integrals
        known[system.reference] = _scales(plain, system.reference)
    return known[system.reference]


def _scales(integrals: Integrals, reference: Determinant) -> tuple[float, float]:
    fock = fock_matrix(integrals, reference)
    levels = np.einsum("spp->sp", fock)
    noise = _NOISE * float(np.abs(fock).max())
    weight = moment = norm = wave_moment = 0.0
    for weights, gaps in excitations(integrals, reference, fock):
        roots = np.sqrt(np.abs(gaps) * (np.abs(gaps) > noise))
        weight += float(weights.sum())
        moment += float((weights * roots).sum())
        # As for two levels alone, an amplitude stays finite where its gap closes.
        squares = weights / (gaps * gaps + 4 * np.abs(weights) + np.finfo(float).tiny)
        squares *= np.abs(weights) > noise**2
        norm += float(squares.sum())
        wave_moment += float((squares * roots).sum())
    if weight <= noise**2:  # the reference is an eigenstate
        spread = max(np.ptp(levels), np.abs(fock * (1 - np.eye(integrals.orbitals))).max())
        scale = float(spread if spread > noise else np.abs(integrals.two_body).max()) or 1.0
        return scale, scale
    # On a lattice with little repulsion, hopping sets the pace.
    coupling = weight / sum(map(len, reference))

    def scale_of(excitation: float) -> float:
        return math.sqrt(excitation * excitation + 4 * coupling) / _TYPICAL_EXCITATION

    of_wave = (wave_moment / norm) ** 2 / _WAVE_SHARE if norm > 0 else math.inf
    return scale_of((moment / weight) ** 2), scale_of(of_wave)


def excitations(
    integrals: Integrals, reference: Determinant, fock: Array
) -> Iterator[tuple[Array, Array]]:
    """Blocks of squared couplings, and their differences of orbital energies."""
    moves = []
    for spin, string in enumerate(reference):
        filled = np.isin(np.arange(integrals.orbitals), string)
        i, a = np.nonzero(filled[:, None] & ~filled)
        gaps = fock[spin, a, a] - fock[spin, i, i]
        yield fock[spin, a, i] ** 2, gaps
        kept = integrals.largest_of_pairs[spin, a, i] > 0
        moves.append((i[kept], a[kept], gaps[kept]))
    for spin, other in (0, 0), (0, 1), (1, 1):
        j, b, theirs = moves[other]
        step = 1 + _BLOCK // max(len(j), 1)
        for start in range(0, len(moves[spin][0]), step):
            i, a, ours = (part[start : start + step, None] for part in moves[spin])
            direct = integrals.eri(spin, a, i, other, b, j)
            if spin == other:
                yield direct * (direct - integrals.eri(spin, b, i, spin, a, j)) / 2, ours + theirs
            else:
                yield direct**2, ours + theirs
