"""An FCIDUMP file as a Draft."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.symmetry import Irreps, pyscf_labels
from gpuqmc._hamiltonian.system import Determinant, Integrals, check_orbital_count
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.fcidump import complex_orbitals
from gpuqmc._readers.fcidump.header import Header, read_header
from gpuqmc._readers.fcidump.layouts import Collector, Layout, LayoutError, Spins
from gpuqmc._readers.fcidump.records import Records, read_records
from gpuqmc._readers.text import open_text
from gpuqmc._states.draft import Draft
from gpuqmc._states.sector import choose_electrons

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
    return Layout(spins, True, tuple(lz)) if lz and any(lz) else Layout(spins)


def _collect(path: Path, norb: int, layout: Layout, batches: Iterable[Records]) -> Collector:
    collector = Collector(path, norb, layout)
    for records in batches:
        collector.add(records)
    return collector


def _reread(path: Path, norb: int, layout: Layout) -> Integrals | None:
    """The integrals in another layout than the header declares, if the records fit it."""
    if not path.is_file():
        raise InputError(f"{path}: its layout takes two passes to find, so it cannot be a pipe")
    with contextlib.suppress(InputError), open_text(path) as stream:
        _, pending, line = read_header(path, stream)
        batches = read_records(path, stream, pending, line, norb)
        return _collect(path, norb, layout, batches).finish()
    return None


def _read_integrals(
    path: Path, norb: int, layout: Layout, batches: Iterable[Records]
) -> tuple[Integrals, tuple[str, ...]]:
    as_fourfold = replace(layout, fourfold=True)
    note = f"{path}: (ij|kl) and (ji|kl) differ, so the orbitals are taken to be complex"
    try:
        collector = _collect(path, norb, layout, batches)
    except LayoutError:
        as_blocks = replace(layout, spins=Spins.BLOCKS)
        if layout != as_blocks and (found := _reread(path, norb, as_blocks)):
            return found, (f"{path}: read as unrestricted spin blocks, though it lacks IUHF=1",)
        found = None if layout.fourfold else _reread(path, norb, as_fourfold)
        if found and complex_orbitals.is_possible(found):
            return found, (note,)
        raise
    integrals = collector.finish()
    if not layout.fourfold and complex_orbitals.may_be_complex(collector):
        found = _reread(path, norb, as_fourfold)
        if found and complex_orbitals.conserves_momentum(found):
            return found, (note,)
    return integrals, ()


def _labellings(header: Header, orbitals: int, norb: int) -> tuple[Irreps, ...] | None:
    """ORBSYM counted from 1, then from 0: a list without the symmetric irrep fits both."""
    if not header.words.get("ORBSYM"):
        return None
    labels = np.array(header.integers("ORBSYM") or [], dtype=np.int64)
    if len(labels) == orbitals:
        labels = np.array([labels, labels])
    elif len(labels) == norb:
        labels = labels.reshape(orbitals, 2).T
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


def read_fcidump(path: Path, options: SystemOptions) -> Draft:
    with open_text(path) as stream:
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
        batches = read_records(path, stream, pending, line, norb)
        integrals, warnings = _read_integrals(path, norb, layout, batches)

    if irrep is not None and not 0 <= irrep <= 8:
        warnings += (f"{path}: ISYM={irrep} is no irrep of an abelian group, and is ignored",)
        irrep = None
    labellings = _labellings(header, integrals.orbitals, norb)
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
        hint=_hint(header, labellings[0]) if labellings else None,
        warnings=warnings,
    )
