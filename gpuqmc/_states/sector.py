"""The electron count, spin and irrep that the source and the user's options ask for."""

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._options.parsers import suggestion
from gpuqmc._options.system import SystemOptions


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
    elif spin is None or own not in (None, total):
        spin = total % 2

    if total <= 2 * frozen:
        raise InputError(
            f"{where}: {total} electrons, {2 * frozen} frozen, leave none to correlate"
        )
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
