"""An FCIDUMP file as a Draft."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.symmetry import Irreps, pyscf_labels
from gpuqmc._hamiltonian.system import Determinant, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump import non_collinear, spin_orbitals
from gpuqmc._readers.fcidump.header import Header, read_header
from gpuqmc._readers.fcidump.layouts import Layout, Spins
from gpuqmc._readers.fcidump.passes import UNDECLARED, HeaderReader, Pass, read_integrals
from gpuqmc._readers.fcidump.writers import stated_irrep, stated_spin
from gpuqmc._readers.text import open_text
from gpuqmc._states.draft import Draft
from gpuqmc._states.sector import choose_electrons

_UNKNOWN_LZ = -20  # marks an orbital whose Lz is not known
_REFUSED = {
    "ST": "similarity-transformed integrals are not Hermitian, and are not supported",
    "TREL": "relativistic integrals are complex, and are not supported",
}


def _declared_layout(header: Header, norb: int) -> Layout:
    for key, cause in _REFUSED.items():
        if header.flag(key):
            raise header.fault(key, f"{key} is set: {cause}")
    spins = Spins.INTERLEAVED if header.flag("UHF") else Spins.RESTRICTED
    spins = Spins.BLOCKS if header.flag("IUHF") else spins
    lz = header.integers("SYMLZ")
    if "SYMLZ" in header.words and (lz is None or (any(lz) and len(lz) != norb)):
        raise header.fault("SYMLZ", f"SYMLZ must be {norb} whole numbers, one for each orbital")
    if not lz or not any(lz) or _UNKNOWN_LZ in lz:
        return Layout(spins)
    return Layout(spins, True, tuple(lz))


def _labellings(header: Header, order: spin_orbitals.Order, norb: int) -> tuple[Irreps, ...] | None:
    """ORBSYM counted from 1, then from 0: a list without the symmetric irrep fits both."""
    if not header.words.get("ORBSYM"):
        return None
    labels = np.array(header.integers("ORBSYM") or [], dtype=np.int64)
    if len(labels) == order.shape[1]:
        labels = np.array([labels, labels])
    elif len(labels) == max(order.max() + 1, norb):
        labels = labels[order]
    else:
        return ()
    from_one = ((labels - 1).astype(np.uint8),) if 1 <= labels.min() <= labels.max() <= 8 else ()
    return from_one + pyscf_labels(labels)


def _hint(header: Header, irreps: Irreps) -> Determinant | None:
    """Molpro's OCC and CLOSED count the occupied and the doubly occupied orbitals by irrep."""
    occupied = header.integers("OCC")
    if occupied is None:
        return None
    alpha, beta = (
        tuple(
            int(p)
            for irrep, number in enumerate(counts[:8])
            for p in np.flatnonzero(labels == irrep)[:number]
        )
        for labels, counts in zip(irreps, (occupied, header.integers("CLOSED") or []), strict=True)
    )
    return alpha, beta


def _irrep_names(header: Header) -> tuple[str, ...]:
    """Of the point group that Psi4 names, if the labels are Molpro's numbers for it."""
    group = " ".join(header.words.get("PNTGRP", [])).strip("'\" ").capitalize()
    if not group:
        return ()
    from gpuqmc._readers.point_groups import ORBSYM_MAP, point_group

    names = point_group(group)[1] if group in ORBSYM_MAP else ()
    labels = header.integers("ORBSYM") or [0]
    return names if 1 <= min(labels) <= max(labels) <= len(names) else ()


def _where_spins_stand(spins: Spins, orbitals: int) -> spin_orbitals.Order:
    if spins is Spins.INTERLEAVED:
        return spin_orbitals.alternating(orbitals)
    if spins in (Spins.HALVES, Spins.ABOVE_NORB):
        return spin_orbitals.in_halves(orbitals)
    return np.tile(np.arange(orbitals), (2, 1))


def _check_sizes(
    header: Header, norb: int, layout: Layout, spin: int | None, options: SystemOptions
) -> None:
    """What the header alone shows to be wrong is refused before gigabytes are read."""
    orbitals = (norb + 1) // 2 if layout.spins is Spins.INTERLEAVED else norb
    where = f"{header.path}, line {header.lines['NORB']}"
    check_orbital_count(where, orbitals - (options.frozen or 0))
    where = f"{header.path}, line {header.lines.get('NELEC', header.lines['NORB'])}"
    if not any(choose_electrons(where, norb, header.integer("NELEC"), spin, options)):
        raise InputError(f"{where}: NELEC is 0; correct it, or set 'electrons'")


def read_listed_integrals(
    path: Path,
    options: SystemOptions,
    read_header: HeaderReader,
    without_trailer: Callable[[Header, str], str] | None = None,
) -> Draft:
    """An FCIDUMP, or a file with its records and another header."""
    options.refuse_without_atoms(str(path))
    with open_text(path) as (stream, share_read):
        header, pending, line = read_header(path, stream)
        norb, electrons = header.integer("NORB"), header.integer("NELEC")
        spin, on_spin = stated_spin(header, electrons)
        is_open_shell = bool(spin or (electrons or 0) % 2)
        stated = stated_irrep(header, is_open_shell, options)
        if norb is None:
            raise InputError(f"{path}: the header has no NORB")
        if norb < 1:
            raise header.fault("NORB", f"NORB must be at least 1, not {norb}")
        layout = _declared_layout(header, norb)
        _check_sizes(header, norb, layout, spin, options)
        trim = partial(without_trailer, header) if without_trailer else None
        first = Pass(path, norb, stream, share_read, pending, line, read_header, trim)
        integrals, layout, notes = read_integrals(first, layout)

    order = _where_spins_stand(layout.spins, integrals.orbitals)
    total = options.electrons or electrons or 1
    if_spatial, has_no_spin = spin_orbitals.IN_THE_HEADER, False
    may_have_spins = "UHF" not in header.words or header.flag("UHF")
    if may_have_spins and (found := spin_orbitals.parted(str(path), integrals, total)):
        integrals, order, sign = found
        notes = [note for note in notes if note != UNDECLARED[Spins.RESTRICTED]]
        notes.append(
            f"its {norb} orbitals are taken to be spin orbitals, since {sign}; if they are "
            f"spatial, {if_spatial}"
        )
    elif may_have_spins:
        is_declared = header.flag("UHF") or header.words.get("IGENERAL") == ["1"]
        arguments = str(path), integrals, total, options, if_spatial, is_declared, spin
        if note := non_collinear.one_spin_note(*arguments):
            notes = [*(note for note in notes if note != UNDECLARED[Spins.RESTRICTED]), note]
            electrons, spin, on_spin, has_no_spin = total, total, "", True
    if (options.spin, options.multiplicity, options.reference) == (None, None, None):
        notes.append(on_spin)
    labellings, names = _labellings(header, order, norb), _irrep_names(header)
    if names and labellings:
        labellings = labellings[:1]  # the names hold only for labels from 1
    return Draft(
        str(path),
        integrals,
        electrons,
        spin,
        labellings,
        is_ranked=has_no_spin,  # so that no state of another spin is offered
        irrep=stated.irrep,
        irrep_is_doubtful=bool(stated.doubt),
        irrep_doubt=stated.doubt,
        irrep_names=names,
        hint=_hint(header, labellings[0]) if labellings else None,
        warnings=tuple(f"{path}: {note}" for note in (*notes, stated.note) if note),
    )


def read_fcidump(path: Path, options: SystemOptions) -> Draft:
    return read_listed_integrals(path, options, read_header)
