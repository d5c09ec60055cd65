"""How far the survey's choice can be trusted."""

import math

from gpuqmc._hamiltonian.system import Determinant
from gpuqmc._states.levels import Level
from gpuqmc._states.sector import Request
from gpuqmc._states.survey import ROUNDS, Outcome, are_partners, doubt, margin

_LEAST_HUND_GAP = 0.02  # of the scale; exchange between atoms is weaker than within one
# Of the leading configuration: to rank irreps, and for determinants to rank fragments' sectors.
_LEAST_WEIGHT, _LEAST_WEIGHT_IF_DIVIDED = 0.05, 0.3


def has_too_many_couplings(determinant: Determinant) -> bool:
    """Whether a survey cannot even hold the ways to turn the spins of these open shells."""
    alpha, beta = map(set, determinant)
    return math.comb(len(alpha ^ beta), len(alpha - beta)) > ROUNDS[-1]


def _spins_are_ranked(chosen: Level, others: list[Level]) -> bool:
    """A truncated CI favours high spin. That can win only by Hund's rule, and by a clear gap."""
    multiplicity, (alpha, beta) = chosen.multiplicity, chosen.channel.system.electrons
    if multiplicity is None:
        return False
    lower = [level for level in others if level.nearest_multiplicity < multiplicity]
    if multiplicity == abs(alpha - beta) + 1 or all(x.is_exact for x in (chosen, *lower)):
        return True
    if multiplicity != chosen.open_shells + 1:
        return False
    # With two open shells, the CI holds the singlet as well as it does the triplet.
    clear = chosen.energy + _LEAST_HUND_GAP * chosen.channel.scale
    return multiplicity == 3 or all(x.energy > clear + margin(x, chosen, 1) for x in lower)


def doubt_about(
    chosen: Level, outcome: Outcome, request: Request, lower_spins: list[Level], is_divided: bool
) -> float:
    """By how much a state that the request allows may be lower. Infinite if nothing tells."""
    channel = chosen.channel
    is_spin_open = not request.multiplicity and chosen.spin_square is not None
    is_irrep_open = request.irrep is None and sum(map(bool, channel.dimensions)) > 1
    weight = 1.0 if chosen.is_exact else chosen.configuration_weight
    is_ranked = outcome.is_sound and (
        not is_spin_open or _spins_are_ranked(chosen, outcome.inside + lower_spins)
    )
    if request.anchor is None:
        if is_divided and not (is_ranked and weight >= _LEAST_WEIGHT_IF_DIVIDED):
            return math.inf
        if is_spin_open and not is_ranked:
            return math.inf
        if is_irrep_open and not (is_ranked and weight >= _LEAST_WEIGHT):
            return math.inf
    if not is_ranked:  # but there is nothing to rank
        return 0.0
    rivals = [x for x in outcome.undecided if x is not chosen and not are_partners(x, chosen)]
    return max((max(doubt(x, chosen) + chosen.energy - x.energy, 0.0) for x in rivals), default=0.0)
