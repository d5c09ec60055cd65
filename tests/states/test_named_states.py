"""States that one determinant would miss, and states asked for by name, on both routes.

Expected energies are PySCF's.
"""

from pathlib import Path

import numpy as np
import pytest
from molecules import mean_field
from pyscf import fci, lib, mcscf, scf

import gpuqmc
from gpuqmc import FCIQMCSolver, InputError
from gpuqmc._hamiltonian.system import Term
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system
from gpuqmc._scf import hartree_fock
from gpuqmc._scf.molecule import bases_of, build_molecule

DATA = Path(__file__).parents[1] / "data"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
N2, O2 = "N 0 0 0; N 0 0 1.2", "O 0 0 0; O 0 0 1.2"
CH2 = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"
EXACT = {"threads": 1, "core_size": 50_000}
# With no initiator rule, so that the error bar is the only error.
STOCHASTIC = {
    "threads": 1, "method": "full", "walkers": 3000, "core_size": 10, "core_delay": 300,
    "steps": 5000, "seed": 1,
}  # fmt: skip
slow = pytest.mark.slow
both_routes = pytest.mark.parametrize(
    "route", [EXACT, pytest.param(STOCHASTIC, marks=slow)], ids=["exact", "stochastic"]
)
pytestmark = pytest.mark.filterwarnings("ignore:active space")


@pytest.fixture(autouse=True)
def one_thread():
    with lib.with_omp_threads(1):
        yield


def load(source, **options):
    return load_system(source, SystemOptions(**options))


def check(result, route, energy):
    print(f"{result.energy - energy:+.6f} +- {result.error:.6f}")
    assert (result.status == "exact") == (route is EXACT)
    assert result.error < 1e-3
    assert abs(result.energy - energy) < 4 * result.error + 1e-6


def run_and_check(system, route, energy):
    check(gpuqmc.run(system, progress=False, **route), route, energy)


def casci(field, orbitals, electrons, solver=None, **attributes):
    cas = mcscf.CASCI(field, orbitals, electrons)
    cas.fcisolver = solver or cas.fcisolver
    for name, value in attributes.items():
        setattr(cas.fcisolver, name, value)
    return cas


def lowest_of_spin(cas, multiplicity):
    """By dense diagonalisation at M_s = S."""
    n, total, spin = cas.ncas, sum(cas.nelecas), multiplicity - 1
    electrons = (total + spin) // 2, (total - spin) // 2
    h1, constant = cas.get_h1eff()
    order, matrix = fci.direct_spin1.pspace(h1, cas.get_h2eff(), n, electrons, np=10**4)
    energies, states = np.linalg.eigh(matrix)
    squares = (fci.spin_square(state[order.argsort()], n, electrons)[1] for state in states.T)
    return constant + next(
        e for e, found in zip(energies, squares, strict=True) if abs(found - multiplicity) < 1e-3
    )


FILES = {
    "c2_lz.FCIDUMP": ({}, -74.69058567, Term(1, 0.0, 1)),
    "h4_square.xyz": ({"basis": "6-31g"}, -2.07028408, Term(1, 0.0, "B1g")),
    "nh_h2.xyz": ({"basis": "N:6-31g,H:sto-3g", "frozen": 1}, -56.13457987, Term(3, 2.0, None)),
    "lif_6A.xyz": ({"basis": "sto-3g"}, -105.30235012, Term(1, 0.0, "A1")),
}


@pytest.mark.parametrize(
    ("name", "route"),
    [
        pytest.param("c2_lz.FCIDUMP", EXACT, marks=slow),
        ("c2_lz.FCIDUMP", STOCHASTIC | {"walkers": 10_000, "core_size": 100, "steps": 3000}),
        ("h4_square.xyz", EXACT),
        ("h4_square.xyz", STOCHASTIC),
        pytest.param("nh_h2.xyz", {"walkers": 30_000, "seed": 1}, marks=slow),
        pytest.param("lif_6A.xyz", EXACT, marks=slow),
        pytest.param("lif_6A.xyz", STOCHASTIC | {"core_size": 100, "steps": 20_000}, marks=slow),
    ],
)
def test_a_file_gives_its_lowest_state(name, route):
    options, energy, term = FILES[name]
    system = load(DATA / name, **options)
    assert system.term == term
    result = gpuqmc.run(system, progress=False, **{"threads": 1} | route)
    print(f"{result.energy - energy:+.6f} +- {result.error:.6f}")
    assert (result.status == "exact") == ("seed" not in route)
    # As elsewhere, the adaptive shift is held to 0.3 mHa beyond its error bar.
    bias = 3e-4 if "seed" in route and "method" not in route else 1e-6
    assert abs(result.energy - energy) < 4 * result.error + bias


def test_the_exact_route_takes_that_triplet_too():
    """In an active space, as the whole is too large for any core."""
    cas = casci(mean_field(str(DATA / "nh_h2.xyz"), symmetry=False), 6, 6)
    assert lowest_of_spin(cas, 3) < lowest_of_spin(cas, 1) - 0.01
    run_and_check(cas, EXACT, lowest_of_spin(cas, 3))


