"""A bad FCIDUMP ends in an InputError that names the cause, never in other integrals."""

import contextlib
import gzip
import io
import re
import tarfile

import h5py
import numpy as np
import pytest
from input_oracles import (
    fcidump_text,
    load,
    mean_field,
    mo_integrals,
    one_body_records,
    pyscf_fcidump_text,
    reference_energy,
    saved,
    two_body_records,
)

from gpuqmc._errors import InputError

H2 = """\
&FCI NORB=2,NELEC=2,MS2=0,
 ORBSYM=1,5,ISYM=1,
&END
0.67 1 1 1 1
0.18 2 1 2 1
0.66 2 2 1 1
0.70 2 2 2 2
-1.25 1 1 0 0
-0.48 2 2 0 0
0.71 0 0 0 0
"""


def test_the_unchanged_file_is_read(tmp_path):
    assert reference_energy(load(saved(tmp_path, H2))) == pytest.approx(0.71 - 2 * 1.25 + 0.67)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.18", "NaN", "line 5: .* finite"),
        ("0.18", "-Infinity", "line 5: .* finite"),
        ("0.18", "1e999", "line 5: .* finite"),
        ("0.18", "******", "line 5: .* finite"),
        ("0.18", "1e200", "line 5: .* too large"),
        ("0.18", "0,18", "line 5: .* not a value and four"),
        ("0.18", "(0.18, 0.02)", "line 5: .* complex"),
        ("0.18", "0.18 0.02", "line 5: .* complex"),
        ("0.18", "0.18+0.02j", "line 5: .* complex"),
        ("0.18 2 1 2 1", "\n\n0.18 3 1 2 1", "line 7: .* out of range"),
        ("2 1 2 1", "2 -1 2 1", "line 5: .* out of range"),
        ("2 1 2 1", "2 1 2 4294967297", "line 5: "),
        ("2 1 2 1", "2 1 2 1.5", "line 5: "),
        ("2 1 2 1", "2 0 2 1", "line 5: .* zero among"),
        ("2 1 2 1", "2 1 2 0", "line 5: .* zero among"),
        ("0.66 2 2 1 1", "0.66 2 2 1 1\n0.61 1 1 2 2", "line 6: .* non-Hermitian"),
        ("0.66 2 2 1 1", "0.0 2 2 1 1\n0.66 1 1 2 2", "line 6: .* non-Hermitian"),
        ("0.18 2 1 2 1", "0.18 2 1 2 1\n0.17 1 2 1 2", "line 5: .* non-Hermitian"),
        ("0.18 2 1 2 1", "0.18 2 1 2 1\n0.10 2 1 1 2", "line 5: .* differs"),
        ("-0.48", "0.1 1 2 0 0\n0.2 2 1 0 0\n-0.48", "line 9: .* non-Hermitian"),
        ("0.71", "0.5 0 0 0 0\n0.71", "line 11: .* second constant"),
        ("0.71 0 0 0 0\n", "0.71 0 0", "line 10: .* cut off"),
        ("0.71 0 0 0 0\n", "", "cut off: it has no constant"),
        ("0.71 0 0 0 0\n", "0.71 0 0 0 0\n" + H2, "line 11: "),
        ("&END", "/ MS2=2", "line 3: 'MS2=2' is not a value"),
        ("&END\n0.67 1", "/ 0.67", "line 3: .* not a value"),
        ("&END\n0.67", "/ NaN", "line 3: .* finite"),
        ("0.18", "\0", "line 5: binary data"),
        ("&END", "", "line 1: .* not closed"),
        ("&FCI", "", "not an FCIDUMP"),
        ("NORB=2,", "", "no NORB"),
        ("NORB=2", "NORB=two", "line 1: NORB must be one whole number"),
        ("NORB=2", "NORB=0", "line 1: NORB must be at least 1"),
        ("NORB=2", "NORB=3", "orbital 3 is in no integral"),
        ("NORB=2", "NORB=257", "line 1: 257 orbitals .* limit of 256"),
        ("ISYM=1", "NORB=3", "line 2: NORB is given twice"),
        ("NELEC=2,", "", "no NELEC"),
        ("NELEC=2", "NELEC=6", "line 1: 6 electrons"),
        ("NELEC=2", "NELEC=-2", "line 1: -2 electrons"),
        ("MS2=0", "MS2=1", "line 1: 2 electrons cannot have spin 1"),
        ("MS2=0", "MS2=4", "line 1: 2 electrons cannot have spin 4"),
        ("ISYM=1", "ISYM=2", "no determinant .* has irrep 2"),
        ("ISYM=1", "ST=1", "line 2: .* not Hermitian"),
        ("ISYM=1", "TREL=.TRUE.", "line 2: .* complex"),
        ("ISYM=1", "UHF=perhaps", "line 2: UHF must be"),
        ("0.18 2 1 2 1", "(0.18,\n1e-6) 2 1 2\n1", "line 5: .* imaginary part"),
        ("2 1 2 1\n0.66", "2 1 2\n 1\n0.66 3", "line 7: "),
        ("2 1 2 1", "2 1 2", "line 5: .* not a value and four"),
        ("0.71 0 0 0 0", "-0.5 1 0 0 0", "cut off: it has no constant"),
        (H2[: H2.index("0.67")], "", "no header"),
        (H2, re.sub(r"(?m)^(\S+) (.*)", r"\2 \1", H2[H2.index("0.67") :]), "no header"),
        ("ISYM=1", "IUHF=1", "line 8: .* out of place"),
        ("ISYM=1", "SYMLZ=1", "line 2: SYMLZ must be 2"),
    ],
)
def test_named_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"FCIDUMP.*{message}"):
        load(saved(tmp_path, H2.replace(old, new)))


