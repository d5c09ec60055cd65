"""Arrays in other programs' orders, and models in chemists' order that must not pass for those."""

import numpy as np
import pytest
from input_oracles import (
    dense,
    exact_energy,
    hubbard,
    load,
    mean_field,
    mo_integrals,
    plane_wave_ring,
)
from pyscf import ao2mo, fci, mcscf, scf

import gpuqmc
from gpuqmc._errors import InputError

H3, H4 = "H 0 0 0; H 0 0 1.1; H 0 0.9 2.3", "H 0 0 0; H 0 0 1; H 0 0 2.1; H 0 0 3.3"
FROM_CHEMISTS = {"physicists'": (0, 2, 1, 3), "OpenFermion's": (0, 2, 3, 1)}


def molecule(atoms=H4):
    return mo_integrals(mean_field(atoms))


def in_plane_waves(potential, sites=5):
    """(pq|rs) = v(p - q) if momentum is conserved."""
    p, q, r, s = np.indices((sites,) * 4)
    eri = potential(2 * np.pi * ((p - q) % sites) / sites) * ((p - q + r - s) % sites == 0)
    return plane_wave_ring(sites)[0], eri / sites


def electron_gas():
    k = np.arange(-2.0, 3.0)
    p, q, r, s = np.meshgrid(k, k, k, k, indexing="ij")
    return np.diag(k**2 / 2), (p - q + r - s == 0) * (p != q) / np.maximum((p - q) ** 2, 1)


def on_sites(**terms):
    """A Hubbard chain, with more terms between its neighbours."""
    h1, eri = hubbard([(0, 1), (1, 2), (2, 3)], 4, 4.0)
    for p, q in np.argwhere(h1):
        for indices, value in terms.items():
            eri[tuple({"p": p, "q": q}[index] for index in indices)] = value
    return h1, eri


def downfolded():
    """Without the symmetry of real orbitals, and a little outside Schwarz's inequality."""
    h1, eri = molecule()
    noise = 1e-3 * np.random.default_rng(0).normal(size=eri.shape)
    noise += noise.transpose(2, 3, 0, 1)
    return h1, eri + noise + noise.transpose(1, 0, 3, 2)


REPULSIONS = {
    "molecule": molecule,
    "two orbitals": lambda: molecule("H 0 0 0; H 0 0 0.74"),
    "downfolded": downfolded,
    "Hubbard, in plane waves": lambda: plane_wave_ring(6),
    "extended Hubbard, in plane waves": lambda: in_plane_waves(lambda q: 4 + 2 * np.cos(q)),
    "electron gas": electron_gas,
}
MODELS = REPULSIONS | {
    "attractive Hubbard": lambda: plane_wave_ring(6, repulsion=-2.0),
    "attracting neighbours": lambda: in_plane_waves(lambda q: 4 - 3 * np.cos(q)),
    "strong neighbours": lambda: in_plane_waves(lambda q: 1 + 3 * np.cos(q)),
    "pairing": lambda: on_sites(pqpq=-0.5),
    "antiferromagnet": lambda: on_sites(pqqp=-0.5, ppqq=-0.25),
    "ferromagnet": lambda: on_sites(pqqp=0.5, ppqq=0.25),
    "exchange of real orbitals": lambda: on_sites(pqqp=0.5, pqpq=0.5),
    "extended Hubbard": lambda: on_sites(ppqq=1.0),
}


@pytest.mark.parametrize("model", MODELS)
def test_chemists_order_is_kept(model):
    h1, eri = MODELS[model]()
    system = load((h1, eri), reference="1")
    np.testing.assert_allclose(dense(system), eri, atol=1e-12)
    assert not any("order" in warning for warning in system.warnings)


@pytest.mark.parametrize("order", FROM_CHEMISTS)
@pytest.mark.parametrize("model", REPULSIONS)
def test_another_order_is_recognised(model, order):
    h1, eri = REPULSIONS[model]()
    system = load((h1, eri.transpose(FROM_CHEMISTS[order])), reference="1")
    np.testing.assert_allclose(dense(system), eri, atol=1e-12)
    assert order in system.warnings[0] or model.startswith("Hubbard")  # its two are one array


@pytest.mark.parametrize("order", FROM_CHEMISTS)
@pytest.mark.filterwarnings("ignore:.*is read in")
def test_the_solver_recognises_it_too(order):
    h1, eri = molecule()
    solver = gpuqmc.FCIQMCSolver(accuracy=1e-3, threads=1)
    energy, _ = solver.kernel(h1, eri.transpose(FROM_CHEMISTS[order]), 4, 4)
    assert energy == pytest.approx(fci.direct_spin1.kernel(h1, eri, 4, 4)[0], abs=1e-7)


