"""The terms of a weighted sum of energies."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar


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

    def _ccsd_t(self, may_be_slow: bool) -> float | None: ...


R = TypeVar("R", bound=Measured)


@dataclass(frozen=True)
class Term(Generic[R]):
    name: str
    weight: float
    result: R | None  # None until its run has begun
    damage: str | None = None  # why its run cannot be read
    is_mixed: bool = False  # the user has said that its model may differ from the others'


@dataclass(frozen=True)
class Constant:
    """An energy that is taken as exact."""

    name: str
    weight: float  # the energy itself, so that it scales as a term does


def merged(terms: Iterable[Term[R]]) -> list[Term[R]]:
    """The noise of one run does not average out against itself."""
    found: dict[Any, Term[R]] = {}
    for place, term in enumerate(terms):
        key = (term.result.state_digest, term.result.energy) if term.result else place
        if known := found.get(key):
            is_mixed = known.is_mixed or term.is_mixed
            term = replace(known, weight=known.weight + term.weight, is_mixed=is_mixed)
        found[key] = term
    return [term for term in found.values() if term.weight]


def totals(constants: Iterable[Constant]) -> list[Constant]:
    """One for each name."""
    found: dict[str, float] = {}
    for each in constants:
        found[each.name] = found.get(each.name, 0.0) + each.weight
    return [Constant(name, total) for name, total in found.items()]
