"""Each form of FCIDUMP is written by the tests, and must read back as the same integrals."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from input_oracles import (
    EIGHTFOLD,
    assert_obeys_irreps,
    dense,
    exact_energy,
    fcidump_text,
    hubbard,
    load,
    mean_field,
    mo_integrals,
    one_body_records,
    plane_wave_ring,
    pyscf_fcidump_text,
    random_integrals,
    reference_energy,
    saved,
    two_body_records,
)
from pyscf import fci, scf
from pyscf.tools import fcidump

from gpuqmc._readers.fcidump import header as header_reader
from gpuqmc._readers.fcidump import records as record_reader
from gpuqmc._readers.load import write_fcidump

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=30)
SEEDS = st.integers(0, 2**32)
LABELS = st.lists(st.integers(0, 7), min_size=1, max_size=5).map(np.array)
ZERO = (0.0, 0, 0, 0, 0)


def assert_same(system, h1, eri, constant):
    assert system.integrals.constant == pytest.approx(constant, abs=1e-12)
    np.testing.assert_allclose(system.integrals.one_body, h1, rtol=0, atol=1e-12)
    for left, right in np.ndindex(2, 2):
        np.testing.assert_allclose(dense(system, left, right), eri[left][right], rtol=0, atol=1e-12)
    assert_obeys_irreps(system)


def assert_restricted(system, h1, eri, constant):
    assert not system.integrals.unrestricted
    assert_same(system, [h1, h1], [[eri, eri]] * 2, constant)


def reading_warnings(system):
    """Random integrals have lower states than the reference's, which is no fault of the file."""
    return [warning for warning in system.warnings if "hartree lower" not in warning]


def shuffled(random, records):
    return [records[n] for n in random.permutation(len(records))]


@SEEDED
@given(SEEDS, LABELS, st.sampled_from(["first", "any", "some", "all"]), st.integers(0, 1))
def test_restricted_in_any_order_and_listing(tmp_path_factory, seed, labels, listing, base):
    random = np.random.default_rng(seed)
    h1, eri = random_integrals(random, labels)
    h1, eri = h1[0], eri[0, 0]
    listed = {
        "first": lambda: [0],
        "any": lambda: [random.integers(8)],
        "some": lambda: random.choice(8, random.integers(1, 5)),
        "all": lambda: range(8),
    }[listing]
    records = [*two_body_records(eri, listed=listed), *one_body_records(h1), (1.5, 0, 0, 0, 0)]
    records += [(-0.3, p + 1, 0, 0, 0) for p in range(len(labels))]
    header = f"NORB={len(labels)} NELEC=2 ORBSYM={','.join(map(str, labels + base))}"
    path = saved(tmp_path_factory.mktemp("form"), fcidump_text(header, shuffled(random, records)))
    system = load(path, reference="1")
    assert_restricted(system, h1, eri, 1.5)
    assert not reading_warnings(system)


@SEEDED
@given(SEEDS, LABELS, st.sampled_from(["IUHF=1", "IUHF=1 UHF=T", "UHF=.TRUE.", ""]))
def test_spin_blocks(tmp_path_factory, seed, labels, flag):
    h1, eri = random_integrals(np.random.default_rng(seed), labels)
    mixed = two_body_records(eri[0, 1], [EIGHTFOLD[n] for n in (0, 2, 4, 6)])
    blocks = [two_body_records(eri[0, 0]), two_body_records(eri[1, 1]), mixed]
    blocks += [one_body_records(h1[0]), one_body_records(h1[1])]
    records = [record for block in blocks for record in (*block, ZERO)] + [(-2.0, 0, 0, 0, 0)]
    text = fcidump_text(f"NORB={len(labels)} NELEC=2 {flag}", records)
    system = load(saved(tmp_path_factory.mktemp("form"), text), reference="1")
    assert_same(system, h1, eri, -2.0)
    assert bool(reading_warnings(system)) == ("IUHF" not in flag)


@SEEDED
@given(SEEDS, LABELS)
def test_spin_orbitals(tmp_path_factory, seed, labels):
    random = np.random.default_rng(seed)
    h1, eri = random_integrals(random, labels)
    size = 2 * len(labels)
    one, two = np.zeros((size, size)), np.zeros((size,) * 4)
    for a, b in np.ndindex(2, 2):
        one[a::2, a::2], two[a::2, a::2, b::2, b::2] = h1[a], eri[a, b]
    records = [*two_body_records(two, listed=lambda: [random.integers(8)]), *one_body_records(one)]
    header = f"NORB={size} NELEC=2 UHF=.TRUE. ORBSYM={','.join(f'2*{n + 1}' for n in labels)}"
    text = fcidump_text(header, shuffled(random, [*records, ZERO]))
    system = load(saved(tmp_path_factory.mktemp("form"), text), reference="1")
    assert_same(system, h1, eri, 0.0)
    assert not reading_warnings(system)


