"""TREXIO files, read and written. The library and the format's own formulas are the judges."""

import sys
from pathlib import Path

import numpy as np
import pytest
from input_oracles import exact_energy, load, mean_field, mo_integrals
from pyscf import fci, mcscf, scf

from gpuqmc._errors import InputError
from gpuqmc._readers.trexio_basis import orbitals_in_space

trexio = pytest.importorskip("trexio")

WATER_FCI, FROZEN_WATER = -75.01257824, -75.01250015
H3 = "H 0 0 0; H 0 0 1.1; H 0 0.9 2.3"


def with_x2c(mol):
    return scf.RHF(mol).x2c()


def written(path, fields, form=trexio.TREXIO_HDF5):
    """A field of three or four dimensions is sparse."""
    with trexio.File(str(path), "w", form) as file:
        for name, value in fields.items():
            arguments = [value]
            if np.ndim(value) > 2:
                indices = np.argwhere(value)
                arguments = [0, len(indices), indices, value[tuple(indices.T)]]
            if value is not None:
                getattr(trexio, f"write_{name}")(file, *arguments)
    return path


def integral_fields(solved, orbitals=None):
    orbitals = solved.mo_coeff if orbitals is None else orbitals
    h1, eri = mo_integrals(solved.copy().set(mo_coeff=orbitals))
    return {
        "electron_up_num": solved.mol.nelec[0],
        "electron_dn_num": solved.mol.nelec[1],
        "nucleus_repulsion": solved.energy_nuc(),
        "mo_num": len(h1),
        "mo_1e_int_core_hamiltonian": h1,
        "mo_2e_int_eri": eri.transpose(0, 2, 1, 3),
    }


def test_integrals_that_are_listed_once():
    system = load(Path(__file__).parents[1] / "data" / "writers" / "trexio_h2o.h5")
    assert exact_energy(system) == pytest.approx(WATER_FCI, abs=1e-8)


def test_the_text_form_with_symmetry_labels(tmp_path):
    solved = mean_field(symmetry=True)
    names = [{0: "A1", 2: "B1", 3: "B2"}[label] for label in solved.get_orbsym()]
    fields = integral_fields(solved) | {"nucleus_point_group": "C2v", "mo_symmetry": names}
    system = load(written(tmp_path / "water", fields, trexio.TREXIO_TEXT), irrep="B2", spin=2)
    expected = fci.FCI(solved).kernel(nelec=(6, 4), wfnsym="B2")[0]
    assert exact_energy(system) == pytest.approx(expected, abs=1e-8)


def test_classes_of_orbitals_unless_frozen_is_given(tmp_path):
    classes = ["Core", "Inactive", *["Active"] * 4, "Virtual"]
    path = written(tmp_path / "water", integral_fields(mean_field()) | {"mo_class": classes})
    expected = mcscf.CASCI(mean_field(), 4, 6).kernel()[0]
    assert exact_energy(load(path)) == pytest.approx(expected, abs=1e-8)
    assert exact_energy(load(path, frozen=1)) == pytest.approx(FROZEN_WATER, abs=1e-8)


@pytest.mark.parametrize("cholesky", [False, True])
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 3, 1, 4, 2, 5]])
def test_unrestricted_orbitals(tmp_path, order, cholesky):
    solved = mean_field(H3, method=scf.UHF, spin=1)
    fields = integral_fields(solved, np.hstack(solved.mo_coeff)[:, order])
    fields["mo_spin"] = np.array(order) // 3
    if cholesky:
        sizes, axes = np.linalg.eigh(fields.pop("mo_2e_int_eri").swapaxes(1, 2).reshape(36, 36))
        fields["mo_2e_int_eri_cholesky_num"] = 6
        fields["mo_2e_int_eri_cholesky"] = (axes[:, -6:] * np.sqrt(sizes[-6:])).reshape(6, 6, 6)
    system = load(written(tmp_path / "h3", fields))
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)