def test_a_triplet_below_the_scf_determinant_is_announced():
    system = load(DATA / "nh_h2.xyz", **FILES["nh_h2.xyz"][0])
    assert (system.term.multiplicity, system.parity) == (3, -1)
    assert "set 'multiplicity' to 1" in system.warnings[0]


@pytest.mark.parametrize(
    "atoms", [[("Li", (0, 0, 0)), ("F", (0, 0, 6))], [("N", (0, 0, 0)), ("N", (0, 0, 2.5))]]
)
def test_the_scf_is_stable(atoms):
    mol = build_molecule("", atoms, bases_of("", atoms, "sto-3g"), "angstrom", 0, 0)
    if atoms[0][0] == "N":  # its first solution falls only by breaking the symmetry
        mol.build(symmetry=False)
    field, is_stable = hartree_fock.stable_hartree_fock("", mol)
    plain = scf.RHF(mol).newton().run()
    assert is_stable
    assert field.stability(return_status=True)[2]
    assert field.e_tot < plain.e_tot + (-0.01 if atoms[0][0] == "N" else 1e-7)


@both_routes
@pytest.mark.parametrize(
    ("field", "size", "attributes", "energy"),
    [
        (("O 0 0 0; O 0 0 1.8", 2, False), (6, 8), {"spin": 2}, -149.555769),
        ((N2,), (6, 6), {"wfnsym": "E2gx"}, -108.433977),
        ((N2,), (6, 6), {"wfnsym": "A2g"}, -108.371324),
    ],
)
def test_the_solver_gives_the_state_that_is_named(route, field, size, attributes, energy):
    field = mean_field(*field)
    solver = FCIQMCSolver(field.mol, **route if route is EXACT else route | {"core_size": 2})
    casci(field, *size, solver, **attributes).run()
    check(solver.result, route, energy)


@pytest.mark.parametrize("wfnsym", ["E2gy", "A2g", "A2u", "E1ux", "E1gy", "E2ux"])
def test_linear_states_have_pyscfs_density_matrices(wfnsym):
    field = mean_field(N2)
    ours = casci(field, 6, 6, FCIQMCSolver(field.mol, threads=1), wfnsym=wfnsym).run()
    exact = casci(field, 6, 6, wfnsym=wfnsym, conv_tol=1e-12).run()
    assert ours.e_tot == pytest.approx(exact.e_tot, abs=1e-7)
    rdm2, expected = (cas.fcisolver.make_rdm12(cas.ci, 6, 6)[1] for cas in (ours, exact))
    np.testing.assert_allclose(rdm2, expected, atol=1e-4)


def test_a_partners_density_matrices_are_turned_back(tmp_path):
    field = mean_field(N2)
    solver = FCIQMCSolver(field.mol, threads=1, output=tmp_path / "run.h5")  # which makes it a run
    ours = casci(field, 6, 6, solver, wfnsym="E2gx").run()
    assert ours.ci.rotation is not None
    # E2gx is a root of Ag, with the energy of E2gy.
    (h1, constant), ids = ours.get_h1eff(), np.asarray(ours.fcisolver.orbsym) % 10
    energies, states = fci.direct_spin1_symm.FCI().kernel(
        h1, ours.get_h2eff(), 6, 6, ecore=constant, orbsym=ids, wfnsym=0, nroots=8, tol=1e-12
    )
    (root,) = np.flatnonzero(np.abs(energies + 108.433977) < 1e-6)
    expected = fci.direct_spin1.make_rdm12(states[root], 6, 6)[1]
    np.testing.assert_allclose(ours.fcisolver.make_rdm12()[1], expected, atol=1e-4)


def test_a_delta_state_that_is_lowest_only_among_singlets():
    field = mean_field("C 0 0 0; C 0 0 1.25")
    ours = casci(field, 8, 8, FCIQMCSolver(field.mol, threads=1), wfnsym="E2gx").run()
    assert ours.e_tot == pytest.approx(-75.41901970, abs=1e-6)


def test_a_linear_id_needs_no_molecule():
    cas = casci(mean_field(N2), 6, 6, FCIQMCSolver(threads=1), wfnsym=10)
    assert cas.run().e_tot == pytest.approx(-108.433977, abs=1e-6)


def test_linear_names_for_a_geometry():
    geometry, field = "O 0 0 0\nO 0 0 1.2\n", mean_field(O2, 2, basis="sto-3g")
    options = {"basis": "sto-3g", "multiplicity": 1}
    sigma, delta = (load(geometry, irrep=name, **options) for name in ("a1g", "E2gx"))
    for system, name in ((sigma, "A1g"), (delta, "E2gx")):
        assert system.term == Term(1, 0.0, name)
        run_and_check(system, EXACT, casci(field, 10, (8, 8), wfnsym=name).kernel()[0])
    with pytest.raises(InputError, match="cannot solve for E4gx"):
        load(geometry, irrep="E4gx", **options)
    with pytest.raises(InputError, match="E2x is for an atom or a linear molecule"):
        load(mean_field(WATER), irrep="E2x")


