"""The one way in: any source of a Hamiltonian becomes a System."""

from dataclasses import replace
from typing import Any

from gpuqmc._systems.assemble import assemble
from gpuqmc._systems.builtin import BUILT_IN, load_built_in
from gpuqmc._systems.options import SystemOptions
from gpuqmc._systems.system import System


def load_system(source: Any, options: SystemOptions) -> System:
    if isinstance(source, System):
        options.refuse(options.names(), "a System that is already loaded")
        return source
    if isinstance(source, str) and source in BUILT_IN:
        return load_built_in(source, options)
    from gpuqmc._systems.pyscf_objects import read_pyscf

    options.refuse(("basis", "charge", "unit"), "a PySCF object; set it on the Mole")
    return assemble(read_pyscf(source, options.frozen), replace(options, frozen=None))