def test_files_that_hold_no_whole_hamiltonian(tmp_path):
    fields = integral_fields(mean_field())
    chemists, active = fields["mo_2e_int_eri"].swapaxes(1, 2), fields["mo_2e_int_eri"].copy()
    active[0] = active[:, 0] = active[:, :, 0] = active[..., 0] = 0
    nuclei = {"nucleus_num": 3, "nucleus_charge": [8.0, 1.0, 1.0]}
    for number, (change, cause) in enumerate(
        [
            ({"nucleus_repulsion": None}, "has no nucleus_repulsion"),
            ({"mo_1e_int_core_hamiltonian": None}, "has no mo_1e_int_core"),
            ({"mo_2e_int_eri": None}, "neither mo_2e_int_eri nor"),
            ({"mo_2e_int_eri": chemists}, "order"),
            ({"mo_2e_int_eri": active, **nuclei}, "active space alone"),
            ({"mo_1e_int_core_hamiltonian_im": np.eye(7)}, "complex"),
            ({"mo_class": ["Frozen"] * 7}, "mo_class"),
        ]
    ):
        with pytest.raises(InputError, match=cause):
            load(written(tmp_path / str(number), fields | change))


def test_a_basis_stands_in_for_integrals_that_are_incomplete(tmp_path):
    solved = mean_field()
    described = orbitals_in_space(solved.mol, [solved.mo_coeff])
    fields = described.basis | integral_fields(solved)
    fields |= {"mo_coefficient": described.coefficients[0], "mo_1e_int_core_hamiltonian": None}
    system = load(written(tmp_path / "water", fields), frozen=1)
    assert exact_energy(system) == pytest.approx(FROZEN_WATER, abs=1e-8)
    assert "PySCF computes" in system.warnings[0]

    # An active space's own core Hamiltonian would count the core twice.
    fields["mo_2e_int_eri"] = np.pad(fields["mo_2e_int_eri"][1:, 1:, 1:, 1:], (1, 0))
    fields["mo_1e_int_core_hamiltonian"] = np.diag(solved.mo_energy)
    for frozen in (1, "auto"):
        with pytest.raises(InputError, match="active space"):
            load(written(tmp_path / str(frozen), fields), frozen=frozen)


@pytest.mark.parametrize("options", [{"frozen": 5}, {"frozen": "auto"}, {"active": (8, 5)}])
@pytest.mark.parametrize("stored", ["ao", "mo", "mo and eri", "ao terms", "PySCF's order"])
def test_a_core_hamiltonian_that_is_not_the_plain_one(tmp_path, stored, options):
    solved = mean_field("Cl 0 0 0; H 0.3 0.4 1.17", method=with_x2c)
    described, fields = orbitals_in_space(solved.mol, [solved.mo_coeff]), integral_fields(solved)
    orbitals, h1 = described.coefficients[0], fields.pop("mo_1e_int_core_hamiltonian")
    over_functions = np.linalg.inv(orbitals) @ h1 @ np.linalg.inv(orbitals).T
    fields = described.basis | fields | {"mo_coefficient": orbitals}
    fields |= {
        "ao": {
            "ao_1e_int_core_hamiltonian": over_functions,
            "ao_1e_int_overlap": solved.get_ovlp(),  # in PySCF's order, as its writer leaves it
            "mo_2e_int_eri": None,
        },
        "mo": {"mo_1e_int_core_hamiltonian": h1, "mo_2e_int_eri": None},
        "PySCF's order": {"ao_1e_int_core_hamiltonian": solved.get_hcore(), "mo_2e_int_eri": None},
        "mo and eri": {"mo_1e_int_core_hamiltonian": h1},
        "ao terms": {
            "ao_1e_int_kinetic": (kinetic := solved.mol.intor("int1e_kin")),
            "ao_1e_int_potential_n_e": solved.get_hcore() - kinetic,
        },
    }[stored]
    system = load(written(tmp_path / "hcl", fields), **options)
    assert exact_energy(system) == pytest.approx(mcscf.CASCI(solved, 5, 8).kernel()[0], abs=1e-7)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"mo_num": 30_000}, "30000 orbitals .* limit"),
        ({"mo_num": 2, "ao_num": 10**6}, "1000000 basis functions .* limit"),
        ({"mo_num": 300, "ao_num": 300, "mo_coefficient": np.eye(300)}, "limit of 256"),
    ],
)
def test_sizes_are_checked_before_any_work(tmp_path, sizes, cause):
    with pytest.raises(InputError, match=cause):
        load(written(tmp_path / "large", {"electron_up_num": 1, "electron_dn_num": 1} | sizes))


