"""The two-electron integrals of a PySCF object: exact, fitted, periodic or a model's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import ao2mo, scf

from gpuqmc._errors import InputError
from gpuqmc._readers.arrays import is_fourfold, real_array
from gpuqmc._scf.hartree_fock import MAX_STORED_AOS
from gpuqmc._scf.stored_integrals import stored_integrals

Matrix = NDArray[np.float64]


def is_periodic(mol: Any) -> bool:
    return hasattr(mol, "lattice_vectors")


@dataclass(frozen=True, eq=False)
class Repulsion:
    name: str
    mean_field: Any
    fitting: Any  # the object that has the integrals in place of the exact ones
    aos: int
    active: int

    @classmethod
    def of(cls, name: str, source: Any, aos: int, active: int) -> "Repulsion":
        """A second-order SCF or a CASSCF may fit its Hessian alone, and SGX has no integrals."""
        inner = getattr(source, "_scf", source)
        mean_field = getattr(inner, "_scf", inner)
        fits_all = any(kind.__name__ == "_DFCAS" for kind in type(source).__mro__)
        fitting = getattr(source if fits_all else mean_field, "with_df", None)
        fitting = fitting if hasattr(fitting, "ao2mo") else None
        return cls(name, mean_field, fitting, aos, active)

    @property
    def is_seminumerical(self) -> bool:
        return self.fitting is None and bool(getattr(self.mean_field, "with_df", None))

    @property
    def is_fitted(self) -> bool:
        """A cell's plane waves are exact, to their cutoff."""
        return hasattr(self.fitting, "auxbasis")

    @cached_property
    def fourfold(self) -> Matrix | None:
        """A model's whole (pq|rs), if that differs from (qp|rs)."""
        stored, pairs = self.mean_field._eri, self.aos * (self.aos + 1) // 2
        if self.fitting or stored is None or np.size(stored) not in (self.aos**4, pairs**2):
            return None
        eri = real_array(self.name, "_eri", stored)
        return eri.reshape((self.aos,) * 4) if is_fourfold(self.name, eri, self.aos) else None

    @cached_property
    def _exact(self) -> Any:
        stored, mol = self.mean_field._eri, self.mean_field.mol
        if stored is not None:
            stored = np.asarray(stored).real
            is_whole = stored.size == self.aos**4
            return ao2mo.restore(8, stored.astype(float), self.aos) if is_whole else stored
        if not mol.natm or mol.nao != self.aos:
            raise InputError(f"{self.name}: a model needs its two-electron integrals in _eri")
        store = self.aos <= min(MAX_STORED_AOS, max(100, 2 * self.active))
        return stored_integrals(mol) if store else mol

    def transformed(self, orbitals: Sequence[Matrix]) -> Matrix:
        """Four sets of orbitals -> (pq|rs) as a matrix, packed where two sets are the same."""
        if self.fitting:
            return np.asarray(self.fitting.ao2mo(orbitals))
        return np.asarray(ao2mo.general(self._exact, orbitals, verbose=0))

    def fields(self, densities: Matrix) -> tuple[Matrix, Matrix]:
        """Coulomb and exchange, of each density."""
        if (eri := self.fourfold) is not None:
            coulomb = np.einsum("pqrs,xrs->xpq", eri, densities)
            return coulomb, np.einsum("prsq,xrs->xpq", eri, densities)
        if self.fitting:
            coulomb, exchange = self.fitting.get_jk(densities, hermi=1)
        elif self.is_seminumerical:
            coulomb, exchange = scf.hf.get_jk(self.mean_field.mol, densities)
        else:
            coulomb, exchange = self.mean_field.get_jk(self.mean_field.mol, densities)
        return coulomb.real, exchange.real

    def madelung(self, electrons: int) -> float:
        """What a cell's mean field adds for the divergence of exchange, in any state."""
        treatment = getattr(self.mean_field, "exxdiv", None)
        if not is_periodic(self.mean_field.mol) or not treatment:
            return 0.0
        if treatment != "ewald":
            raise InputError(f"{self.name}: exxdiv must be 'ewald' or None, not {treatment!r}")
        from pyscf.pbc.tools import madelung

        return -electrons * float(madelung(self.mean_field.mol, np.zeros((1, 3)))) / 2