@SEEDED
@given(SEEDS, st.lists(st.integers(-2, 2), max_size=3), st.booleans())
def test_lz_orbitals_with_or_without_symlz(tmp_path_factory, seed, more, declared):
    random = np.random.default_rng(seed)
    lz = random.permutation([0, 0, 1, *more])
    transfer = lz[:, None] - lz
    factors = random.normal(size=(10, *transfer.shape))
    factors = (factors + factors.transpose(0, 2, 1)) * (
        transfer == np.arange(10)[:, None, None] % 5
    )
    eri = np.einsum("xpq,xsr->pqrs", factors, factors)
    eri += eri.transpose(2, 3, 0, 1)
    h1 = np.diag(random.normal(size=len(lz)))
    # With SYMLZ, one permutation of an integral stands for all that conserve Lz.
    records = two_body_records(eri, EIGHTFOLD[:4])
    if declared:
        records = [r for r in records if lz[r[1] - 1] != lz[r[2] - 1] or r[3] >= r[4]]
    header = f"NORB={len(lz)} NELEC=2" + declared * f" SYMLZ={','.join(map(str, lz))}"
    text = fcidump_text(header, shuffled(random, [*records, *one_body_records(h1), ZERO]))
    system = load(saved(tmp_path_factory.mktemp("form"), text), reference="1")
    assert system.integrals.fourfold
    assert_restricted(system, h1, eri, 0.0)


@pytest.mark.parametrize("listed", [[0], range(4)])
def test_plane_waves_give_the_energy_of_the_lattice(tmp_path, listed):
    h1, eri = plane_wave_ring(6)
    records = [*two_body_records(eri, EIGHTFOLD[:4], lambda: listed), *one_body_records(h1), ZERO]
    system = load(saved(tmp_path, fcidump_text("NORB=6 NELEC=6", records)))
    ring = hubbard([(p, (p + 1) % 6) for p in range(6)], 6, 2.0)
    assert exact_energy(system) == pytest.approx(fci.direct_spin1.kernel(*ring, 6, 6)[0], abs=1e-8)
    assert "complex" in system.warnings[0]


def with_header(header):
    return lambda text: header + text.split("&END\n")[1]


def in_records(old, new):
    def change(text):
        header, records = text.split("&END\n")
        return f"{header}&END\n{re.sub(old, new, records, flags=re.M)}"

    return change