def test_a_core_hamiltonian_without_the_core_potential(tmp_path):
    solved = mean_field("Na 0.1 0.2 0; H 0.9 0.5 1.6", "ccecp-cc-pvdz", ecp="ccecp", cart=False)
    described, orbitals = orbitals_in_space(solved.mol, [solved.mo_coeff]), solved.mo_coeff
    bare = orbitals.T @ (solved.get_hcore() - solved.mol.intor("ECPscalar")) @ orbitals
    fields = {"electron_up_num": 1, "electron_dn_num": 1, "mo_num": len(bare)}
    fields |= {"mo_coefficient": described.coefficients[0], "mo_1e_int_core_hamiltonian": bare}
    system = load(written(tmp_path / "nah", described.basis | fields), active=(2, 5))
    assert exact_energy(system) == pytest.approx(mcscf.CASCI(solved, 5, 2).kernel()[0], abs=1e-8)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = written(tmp_path / "water", integral_fields(mean_field()))
    monkeypatch.setitem(sys.modules, "trexio", None)
    with pytest.raises(InputError, match=r"gpuqmc\[trexio\]"):
        load(path)


def by_the_format(basis, point):
    """Each atomic orbital at a point, for s, p and d, as TREXIO's manual defines them."""
    values = []
    for shell, momentum in enumerate(basis["basis_shell_ang_mom"]):
        x, y, z = r = point - basis["nucleus_coord"][basis["basis_nucleus_index"][shell]]
        own, root = np.equal(basis["basis_shell_index"], shell), np.sqrt(3)
        terms = np.multiply(basis["basis_coefficient"], basis["basis_prim_factor"])
        radial = terms[own] @ np.exp(-np.array(basis["basis_exponent"])[own] * (r @ r))
        if basis["ao_cartesian"]:
            angular = [1], [x, y, z], [x * x, x * y, x * z, y * y, y * z, z * z]
        else:
            d = [root * x * z, root * y * z, root * (x * x - y * y) / 2, root * x * y]
            angular = [1], [z, x, y], [(3 * z * z - r @ r) / 2, *d]
        values += [basis["basis_shell_factor"][shell] * radial * a for a in angular[momentum]]
    return np.multiply(values, basis["ao_normalization"])


@pytest.mark.parametrize("cart", [False, True])
def test_orbitals_in_space_and_back(tmp_path, cart):
    atoms = "Na 0.1 0.2 0; H 0.9 0.5 1.6"
    solved = mean_field(atoms, "ccecp-cc-pvdz", ecp="ccecp", cart=cart)
    described, point = orbitals_in_space(solved.mol, [solved.mo_coeff]), np.array([0.7, -0.4, 1.1])
    expected = solved.mol.eval_gto("GTOval", [point])[0] @ solved.mo_coeff
    found = described.coefficients[0] @ by_the_format(described.basis, point)
    np.testing.assert_allclose(found, expected, atol=1e-10)

    # Another writer may put its factors elsewhere.
    basis, scales = dict(described.basis), np.linspace(-2, 3, solved.mol.nao) + 0.01
    basis["ao_normalization"] = basis["ao_normalization"] * scales
    basis["basis_shell_factor"] = [2.0] * basis["basis_shell_num"]
    fields = {"electron_up_num": 1, "electron_dn_num": 1, "mo_num": solved.mol.nao}
    fields["mo_coefficient"] = described.coefficients[0] / (2 * scales)
    system = load(written(tmp_path / "nah", basis | fields), active=(2, 5))
    assert exact_energy(system) == pytest.approx(mcscf.CASCI(solved, 5, 2).kernel()[0], abs=1e-8)
    assert "holds no core Hamiltonian" in system.warnings[0]
