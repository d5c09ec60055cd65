"""The lowest roots of a space that is small enough to hold whole, with no survey and no walkers.

Total spin and angular momentum are kept by projection, so any of either can be had.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np
from pyscf import fci
from scipy.sparse import csr_array

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import Integrals, System, Term
from gpuqmc._solver.problem import Problem
from gpuqmc._states.assemble import posed
from gpuqmc._states.choice import spin_square_of, with_measured_spin
from gpuqmc._states.davidson import NOISE, Iterate, davidson
from gpuqmc._states.notes import irrep_label
from gpuqmc._states.sector import Request
from gpuqmc._states.space import dimensions
from gpuqmc._states.strings import Sector, Strings, Vector
from gpuqmc._states.survey import DEGENERATE

Operator = Callable[[Vector], Vector]

RESIDUAL = 1e-5  # of the scale: the largest in a solution that is not only a rough one
_PRODUCTS_EACH = 15  # Davidson's for a root: in a space with fewer rows, all of H is cheaper
_IMPURE = 1e-3  # the norm that a projection may take from a vector


def lowest(
    product: Operator, diagonal: Vector, start: Vector, project: Operator, residual: float
) -> Iterate:
    """The lowest state in the range of `project`, which need not commute with the product."""
    steps = davidson(lambda vector: project(product(vector)), diagonal, start, project)
    for found in steps:
        if found.residual < residual:
            break
    return found


def _with_eigenvalue(
    vector: Vector, operator: Operator, wanted: float, others: Sequence[float]
) -> Vector:
    """Lowdin's projection."""
    for other in others:
        vector = (operator(vector) - other * vector) / (wanted - other)
    return vector