SPELLINGS = {
    "one line": with_header("&FCI NORB=7,NELEC=10,MS2=0,ORBSYM=7*1,ISYM=1,/\n"),
    "dollars": with_header(" $fci norb = 7 nelec = 10\n ms2 = 0 orbsym = 1 1 3 1\n 2 1 3 $end\n"),
    "lone dollar": with_header("$FCI NORB=7,NELEC=10,UHF=F $\n"),
    "end on its own after a slash": with_header("&FCI NORB=7,NELEC=10 /\n&END\n"),
    "unknown keys": with_header("&FCI TITLE='RHF/3G &END' NORB=7 PNTGRP=C2v NELEC=10 X(2)=.5 /\n"),
    "title and comments": with_header("water\n! &FCI\n&FCI NORB=7, ! NORB=8 / 2\nNELEC=10\n&END\n"),
    "record on the header's line": with_header("&FCI NORB=7,NELEC=10 /"),
    "D exponents": in_records(r"^ *(\S+)", lambda m: f"{float(m[1]):.16E}".replace("E", "D")),
    "exponent without a letter": lambda text: text + "0.25-101 7 1 0 0\n",
    "Fortran's complex": in_records(r"^ *(\S+)", r" ( \1,-0.000E+000)"),
    "Python's complex": in_records(r"^ *(\S+)", r"(\1+1e-17j)"),
    "two columns": in_records(r"^ *(\S+)", r"\1 0.0"),
    "declared complex": lambda text: text.replace("ISYM", "COMPLEX=.TRUE. ISYM"),
    "wrapped": in_records(r" +(\d)$", r"\n \1"),
    "wrapped complex": in_records(r"^ *(\S+)(.*) (\d)$", r" (\1,\n 0.0)\2\n \3"),
    "fenced": lambda text: f"```\n{text}```\n",
    "tabs": in_records(" +", "\t"),
    "commas": in_records(r"(\d) +", r"\1, "),
    "float indices": in_records(r" (\d)\b(?!\.)", r" \1.000e+00"),
    "typographic": lambda text: text.replace(" -", " \u2212").replace("  ", " \xa0"),
    "comments": in_records("0  0$", "0  0 # h"),
    "blank lines": lambda text: "\n \n" + text.replace("\n", "\n\n") + "\x1a",
    "no last newline": str.rstrip,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "code page": lambda text: f"! 0.96 Å\n{text}".encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
} | {
    code: lambda text, code=code: text.encode(code)
    for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(tmp_path, spelling):
    water = mean_field(symmetry=True)
    system = load(saved(tmp_path, SPELLINGS[spelling](pyscf_fcidump_text(water))))
    assert_restricted(system, *mo_integrals(water), pytest.approx(water.energy_nuc(), abs=1e-14))
    assert reference_energy(system) == pytest.approx(water.e_tot, abs=1e-10)
    assert not system.warnings


def test_records_across_many_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(record_reader, "BATCH_CHARACTERS", 1000)
    solved = mean_field(basis="cc-pvdz", symmetry=True)
    text = pyscf_fcidump_text(solved)
    assert reference_energy(load(saved(tmp_path, text))) == pytest.approx(solved.e_tot, abs=1e-9)
    with pytest.raises(ValueError, match=f"line {len(text.splitlines()) + 1}:"):
        load(saved(tmp_path, text + "0.5 1 1 1 1\n"))


@pytest.mark.parametrize("batch", [7, 64])
def test_wrapped_records_across_batches(tmp_path, monkeypatch, batch):
    monkeypatch.setattr(record_reader, "BATCH_CHARACTERS", batch)
    monkeypatch.setattr(header_reader, "MAX_LENGTH", 100)
    water = mean_field(symmetry=True)
    text = SPELLINGS["wrapped complex"](pyscf_fcidump_text(water))
    assert reference_energy(load(saved(tmp_path, text))) == pytest.approx(water.e_tot, abs=1e-10)
    with pytest.raises(ValueError, match=f"line {len(text.splitlines()) + 1}:"):
        load(saved(tmp_path, text + "0.5 1 1 1 1\n"))


def test_pyscf_reads_what_we_write(tmp_path):
    water = mean_field(symmetry=True)
    write_fcidump(load(water), tmp_path / "FCIDUMP")
    read = fcidump.read(str(tmp_path / "FCIDUMP"), verbose=False)
    energy, _ = fci.direct_spin1.kernel(read["H1"], read["H2"], 7, 10, ecore=read["ECORE"])
    assert energy == pytest.approx(fci.FCI(water).kernel()[0], abs=1e-9)
    assert read["ORBSYM"] == [1, 1, 3, 1, 2, 1, 3]  # Molpro's a1, b1, b2 are 1, 2, 3


@pytest.mark.parametrize("form", ["restricted", "unrestricted", "fourfold"])
def test_writing_and_reading_is_exact(tmp_path, form):
    if form == "fourfold":
        h1, eri = plane_wave_ring(4)
        records = [*two_body_records(eri, EIGHTFOLD[:4]), *one_body_records(h1), ZERO]
        system = load(saved(tmp_path, fcidump_text("NORB=4 NELEC=2", records)))
    else:
        method = scf.UHF if form == "unrestricted" else scf.RHF
        system = load(mean_field(method=method, symmetry=True, charge=1, spin=1), frozen=1)
    write_fcidump(system, tmp_path / "again.gz")
    again = load(tmp_path / "again.gz")
    assert again.integrals.fourfold == (form == "fourfold")
    assert again.integrals.constant == system.integrals.constant
    np.testing.assert_array_equal(again.integrals.one_body, system.integrals.one_body)
    np.testing.assert_array_equal(again.integrals.two_body, system.integrals.two_body)
    np.testing.assert_array_equal(again.irreps, system.irreps)
    assert again.reference == system.reference


def test_one_listed_zero_marks_complex_orbitals(tmp_path):
    h1, eri = plane_wave_ring(5)  # with an odd number of sites, no pair has both orders
    records = [*two_body_records(eri, EIGHTFOLD[:4]), *one_body_records(h1), ZERO]
    text = fcidump_text("NORB=5 NELEC=2", [(0.0, 2, 1, 2, 1), *records])
    assert_restricted(load(saved(tmp_path, text)), h1, eri, 0.0)
    in_complex_form = SPELLINGS["Fortran's complex"](fcidump_text("NORB=5 NELEC=2", records))
    assert_restricted(load(saved(tmp_path, in_complex_form)), h1, eri, 0.0)
