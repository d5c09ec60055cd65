"""An FCIDUMP file as a Draft."""

from pathlib import Path

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.symmetry import Irreps, pyscf_labels
from gpuqmc._hamiltonian.system import Determinant, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump import spin_orbitals
from gpuqmc._readers.fcidump.header import Header, read_header
from gpuqmc._readers.fcidump.layouts import Layout, Spins
from gpuqmc._readers.fcidump.passes import Pass, read_integrals
from gpuqmc._readers.text import open_text
from gpuqmc._states.draft import Draft
from gpuqmc._states.sector import choose_electrons

_UNKNOWN_LZ = -20  # marks an orbital whose Lz is not known
_REFUSED = {
    "ST": "similarity-transformed integrals are not Hermitian, and are not supported",
    "TREL": "relativistic integrals are complex, and are not supported",
    "COMPLEX": "complex integrals are not supported",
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


def _labellings(header: Header, order: spin_orbitals.Order) -> tuple[Irreps, ...] | None:
    """ORBSYM counted from 1, then from 0: a list without the symmetric irrep fits both."""
    if not header.words.get("ORBSYM"):
        return None
    labels = np.array(header.integers("ORBSYM") or [], dtype=np.int64)
    if len(labels) == order.shape[1]:
        labels = np.array([labels, labels])
    elif len(labels) == order.max() + 1:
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
    from gpuqmc._readers.pyscf_objects import ORBSYM_MAP, point_group

    names = point_group(group)[1] if group in ORBSYM_MAP else ()
    labels = header.integers("ORBSYM") or [0]
    return names if 1 <= min(labels) <= max(labels) <= len(names) else ()


def read_fcidump(path: Path, options: SystemOptions) -> Draft:
    if options.frozen == "auto" or options.active:
        option = "'active'" if options.active else "frozen 'auto'"
        raise InputError(
            f"{path}: {option} needs a geometry or a PySCF mean field; for an FCIDUMP, give "
            "'frozen' as a number of orbitals"
        )
    with open_text(path) as (stream, share_read):
        header, pending, line = read_header(path, stream)
        norb, electrons = header.integer("NORB"), header.integer("NELEC")
        spin = header.integer("MS2" if "MS2" in header.words else "MS")
        irrep = header.integer("ISYM") if header.words.get("ISYM") else None
        if norb is None:
            raise InputError(f"{path}: the header has no NORB")
        if norb < 1:
            raise header.fault("NORB", f"NORB must be at least 1, not {norb}")
        layout = _declared_layout(header, norb)
        # What the header alone shows to be wrong is refused before gigabytes are read.
        orbitals = (norb + 1) // 2 if layout.spins is Spins.INTERLEAVED else norb
        where = f"{path}, line {header.lines['NORB']}"
        check_orbital_count(where, orbitals - (options.frozen or 0))
        where = f"{path}, line {header.lines.get('NELEC', line)}"
        choose_electrons(where, norb, electrons, spin, options)
        first = Pass(path, norb, stream, share_read, pending, line)
        integrals, layout, notes = read_integrals(first, layout)

    order = {
        Spins.INTERLEAVED: spin_orbitals.alternating(integrals.orbitals),
        Spins.ABOVE_NORB: spin_orbitals.in_halves(integrals.orbitals),
    }.get(layout.spins, np.tile(np.arange(integrals.orbitals), (2, 1)))
    if "UHF" not in header.words and (found := spin_orbitals.find_order(integrals)) is not None:
        integrals, order = spin_orbitals.by_spin(integrals, found), found
        notes.append(
            f"its {norb} orbitals are taken to be spin orbitals, since no integral mixes the alpha "
            "and beta ones; if they are spatial, add UHF=.FALSE. to the header"
        )
    warnings = tuple(f"{path}: {note}" for note in notes)
    if irrep is not None and not 0 <= irrep <= 8:
        warnings += (f"{path}: ISYM={irrep} is no irrep of an abelian group, and is ignored",)
        irrep = None
    labellings, names = _labellings(header, order), _irrep_names(header)
    if names and labellings:
        labellings = labellings[:1]  # the names hold only for labels from 1
    labels = header.integers("ORBSYM") or [1]
    by_pyscf = min(labels) == 0 or max(labels) > 8
    return Draft(
        str(path),
        integrals,
        electrons,
        spin,
        labellings,
        irrep=irrep - 1 if irrep else None,
        # PySCF writes ISYM=1 whatever the state, and only for a closed shell is that sure to fit.
        irrep_is_doubtful=by_pyscf and irrep == 1 and bool(spin or (electrons or 0) % 2),
        irrep_names=names,
        hint=_hint(header, labellings[0]) if labellings else None,
        warnings=warnings,
    )
