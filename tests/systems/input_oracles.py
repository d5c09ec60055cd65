"""Answers that owe nothing to the readers, and small inputs for them to read."""

import io
import itertools
from functools import cache

import numpy as np
from pyscf import ao2mo, fci, gto, scf

from gpuqmc._hamiltonian.system import irrep_of
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
EIGHTFOLD = [
    (0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 2, 1, 0),  # these four hold for complex orbitals
    (1, 0, 2, 3), (2, 3, 1, 0), (0, 1, 3, 2), (3, 2, 0, 1),
]  # fmt: skip


def load(source, **options):
    """Without any spin penalty, so that the integrals are those that were read."""
    system = load_system(source, SystemOptions(**options))
    return system.with_higher_spins_lifted(0) if system.integrals.spin_penalty else system


def reference_energy(system):
    return system.with_higher_spins_lifted(0).integrals.diagonal_energy(system.reference)


@cache
def mean_field(atom=WATER, basis="sto-3g", method=scf.RHF, **settings):
    """Shared between tests, so copy it before changing it."""
    mol = gto.M(atom=atom, basis=basis, verbose=0, **settings)
    return method(mol).run(conv_tol=1e-12, max_cycle=200)


def mo_integrals(solved):
    orbitals = solved.mo_coeff
    eri = ao2mo.restore(1, ao2mo.full(solved.mol, orbitals), orbitals.shape[1])
    return orbitals.T @ solved.get_hcore() @ orbitals, eri


def dense(system, left=0, right=0):
    p, q, r, s = np.indices((system.orbitals,) * 4)
    return system.integrals.eri(left, p, q, right, r, s)


def determinants(orbitals, electrons):
    return itertools.product(*(itertools.combinations(range(orbitals), n) for n in electrons))


def exact_energy(system):
    """PySCF's FCI: the lowest state that the reference determinant is part of."""
    system = system.with_higher_spins_lifted(0)
    integrals, size, electrons = system.integrals, system.orbitals, system.electrons
    h1, eri, solver = integrals.one_body[0], dense(system), fci.direct_spin1
    if integrals.unrestricted:
        eri = (eri, dense(system, 0, 1), dense(system, 1, 1))
        h1, solver = integrals.one_body, fci.direct_uhf
    elif integrals.fourfold:
        solver = fci.direct_nosym
    operator = solver.absorb_h1e(h1, eri, size, electrons, 0.5)
    vector = np.zeros([fci.cistring.num_strings(size, n) for n in electrons])
    bits = (sum(1 << p for p in string) for string in system.reference)
    vector[tuple(map(fci.cistring.str2addr, (size, size), electrons, bits))] = 1
    # Lanczos, since unlike Davidson it cannot leave the symmetry of its start.
    basis, images, energy = [vector.ravel()], [], np.inf
    while True:
        image = np.ravel(solver.contract_2e(operator, basis[-1], size, electrons))
        images.append(image)
        known = np.array(basis)
        previous, energy = energy, np.linalg.eigvalsh(known @ np.array(images).T)[0]
        for _ in range(2):
            image = image - (known @ image) @ known
        if previous - energy < 1e-11 or np.linalg.norm(image) < 1e-7:
            return energy + integrals.constant
        basis.append(image / np.linalg.norm(image))


def brute_force_minimum(integrals, irreps, electrons, irrep):
    allowed = (
        determinant
        for determinant in determinants(integrals.orbitals, electrons)
        if irrep in (None, irrep_of(irreps, determinant))
    )
    return min(map(integrals.diagonal_energy, allowed), default=None)


def assert_obeys_irreps(system):
    pairs = system.irreps[:, :, None] ^ system.irreps[:, None, :]
    assert not system.integrals.one_body[pairs != 0].any()
    for left, right in itertools.product(range(2), repeat=2):
        forbidden = pairs[left][:, :, None, None] != pairs[right]
        assert not dense(system, left, right)[forbidden].any()


def random_integrals(random, labels):
    """h and (pq|rs) of two spins, [spin, ...] and [spin, spin', ...], obeying `labels`."""
    size = len(labels)
    pairs = labels[:, None] ^ labels
    h1 = random.normal(size=(2, size, size)) * (pairs == 0)
    factors = random.normal(size=(2, 24, size, size)) * (pairs == np.arange(24)[:, None, None] % 8)
    factors += factors.transpose(0, 1, 3, 2)
    return h1 + h1.transpose(0, 2, 1), np.einsum("axpq,bxrs->abpqrs", factors, factors) / 20


def plane_wave_ring(sites, hopping=1.0, repulsion=2.0):
    """The Hubbard ring in orbitals of definite momentum, which are complex."""
    p, q, r, s = np.indices((sites,) * 4)
    h1 = np.diag(-2 * hopping * np.cos(2 * np.pi * np.arange(sites) / sites))
    return h1, ((p - q + r - s) % sites == 0) * repulsion / sites


def hubbard(bonds, sites, repulsion):
    h1, eri = np.zeros((sites, sites)), np.zeros((sites,) * 4)
    for p, q in bonds:
        h1[p, q] = h1[q, p] = -1
    eri[(np.arange(sites),) * 4] = repulsion
    return h1, eri


def two_body_records(eri, permutations=EIGHTFOLD, listed=lambda: [0]):
    """(value, i, j, k, l). `listed` picks which permutations of each integral are written."""
    records = []
    for index in np.argwhere(np.abs(eri) > 1e-13).tolist():
        images = [tuple(index[n] for n in order) for order in permutations]
        if tuple(index) == max(images):
            records += [(eri[images[0]], *(p + 1 for p in images[n])) for n in listed()]
    return records


def one_body_records(h1):
    return [(h1[p, q], p + 1, q + 1, 0, 0) for p, q in np.argwhere(np.tril(h1) != 0).tolist()]


def fcidump_text(header, records):
    lines = (f"{value:.16e} {i} {j} {k} {m}\n" for value, i, j, k, m in records)
    return f"&FCI {header}\n&END\n" + "".join(lines)


def pyscf_fcidump_text(solved, orbsym=None):
    """As PySCF's own writer has it."""
    from pyscf.tools import fcidump

    h1, eri = mo_integrals(solved)
    stream = io.StringIO()
    fcidump.write_head(stream, len(h1), solved.mol.nelec, solved.mol.spin, orbsym)
    fcidump.write_eri(stream, ao2mo.restore(8, eri, len(h1)), len(h1))
    fcidump.write_hcore(stream, h1, len(h1))
    return stream.getvalue() + f" {solved.energy_nuc():.16g}  0  0  0  0\n"


def saved(folder, text, name="FCIDUMP"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
