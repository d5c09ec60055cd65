"""Small systems, and what PySCF's FCI says of them."""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from pyscf import ao2mo, fci, gto, lib, mcscf, scf

from gpuqmc._readers.load import system_from_arrays

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
# Atoms, spin, symmetry, active orbitals and electrons.
RECIPES = {
    "water": (WATER, 0, True, 9, 6),
    "methylene": ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", 2, True, 9, 6),
    "stretched": ("F 0 0 0; H 0 0 1.9", 0, "C2v", 9, 6),
    "ammonia": ("N 0 0 0; H 0.95 0.1 0.3; H -0.5 0.85 0.4; H -0.4 -0.9 0.25", 0, False, 8, 6),
    "tiny": (
        "H 0 0 0; H 0.1 0.9 0.2; H 1.2 0.3 0.7; H 0.9 1.4 1.6; H -0.8 0.6 1.3",
        1,
        False,
        5,
        5,
    ),
}


@dataclass(frozen=True)
class Problem:
    h1: np.ndarray
    eri: np.ndarray
    electrons: tuple
    constant: float
    orbsym: tuple | None = None
    wfnsym: int | None = None

    @property
    def orbitals(self):
        return len(self.h1)

    @cached_property
    def system(self):
        sizes = self.orbitals, self.electrons
        return system_from_arrays(
            "test", self.h1, self.eri, *sizes, self.constant, self.orbsym, self.wfnsym
        )

    @cached_property
    def solution(self):
        """The FCI energy and vector."""
        solver, symmetry = fci.direct_spin1.FCI(), {}
        if self.orbsym is not None:
            solver = fci.direct_spin1_symm.FCI()
            symmetry = {"orbsym": np.array(self.orbsym), "wfnsym": self.wfnsym}
        solver.conv_tol, solver.verbose = 1e-12, 0
        sizes = self.orbitals, self.electrons
        return solver.kernel(self.h1, self.eri, *sizes, ecore=self.constant, **symmetry)

    @property
    def energy(self):
        return self.solution[0]

    @cached_property
    def matrix(self):
        """All of H without its constant, in the order of `determinants`."""
        return dense_hamiltonian(fci.direct_spin1, self.h1, self.eri, self.orbitals, self.electrons)


def dense_hamiltonian(solver, h1, eri, orbitals, electrons):
    absorbed = solver.absorb_h1e(h1, eri, orbitals, electrons, 0.5)
    size = len(determinants(orbitals, electrons))
    columns = [solver.contract_2e(absorbed, unit, orbitals, electrons) for unit in np.eye(size)]
    return np.array([np.ravel(column) for column in columns])


def determinants(orbitals, electrons):
    """In PySCF's order."""
    strings = (fci.cistring.gen_occslst(range(orbitals), count).tolist() for count in electrons)
    return [(tuple(alpha), tuple(beta)) for alpha, beta in product(*strings)]


@cache
def mean_field(atoms, spin=0, symmetry=True, basis="6-31g"):
    with lib.with_omp_threads(1):
        molecule = gto.M(atom=atoms, basis=basis, spin=spin, symmetry=symmetry, verbose=0)
        return scf.RHF(molecule).run(conv_tol=1e-11)


@cache
def problem(name):
    atoms, spin, symmetry, orbitals, electrons = RECIPES[name]
    field = mean_field(atoms, spin, symmetry)
    active = mcscf.CASCI(field, orbitals, electrons)
    # Fixed signs, so that a seed's trajectory does not hang on the eigensolver's choice.
    signs = np.sign(np.cos(np.arange(len(field.mo_coeff))) @ field.mo_coeff)
    with lib.with_omp_threads(1):
        h1, constant = active.get_h1eff(field.mo_coeff * signs)
        eri = ao2mo.restore(1, active.get_h2eff(field.mo_coeff * signs), orbitals)
    if not symmetry:
        return Problem(h1, eri, active.nelecas, constant)
    orbsym = tuple(int(label) for label in field.get_orbsym()[active.ncore :][:orbitals])
    alpha, beta = active.nelecas
    return Problem(h1, eri, active.nelecas, constant, orbsym, _product(orbsym[beta:alpha]))


@cache
def roots(name, count, singlets=False):
    """PySCF's lowest energies and vectors in the problem's irrep."""
    of = problem(name)
    solver = (fci.direct_spin0_symm if singlets else fci.direct_spin1_symm).FCI()
    solver.set(conv_tol=1e-11, verbose=0, nroots=count, max_cycle=300)
    symmetry = {"orbsym": np.array(of.orbsym), "wfnsym": of.wfnsym}
    with lib.with_omp_threads(1):
        return solver.kernel(
            of.h1, of.eri, of.orbitals, of.electrons, ecore=of.constant, **symmetry
        )


def _product(labels):
    return int(np.bitwise_xor.reduce(np.array(labels, int)))


@cache
def random_problem(orbitals, electrons, coupling=0.02):
    """Every excitation is coupled, and the lowest orbitals are the reference."""
    random = np.random.default_rng(orbitals)
    factors = random.normal(size=(4, orbitals, orbitals)) * coupling
    factors += factors.transpose(0, 2, 1)
    h1 = np.diag(np.linspace(-1, 1, orbitals)) + factors[0]
    packed = factors[1:, *np.tril_indices(orbitals)]
    return Problem(h1, packed.T @ packed, electrons, 0.0)


def command(*words, launcher=(), stdout=subprocess.PIPE, **keywords):
    """Runs gpuqmc as a user would."""
    line = [*launcher, sys.executable, "-m", "gpuqmc", *map(str, words)]
    return subprocess.run(
        line, stdout=stdout, stderr=subprocess.PIPE, text=True, timeout=600, **keywords
    )


def summary(finished):
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)
