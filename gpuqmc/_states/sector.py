"""The electron count, spin and irrep that the source and the user's options ask for."""

from dataclasses import dataclass

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._options.parsers import suggestion
from gpuqmc._options.system import SystemOptions
from gpuqmc._states.linear import LinearIrrep


@dataclass(frozen=True)
class Request:
    """What is fixed of the state. None leaves it to the survey."""

    electrons: tuple[int, int]
    starts: tuple[Determinant, ...]  # for the survey; the likeliest references, in order
    irrep: int | None = None
    linear: LinearIrrep | None = None
    multiplicity: int | None = None
    names_spin: bool = False  # the user gave the multiplicity, which is not merely implied
    names_irrep: bool = False
    pairs: bool | None = None
    reference: Determinant | None = None  # the user's
    own: Determinant | None = None  # the source's
    anchor: Determinant | None = None  # H must connect the state to it
    labelled: bool = False  # the irreps have the source's numbers
    irrep_option: str = "irrep"
    is_ranked: bool = False  # as in a Draft


def check_total_spin(
    where: str, electrons: tuple[int, int], unrestricted: bool, options: SystemOptions
) -> None:
    """Refuses a `multiplicity` or `spin_pairs` that cannot be had."""
    spin, multiplicity = abs(electrons[0] - electrons[1]), options.multiplicity
    if unrestricted and (multiplicity or options.spin_pairs):
        option = "multiplicity" if multiplicity else "spin_pairs"
        raise InputError(f"{where}: '{option}' needs restricted orbitals; 'spin' sets MS2")
    if options.spin_pairs and spin:
        raise InputError(f"{where}: spin pairs need spin 0 (MS2), not {spin}")
    if multiplicity is None or multiplicity == spin + 1:
        return
    if (spin, multiplicity) != (0, 3):
        raise InputError(
            f"{where}: multiplicity {multiplicity} cannot be solved for with spin {spin} (MS2): "
            f"it needs spin {multiplicity - 1}"
        )
    if options.spin_pairs is False:
        raise InputError(f"{where}: a triplet with spin 0 (MS2) needs spin pairs")
    if options.reference and options.reference[0] == options.reference[1]:
        raise InputError(f"{where}: a closed-shell reference has no part in a triplet")


def choose_electrons(
    where: str,
    orbitals: int,
    electrons: int | None,
    spin: int | None,
    options: SystemOptions,
    frozen: int = 0,
) -> tuple[int, int]:
    """Alpha and beta electrons. `orbitals` and `electrons` lack `frozen` doubly filled orbitals."""
    own = None if electrons is None else electrons + 2 * frozen
    total = options.electrons or own
    if options.reference is not None:
        alpha, beta = map(len, options.reference)
        if total not in (None, alpha + beta):
            raise InputError(
                f"{where}: the reference has {alpha + beta} electrons, but the system has {total}, "
                "frozen ones included; set 'electrons' too if that is meant"
            )
        if options.spin not in (None, alpha - beta):
            raise InputError(f"{where}: the reference has spin {alpha - beta}, not {options.spin}")
        total, spin = alpha + beta, alpha - beta
    elif total is None:
        raise InputError(f"{where}: the header has no NELEC; add it, or set 'electrons'")
    elif options.spin is not None:
        spin = options.spin
    elif options.multiplicity is not None:
        spin = 0 if options.spin_pairs and options.multiplicity == 3 else options.multiplicity - 1
        if (total + spin) % 2 or spin > min(total - 2 * frozen, 2 * (orbitals + frozen) - total):
            raise InputError(
                f"{where}: {total - 2 * frozen} electrons in {orbitals} orbitals cannot have "
                f"multiplicity {options.multiplicity}"
            )
    elif spin is None or own not in (None, total):
        spin = total % 2

    if total < 2 * frozen:
        raise InputError(f"{where}: {total} electrons are fewer than the {2 * frozen} frozen ones")
    alpha, beta = (total + spin) // 2 - frozen, (total - spin) // 2 - frozen
    if (total + spin) % 2 or min(alpha, beta) < 0:
        less = f", {2 * frozen} of them frozen," if frozen else ""
        raise InputError(
            f"{where}: {total} electrons{less} cannot have spin {spin} "
            "(MS2, alpha minus beta electrons)"
        )
    if max(alpha, beta) > orbitals:
        raise InputError(
            f"{where}: {total} electrons with spin {spin} overfill {orbitals + frozen} orbitals"
        )
    return alpha, beta


def requested_irrep(name: str, irrep: int | str, names: tuple[str, ...]) -> int:
    """The `irrep` option as 0..7."""
    if isinstance(irrep, int):
        if names and irrep > len(names):
            raise InputError(f"{name}: its point group has only {len(names)} irreps, not {irrep}")
        return irrep - 1
    if not names:
        raise InputError(f"{name}: its point group is not known, so give irrep as a number")
    lowered = [known.lower() for known in names]
    word = irrep.lower().replace("''", '"')
    if word not in lowered:
        raise InputError(
            f"{name}: unknown irrep '{irrep}' (it has {', '.join(names)}): "
            + suggestion(word, lowered)
        )
    return lowered.index(word)


def requested_reference(
    name: str, reference: Determinant, orbitals: int, frozen: Determinant
) -> Determinant:
    """The `reference` option, from the source's numbers to indices among the orbitals left."""
    strings = []
    for numbers, core in zip(reference, frozen, strict=True):
        occupied = [number - 1 for number in numbers]
        total = orbitals + len(core)
        if occupied and occupied[-1] >= total:
            raise InputError(f"{name}: the reference names orbital {numbers[-1]} of only {total}")
        if missing := set(core) - set(occupied):
            raise InputError(
                f"{name}: the reference must include frozen orbital {min(missing) + 1}"
            )
        strings.append(tuple(p - sum(c < p for c in core) for p in occupied if p not in core))
    return strings[0], strings[1]