@dataclass(frozen=True, eq=False)
class SmallSpace:
    system: System  # whose reference is only provisional
    request: Request
    scale: float

    @classmethod
    def of(cls, problem: Problem) -> "SmallSpace":
        options, multiplicity = problem.options, problem.options.multiplicity
        excess = (multiplicity or 0) - abs(options.spin or 0) - 1
        if excess > 0 and excess % 2 == 0 and not problem.integrals.unrestricted:
            options = replace(options, multiplicity=None)  # walkers could not keep to it
        system, request = posed(problem.draft, options)
        if not request.labelled:  # the roots may then be of any symmetry
            system = replace(system, irreps=np.zeros_like(system.irreps))
        return cls(system, replace(request, multiplicity=multiplicity), energy_scale(system))

    def __getstate__(self) -> dict[str, object]:
        """PySCF copies CI vectors deeply, and the cached strings hold one of its modules."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def with_integrals(self, integrals: Integrals) -> "SmallSpace":
        return replace(self, system=replace(self.system, integrals=integrals))

    @cached_property
    def _strings(self) -> Strings:
        return Strings(self.system, self.scale)

    def sector(self, irrep: int) -> Sector:
        (alpha, beta), multiplicity = self.system.electrons, self.request.multiplicity
        parity = (-1) ** (multiplicity // 2) if multiplicity and alpha == beta else 0
        return Sector(self._strings, irrep, parity)

    def irreps(self, like: Vector | None) -> list[int]:
        """Those that may hold the roots: the one that is set, or that of a vector, or all."""
        if self.request.irrep is not None:
            return [self.request.irrep]
        sizes = dimensions(self.system.irreps, self.system.electrons)
        held = np.flatnonzero(sizes).tolist()
        if like is None:
            return held
        return [max(held, key=lambda k: np.linalg.norm(like.ravel()[self.sector(k).places]))]

    @cached_property
    def _generators(self) -> list[csr_array]:
        """Of rotations about the axis, on the strings of each spin."""
        assert self.system.rotations is not None
        matrices, (n, electrons) = [], self._strings.sizes
        for count in electrons:
            links = fci.cistring.gen_linkstr_index(range(n), count)
            made, removed, target, sign = links.reshape(-1, 4).T
            source = np.arange(len(links)).repeat(links.shape[1])
            values = sign * self.system.rotations[-1][made, removed]
            matrices.append(csr_array((values, (target, source)), shape=(len(links),) * 2))
            matrices[-1].eliminate_zeros()
        return matrices

    def _momentum_square(self, sector: Sector, vector: Vector) -> Vector:
        whole, (alpha, beta) = sector.whole(vector), self._generators
        for _ in range(2):
            whole = alpha @ whole + whole @ beta.T
        return -np.ravel(whole)[sector.places]

    def _purified(self, sector: Sector, vector: Vector) -> Vector:
        """Its part that has the total spin and the angular momentum, if either is set."""
        vector, (n, electrons) = sector.project(vector), self._strings.sizes
        if wanted := self.request.multiplicity:
            least = abs(electrons[0] - electrons[1]) + 1 + 2 * (sector.parity < 0)
            most = min(sum(electrons), 2 * n - sum(electrons)) + 1
            held = range(least, most + 1, 4 if sector.parity else 2)
            others = [spin_square_of(each) for each in reversed(held) if each != wanted]
            vector = _with_eigenvalue(vector, sector.spin_square, spin_square_of(wanted), others)
        if self.request.linear and self.system.rotations is not None:
            wanted = self.request.linear.momentum
            momenta = np.linalg.eigvalsh(1j * self.system.rotations[-1])[::-1]
            held = range(wanted % 2, round(sum(momenta[:k].sum() for k in electrons)) + 1, 2)
            others = [each**2 for each in reversed(held) if each != wanted]
            square = partial(self._momentum_square, sector)
            vector = _with_eigenvalue(vector, square, wanted**2, others)
        return vector

    def _all_roots(self, sector: Sector) -> list[Iterate]:
        projector = np.array([self._purified(sector, unit) for unit in np.eye(len(sector.places))])
        kept, basis = np.linalg.eigh(projector)
        basis = basis.T[kept > 0.5].copy()
        images = np.array([sector.product(each) for each in basis]).reshape(basis.shape)
        energies, states = np.linalg.eigh(basis @ images.T)
        return [Iterate(e, 0.0, v) for e, v in zip(energies, states.T @ basis, strict=True)]

    def _first_roots(self, sector: Sector, count: int, search: "Search") -> list[Iterate]:
        """One after another, each outside those before it."""
        found: list[Iterate] = []
        random, gaps = np.random.default_rng(0), sector.diagonal - sector.diagonal.min() + 0.3

        def project(vector: Vector) -> Vector:
            vector = self._purified(sector, vector) if search.projects else sector.project(vector)
            return vector - sum((each.vector @ vector) * each.vector for each in found)

        for root in range(count):
            draw = random.uniform(0.5, 1.5, len(gaps)) * random.choice([-1, 1], len(gaps))
            if np.linalg.norm(project(draw)) < _IMPURE:  # no state is left
                break
            start = project(draw / gaps**4)
            start /= np.linalg.norm(start)
            if root < len(search.starts):
                given = project(search.starts[root].ravel()[sector.places])
                if np.linalg.norm(given) > _IMPURE:
                    start = given / np.linalg.norm(given) + search.noise * start
            found.append(lowest(sector.product, sector.diagonal, start, project, search.residual))
        return sorted(found, key=lambda each: each.energy)

    def _roots_in(self, irrep: int, count: int, search: "Search") -> "Roots":
        sector = self.sector(irrep)
        if len(sector.places) <= _PRODUCTS_EACH * count:
            return Roots(self, irrep, self._all_roots(sector)[:count], search.projects)
        found = self._first_roots(sector, count, search)
        # Projection is costly, and most often the lowest states are the wanted ones without it.
        if not search.projects and search.residual <= RESIDUAL:
            lost = (self._purified(sector, each.vector) - each.vector for each in found)
            if any(np.linalg.norm(each) > _IMPURE for each in lost):
                return self._roots_in(irrep, count, replace(search, projects=True))
        return Roots(self, irrep, found, search.projects)

    def roots(self, irreps: Sequence[int], count: int, search: "Search") -> "Roots":
        """Up to `count`, in whichever irrep has the lowest."""
        best: Roots | None = None
        for irrep in irreps:
            found = self._roots_in(irrep, 1 if len(irreps) > 1 else count, search)
            ceiling = best.states[0].energy - DEGENERATE if best else math.inf
            if found.states and found.states[0].energy < ceiling:
                best = found
        if best is None:
            asked = {"multiplicity": self.request.multiplicity, "irrep": self.label(irreps[0])}
            named = [f"{name} {value}" for name, value in asked.items() if value is not None]
            wanted = " and ".join(named[: 2 if len(irreps) == 1 else 1])
            raise InputError(f"{self.system.name}: it has no state of {wanted}")
        return self.roots([best.irrep], count, search) if len(irreps) > 1 < count else best

    def label(self, irrep: int) -> str | int | None:
        linear = self.request.linear
        return linear.components[0][0] if linear else irrep_label(self.system, self.request, irrep)


@dataclass(frozen=True, eq=False)
class Search:
    starts: Sequence[Vector]  # whole vectors, for as many roots as have one
    noise: float = NOISE
    residual: float = RESIDUAL
    projects: bool = False  # at every step


@dataclass(frozen=True, eq=False)
class Roots:
    space: SmallSpace
    irrep: int
    states: list[Iterate]  # in units of the scale, and without the constant
    were_projected: bool

    @property
    def sector(self) -> Sector:
        return self.space.sector(self.irrep)

    @property
    def energies(self) -> Vector:
        scaled = np.array([each.energy for each in self.states])
        return self.space.scale * scaled + self.space.system.integrals.constant

    @cached_property
    def arrays(self) -> list[Vector]:
        """[alpha string, beta string], each with its largest coefficient positive."""
        sector, vectors = self.sector, (each.vector for each in self.states)
        return [sector.whole(v * np.sign(v[np.abs(v).round(5).argmax()])) for v in vectors]

    def term(self, root: int) -> Term:
        space, vector = self.space, self.states[root].vector
        multiplicity = space.request.multiplicity
        term = Term(irrep=space.label(self.irrep), is_spin_set=bool(multiplicity))
        if space.system.integrals.unrestricted:
            return term
        if not multiplicity:
            return with_measured_spin(term, float(vector @ self.sector.spin_square(vector)))
        return replace(term, multiplicity=multiplicity, spin_square=spin_square_of(multiplicity))
