"""What every reader hands over."""

from dataclasses import dataclass, field, replace

from gpuqmc._hamiltonian.orbitals import Orbitals
from gpuqmc._hamiltonian.origin import Origin
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.system import SystemOptions
from gpuqmc._stages import CHOOSING_STATE, announce
from gpuqmc._states.assemble import assemble
from gpuqmc._states.draft import Draft


@dataclass(frozen=True, eq=False)
class Source:
    draft: Draft
    origin: Origin = field(default_factory=Origin)
    in_space: Orbitals | None = None
    is_active_space: bool = False  # some of its empty orbitals are left out
    has_frozen: bool = False  # the option `frozen` has been heeded

    def assembled(self, options: SystemOptions) -> System:
        announce(CHOOSING_STATE)
        system = assemble(self.draft, replace(options, frozen=None) if self.has_frozen else options)
        active = (sum(system.electrons), system.orbitals) if self.is_active_space else None
        origin = replace(self.origin, frozen=len(system.frozen[0]), active=active)
        return replace(system, origin=origin, in_space=self.in_space)
