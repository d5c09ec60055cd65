"""The lowest state of a space of up to some millions of determinants."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
from pyscf import fci

from gpuqmc._errors import RunError
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import Guess, System, Term
from gpuqmc._states.choice import STRENGTHS, spin_square_of, with_measured_spin
from gpuqmc._states.davidson import NOISE, NOT_CONVERGED, Iterate, davidson
from gpuqmc._states.full_ci_plan import sectors_to_try
from gpuqmc._states.spectrum import label_of
from gpuqmc._states.strings import Sector, Strings, Vector
from gpuqmc._states.survey import DEGENERATE
from gpuqmc._tables.ordering import occupations_of

_RESIDUAL = 1e-6  # of the scale
_CLEAR = 30  # residuals, by which a sector must lie above the lowest to be left
_OWN = 0.5  # the norm in a sector, of a vector that belongs to it


@dataclass(frozen=True, eq=False)
class Solution:
    sector: Sector
    vector: Vector
    energy: float
    term: Term | None  # None if it has not ended, and the energy is only an upper bound

    def density_matrices(self, two_body: bool = True) -> tuple[list[Vector], list[Vector]]:
        """By spin, as PySCF's `make_rdm12s`."""
        with one_thread():
            whole = self.sector.whole(self.vector)
            if not two_body:
                return fci.direct_spin1.make_rdm1s(whole, *self.sector.strings.sizes), []
            return fci.direct_spin1.make_rdm12s(whole, *self.sector.strings.sizes)


def _start(sector: Sector, guess: Guess | None, is_resumed: bool) -> Vector:
    system, known = sector.strings.system, None if guess is None else sector.vector_of(guess)
    if is_resumed and known is not None and np.linalg.norm(known) > _OWN:  # it has had its noise
        return known
    if system.term.fixes == "sector":  # only what H connects to the reference
        alone = Guess(occupations_of(system.reference, system.orbitals)[None], np.ones(1))
        extra = sector.vector_of(alone)
    else:
        gaps = sector.diagonal - sector.diagonal.min() + 0.3
        extra = sector.project(np.random.default_rng(0).normal(size=len(gaps)) / gaps**3)
    extra *= NOISE / (np.linalg.norm(extra) or 1.0)
    return extra if known is None else extra + known


def _iterates(sector: Sector, start: Vector, penalty: float, ceiling: float) -> Iterator[Iterate]:
    """A state that is clearly above the ceiling is left rough."""

    def product(vector: Vector) -> Vector:
        image = sector.product(vector)
        return image + penalty * sector.spin_square(vector) if penalty else image

    for step, found in enumerate(davidson(product, sector.diagonal, start, sector.project)):
        yield found
        if found.residual < max(_RESIDUAL, (found.energy - ceiling) / _CLEAR * (step > 5)):
            return
    raise RunError(NOT_CONVERGED)


def _term(sector: Sector, vector: Vector) -> Term:
    system = sector.strings.system
    doubt = system.term.doubt if system.parity and not system.term.is_spin_set else 0.0
    term = replace(system.term, irrep=label_of(system, sector.irrep), doubt=doubt)
    if system.integrals.unrestricted:
        return term
    return with_measured_spin(term, float(vector @ sector.spin_square(vector)))


def lowest_root(
    system: System, guess: Guess | None, is_resumed: bool
) -> Generator[Solution, None, None]:
    """Of the spin and irrep that are set, and of any that are not: the best so far, after each
    product with H. Only the last has a term. The caller keeps PySCF to one thread."""
    scale, wanted = energy_scale(system), system.term.is_spin_set and system.term.multiplicity
    constant = system.with_higher_spins_lifted(0.0).integrals.constant
    first = system.integrals.spin_penalty / scale if wanted else 0.0
    strings = Strings(system, scale)
    for penalty in first, *(strength for strength in STRENGTHS if strength > first):
        best, lowest = None, math.inf
        for irrep, parity in sectors_to_try(system):
            sector, ceiling = Sector(strings, irrep, parity), lowest - DEGENERATE
            if not (start := _start(sector, guess, is_resumed)).any():
                continue
            for found in _iterates(sector, start, penalty, ceiling):
                if found.energy < ceiling or best is None:
                    lowest, lift = found.energy, penalty * spin_square_of(wanted or 1)
                    best = Solution(sector, found.vector, constant + scale * (lowest - lift), None)
                yield best
        assert best is not None
        term = _term(best.sector, best.vector)
        if not wanted or term.multiplicity == wanted:
            yield replace(best, term=term)
            return
    raise RunError(f"no state of multiplicity {wanted} was found below those of higher spin")
