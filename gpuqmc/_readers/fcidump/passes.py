"""Passes over an FCIDUMP's records: in the layout that it declares, then in any that may fit."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._readers.fcidump import complex_orbitals, spin_orbitals
from gpuqmc._readers.fcidump.header import Header
from gpuqmc._readers.fcidump.layouts import Collector, Layout, Spins
from gpuqmc._readers.fcidump.records import LayoutError, read_records
from gpuqmc._readers.text import fault, open_text
from gpuqmc._stages import announce

# A file may hold this many characters, so that one of endless blank or repeated lines is soon
# refused. Listing every permutation of spin orbitals, zeros too, takes 32 lines an integral.
_FREE, _FOR_EACH_PAIR, _FOR_EACH_INTEGRAL = 2_000_000, 100, 3000

_COMPLEX = "(ij|kl) and (ji|kl) differ, so the orbitals are taken to be complex"
_NO_CONSTANT = (
    "it has no constant energy, so that is taken as 0. A model or a solid may have none, but check "
    "that the file is not cut off; the line '0.0 0 0 0 0' ends this warning"
)

UNDECLARED = {
    Spins.RESTRICTED: "its orbitals are read as spatial ones, though it sets UHF, as trexio_tools "
    "and JDFTx do",
    Spins.HALVES: "read as unrestricted, with the alpha orbitals in the first half",
    Spins.ABOVE_NORB: "read as unrestricted, with the beta orbitals above NORB",
    Spins.BLOCKS: "read as unrestricted, in spin blocks as with IUHF=1",
}
_INSTEAD = {
    Spins.RESTRICTED: (Spins.BLOCKS, Spins.ABOVE_NORB),
    Spins.INTERLEAVED: (Spins.HALVES, Spins.RESTRICTED, Spins.ABOVE_NORB, Spins.BLOCKS),
}

HeaderReader = Callable[[Path, TextIO], tuple[Header, str, int]]
Reading = tuple[Integrals, Layout, list[str]]  # with its warnings


@dataclass(frozen=True)
class Pass:
    """An open file whose header has been read."""

    path: Path
    norb: int
    stream: TextIO
    share_read: Callable[[], float | None]
    pending: str
    line: int
    read_header: HeaderReader
    without_trailer: Callable[[str], str] | None = None

    def collect(self, layout: Layout) -> Collector:
        collector = Collector(self.path, self.norb, layout)
        limit = least = _FREE + _FOR_EACH_PAIR * self.norb**2

        def after_batch(characters: int, line: int) -> None:
            nonlocal limit
            if characters > limit:  # only then, since counting sweeps all the integrals
                limit = least + _FOR_EACH_INTEGRAL * (count := collector.count())
                if characters > limit:
                    cause = (
                        f"the file is longer than {limit:,} characters, the limit for NORB="
                        f"{self.norb} and {count:,} integrals so far: it is blank or repeats itself"
                    )
                    raise fault(self.path, line, cause)
            share = self.share_read()
            announce(
                f"reading {self.path.name}, " + (f"{share:.0%}" if share else f"line {line:,}")
            )

        for records in read_records(
            self.path, self.stream, self.pending, self.line, after_batch, self.without_trailer
        ):
            collector.add(records)
        return collector

    @contextlib.contextmanager
    def again(self) -> Iterator["Pass"]:
        with open_text(self.path) as (stream, share_read):
            _, pending, line = self.read_header(self.path, stream)
            yield replace(self, stream=stream, share_read=share_read, pending=pending, line=line)


def _finished(collector: Collector, *notes: str) -> Reading:
    integrals = collector.finish()
    return integrals, collector.layout, [*notes, *[_NO_CONSTANT] * (collector.constant is None)]


def _reread(first: Pass, layout: Layout, *notes: str) -> Reading | None:
    """In another layout than the header declares, if the records fit it."""
    with contextlib.suppress(InputError), first.again() as second:
        collector = second.collect(layout)
        reading = _finished(collector, *notes)
        # Any records fit spatial orbitals, even those of spin orbitals with a fault among them.
        if (
            UNDECLARED[Spins.RESTRICTED] not in notes
            or collector.has_dense_exchange()
            or spin_orbitals.parted(str(first.path), reading[0], 1)
        ):
            return reading
    return None


def _other_reading(first: Pass, layout: Layout) -> Reading | None:
    for spins in _INSTEAD.get(layout.spins, ()):
        if layout.lz and spins is not Spins.BLOCKS:
            continue
        if found := _reread(first, replace(layout, spins=spins), UNDECLARED[spins]):
            return found
    if layout.lz:  # real orbitals may carry the labels too
        note = "its integrals do not conserve SYMLZ, which is ignored"
        with contextlib.suppress(InputError), first.again() as second:
            integrals, layout, notes = read_integrals(second, Layout(layout.spins))
            return integrals, layout, [note, *notes]
    found = None if layout.fourfold else _reread(first, replace(layout, fourfold=True), _COMPLEX)
    return found if found and complex_orbitals.is_possible(found[0]) else None


def read_integrals(first: Pass, layout: Layout) -> Reading:
    no_pipe = "its layout takes two passes to find, so it cannot be a pipe"
    try:
        collector = first.collect(layout)
    except LayoutError as error:
        if not first.path.is_file():
            raise InputError(f"{error}; or {no_pipe}") from None
        if found := _other_reading(first, layout):
            return found
        raise
    declared = _finished(collector)
    if not layout.fourfold and complex_orbitals.may_be_complex(collector):
        if not first.path.is_file():
            raise InputError(f"{first.path}: {no_pipe}")
        found = _reread(first, replace(layout, fourfold=True), _COMPLEX)
        if found and complex_orbitals.conserves_momentum(found[0]):
            return found
    return declared
