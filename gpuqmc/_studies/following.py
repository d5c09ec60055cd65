"""Loads the frames of a curve in turn, each in the state of the one before."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.system import Determinant, Guess, System, Term
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.frames import Frame
from gpuqmc._readers.load import load_system
from gpuqmc._report.place import Place
from gpuqmc._scf.hartree_fock import stable_hartree_fock
from gpuqmc._states.linear import linear_irrep, momentum_square
from gpuqmc._studies.overlap import Matrix, carrier, least_kept, orbital_overlap, state_overlap

ALIKE = math.sqrt(0.5)  # an overlap: they have half of their weight in common


def _linear_name(system: System) -> str | None:
    """Such as A1g or E2gx, which share an abelian irrep and may cross."""
    if system.rotations is None or len(system.rotations) != 1 or system.guess is None:
        return None
    norm = float(system.guess.coefficients @ system.guess.coefficients)
    momentum = round(math.sqrt(momentum_square(system.guess, system.rotations) / norm))
    words = [f"A{k}{parity}" for k in "12" for parity in ("g", "u", "")]
    if momentum:
        words = [f"E{momentum}{parity}{axis}" for parity in ("g", "u", "") for axis in "xy"]
    named = ((word, linear_irrep(word, system.irrep_names)) for word in words)
    return next((w for w, it in named if it and it.components[0][1] == system.irrep), None)


@dataclass(frozen=True, eq=False)
class _Sketch:
    """What is kept of a frame, to compare the next with."""

    term: Term
    irrep: str | int | None  # as the option takes it
    group: tuple[str, ...]
    reference: Determinant
    guess: Guess | None
    mol: Any
    orbitals: Matrix | None

    @classmethod
    def of(cls, system: System, mol: Any) -> "_Sketch":
        irrep = _linear_name(system) or system.term.irrep
        orbitals = system.molecule.mo_coeff if system.molecule and mol else None
        return cls(
            system.term, irrep, system.irrep_names, system.reference, system.guess, mol, orbitals
        )

    @property
    def name(self) -> str:
        if isinstance(self.irrep, str):
            return f"{self.term.multiplicity or ''}{self.irrep}"
        irrep = "" if self.irrep is None else f" and irrep {self.irrep}"
        return f"the state of multiplicity {self.term.multiplicity or 'unknown'}{irrep}"

    @property
    def leading_weight(self) -> float | None:
        """Of a configuration: all the determinants that differ only in their spins."""
        if self.guess is None:
            return None
        _, kinds = np.unique(self.guess.occupations.sum(axis=1), axis=0, return_inverse=True)
        weights = np.bincount(kinds.ravel(), self.guess.coefficients**2)
        return round(float(weights.max() / weights.sum()), 6)

    def has_label_of(self, other: "_Sketch") -> bool:
        return (self.name, self.group) == (other.name, other.group)

    def orbitals_with(self, new: "_Sketch") -> Matrix | None:
        if self.orbitals is None or new.orbitals is None:
            return None
        return orbital_overlap(self.mol, self.orbitals, new.mol, new.orbitals)

    def overlap_with(self, new: "_Sketch") -> float | None:
        orbitals = self.orbitals_with(new)
        if orbitals is None or self.guess is None or new.guess is None:
            return None
        return round(state_overlap(self.guess, new.guess, orbitals), 6)


def _changes(old: _Sketch, new: _Sketch, overlap: float | None) -> list[str]:
    found = []
    if old.name != new.name:
        is_same = (overlap or 0) >= ALIKE
        found.append(f"{old.name} {'goes on as' if is_same else 'gives way to'} {new.name}")
    if overlap is not None and overlap < ALIKE:
        found.append(f"the state changes character: its overlap with the last is {overlap:.2f}")
    if (orbitals := old.orbitals_with(new)) is not None:
        strings = zip(old.reference, new.reference, strict=True)
        occupied = min(least_kept(orbitals[np.ix_(ours, theirs)]) for ours, theirs in strings)
        if (correlated := least_kept(orbitals)) < ALIKE:
            found.append(
                f"the correlated orbitals change character: one has an overlap of {correlated:.2f} "
                "with the last ones, so the energy may jump"
            )
        elif occupied < ALIKE:
            found.append(
                f"the reference's orbitals change character: one has an overlap of {occupied:.2f} "
                "with the last ones"
            )
    before, after = old.leading_weight, new.leading_weight
    if before and after and (before < 0.5) != (after < 0.5):
        found.append(f"the leading configuration's weight goes from {before:.2f} to {after:.2f}")
    return found


class Follower:
    """The state is that of the first frame. With `follows` off, each frame has its own."""

    def __init__(self, options: SystemOptions, follows: bool) -> None:
        self._options, self._follows = options, follows
        self._last: _Sketch | None = None
        self._rival: str | None = None
        self._densities: dict[int, tuple[Any, Matrix]] = {}  # the last SCF's, by spin
        self._solved: dict[int, tuple[Any, bool]] = {}  # this frame's
        self._mol: Any = None

    def _solve(self, name: str, mol: Any) -> tuple[Any, bool]:
        """From the neighbour's density, which keeps the SCF on one solution."""
        if mol.spin not in self._solved and mol.spin in self._densities:
            old, density = self._densities[mol.spin]
            with one_thread():
                carry = carrier(old, mol)
                start = None if carry is None else carry @ density @ carry.T
            with suppress(InputError):  # the usual guess may still converge
                self._solved[mol.spin] = stable_hartree_fock(name, mol, start)
        if mol.spin not in self._solved:
            self._solved[mol.spin] = stable_hartree_fock(name, mol)
        return self._solved[mol.spin]

    def _keep(self, mean_field: Any) -> None:
        self._mol = mol = mean_field.mol
        self._densities[mol.spin] = mol, np.asarray(mean_field.make_rdm1())

    def _load(self, source: Any, **state: Any) -> tuple[System, _Sketch]:
        self._mol = getattr(source, "mol", None)
        if isinstance(source, Frame):
            searches = self._last is None or not self._follows
            source = replace(source, solve=self._solve, keep=self._keep, searches=searches)
        system = load_system(source, replace(self._options, **state))
        return system, _Sketch.of(system, self._mol)

    def _first(self, source: Any) -> tuple[System, _Sketch]:
        """A high spin is named from the start, so that all frames have the same kind of SCF."""
        system, sketch = self._load(source)
        multiplicity, options = system.term.multiplicity, self._options
        is_high = (multiplicity or 1) > 1 + sum(system.electrons) % 2
        if (
            is_high
            and isinstance(source, Frame)
            and (options.multiplicity, options.spin) == (None,) * 2
        ):
            self._options = replace(options, multiplicity=multiplicity)
            return self._load(source)
        return system, sketch

    def _next(self, source: Any, last: _Sketch) -> tuple[System, _Sketch, _Sketch]:
        """Also the state that the options would give by themselves.

        Irreps are renamed when the point group or its axes change, so an overlap outranks a name.
        """
        try:
            own = self._load(source)
        except InputError:
            if self._options.irrep is None:
                raise
            own = self._load(source, irrep=None)

        def likeness(found: tuple[System, _Sketch]) -> float:
            overlap, has_label = last.overlap_with(found[1]), found[1].has_label_of(last)
            if overlap is None:
                return float(has_label)
            return max(overlap, 0.99 * ALIKE * has_label)

        best, most = own, likeness(own)
        named = [last.irrep] * (own[1].group == last.group)
        for irrep in dict.fromkeys([*named, *(range(1, len(own[1].group) + 1) or [None])]):
            if most >= ALIKE:
                break
            with suppress(InputError):  # no state has that irrep
                found = self._load(source, multiplicity=last.term.multiplicity, irrep=irrep)
                if (alike := likeness(found)) > most + 1e-3:
                    # The curve says itself which other state is lower, and once.
                    kept = tuple(w for w in found[0].warnings if not w.endswith(" for it"))
                    best, most = (replace(found[0], warnings=kept), found[1]), alike
        return *best, own[1]

    def _settled(self, source: Any, system: System, sketch: _Sketch) -> System:
        """Unless a state is asked for, an exact solution may overrule the survey's choice."""
        term = system.term
        if term.doubt and term.multiplicity and not (term.is_spin_set and term.is_irrep_set):
            with suppress(InputError):
                named, _ = self._load(source, multiplicity=term.multiplicity, irrep=sketch.irrep)
                system = replace(named, warnings=system.warnings)
        # One name for the state, whether it was found or asked for.
        return replace(system, term=replace(system.term, irrep=sketch.irrep))

    def load(self, source: Any, place: Place) -> System:
        """Notes in `place` how the frame differs from the last."""
        last, self._solved, changes = self._last, {}, []
        if not self._follows:
            system, sketch = self._load(source)
        elif last is None:
            system, sketch = self._first(source)
        else:
            system, sketch, own = self._next(source, last)
            is_named = self._options.irrep is not None
            rival = None if own.name == sketch.name or is_named else own.name
            if rival and rival != self._rival:
                changes.append(f"{rival} is as low or lower; the curve stays on {sketch.name}")
            self._rival = rival
        place.leading_weight, place.changes = sketch.leading_weight, changes
        if last is not None:
            place.overlap = last.overlap_with(sketch)
            place.changes += _changes(last, sketch, place.overlap)
        system = self._settled(source, system, sketch) if self._follows else system
        self._last, self._solved = sketch, {}
        return system
