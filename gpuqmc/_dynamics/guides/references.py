"""A guide on the leading determinants of a wave function, each with its own CCSD.

Such a CCSD would fall to a lower state, or count another reference twice. So its amplitudes to the
other references are held at 0, and those to other low determinants at the wave function's values.
The rest feel the other references as in Mukherjee's state-specific theory (Mahapatra, Datta and
Mukherjee, 1999), if all are taken to share the amplitudes that they can.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._hamiltonian.system import Guess, System
from gpuqmc._states.own_orbitals import leading
from gpuqmc._states.threads import survey_threads
from gpuqmc._tables.ccsd import Amplitudes, CoupledCluster, Steering
from gpuqmc._tables.cluster import Reference, SpinOrbitals, table_bytes
from gpuqmc._tables.model import Determinants, Model
from gpuqmc._tables.ordering import determinant_of

Occupations = NDArray[np.bool_]  # [determinant, spin, orbital]
Vector = NDArray[np.float64]

LEAST_SHARE = 0.3  # of the largest coefficient, for a reference
MISSED_SHARE = 0.4  # and for the guide to be found again
MOST_REFERENCES, FEWEST_ALLOWED, TABLE_BYTES = 48, 6, 2**30  # rows, as their tables have room
LOW = 0.2  # scaled: a determinant no further above a reference has its amplitude held
STRAYED, MOST_TRIES = 0.25, 3  # so is one that comes out this large, and CCSD is solved again
TAILORED = 2000  # leading rows, from which held amplitudes are taken


def most_references(system: System) -> int:
    return min(max(TABLE_BYTES // table_bytes(system), FEWEST_ALLOWED), MOST_REFERENCES)


class _Steerer:
    def __init__(
        self, system: System, scale: float, occupations: Occupations, values: Vector, count: int
    ) -> None:
        """The first `count` of these determinants are the references and their partners."""
        self._system, self._scale, self._count = system, scale, count
        self._occupations, self._values = occupations, values
        plain = Model(replace(system.with_higher_spins_lifted(0.0), parity=0), CpuBackend(1))
        self.couplings = plain.hamiltonian(plain.from_occupations(occupations[:count])).toarray()
        filled = occupations.reshape(len(values), -1).astype(np.float32)
        self._levels = sum(system.electrons) - filled[:count] @ filled.T
        # The least amplitudes that give a determinant its coefficient: t_I = c c_I / sum c_J^2.
        shares = (values[:count, None] ** 2 * (self._levels <= 2)).sum(axis=0)
        self._tailored = values / np.where(shares, shares, 1) * (np.arange(len(values)) >= count)

    def steering(
        self, k: int, gaps: tuple[np.ndarray, np.ndarray], strayed: Sequence[Amplitudes]
    ) -> Steering:
        """An amplitude that has grown large in an earlier solution is held too."""
        so = SpinOrbitals.of(self._system, determinant_of(self._occupations[k]))
        rises = self._rises(k, so)
        held = [
            np.where(gap + rise < LOW * self._scale, np.float32(0), np.float32(np.nan))
            for gap, rise in zip(gaps, rises, strict=True)
        ]
        for each in strayed:
            held[0][np.abs(each.singles) > STRAYED] = held[1][np.abs(each.doubles) > STRAYED] = 0
        for level, amplitudes in enumerate(held, 1):
            (near,) = np.nonzero(self._levels[k] == level)
            places, signs = so.excitations(self._occupations[near], level)
            is_held = (near < self._count) | ~np.isnan(amplitudes[places])
            tailored = signs * self._tailored[near] * self._values[k]
            amplitudes[places] = np.where(is_held, tailored, np.nan)
        return Steering(held[0], held[1], *rises)

    def _rises(self, k: int, so: SpinOrbitals) -> tuple[np.ndarray, np.ndarray]:
        """-sum_J H_IJ c_J / c_I, over the references J on which an excitation cannot act."""
        pulls = -self.couplings[k] * self._values[: self._count] / self._values[k]
        pulls = (pulls * (np.arange(self._count) != k)).astype(np.float32)
        filled = self._occupations[: self._count, so.spin, so.orbital]
        is_alike = filled == (np.arange(len(so.spin)) < so.holes)
        singles = is_alike[:, : so.holes], is_alike[:, so.holes :]
        doubles = tuple(is_alike[:, p] & is_alike[:, q] for p, q in so.pairs())
        first, second = (
            pulls.sum() - np.einsum("ki,ka->ia", pulls[:, None] * holes, particles.astype("f4"))
            for holes, particles in (singles, doubles)
        )
        return first, second


def _ranked(model: Model, wave: Guess) -> tuple[Determinants, Vector]:
    """The system's reference first, with a coefficient of 1, and then by size."""
    rows, values = model.from_guess(wave)
    is_other = rows.hashes != model.from_determinant(model.system.reference).hashes
    order = np.lexsort((-np.abs(values), is_other))
    return rows[order], values[order] / values[order[0]]


