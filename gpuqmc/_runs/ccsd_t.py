"""CCSD(T) of the user's own reference and orbitals, with which a run's energy is compared."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuqmc._deadline import unlimited
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.linked_choice import ONE_SPIN, obstacle
from gpuqmc._errors import InputError, naming_memory
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.resuming import surveyed
from gpuqmc._runs.run_file import RunFile
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._states.threads import survey_threads
from gpuqmc._tables.ccsd import solve_ccsd
from gpuqmc._tables.ordering import occupations_of, occupied_first

QUICK = 1e11  # o^3 n^4, at which CCSD(T) takes a few seconds
FEWEST_FILLED = 8  # with fewer, the integrals are most of its cost
# Of the largest coefficient. CCSD from a reference with less finds another state.
LEAST_COEFFICIENT = 0.7


def is_quick(orbitals: int, electrons: Sequence[int]) -> bool:
    return max(*electrons, FEWEST_FILLED) ** 3 * orbitals**4 < QUICK


def has_no_triples(orbitals: int, electrons: Sequence[int]) -> bool:
    """CCSD is then exact."""
    return sum(min(count, orbitals - count) for count in electrons) <= 2


def _leads_the_state(system: System) -> bool:
    alpha, beta = system.electrons
    if system.term.multiplicity not in (None, abs(alpha - beta) + 1):
        return False
    if (guess := system.guess) is None:
        return True
    ours = (guess.occupations == occupations_of(system.reference, system.orbitals)).all((1, 2))
    sizes = np.abs(guess.coefficients)
    return bool(sizes[ours].sum() >= LEAST_COEFFICIENT * sizes.max())


def _correlation(system: System) -> float | None:
    if obstacle(system) not in (None, ONE_SPIN) or not _leads_the_state(system):
        return None
    found = solve_ccsd(occupied_first(system)[0], energy_scale(system), survey_threads())
    return None if found is None else float(found.energies[1])


def _solved(system: System, ranks: Ranks) -> float | None:
    """Rank 0's."""
    found = ranks.on_root(lambda: _correlation(system))
    shared = ranks.broadcast(np.array([] if found is None else [found]))
    return system.energy_of(system.reference) + float(shared[0]) if len(shared) else None


def ccsd_t_beside(plan: Plan, guide: Guide | None, ranks: Ranks) -> tuple[float | None, bool]:
    """For a new run, with whether that is final. A run at a set population may be far shorter than
    a slow CCSD(T), which is then left until it is asked for."""
    system = plan.system
    if guide:
        return plan.energy_of(guide), True
    if plan.scheme.exact and has_no_triples(system.orbitals, system.electrons):
        return None, True  # the solution is its own CCSD
    if plan.settings.accuracy or is_quick(system.orbitals, system.electrons):
        return _solved(system, ranks), True
    return None, False


def _is_same_run(stored: Snapshot, run: Snapshot) -> bool:
    """It may have gone on since."""
    return (stored.clock.started, stored.state.exact_energy) == (
        run.clock.started,
        run.state.exact_energy,
    ) and stored.history[: len(run.history)].tobytes() == run.history.tobytes()


def _kept_system(run: Snapshot) -> System | None:
    if not run.settings.output:
        return run.system
    with RunFile.open(Path(run.settings.output).expanduser()) as file:
        if not _is_same_run(file.snapshot(), run):
            raise InputError(f"CCSD(T) needs this run's integrals, and {file.path} has another's")
        return file.system()


def ccsd_t_afterwards(run: Snapshot) -> float | None:
    """For a run that did not try it, from any integrals that it has kept."""
    with unlimited(), naming_memory():
        system = _kept_system(run)
        return _solved(surveyed(system, run), Ranks()) if system else None