@both_routes
def test_a_cas_object_keeps_its_solvers_spin(route):
    cas = casci(mean_field(WATER), 6, 6, spin=2, wfnsym="A1")
    run_and_check(cas, route, -75.613710)
    run_and_check(cas.run(), route, -75.613710)


@both_routes
@pytest.mark.parametrize("square", [2, 6])
def test_a_cas_object_keeps_its_fixed_spin(route, square):
    field, multiplicity = mean_field(WATER, symmetry=False), {2: 3, 6: 5}[square]
    cas = casci(field, 6, 6).fix_spin_(ss=square)
    run_and_check(cas, route, lowest_of_spin(casci(field, 6, 6), multiplicity))


def test_an_excited_root_is_refused_unless_a_state_is_named():
    cas = casci(mean_field(WATER), 6, 6).state_specific_(2).run()
    with pytest.raises(InputError, match="excited state 2"):
        load(cas)
    run_and_check(load(cas, multiplicity=1, irrep="A1"), EXACT, -75.997439)


@both_routes
@pytest.mark.parametrize(("atoms", "size"), [(O2, (6, 8)), (CH2, (6, 6))])
@pytest.mark.parametrize("pairs", [None, False])
def test_a_singlet_above_the_triplet(route, atoms, size, pairs):
    cas = casci(mean_field(atoms, 2), *size)
    system = load(cas, multiplicity=1, spin_pairs=pairs)
    assert (system.term.multiplicity, system.parity) == (1, pairs is None)
    assert "a triplet" in system.warnings[0]
    assert "'multiplicity' to 3" in system.warnings[0]
    run_and_check(system, route, lowest_of_spin(cas, 1))


@both_routes
@pytest.mark.parametrize(
    ("multiplicity", "spin"), [(1, None), (3, None), (3, 0), (5, None), (7, None)]
)
def test_the_spins_of_stretched_nitrogen(route, multiplicity, spin):
    size = (6, 6) if multiplicity < 7 else (8, 10)  # six orbitals hold just one septet
    cas = casci(mean_field("N 0 0 0; N 0 0 2.0", symmetry="D2h"), *size)
    system = load(cas, multiplicity=multiplicity, spin=spin)
    assert system.term.multiplicity == multiplicity
    route = route if route is EXACT else route | {"core_size": 2 * (multiplicity < 5)}
    run_and_check(system, route, lowest_of_spin(cas, multiplicity))


def test_the_solver_takes_a_multiplicity():
    field = mean_field(CH2, 2, symmetry=False)
    ours = mcscf.CASSCF(field, 4, (2, 2))
    ours.fcisolver = FCIQMCSolver(multiplicity=1, threads=1)
    exact = mcscf.CASSCF(field, 4, (2, 2)).fix_spin_(ss=0)
    assert ours.run().e_tot == pytest.approx(exact.run().e_tot, abs=1e-5)


@both_routes
def test_a_reference_is_obeyed_and_the_lower_state_is_named(route):
    cas = casci(mean_field(CH2, 2, symmetry=False), 6, 6)
    system = load(cas, reference="1-4")
    assert "'multiplicity' to 3" in system.warnings[0]
    run_and_check(system, route, lowest_of_spin(cas, 1))


def test_the_reference_that_a_warning_offers_selects_its_state():
    high = load(DATA / "c2_lz.FCIDUMP", reference="1-5,7")
    offered = high.warnings[0].split("'reference' to ")[1].split()[0]
    assert gpuqmc.run(high, progress=False, **EXACT).energy > -74.68
    run_and_check(load(DATA / "c2_lz.FCIDUMP", reference=offered), EXACT, -74.69058567)


def test_a_closed_shell_with_a_clear_gap_is_left_alone():
    system = load("n2")
    assert (system.parity, system.integrals.spin_penalty, system.warnings) == (0, 0, ())
    assert (system.reference, system.term) == ((tuple(range(5)),) * 2, Term(1, 0.0, "Ag"))
    assert load("n2", spin_pairs=True).parity == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"multiplicity": 2}, "cannot have multiplicity 2"),
        ({"multiplicity": 7}, "cannot have multiplicity 7"),
        ({"multiplicity": 5, "spin": 0}, "needs spin 4"),
        ({"multiplicity": 1, "spin": 2}, "needs spin 0"),
        ({"multiplicity": 3, "spin": 0, "spin_pairs": False}, "needs spin pairs"),
        ({"multiplicity": 3, "reference": "1-5"}, "closed-shell reference"),
        ({"spin": 2, "spin_pairs": True}, "need spin 0"),
    ],
)
def test_impossible_spins(options, message):
    with pytest.raises(InputError, match=message):
        load(mean_field(WATER, basis="sto-3g"), **options)


def test_unrestricted_orbitals_have_no_total_spin():
    field = scf.UHF(mean_field(WATER, basis="sto-3g").mol).run()
    with pytest.raises(InputError, match="needs restricted orbitals"):
        load(field, multiplicity=1)