def reference_count(system: System, wave: Guess) -> int:
    """The rows that lead this wave function, whether or not there is room for them."""
    sizes = np.abs(Model(system, CpuBackend(1)).from_guess(wave)[1])
    return int((sizes >= LEAST_SHARE * sizes.max()).sum())


def lacks_references(guide: Guide, system: System) -> bool:
    """Whether the system's guess is led by a row that the guide does not have."""
    assert system.guess is not None
    model = Model(system, CpuBackend(1))
    rows, values = _ranked(model, leading(system.guess, 4 * MOST_REFERENCES))
    is_other = ~rows.is_in(guide.reference_rows(model))
    sizes = np.abs(values) / np.abs(values).max()
    is_full = len(guide.references) == most_references(system)
    return sizes[is_other].max(initial=0) > MISSED_SHARE and not is_full


def guide_on(model: Model, wave: Guess, scale: float, like: Guide | None = None) -> Guide | None:
    """None if the CCSD of the system's reference has no solution. Its amplitudes start from those
    of a guide that it is `like`."""
    system, (rows, values) = model.system, _ranked(model, wave)
    count = min(int((np.abs(values) >= LEAST_SHARE).sum()), most_references(system))
    ours, others = (
        model.unpaired(rows[part], values[part]) for part in (slice(count), slice(count, TAILORED))
    )
    occupations, coefficients = np.vstack([ours[0], others[0]]), np.append(ours[1], others[1])
    steerer = _Steerer(system, scale, occupations, coefficients, len(ours[1]))
    sides = 1 + (~rows[:count].is_closed & bool(system.parity))
    places = (np.cumsum(sides) - sides).tolist()
    starts = {each.determinant: each.amplitudes for each in like.references} if like else {}
    threads = survey_threads()
    solver = CoupledCluster(system, scale, max(threads // count, 1))

    def solved(k: int) -> Amplitudes | None:
        determinant = determinant_of(occupations[k])
        gaps, tries = solver.gaps(determinant), list[Amplitudes]()
        for _ in range(MOST_TRIES):
            steering = steerer.steering(k, gaps, tries)
            found = solver.solve(determinant, steering, starts.get(determinant), triples=1)
            if found is None or found.largest < MISSED_SHARE:
                return found
            tries.append(found)
        return found

    with ThreadPoolExecutor(threads) as pool:
        found = list(pool.map(deadline.carried(solved), places))
    if found[0] is None:
        return None
    references = [
        Reference(determinant_of(occupations[k]), float(coefficients[k]), amplitudes)
        for k, amplitudes in zip(places, found, strict=True)
        if amplitudes
    ]
    weights = [(c * c, t.energies[0]) for c, t in zip(values, found, strict=False) if t]
    dynamic = math.fsum(w * e for w, e in weights) / math.fsum(w for w, _ in weights)
    static = math.fsum((np.outer(ours[1], ours[1]) * steerer.couplings).ravel()) / math.fsum(
        ours[1] ** 2
    )
    # The walkers count from the reference's energy with any spin penalty, which the state lacks.
    penalty = system.integrals.diagonal_energy(system.reference) - system.energy_of(
        system.reference
    )
    return Guide(references, float(static - steerer.couplings[0, 0] + dynamic - penalty))
