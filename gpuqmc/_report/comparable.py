"""Whether a weighted sum of energies means anything, judged by their provenance."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import CUSTOM, GHOST

Provenance = Mapping[str, Any]
Terms = Sequence[tuple[float, Provenance]]

_ON_PURPOSE = "If that is meant, as in a composite scheme, add the results with gpuqmc.combine"


def _net(terms: Terms, count: Callable[[Provenance], float]) -> float:
    return round(sum(weight * count(each) for weight, each in terms), 9)


def _left_over(terms: Terms, kinds: Callable[[Provenance], list[str]]) -> dict[str, float]:
    net: dict[str, float] = defaultdict(float)
    for weight, each in terms:
        for kind in kinds(each):
            net[kind] += weight
    return {kind: count for kind, count in sorted(net.items()) if abs(count) > 1e-9}


def _centres(each: Provenance) -> list[str]:
    """Of basis functions, so ghosts count."""
    return [atom[0].removeprefix(GHOST) for atom in each["geometry"]]


def _nuclei(each: Provenance) -> list[str]:
    return [atom[0] for atom in each["geometry"] if not atom[0].startswith(GHOST)]


def _spelt(basis: str) -> str:
    return re.sub("[-_ ]", "", basis)


def _potentials(element: str, *both: Provenance) -> list[str]:
    """Their digests. A result that does not tell its Hamiltonian may not tell these either."""
    if not all(each.get("hamiltonian") for each in both):
        return []
    return [(each["potentials"] or {}).get(element, "none") for each in both]


def _compare_hamiltonians(terms: Terms) -> list[str]:
    """A custom one may be meant to differ, as with a finite field."""
    systems = {each["hamiltonian"]: each["system"] for _, each in terms if each.get("hamiltonian")}
    listed = ", and ".join(
        f"{kind.replace('x2c', 'X2C')} in {system}" for kind, system in systems.items()
    )
    if len(systems.keys() - {CUSTOM}) > 1:
        raise InputError(
            f"the Hamiltonians do not match: it is {listed}. Give each the same 'relativistic'. "
            f"{_ON_PURPOSE}"
        )
    return [f"The Hamiltonians differ: it is {listed}."] * (len(systems) > 1)


def _refuse_other_bases(terms: Terms) -> None:
    for (_, one), (_, other) in combinations(terms, 2):
        for element in sorted((one["basis"] or {}).keys() & (other["basis"] or {}).keys()):
            ours, theirs = one["basis"][element], other["basis"][element]
            cause = None
            if _spelt(ours) != _spelt(theirs):
                cause = f"the bases do not match: {element} has {ours} in {one['system']}"
            elif element in _nuclei(one) and element in _nuclei(other):
                ours, theirs = ((each["ecp"] or {}).get(element, 0) for each in (one, other))
                if ours != theirs:
                    cause = (
                        f"the core potentials do not match: that of {element} replaces {ours} "
                        f"electrons in {one['system']}"
                    )
                elif (digests := _potentials(element, one, other)) and digests[0] != digests[1]:
                    ours, theirs = digests
                    cause = (
                        f"the core potentials do not match: that of {element} is {ours} in "
                        f"{one['system']}"
                    )
            if cause:
                raise InputError(f"{cause}, and {theirs} in {other['system']}. {_ON_PURPOSE}")


def _refuse_unequal(terms: Terms, key: str, what: str, counted: str) -> None:
    if net := _net(terms, lambda each: each[key]):
        listed = ", ".join(f"{each[key]} in {each['system']}" for _, each in terms)
        raise InputError(
            f"the {what} do not match: the {counted} are {listed}, which leaves {net:+g} in the "
            f"sum. {_ON_PURPOSE}"
        )


def _refuse_other_spaces(terms: Terms) -> None:
    if all(each["geometry"] for _, each in terms):
        atoms = _left_over(terms, _nuclei)
        has_one_core = atoms.keys() <= {"H"}  # which has no core, and leaves as a bare proton
        has_one_space = not atoms and not _left_over(terms, _centres)
    else:
        has_one_space = _is_one_file(terms)
        has_one_core = has_one_space and all(each["frozen"] is not None for _, each in terms)
    if has_one_core:  # an old run file has no count
        _refuse_unequal(terms, "frozen", "frozen shells", "frozen orbitals")
    if has_one_space:
        _refuse_unequal(terms, "orbitals", "orbital spaces", "correlated orbitals")


def _is_one_file(terms: Terms) -> bool:
    """Without atoms, only the states of one file, or of one run, are known to be comparable."""
    return not _left_over(terms, lambda each: [each["sha256"] or repr(each)])


def _bases(each: Provenance) -> list[str]:
    basis = each["basis"] or {}
    return [f"{atom} in {_spelt(basis[atom])}" for atom in _nuclei(each) if atom in basis]


def _doubts_of_molecules(terms: Terms) -> list[str]:
    doubts = []
    for what, kinds in (("atoms", _nuclei), ("bases", _bases)):
        if left := _left_over(terms, kinds):
            listed = ", ".join(f"{count:+g} {kind}" for kind, count in left.items())
            doubts.append(f"The {what} do not balance: the sum has {listed}.")
        if left or not all(each["basis"] for _, each in terms):
            break
    if charge := _net(terms, lambda each: each["charge"]):
        doubts.append(f"The charge does not balance: the sum has {charge:+g}.")
    return doubts


def _doubts_of_integrals(terms: Terms) -> list[str]:
    doubts = []
    if not _is_one_file(terms):
        unknown = next(each["system"] for _, each in terms if not each["geometry"])
        doubts.append(
            f"{unknown} names no atoms, so nothing checks that the bases and frozen shells match."
        )
        if net := _net(terms, lambda each: each["orbitals"]):
            doubts.append(f"The correlated orbitals do not balance: the sum has {net:+g}.")
    if net := _net(terms, lambda each: each["electrons"]):
        doubts.append(f"The correlated electrons do not balance: the sum has {net:+g}.")
    return doubts


def _refuse_other_models(terms: Terms) -> list[str]:
    _refuse_other_bases(terms)
    doubts = _compare_hamiltonians(terms)
    _refuse_other_spaces(terms)
    return doubts


def _imbalance(terms: Terms) -> list[str]:
    has_atoms = all(each["geometry"] for _, each in terms)
    return (_doubts_of_molecules if has_atoms else _doubts_of_integrals)(terms)


def check_comparable(terms: Terms) -> list[str]:
    """Refuses energies of different models. Returns warnings on what does not balance."""
    return _refuse_other_models(terms) + _imbalance(terms)


def check_sum(terms: Terms, mixed: Sequence[bool], has_constant: bool) -> list[str]:
    """As `check_comparable`, but the models of the terms that are `mixed` may differ.

    A composite energy of one species is no reaction, so nothing in it has to balance.
    """
    doubts = _refuse_other_models([t for t, free in zip(terms, mixed, strict=True) if not free])
    species = {(*sorted(_nuclei(each)), each["charge"]) for _, each in terms if each["geometry"]}
    if all(each["geometry"] for _, each in terms):
        is_composite = len(species) == 1 and (any(mixed) or has_constant)
    else:
        is_composite = any(mixed) or (has_constant and len(terms) == 1)
    return doubts if is_composite else doubts + _imbalance(terms)
