"""Files from other programs' test suites. Their licences keep them out of this repository."""

from pathlib import Path

import pytest
from input_oracles import assert_obeys_irreps, exact_energy, load, reference_energy, saved
from pyscf import fci

from gpuqmc._errors import InputError

FOLDER = Path(__file__).parents[3] / "shared" / "fcidump"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="no ../shared/fcidump folder")

EXACT = {
    "water_qchem": -72.78619619,
    "water_no_orbital_energies": -72.78619619,
    "n2_by_irrep": -107.64786601,
    "o2_triplet": -147.74682507,
    "n2_occ_closed": -108.79532731,
    "n_quartet": -54.47855095,
    "li2_isym0": -14.89291420,
    "c_uhf_blocks": -37.21862082,
    "ne_lz": -128.58980223,
    "h6_localised": -3.00976582,
    "hubbard6": -6.60115829,
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_energy_from_the_reference(name):
    system = load(FOLDER / f"{name}.FCIDUMP")
    assert exact_energy(system) == pytest.approx(EXACT[name], abs=1e-7)
    assert_obeys_irreps(system)
    assert not system.warnings


def test_neon_in_irrep_order():
    system = load(FOLDER / "ne_by_irrep.FCIDUMP")
    assert reference_energy(system) == pytest.approx(-128.488776, abs=1e-6)  # RHF/cc-pVDZ


@pytest.mark.slow
def test_exact_energy_of_neon():
    system = load(FOLDER / "ne_by_irrep.FCIDUMP")
    integrals = system.integrals
    energy, _ = fci.direct_spin1_symm.FCI().kernel(
        integrals.one_body[0],
        integrals.two_body,
        system.orbitals,
        system.electrons,
        orbsym=system.irreps[0].astype(int),
        wfnsym=system.irrep,
        ecore=integrals.constant,
    )
    assert energy == pytest.approx(-128.68088113, abs=1e-7)


def test_spin_orbitals_in_irrep_order():
    system = load(FOLDER / "o_anion_uhf_spin_orbitals.FCIDUMP")
    assert (system.orbitals, system.electrons, system.irrep + 1) == (23, (5, 4), 5)
    assert reference_energy(system) == pytest.approx(-74.77294187, abs=1e-8)


def test_lz_orbitals_are_recognised_without_symlz(tmp_path):
    text = (FOLDER / "ne_lz.FCIDUMP").read_text().replace("SYMLZ", "OTHER")
    assert exact_energy(load(saved(tmp_path, text))) == pytest.approx(EXACT["ne_lz"], abs=1e-7)


@pytest.mark.parametrize(
    ("name", "cause"), [("h2_complex", "complex"), ("li_transcorrelated", "Hermitian")]
)
@pytest.mark.parametrize("flag", ["ST=1", "ST=0"])
def test_refused(tmp_path, name, cause, flag):
    text = (FOLDER / f"{name}.FCIDUMP").read_text().replace("ST=1", flag)
    with pytest.raises(InputError, match=rf"line \d+: .*{cause}"):
        load(saved(tmp_path, text))