@pytest.mark.parametrize("order", FROM_CHEMISTS)
def test_an_array_that_fits_two_orders_is_refused(order):
    h1, eri = on_sites(ppqq=1.0)
    other = eri.transpose(FROM_CHEMISTS[order])
    with pytest.raises(InputError, match=rf"{order} order.*reshape\(16, 16\)"):
        load((h1, other), electrons=4)
    np.testing.assert_array_equal(dense(load((h1, other.reshape(16, 16)), reference="1")), other)


def test_a_spin_adapted_tensor_is_refused():
    h1, eri = molecule()
    with pytest.raises(InputError, match="doubt"):
        load((h1, 2 * eri.transpose(0, 2, 1, 3) - eri.transpose(0, 2, 3, 1)), electrons=4)


def over_spin_orbitals(solved, order):
    """h and (pq|rs), with the alpha and then the beta orbitals put in this order."""
    sets = np.broadcast_to(solved.mo_coeff, (2, *np.shape(solved.mo_coeff)[-2:]))
    orbitals, spins = np.hstack(sets)[:, order], np.repeat([0, 1], sets.shape[-1])[order]
    same = spins[:, None] == spins
    eri = ao2mo.restore(1, ao2mo.full(solved.mol, orbitals), len(spins))
    return orbitals.T @ solved.get_hcore() @ orbitals * same, eri * same[:, :, None, None] * same


def antisymmetrise(eri):
    return eri.transpose(0, 2, 1, 3) - eri.transpose(0, 2, 3, 1)


@pytest.mark.parametrize("layout", [(0, 1, 2, 3), (0, 2, 1, 3)])
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 3, 1, 4, 2, 5]])
@pytest.mark.parametrize("method", [scf.ROHF, scf.UHF])
def test_antisymmetrised_spin_orbitals(method, order, layout):
    solved = mean_field(H3, method=method, spin=1)
    h1, eri = over_spin_orbitals(solved, order)
    system = load((h1, antisymmetrise(eri).transpose(layout), solved.energy_nuc()), electrons=3)
    assert system.integrals.unrestricted == (method is scf.UHF)
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    assert "antisymmetrised" in system.warnings[0]


@pytest.mark.parametrize("layout", [(0, 1, 2, 3), (0, 2, 1, 3)])
def test_spin_orbitals_that_are_not_antisymmetrised(layout):
    solved = mean_field(H3, spin=1)
    h1, eri = over_spin_orbitals(solved, [0, 3, 1, 4, 2, 5])
    system = load((h1, eri.transpose(layout), solved.energy_nuc()), electrons=3)
    assert exact_energy(system) == pytest.approx(fci.FCI(solved).kernel()[0], abs=1e-8)
    with pytest.raises(InputError, match="factor of 1/2"):
        load((h1, eri.transpose(0, 2, 3, 1) / 2), electrons=3)
    with pytest.raises(InputError, match="over spin orbitals"):
        gpuqmc.FCIQMCSolver().kernel(h1, eri.transpose(0, 2, 1, 3), 6, 3)


def test_antisymmetrised_arrays_that_cannot_be_read():
    h1, eri = over_spin_orbitals(mean_field(H4), list(range(8)))
    with pytest.raises(InputError, match="negative"):
        load((h1, -antisymmetrise(eri) / 4), electrons=4)
    with pytest.raises(InputError, match="antisymmetrised"):
        gpuqmc.FCIQMCSolver().kernel(h1, antisymmetrise(eri), 8, 4)
    h1, eri = molecule()
    with pytest.raises(InputError, match=r"antisymmetrised.* not over alpha and beta"):
        load((h1, antisymmetrise(eri)), electrons=4)


@pytest.mark.parametrize("form", [*FROM_CHEMISTS, "antisymmetrised"])
def test_unrestricted_blocks_in_another_order(form):
    cas = mcscf.UCASCI(mean_field(method=scf.UHF, charge=1, spin=1), 4, 5).run()
    (h1, constant), blocks = cas.get_h1eff(), [ao2mo.restore(1, b, 4) for b in cas.get_h2eff()]
    given = [block.transpose(FROM_CHEMISTS.get(form, (0, 2, 1, 3))) for block in blocks]
    if form == "antisymmetrised":
        given[::2] = map(antisymmetrise, blocks[::2])
    system = load((h1, given, constant), electrons=5)
    assert exact_energy(system) == pytest.approx(cas.e_tot, abs=1e-8)
