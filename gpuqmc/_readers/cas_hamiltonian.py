"""The Hamiltonian of a CASCI or CASSCF object that defines its own."""

from typing import Any

from gpuqmc._hamiltonian.system import Integrals
from gpuqmc._readers.ao_integrals import is_periodic
from gpuqmc._readers.arrays import integrals_from_arrays

_METHODS = "get_h1eff", "get_h2eff", "get_veff", "get_jk"


def own_method(cas: Any) -> str | None:
    """The first that is not PySCF's, whether a class or the object itself has replaced it."""
    for name in _METHODS:
        module = getattr(getattr(type(cas), name), "__module__", None) or ""
        if name in vars(cas) or not module.startswith(("pyscf.mcscf.", "pyscf.scf.")):
            return name
    return _METHODS[0] if is_periodic(cas.mol) else None


def own_integrals(name: str, cas: Any) -> Integrals:
    if any(kind.__name__ == "_DFHessianCASSCF" for kind in type(cas).__mro__):
        cas = cas.undo_df()
    h1, constant = cas.get_h1eff(cas.mo_coeff)
    return integrals_from_arrays(name, h1, cas.get_h2eff(cas.mo_coeff), cas.ncas, constant)
