"""Whether the linked shift suits a system: a leading determinant that CCSD can start from."""

import numpy as np

from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.outline import Outline
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._states.space import dimensions
from gpuqmc._states.threads import survey_threads
from gpuqmc._tables.ccsd import Amplitudes, solve_ccsd
from gpuqmc._tables.ordering import occupations_of, occupied_first

# A second determinant, beside the reference. Past this, perturbative triples are no guide.
LARGEST_AMPLITUDE = 0.4
LARGEST_SURVEYED = 0.6  # a small CI overrates it
STRAINED_AMPLITUDE, STRAINED_SURVEYED = 0.3, 0.27  # past these, own orbitals are tried first
LARGEST_TRIPLES = 0.2  # of CCSD's correlation energy
SELECTED_SPACE = 1e6  # determinants: the selected ladder soon has all that matter of fewer
WEAK = "the reference does not dominate"
ONE_SPIN = "one spin has no excitation"


def obstacle(system: System) -> str | None:
    """What keeps CCSD from starting at all."""
    fewer, more = sorted(map(set, system.reference), key=len)
    if system.integrals.fourfold:
        return "the orbitals are complex"
    if not fewer <= more or system.parity < 0:
        return "the reference has open shells of both spins"
    if not fewer or len(more) == system.orbitals:
        return ONE_SPIN
    return None


def amplitudes_of(system: System, ranks: Ranks) -> Amplitudes | str:
    """In the run's order of orbitals, or why there are none. Rank 0's count."""
    if cause := obstacle(system):
        return cause
    ordered, scale = occupied_first(system)[0], energy_scale(system)
    found = ranks.on_root(lambda: solve_ccsd(ordered, scale, survey_threads(), triples=1))
    if not ranks.gather_numbers([found is not None])[0][0]:
        return "CCSD has no solution near the reference"
    holes = sum(system.electrons)
    counts = holes, 2 * system.orbitals - holes
    singles, doubles = (
        np.zeros([k * (k - 1) // 2 if pairs else k for k in counts], "f4") for pairs in (0, 1)
    )
    ours = found or Amplitudes(singles, doubles, np.zeros(2))
    return Amplitudes(*map(ranks.broadcast, vars(ours).values()))


def _surveyed_share(system: System) -> float:
    """The survey's largest coefficient of another determinant, over the reference's."""
    if (guess := system.guess) is None:
        return 0.0
    ours = (guess.occupations == occupations_of(system.reference, system.orbitals)).all((1, 2))
    sizes = np.abs(guess.coefficients)
    return float(sizes[~ours].max(initial=0) / sizes[ours].sum()) if ours.any() else np.inf


def objection(system: System) -> str | None:
    """What speaks against a linked ladder, before any CCSD."""
    alpha, beta = system.electrons
    term = system.term
    if term.doubt == np.inf:
        return "the state is unknown"
    if term.multiplicity not in (None, abs(alpha - beta) + 1):
        return "the state's spin is not the reference's"
    # A reference that the user has set may lead another state, which CCSD would then find.
    if _surveyed_share(system) > LARGEST_SURVEYED:
        return WEAK
    return obstacle(system)


def suits_references(system: System, settings: Settings) -> bool:
    """Whether to try several, where one will not do. Otherwise the selected ladder is quicker."""
    is_possible = not system.integrals.fourfold and system.term.doubt < np.inf
    is_possible &= 0 < min(system.electrons) <= max(system.electrons) < system.orbitals
    if not is_possible:
        return False
    size = dimensions(system.irreps, system.electrons)[system.irrep]
    return not (settings._plan or Outline()).selected or size > SELECTED_SPACE


def guide_for_ladder(system: System, ranks: Ranks) -> Guide | str:
    """A guide on which the linked ladder's bound has its ground, or why there is none."""
    found = amplitudes_of(system, ranks)
    if isinstance(found, str):
        return found
    energy, with_triples = found.energies
    is_weak = found.largest > LARGEST_AMPLITUDE or with_triples / energy > 1 + LARGEST_TRIPLES
    return WEAK if is_weak else Guide.of_one(system, found)


def is_strained(guide: Guide, system: System, settings: Settings) -> bool:
    """Whether it would do, but one in the state's own orbitals is likely to do better. Where a low
    state is near, CCSD may have half of the second determinant's true coefficient."""
    return (
        guide.references[0].amplitudes.largest > STRAINED_AMPLITUDE
        or _surveyed_share(system) > STRAINED_SURVEYED
        or not (settings._plan or Outline()).selected
    )


def required_guide(system: System, ranks: Ranks) -> Guide:
    """For a user who has asked for the linked shift, however weak the reference."""
    if isinstance(found := amplitudes_of(system, ranks), str):
        raise InputError(f"the linked shift needs CCSD, and {found}: use adaptive-shift")
    return Guide.of_one(system, found)
