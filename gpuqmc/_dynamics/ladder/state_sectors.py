"""The first wave functions of several states on a ladder, and how near each one's neighbours are.

A sector is a set of determinants that H connects. Only states of one sector mix, so only they set
the rate at which a state settles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from gpuqmc._dynamics.first_states import NO_GAP, SMALL_GAP
from gpuqmc._hamiltonian.system import Term
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._states.levels import Level
from gpuqmc._states.selected_ci import Expansion, SelectedCi
from gpuqmc._states.spectrum import Spectrum, spectrum, term_of
from gpuqmc._states.survey import are_partners, doubt
from gpuqmc._tables.eigenstates import UNCOUPLED
from gpuqmc._tables.model import Determinants, Model

SPARE = 2  # states that are followed above a sector's last, as either may be the nearest
CHECKING_GROWTH = 2.5  # of the rows in which a small gap is found again


@dataclass(frozen=True, eq=False)
class FirstState:
    rows: Determinants
    amplitudes: NDArray[np.float64]  # normalised, with the largest positive
    energy: float
    gap: float  # to the nearest state of its sector
    gap_limit: float  # where that was heading as the rows grew
    sector: int  # the number of the sector's lowest state
    term: Term  # with its doubt


def _vector_on(rows: Determinants, of: Expansion, state: int) -> NDArray[np.float64]:
    return rows.values_from(of.rows, of.coefficients[:, state])


def _sectors(
    model: Model, levels: Sequence[Level], size: int, scale: float
) -> list[tuple[Determinants, list[int]]]:
    """The leading rows of each in the survey, with the numbers of its states."""
    found = []
    for irrep in sorted({level.irrep for level in levels}):
        numbers = [k for k, level in enumerate(levels) if level.irrep == irrep]
        first = levels[numbers[0]]
        listed = [levels[k].expansion.leading(size, levels[k].state)[0].keys for k in numbers]
        listed.append(first.channel.seeds(irrep).keys)  # they hold the states that come next
        rows = model.from_keys(np.unique(np.concatenate(listed), axis=0))
        count, labels = connected_components(abs(model.hamiltonian(rows)) > UNCOUPLED * scale)
        vectors = (_vector_on(rows, levels[k].expansion, levels[k].state) for k in numbers)
        shares = np.array([np.bincount(labels, vector**2, count) for vector in vectors])
        # Degenerate states of two sectors may have come out mixed. Each sector then gets one.
        room, members = shares.sum(axis=0), dict[int, list[int]]()
        for number, share in zip(numbers, shares, strict=True):
            label = int(np.minimum(share, room).argmax())
            room[label] -= 1
            members.setdefault(label, []).append(number)
        found += [(rows[labels == label], held) for label, held in members.items()]
    return found


def _gaps(found: Expansion, count: int, scale: float) -> NDArray[np.float64]:
    """One below counts too: what it still holds of this state is taken from this state."""
    apart = np.diff(found.energies)
    padded = np.concatenate([[NO_GAP * scale], apart, [NO_GAP * scale]])
    return np.minimum(padded[:-1], padded[1:])[:count]


def _doubt_about(level: Level, survey: Spectrum) -> float:
    """By how much a state that was left out may be lower. Infinite if nothing tells."""
    if any(each.is_crude for each in survey.levels):
        return math.inf
    rivals = [x for x in survey.rivals if not any(are_partners(x, y) for y in survey.levels)]
    return max([0.0, *(doubt(x, level) + level.energy - x.energy for x in rivals)])


def first_of_several(
    model: Model, ranks: Ranks, count: int, size: int, scale: float
) -> tuple[list[FirstState], list[str]]:
    """Each cut to `size` rows, and the survey's notes.

    Rank 0's count, as another machine's BLAS might round otherwise.
    """
    survey, selection = spectrum(model.given, count), SelectedCi(model, terms_each=4)
    parts: dict[int, tuple[np.ndarray, ...]] = {}
    for rows, numbers in _sectors(model, survey.levels, size, scale):
        states = len(numbers) + SPARE
        wanted = len(rows) + size * states // 2
        found = selection.grow(selection.solve(rows, states), wanted, states)
        gaps = limits = _gaps(found, len(numbers), scale)
        if gaps.min() < SMALL_GAP * scale:  # if it still falls, it may fall as far again
            found = selection.grow(found, round(CHECKING_GROWTH * wanted), states)
            later = _gaps(found, len(numbers), scale)
            gaps, limits = np.minimum(gaps, later), np.maximum(2 * later - gaps, later / 4)
        for place, number in enumerate(numbers):
            kept, vector = found.leading(size, place)
            kept, vector = kept[vector != 0], vector[vector != 0]
            vector *= np.sign(vector[0]) / math.sqrt(math.fsum(vector**2))
            energy = math.fsum(vector * (model.hamiltonian(kept) @ vector))
            # States of different spin may have changed places since the survey.
            levels = (survey.levels[k] for k in numbers)
            overlaps = [abs(vector @ _vector_on(kept, x.expansion, x.state)) for x in levels]
            like = numbers[np.argmax(overlaps)]
            lower_by = _doubt_about(survey.levels[like], survey)
            scalars = energy, gaps[place], limits[place], lower_by, numbers[0], like
            parts[number] = kept.keys, vector, np.array(scalars)

    firsts = []
    for number in range(count):
        keys, vector, shared = map(ranks.broadcast, parts[number])
        energy, gap, limit, lower_by, sector, like = shared.tolist()
        energy += model.system.integrals.constant
        term = replace(term_of(survey.levels[int(like)], model.given), doubt=lower_by)
        firsts.append(
            FirstState(model.from_keys(keys), vector, energy, gap, limit, int(sector), term)
        )
    return firsts, survey.notes()
