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

_ON_PURPOSE = "If that is meant, as in a composite scheme, combine the `energy` values yourself"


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
            if re.sub("[-_ ]", "", ours) != re.sub("[-_ ]", "", theirs):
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


def _doubts_of_molecules(terms: Terms) -> list[str]:
    atoms = _left_over(terms, _nuclei)
    if atoms.keys() <= {"H"}:  # which has no core, and leaves as a bare proton
        _refuse_unequal(terms, "frozen", "frozen shells", "frozen orbitals")
    if not atoms and not _left_over(terms, _centres):
        _refuse_unequal(terms, "orbitals", "orbital spaces", "correlated orbitals")
    doubts = []
    if atoms:
        listed = ", ".join(f"{count:+g} {element}" for element, count in atoms.items())
        doubts.append(f"The atoms do not balance: the sum has {listed}.")
    if charge := _net(terms, lambda each: each["charge"]):
        doubts.append(f"The charge does not balance: the sum has {charge:+g}.")
    return doubts


def _doubts_of_integrals(terms: Terms) -> list[str]:
    """Without atoms, only the states of one file, or of one run, are known to be comparable."""
    is_one_file = not _left_over(terms, lambda each: [each["sha256"] or repr(each)])
    doubts = []
    if is_one_file:
        if all(each["frozen"] is not None for _, each in terms):  # an old run file has no count
            _refuse_unequal(terms, "frozen", "frozen shells", "frozen orbitals")
        _refuse_unequal(terms, "orbitals", "orbital spaces", "correlated orbitals")
    else:
        unknown = next(each["system"] for _, each in terms if not each["geometry"])
        doubts.append(
            f"{unknown} names no atoms, so nothing checks that the bases and frozen shells match."
        )
        if net := _net(terms, lambda each: each["orbitals"]):
            doubts.append(f"The correlated orbitals do not balance: the sum has {net:+g}.")
    if net := _net(terms, lambda each: each["electrons"]):
        doubts.append(f"The correlated electrons do not balance: the sum has {net:+g}.")
    return doubts


def check_comparable(terms: Terms) -> list[str]:
    """Refuses energies of different models. Returns warnings on what does not balance."""
    _refuse_other_bases(terms)
    doubts = _compare_hamiltonians(terms)
    if all(each["geometry"] for _, each in terms):
        return doubts + _doubts_of_molecules(terms)
    return doubts + _doubts_of_integrals(terms)
