"""Sums, differences and multiples of results."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from gpuqmc._errors import InputError, printable
from gpuqmc._options.units import PER_HARTREE, unit_named
from gpuqmc._report.comparable import check_comparable
from gpuqmc._report.formats import finite, html_table, with_error
from gpuqmc._statistics.sums import uncertainty_of_sum

# The units that are printed, with the decimals of an exact value.
SHOWN = (("mHa", 4), ("eV", 6), ("kcal/mol", 4), ("kJ/mol", 4))


class Energy(NamedTuple):
    """A difference in one unit, as a named tuple. `Difference.in_unit` returns it.

    Attributes:
        energy: The weighted sum.
        error: Its statistical error bar.
        uncertainty: Its bound, or None if it has none.

    Examples:
        >>> import gpuqmc
        >>> atom = gpuqmc.run("H 0 0 0", basis="cc-pvdz")
        >>> ionisation = (-atom).in_unit("eV")
        >>> print(f"{ionisation.energy:.3f}", ionisation.error, ionisation.uncertainty)
        13.586 0.0 0.0
    """

    energy: float
    error: float
    uncertainty: float | None


class Measured(Protocol):
    """What a sum reads of a `Result`, which is itself `Summable`."""

    energy: float
    error: float
    uncertainty: float | None
    state_digest: str
    warnings: list[str]

    @property
    def provenance(self) -> dict[str, Any]: ...

    def to_dict(self) -> dict[str, Any]: ...

    def _in_brief(self) -> str: ...


R = TypeVar("R", bound=Measured)


@dataclass(frozen=True)
class Term(Generic[R]):
    name: str
    weight: float
    result: R | None  # None until its run has begun
    damage: str | None = None  # why its run cannot be read


class Summable(Generic[R]):
    """What adds, subtracts and scales into a `Difference`, and prints as a table."""

    __array_ufunc__ = None  # so that a NumPy number leaves the product to us

    def _terms(self) -> list[Term[R]]:
        raise NotImplementedError

    def _table(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return printable("\n".join(f"{name:<12} {value}" for name, value in self._table()))

    def _repr_html_(self) -> str:
        return html_table(self._table())

    def __add__(self, other: "Summable[R]") -> "Difference[R]":
        if not isinstance(other, Summable):
            return NotImplemented
        return Difference(self._terms() + other._terms())

    def __radd__(self, other: int) -> "Difference[R]":
        """`sum` starts from 0."""
        return 1 * self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "Summable[R]") -> "Difference[R]":
        return self + -other if isinstance(other, Summable) else NotImplemented

    def __neg__(self) -> "Difference[R]":
        return -1 * self

    def __mul__(self, factor: float) -> "Difference[R]":
        if not isinstance(factor, Real):
            return NotImplemented
        if not math.isfinite(factor):
            raise InputError(f"an energy's factor must be a finite number, not {factor}")
        return Difference(replace(t, weight=float(factor) * t.weight) for t in self._terms())

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Difference[R]":
        return self * (1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented


def _merged(terms: Iterable[Term[R]]) -> list[Term[R]]:
    """The noise of one run does not average out against itself."""
    merged: dict[Any, Term[R]] = {}
    for place, term in enumerate(terms):
        key = (term.result.state_digest, term.result.energy) if term.result else place
        if known := merged.get(key):
            term = replace(known, weight=known.weight + term.weight)
        merged[key] = term
    return [term for term in merged.values() if term.weight]


class Difference(Summable[R]):
    """A weighted sum of results, such as `triplet - singlet` or `2 * atom - molecule`.

    It is made by that arithmetic or by `sum`, can be a term of another, and prints as a table.
    Results whose bases, frozen shells or Hamiltonians do not match are refused with an
    `InputError`.

    Attributes:
        energy: The weighted sum of the energies, in hartree.
        error: Its statistical error bar, in hartree. Different runs are taken as independent.
        uncertainty: A bound of about 95% on the distance from full CI's value, in hartree. The
            terms' noise is added in quadrature, and their biases linearly. It is None if any term
            has no bound.
        terms: A list of `(weight, result)`. A result that occurs twice is listed once, with the
            sum of its weights.
        warnings: What does not balance, such as atoms or charge, and the warnings of the terms.

    Examples:
        >>> import gpuqmc
        >>> singlet = gpuqmc.run("H 0 0 0; H 0 0 0.74", basis="cc-pvdz")
        >>> triplet = gpuqmc.run("H 0 0 0; H 0 0 0.74", basis="cc-pvdz", multiplicity=3)
        >>> gap = triplet - singlet
        >>> print(f"{gap.energy:.5f} Ha, {gap.in_unit('eV').energy:.2f} eV")
        0.39287 Ha, 10.69 eV
    """

    def __init__(self, terms: Iterable[Term[R]]) -> None:
        self._listed = _merged(terms)
        self.terms: list[tuple[float, R]] = [
            (term.weight, term.result) for term in self._listed if term.result
        ]
        self.energy: float = math.nan
        self.error: float = math.nan
        self.uncertainty: float | None = None
        self.warnings: list[str] = [
            f"{t.name}: {t.damage}" if t.damage else f"{t.name} has not begun."
            for t in self._listed
            if not t.result
        ]
        if not self.warnings:
            self.warnings = check_comparable([(w, r.provenance) for w, r in self.terms])
            self.energy = math.fsum(w * r.energy for w, r in self.terms)
            self.error = math.hypot(*(w * r.error for w, r in self.terms))
            bounded = [
                (w, r.error, r.uncertainty) for w, r in self.terms if r.uncertainty is not None
            ]
            if len(bounded) == len(self.terms):
                self.uncertainty = uncertainty_of_sum(bounded)
        for term in self._listed:
            for warning in term.result.warnings if term.result else ():
                self.warnings.append(f"{term.name}: {warning.removeprefix(f'{term.name}: ')}")

    def _terms(self) -> list[Term[R]]:
        return self._listed

    def in_unit(self, unit: str) -> Energy:
        """Converts the sum to another unit.

        Args:
            unit: `Ha`, `mHa`, `uHa`, `eV`, `meV`, `kcal/mol`, `kJ/mol` or `cm-1`.

        Returns:
            The named tuple `(energy, error, uncertainty)`, with all three in that unit.

        Raises:
            InputError: If the unit is unknown.
        """
        factor = PER_HARTREE[unit_named(unit)]
        bound = None if self.uncertainty is None else factor * self.uncertainty
        return Energy(factor * self.energy, factor * self.error, bound)

    def to_dict(self) -> dict[str, Any]:
        """Returns the attributes as plain values for JSON, with None in place of NaN.

        `energy`, `error` and `uncertainty` are in hartree, and `units` has them again in mHa, eV,
        kcal/mol and kJ/mol. Each of `terms` is a `Result.to_dict` with a `name` and a `weight`.
        """

        def numbers(unit: str) -> dict[str, float | None]:
            return {name: finite(value) for name, value in self.in_unit(unit)._asdict().items()}

        return {
            **numbers("Ha"),
            "units": {unit: numbers(unit) for unit, _ in SHOWN},
            "warnings": self.warnings,
            "terms": [
                {"name": t.name, "weight": t.weight, **(t.result.to_dict() if t.result else {})}
                for t in self._listed
            ],
        }

    def _bound_in_words(self) -> str:
        if self.uncertainty is None:
            return "no bound on the distance from FCI, as a term has none"
        if self.uncertainty == 0:
            return "none: every term is exact"
        sizes = (f"{float(f'{self.in_unit(u).uncertainty:.2g}'):g} {u}" for u, _ in SHOWN)
        return f"within {' = '.join(sizes)} of FCI (95%, bias included)"

    def _energy_in_words(self) -> str:
        if not math.isfinite(self.energy):
            return "none yet"
        parts = []
        for unit, decimals in SHOWN:
            energy, error, _ = self.in_unit(unit)
            number = with_error(energy, error) if self.error else f"{energy:.{decimals}f}"
            parts.append(f"{number} {unit}")
        return " = ".join(parts)

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *(
                (f"{t.weight:+g}", f"{t.name}: {t.result._in_brief() if t.result else 'no result'}")
                for t in self._listed
            ),
            ("Difference", self._energy_in_words()),
            ("Uncertainty", self._bound_in_words()),
        ]

    def _table(self) -> list[tuple[str, str]]:
        return self._rows() + [("Warning", warning) for warning in self.warnings]