def test_what_is_not_a_file_of_text(tmp_path):
    for source, message in [
        (tmp_path, "cannot be read"),
        (tmp_path / "absent", "neither a file nor"),
        ("butadien", "did you mean 'butadiene'"),
        (saved(tmp_path, "", "empty"), "it is empty"),
        (saved(tmp_path, np.random.default_rng(1).bytes(999), "binary"), "but binary data$"),
        (saved(tmp_path, gzip.compress(H2.encode())[:-9], "cut.gz"), "cut off"),
        (42, "not a system"),
    ]:
        with pytest.raises(InputError, match=message):
            load(source)


@pytest.mark.parametrize("name", ["FCIDUMP", "water.xyz"])
def test_a_binary_file_is_named(tmp_path, name):
    hdf5, archive, array, tar = (io.BytesIO() for _ in range(4))
    h5py.File(hdf5, "w").close()
    np.savez(archive, np.eye(2))
    np.save(array, np.eye(2))
    with tarfile.open(fileobj=tar, mode="w:gz") as file:
        file.add(saved(tmp_path, H2, "inner"), "FCIDUMP")
    fortran = np.array([16, 2, 2, 0, 1, 16], "<i4").tobytes()
    for data, kind in [
        (hdf5.getvalue(), "an HDF5 file"),
        (archive.getvalue(), "a zip archive"),
        (array.getvalue(), "a NumPy array"),
        (tar.getvalue(), "a tar archive"),
        (fortran, "binary data"),
    ]:
        with pytest.raises(InputError, match=rf"not a text file, but {kind}[^\\]*$"):
            load(saved(tmp_path, data, name))


@pytest.mark.parametrize("filler", ["\n", " " * 999 + "\n", "0.67 1 1 1 1\n"])
@pytest.mark.parametrize("norb", [2, 100])
def test_gigabytes_of_nothing_are_refused_after_megabytes(tmp_path, filler, norb):
    member = gzip.compress(filler.encode() * (10**7 // len(filler)))
    packed = gzip.compress(H2.replace("NORB=2", f"NORB={norb}").encode()) + member * 200
    with pytest.raises(InputError, match=f"the limit for NORB={norb} and 6 integrals") as error:
        load(saved(tmp_path, packed))
    assert int(re.search(r"line (\d+)", str(error.value))[1]) * len(filler) < 5e6


def test_a_file_cut_at_any_byte_is_refused(tmp_path):
    for end in range(len(H2) - 1):
        with pytest.raises(InputError):
            load(saved(tmp_path, H2[:end]))


def test_a_cut_is_seen_when_the_constant_comes_first(tmp_path):
    h1, eri = mo_integrals(mean_field())
    one, two = one_body_records(h1), two_body_records(eri)
    for records in (one + two, two + one):
        with pytest.raises(InputError, match="cut off"):
            load(saved(tmp_path, fcidump_text("NORB=7 NELEC=10", [(9, 0, 0, 0, 0), *records[:-1]])))


@pytest.mark.parametrize("one_body_first", [False, True])
def test_a_cut_molecule_is_never_taken_for_a_model(tmp_path, one_body_first):
    h1, eri = mo_integrals(mean_field("Li 0 0 0; H 0 0 1.6"))
    one, two = one_body_records(h1), two_body_records(eri)
    records = one + two if one_body_first else two + one
    for end in range(len(records) + 1):
        with pytest.raises(InputError, match="cut off"):
            load(saved(tmp_path, fcidump_text("NORB=6 NELEC=4", records[:end])))


def mutated(random, data):
    words = [b"", b" ", b"\n", b"0", b"9", b"-", b"*", b"/", b"=", b",", b"&", b"'", b"(", b"D"]
    words += [b"\0", b"\xff", b"99999999999", b"UHF=T ", b"IUHF=1 ", b"OCC=-1,9 ", b"SYMLZ=2*1 "]
    for _ in range(random.integers(1, 4)):
        start = random.integers(len(data) + 1)
        word = words[random.integers(len(words))]
        data = data[:start] + word + data[start + random.integers(3) :]
    return data


def test_fuzzed_files_are_read_or_refused(tmp_path):
    random = np.random.default_rng(5)
    originals = [H2, pyscf_fcidump_text(mean_field("H 0 0 0; He 0 0 1", charge=1))]
    energies = []
    for trial in range(1000):
        with contextlib.suppress(InputError):
            system = load(saved(tmp_path, mutated(random, originals[trial % 2].encode())))
            energies.append(reference_energy(system))
    assert 50 < len(energies) < 500
    assert np.isfinite(energies).all()
