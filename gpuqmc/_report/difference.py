"""Sums, differences and multiples of results."""

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any, Generic, NamedTuple

from gpuqmc._errors import InputError, printable
from gpuqmc._options.units import PER_HARTREE, unit_named
from gpuqmc._report.comparable import check_sum
from gpuqmc._report.formats import finite, html_table, with_error
from gpuqmc._report.terms import Constant, R, Term, merged, totals
from gpuqmc._statistics.sums import uncertainty_of_sum

# The units that are printed, with the decimals of an exact value.
SHOWN = (("mHa", 4), ("eV", 6), ("kcal/mol", 4), ("kJ/mol", 4))
PLAIN = "plain numbers"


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

    def _plain(self) -> dict[str, float | None]:
        return {name: finite(value) for name, value in self._asdict().items()}


def _addend(other: Any) -> list[Term[Any] | Constant] | None:
    """None if it cannot be added."""
    if isinstance(other, Summable):
        return other._terms()
    if not isinstance(other, Real):
        return None
    if not math.isfinite(other):
        raise InputError(f"only a finite number can be added to an energy, not {other}")
    return [Constant(PLAIN, float(other))] if other else []


class Summable(Generic[R]):
    """What adds, subtracts and scales into a `Difference`, and prints as a table."""

    __array_ufunc__ = None  # so that a NumPy number leaves the product to us

    def _terms(self) -> list[Term[R] | Constant]:
        raise NotImplementedError

    def _table(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return printable("\n".join(f"{name:<12} {value}" for name, value in self._table()))

    def _repr_html_(self) -> str:
        return html_table(self._table())

    @property
    def beyond_ccsd_t(self) -> "Difference[R] | None":
        """The correction beyond CCSD(T): the energy less CCSD(T)'s, in the same orbitals.

        It keeps the error bar and the bound, and is meant to be added to CCSD(T) in a larger basis.
        It is None if a result has no `ccsd_t_energy`. Any plain numbers in a sum cancel.
        """
        return self._beyond(may_be_slow=True)

    def _beyond(self, may_be_slow: bool) -> "Difference[R] | None":
        terms = [term for term in self._terms() if isinstance(term, Term)]
        ccsd_t = _ccsd_t_of(terms, may_be_slow)
        return None if ccsd_t is None else Difference([*terms, Constant("CCSD(T)", -ccsd_t)])

    def __add__(self, other: "Summable[R] | float") -> "Difference[R]":
        added = _addend(other)
        return NotImplemented if added is None else Difference(self._terms() + added)

    def __radd__(self, other: float) -> "Difference[R]":
        if not isinstance(other, Real):
            return NotImplemented
        return self + other if other else 1 * self  # `sum` starts from 0

    def __sub__(self, other: "Summable[R] | float") -> "Difference[R]":
        return NotImplemented if _addend(other) is None else self + -other

    def __rsub__(self, other: float) -> "Difference[R]":
        return -self + other if isinstance(other, Real) else NotImplemented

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


def _ccsd_t_of(terms: Iterable[Term[R]], may_be_slow: bool) -> float | None:
    total = 0.0
    for term in terms:
        if not term.result or (energy := term.result._ccsd_t(may_be_slow)) is None:
            return None
        total += term.weight * energy
    return total


class Difference(Summable[R]):
    """A weighted sum of results, such as `triplet - singlet` or `2 * atom - molecule`.

    It is made by that arithmetic or by `sum`, can be a term of another, and prints as a table.
    Plain numbers may be added too. They are in hartree, and are taken as exact. Results whose
    bases, frozen shells or Hamiltonians do not match are refused with an `InputError`, unless they
    are added by `combine`.

    Attributes:
        energy: The weighted sum of the energies, in hartree.
        error: Its statistical error bar, in hartree. Different runs are taken as independent.
        uncertainty: A bound of about 95% on the distance from full CI's value, in hartree. The
            terms' noise is added in quadrature, and their biases linearly. It is None if any term
            has no bound.
        terms: A list of `(weight, result)`. A result that occurs twice is listed once, with the
            sum of its weights.
        constant: The part of `energy` that is not in `terms`, in hartree: any plain numbers, less
            the energy of CCSD(T) in a correction beyond it.
        warnings: What does not balance, such as atoms or charge, and the warnings of the terms.

    Examples:
        >>> import gpuqmc
        >>> singlet = gpuqmc.run("H 0 0 0; H 0 0 0.74", basis="cc-pvdz")
        >>> triplet = gpuqmc.run("H 0 0 0; H 0 0 0.74", basis="cc-pvdz", multiplicity=3)
        >>> gap = triplet - singlet
        >>> print(f"{gap.energy:.5f} Ha, {gap.in_unit('eV').energy:.2f} eV")
        0.39287 Ha, 10.69 eV
        >>> print(f"{(gap - 0.01).energy:.5f}")
        0.38287
    """

    def __init__(self, terms: Iterable[Term[R] | Constant]) -> None:
        terms = list(terms)
        self._listed = merged(term for term in terms if isinstance(term, Term))
        self._constants = totals(term for term in terms if isinstance(term, Constant))
        self.constant: float = math.fsum(each.weight for each in self._constants)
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
            described = [(w, r.provenance) for w, r in self.terms]
            mixed = [term.is_mixed for term in self._listed]
            self.warnings = check_sum(described, mixed, bool(self._constants))
            self.energy = math.fsum([self.constant, *(w * r.energy for w, r in self.terms)])
            self.error = math.hypot(*(w * r.error for w, r in self.terms))
            bounded = [
                (w, r.error, r.uncertainty) for w, r in self.terms if r.uncertainty is not None
            ]
            if len(bounded) == len(self.terms):
                self.uncertainty = uncertainty_of_sum(bounded)
        for term in self._listed:
            for warning in term.result.warnings if term.result else ():
                self.warnings.append(f"{term.name}: {warning.removeprefix(f'{term.name}: ')}")

    def _terms(self) -> list[Term[R] | Constant]:
        return [*self._listed, *self._constants]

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
        `beyond_ccsd_t` is None, or has an `energy`, `error`, `uncertainty` and `units` of its own.
        """
        beyond = self._beyond(may_be_slow=False)
        return {
            **self._numbers(),
            "constant": self.constant,
            "beyond_ccsd_t": beyond and beyond._numbers(),
            "warnings": self.warnings,
            "terms": [
                {"name": t.name, "weight": t.weight, **(t.result.to_dict() if t.result else {})}
                for t in self._listed
            ],
        }

    def _numbers(self) -> dict[str, Any]:
        units = {unit: self.in_unit(unit)._plain() for unit, _ in SHOWN}
        return {**self.in_unit("Ha")._plain(), "units": units}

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

    def _verdict(self) -> str:
        """What follows the bound."""
        if any(each.name == PLAIN for each in self._constants):
            return ". The plain numbers' own errors are not counted"
        is_mixed = any(term.is_mixed for term in self._listed)
        return ". The error of the formula that combines them is not counted" * is_mixed

    def _ccsd_t_rows(self) -> list[tuple[str, str]]:
        if self._constants or not math.isfinite(self.energy):
            return []
        if beyond := self._beyond(may_be_slow=False):
            same_bound = ", with the same bound" * bool(self.uncertainty)
            return [
                ("CCSD(T)", (-Difference[R](beyond._constants))._energy_in_words()),
                ("Beyond (T)", beyond._energy_in_words() + same_bound),
            ]
        lacking = [t.name for t in self._listed if _ccsd_t_of([t], may_be_slow=False) is None]
        return [("CCSD(T)", f"none, as there is none for {', '.join(dict.fromkeys(lacking))}")]

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *(
                (f"{t.weight:+g}", f"{t.name}: {t.result._in_brief() if t.result else 'no result'}")
                for t in self._listed
            ),
            *(("Constant", f"{each.name}: {each.weight:+.8f} Ha") for each in self._constants),
            ("Difference", self._energy_in_words()),
            ("Uncertainty", self._bound_in_words() + self._verdict()),
            *self._ccsd_t_rows(),
        ]

    def _table(self) -> list[tuple[str, str]]:
        return self._rows() + [("Warning", warning) for warning in self.warnings]


def combine(*parts: "Summable[R] | float | Iterable[Summable[R] | float]") -> Difference[R]:
    """Adds results whose bases, frozen shells or Hamiltonians differ on purpose.

    `+` and `-` refuse such results. Use this for an extrapolation, or for a correction such as that
    of the core. The bound covers the distance of each result from FCI in its own basis, and not the
    error of the formula that combines them.

    Args:
        *parts: Results, differences and plain numbers in hartree, each already multiplied by its
            weight, or one list of them.

    Returns:
        Their sum, in hartree. It may be added to other results, in any basis.

    Raises:
        InputError: If a part is none of those.

    Examples:
        The correlation energy is extrapolated as X^-3, and added to the larger basis's SCF energy.

        >>> import gpuqmc
        >>> dz, tz = (gpuqmc.run("H 0 0 0; H 0 0 0.74", basis=f"cc-pv{x}z") for x in "dt")
        >>> low, high = (each - each.reference_energy for each in (dz, tz))
        >>> limit = gpuqmc.combine(tz.reference_energy, 27 / 19 * high, -8 / 19 * low)
        >>> print(f"{limit.energy:.4f}", limit.uncertainty)
        -1.1743 0.0
    """
    is_list = len(parts) == 1 and not isinstance(parts[0], Summable | Real | str)
    terms: list[Term[R] | Constant] = []
    for part in parts[0] if is_list and isinstance(parts[0], Iterable) else parts:
        if (added := _addend(part)) is None:
            raise InputError(f"combine takes results, differences and numbers, not {part!r:.60}")
        terms += [replace(t, is_mixed=True) if isinstance(t, Term) else t for t in added]
    return Difference(terms)
