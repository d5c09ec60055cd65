"""The run's choice of its shift and ladder, and the CCSD that the choice needs."""

from dataclasses import dataclass, replace

from gpuqmc._dynamics.exact import full_space, in_core
from gpuqmc._dynamics.first_states import SPIN_PENALTY
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.linked_choice import guide_for_ladder
from gpuqmc._dynamics.state import Scheme
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import LINKED_THRESHOLD, Settings
from gpuqmc._parallel.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Choice:
    system: System
    settings: Settings
    scheme: Scheme
    guide: Guide | None = None


def choose_scheme(system: System, settings: Settings, ranks: Ranks) -> Choice:
    usual = Choice(system, settings, Scheme.of(settings))
    if not settings.accuracy or in_core.fits_in_core(system, settings):
        return usual
    if full_space.is_quicker(system, settings):
        return usual
    if settings.states > 1:
        found: Guide | str = "there are several states"
    elif settings.density_matrices:
        found = "density matrices need two replicas"
    else:
        found = guide_for_ladder(system, ranks)
    if isinstance(found, str):
        return replace(usual, scheme=replace(usual.scheme, reason=found))
    # Higher spins are far above a reference that dominates, so the ladder's penalty is not needed.
    if 0 < system.integrals.spin_penalty < 1.01 * SPIN_PENALTY * energy_scale(system):
        system = system.with_spin_penalty(0.0)
    settings = replace(settings, method="linked", initiator_threshold=LINKED_THRESHOLD)
    scheme = Scheme("linked", 1, "linked", reason="the reference dominates")
    return Choice(system, settings, scheme, found)
