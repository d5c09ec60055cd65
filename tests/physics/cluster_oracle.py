"""Coupled cluster's wave function, built from PySCF's amplitudes by explicit operators."""

from functools import cache, cached_property

import numpy as np
from molecules import dense_hamiltonian, determinants
from pyscf import ao2mo, cc, fci, gto, scf
from scipy.linalg import expm

from gpuqmc._hamiltonian.system import System, irrep_of
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system

# Atoms in a zigzag, alpha less beta, and the kind of orbitals.
CASES = {
    "closed shell": (8, 0, "canonical"),
    "small": (6, 0, "canonical"),
    "by irrep": (6, 0, "by irrep"),
    "rotated": (6, 0, "rotated"),
    "radical": (5, 1, "canonical"),
    "negative spin": (7, -1, "canonical"),
    "unrestricted": (7, 1, "unrestricted"),
}


def moves(orbitals, count):
    """[p, q] -> p+ q, as a matrix over PySCF's strings."""
    links = fci.cistring.gen_linkstr_index(range(orbitals), count)
    found = np.zeros((orbitals, orbitals, len(links), len(links)))
    p, q, target, sign = links.transpose(2, 0, 1)
    found[p, q, target, np.arange(len(links))[:, None]] = sign
    return found


class Cluster:
    """Vectors are [alpha string, beta string]."""

    def __init__(self, atoms, spin, kind):
        places = [("H", (0, 0.5 * (k % 2), 0.95 * k)) for k in range(atoms)]
        mol = gto.M(atom=places, basis="sto-3g", spin=abs(spin), symmetry=True, verbose=0)
        field = (scf.UHF if kind == "unrestricted" else scf.RHF)(mol).run(conv_tol=1e-11)
        field, n = scf.addons.convert_to_uhf(field), atoms
        mo, filled = np.array(field.mo_coeff), np.array(field.mo_occ) > 0
        irreps = np.array(field.get_orbsym(), np.uint8)
        if kind == "rotated":  # all with all, so that neither is F diagonal, nor are singles small
            angles = np.random.default_rng(0).normal(size=(n, n)) * 0.05
            mo, irreps = mo @ expm(angles - angles.T), 0 * irreps
        if kind == "by irrep":
            order = np.argsort(irreps[0], kind="stable")
            mo, filled, irreps = mo[:, :, order], filled[:, order], irreps[:, order]
        if spin < 0:
            filled = filled[::-1]
        self.n, self.filled, self.electrons = n, filled, tuple(filled.sum(axis=1).tolist())
        self.h1 = [c.T @ field.get_hcore() @ c for c in mo]
        self.eri = [
            ao2mo.general(mol, (mo[s], mo[s], mo[t], mo[t]), compact=False).reshape((n,) * 4)
            for s, t in ((0, 0), (0, 1), (1, 1))
        ]
        arrays = (self.h1, self.eri) if kind == "unrestricted" else (self.h1[0], self.eri[0])
        reference = tuple(tuple(np.flatnonzero(string).tolist()) for string in filled)
        self.system = System("H", self._integrals(arrays, irreps), irreps, reference)

        mol = mol.copy().build(symmetry=False)
        mol.nelec = self.electrons
        order = np.argsort(~filled, axis=1, kind="stable")
        field = scf.UHF(mol).set(
            mo_coeff=np.take_along_axis(mo, order[:, None], 2),
            mo_occ=1.0 * np.take_along_axis(filled, order, 1),
        )
        field.e_tot = field.energy_tot()
        self.ccsd = cc.UCCSD(field).run(conv_tol=1e-10, conv_tol_normt=1e-7, max_cycle=200)
        assert self.ccsd.converged
        self.fock = [np.diag(c.T @ f @ c) for c, f in zip(mo, field.get_fock(), strict=True)]

    @cached_property
    def raising(self):
        """[spin][i, a] -> a+ i."""
        return [moves(self.n, f.sum())[~f][:, f].transpose(1, 0, 2, 3) for f in self.filled]

    def on(self, determinant, least_gap):
        """The same amplitudes on another reference, whose holes and particles are kept apart."""
        other = object.__new__(Cluster)
        vars(other).update({k: v for k, v in vars(self).items() if not hasattr(Cluster, k)})
        other.filled = filled = np.array([np.isin(range(self.n), each) for each in determinant])
        coulomb, exchange = np.einsum("ppqq->pq", self.eri[0]), np.einsum("pqqp->pq", self.eri[0])
        fock = np.diag(self.h1[0]) + coulomb @ filled.sum(axis=0) - filled @ exchange
        fock -= (fock[filled].max() + fock[~filled].min()) / 2
        other.fock = np.where(filled, fock.clip(max=-least_gap / 2), fock.clip(min=least_gap / 2))
        return other

    def _integrals(self, arrays, irreps):
        """With exact zeros where the irreps forbid a term."""
        for spin, h1 in enumerate(self.h1):
            h1 *= irreps[spin][:, None] == irreps[spin]
        pair = irreps[:, :, None] ^ irreps[:, None]
        for (s, t), eri in zip(((0, 0), (0, 1), (1, 1)), self.eri, strict=True):
            eri *= pair[s][:, :, None, None] == pair[t]
        options = SystemOptions(electrons=sum(self.electrons), reference=self._named())
        return load_system(arrays, options).integrals

    def _named(self):
        return [(np.flatnonzero(string) + 1).tolist() for string in self.filled]

    def _summed(self, of_orbitals):
        """[spin, orbital] -> for each determinant, the sum over those that it fills."""
        alpha, beta = (
            np.asarray(values)[fci.cistring.gen_occslst(range(self.n), count)].sum(axis=1)
            for values, count in zip(of_orbitals, self.electrons, strict=True)
        )
        return alpha[:, None] + beta

    @cached_property
    def levels(self):
        return self._summed(1 * ~self.filled)

    @cached_property
    def in_sector(self):
        listed = determinants(self.n, self.electrons)
        return np.array([irrep_of(self.system.irreps, d) == self.system.irrep for d in listed])

    @cached_property
    def reference(self):
        return 1.0 * (self.levels == 0)

    def h(self, vector):
        absorbed = fci.direct_uhf.absorb_h1e(self.h1, self.eri, self.n, self.electrons, 0.5)
        return np.array(fci.direct_uhf.contract_2e(absorbed, vector, self.n, self.electrons))

    @cached_property
    def matrix(self):
        """H - E_ref."""
        full = dense_hamiltonian(fci.direct_uhf, self.h1, self.eri, self.n, self.electrons)
        return full - np.vdot(self.reference, self.h(self.reference)) * np.eye(len(full))

    def t1(self, vector):
        alpha, beta = map(np.tensordot, self.ccsd.t1, self.raising)
        return alpha @ vector + vector @ beta.T

    def t2(self, vector):
        """T2 + T1 T1 / 2: all that makes a double."""
        (aa, ab, bb), (alpha, beta) = self.ccsd.t2, self.raising
        of_alpha, of_beta = (
            np.einsum("ijab,iaxy,jbyz->xz", t, e, e, optimize=True) / 4
            for t, e in ((aa, alpha), (bb, beta))
        )
        mixed = np.einsum("ijab,iaxy,yw,jbzw->xz", ab, alpha, vector, beta, optimize="optimal")
        return of_alpha @ vector + vector @ of_beta.T + mixed + self.t1(self.t1(vector)) / 2

    @cached_property
    def gaps(self):
        """F - F_0."""
        levels = self._summed(self.fock)
        return levels - np.vdot(self.reference, levels)

    def _solved(self, driven, level):
        """T |0>, from (F - F_0) T |0> = -driven."""
        return np.divide(-driven, self.gaps, out=0 * driven, where=self.levels == level)

    def _commutator(self, vector):
        """[H, T2]."""
        return self.h(self.t2(vector)) - self.t2(self.h(vector))

    def _exp_t2(self, vector):
        term = total = vector
        for power in range(1, 5):
            term = self.t2(term) / power
            total = total + term
        return total.ravel()

    @cached_property
    def _twice(self):
        """[[H, T2], T2] / 2 |0>."""
        one = self.reference
        return (self._commutator(self.t2(one)) - self.t2(self._commutator(one))) / 2

    @cached_property
    def bare_triples(self):
        """Of second order, as in CCSD(T)."""
        return self._solved(self._commutator(self.reference), 3)

    @cached_property
    def triples(self):
        return self.bare_triples + self._solved(self._twice, 3)

    @cached_property
    def next_order(self):
        """exp(T2) (T4 + T1 T3) |0>, where T4 is driven by [H, T3] + [[H, T2], T2] / 2, and T3
        is bare."""
        one, triples = self.reference, self.bare_triples
        # H's part that makes a single commutes with T3. As an operator it is a T1.
        of_h = self.h(one)
        singles = [
            np.einsum("iaxy,ia->xy", e, np.einsum("iaxy,yw,xw->ia", e, r, s))
            for e, r, s in zip(self.raising, (one, one.T), (of_h, of_h.T), strict=True)
        ]
        unlinked = singles[0] @ triples + triples @ singles[1].T
        connected = self._solved(self.h(triples) - unlinked + self._twice, 4)
        return self._exp_t2(connected + self.t1(triples))

    @cached_property
    def phi(self):
        """exp(T2) (1 + T1 + T3) |0>, in the order of `determinants`."""
        return self._exp_t2(self.reference + self.t1(self.reference) + self.triples)


@cache
def cluster(name):
    return Cluster(*CASES[name])
