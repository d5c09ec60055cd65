"""Model Hamiltonians as plain arrays: (one-body, two-body, electrons)."""

import numpy as np
from molecules import mean_field
from pyscf import ao2mo, fci, gto, lo, mcscf, scf
from scipy.fft import dct
from scipy.linalg import block_diag

from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.arrays import draft_from_arrays
from gpuqmc._states.assemble import assemble

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def active_space(atoms, basis, electrons, orbitals, spin=0):
    cas = mcscf.CASCI(mean_field(atoms, spin, basis=basis), orbitals, electrons)
    return cas.get_h1eff()[0], ao2mo.restore(1, cas.get_h2eff(), orbitals), electrons


def water():
    return active_space(WATER, "sto-3g", 8, 6)


def chain(atoms, spacing=1.8):
    """Of hydrogen, in Lowdin orbitals."""
    places = [("H", (0, 0, spacing * k)) for k in range(atoms)]
    mol = gto.M(atom=places, basis="sto-3g", spin=atoms % 2, verbose=0)
    c = lo.orth.lowdin(mol.intor("int1e_ovlp"))
    return c.T @ scf.hf.get_hcore(mol) @ c, ao2mo.restore(1, ao2mo.full(mol, c), atoms), atoms


def hubbard(sites, repulsion, rows=1):
    def ring(n):
        return (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) * (n > 1)

    hopping = np.kron(np.eye(rows), ring(sites)) + np.kron(ring(rows), np.eye(sites))
    eri = np.zeros((len(hopping),) * 4)
    np.fill_diagonal(eri, repulsion)
    return -hopping, eri, len(hopping)


def apart(*parts):
    h1 = block_diag(*(part[0] for part in parts))
    eri, first = np.zeros((len(h1),) * 4), 0
    for _, block, _ in parts:
        eri[(slice(first, first + len(block)),) * 4] = block
        first += len(block)
    return h1, eri, sum(part[2] for part in parts)


def spread(part, copies):
    h1, eri, electrons = apart(*[part] * copies)
    c = np.kron(dct(np.eye(copies), norm="ortho"), np.eye(len(part[0])))
    return c.T @ h1 @ c, ao2mo.restore(1, ao2mo.full(eri, c), len(c)), electrons


def scaled(model, factor):
    return factor * model[0], factor * model[1], model[2]


def least_spin(model):
    return (model[2] + 1) // 2, model[2] // 2


def loaded(model, constant=0.0, **options):
    h1, eri, _ = model
    arrays = h1, eri, len(h1), least_spin(model), constant
    return assemble(draft_from_arrays("model", *arrays), SystemOptions(**options))


def lowest_energy(model, electrons=None):
    """By dense diagonalisation of PySCF's H."""
    h1, eri, _ = model
    electrons = electrons or least_spin(model)
    return np.linalg.eigvalsh(fci.direct_spin1.pspace(h1, eri, len(h1), electrons, np=10**4)[1])[0]
