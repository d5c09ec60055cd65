"""All that is reported of a run, without its walkers or integrals."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.subspaces import most_populated
from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._options.settings import Settings
from gpuqmc._tables.ordering import determinant_of, in_given_order

LEADING = 100
ACCEPTANCE_SAMPLE, ACCEPTANCE_BINS = 2**16, 50


@dataclass
class Clock:
    """Time spent stepping. The rate counts only steps at the target population."""

    seconds: float = 0.0
    steady_seconds: float = 0.0
    steady_walker_steps: float = 0.0


@dataclass(frozen=True)
class Facts:
    """Plain values, stored as JSON under these names."""

    status: str
    system: str
    orbitals: int
    electrons: list[int]
    reference: str
    reference_energy: float
    system_warnings: list[str]
    backend: str
    hardware: str
    ranks: int
    generator: str
    core_size: int
    trial_size: int
    determinants: list[int]  # of each replica
    digests: list[list[str]]  # of each replica: its keys and weights, and the rest
    leading: list[tuple[list[int], list[int], float]]  # alpha, beta, weight, in the user's order
    acceptance: list[int]  # a histogram of p_acc
    unrestricted: bool = False
    parity: int = 0  # of spin pairs
    multiplicity: int | None = None
    spin_square: float | None = None
    irrep: str | int | None = None


@dataclass(frozen=True, eq=False)
class Snapshot:
    settings: Settings
    state: State
    clock: Clock
    facts: Facts
    history: np.ndarray
    # The density sampler's sums and history, with what is needed to turn them into properties.
    density: dict[str, np.ndarray] = field(default_factory=dict)
    mean_weights: dict[str, np.ndarray] = field(default_factory=dict)
    transitions: tuple[dict[str, np.ndarray], ...] = ()  # from each state before this one
    excited: tuple["Snapshot", ...] = ()  # the first state's holds the others'


def take_snapshot(simulation: Simulation, clock: Clock, status: str) -> Snapshot:
    first, *others = (_of_state(each, clock, status) for each in simulation.states)
    return replace(first, excited=tuple(others))


def _of_state(simulation: Simulation, clock: Clock, status: str) -> Snapshot:
    model, first, system = simulation.model, simulation.replicas[0], simulation.model.given
    term = simulation.state.term or system.term
    digests = [replica.digests() for replica in simulation.replicas]
    counts = [first.ranks.gather_numbers([r.walkers.count]) for r in simulation.replicas]
    facts = Facts(
        status=status,
        system=system.name,
        orbitals=system.orbitals,
        electrons=list(system.electrons),
        reference=format_reference(system, simulation.reference),
        reference_energy=system.energy_of(simulation.reference)
        if system.integrals.spin_penalty
        else simulation.reference_energy,
        system_warnings=list(system.warnings),
        backend=model.backend.name,
        hardware=model.backend.description,
        ranks=simulation.ranks.size,
        generator=model.generator_kind,
        core_size=len(simulation.subspaces.core),
        trial_size=len(simulation.subspaces.trial),
        determinants=[sum(count for (count,) in by_rank) for by_rank in counts],
        digests=[list(pair) for pair in digests],
        leading=_leading(simulation),
        acceptance=_acceptance_histogram(first, simulation.settings),
        unrestricted=system.integrals.unrestricted,
        parity=system.parity,
        multiplicity=term.multiplicity,
        spin_square=term.spin_square,
        irrep=term.irrep,
    )
    density = {}
    if simulation.density:
        density = simulation.density.sums()
        density |= {"history": simulation.density.history.rows, "order": model.order}
        density |= vars(system.molecule) if system.molecule else {}
    return Snapshot(
        simulation.settings,
        simulation.state,
        clock,
        facts,
        simulation.history.rows,
        density,
        simulation.mean_weights.arrays(),
        tuple(transition.arrays() for transition in simulation.transitions),
    )


def _leading(simulation: Simulation) -> list[tuple[list[int], list[int], float]]:
    model = simulation.model
    occupations, weights = model.unpaired(*most_populated(simulation.replicas[0], 2 * LEADING))
    leading = np.argsort(-np.abs(weights), kind="stable")[:LEADING]
    given = [in_given_order(determinant_of(o), model.order) for o in occupations[leading]]
    return [
        (list(alpha), list(beta), sign * float(weight))
        for ((alpha, beta), sign), weight in zip(given, weights[leading], strict=True)
    ]


def _acceptance_histogram(replica: Replica, settings: Settings) -> list[int]:
    """Of p_acc over non-initiators. The list is in order of hash, so its start is a fair sample."""
    if not replica.adaptive or replica.walkers.count == 0:
        return []
    weights, tallies = (
        next(replica.walkers.pieces(name, ACCEPTANCE_SAMPLE)) for name in ("weights", "tallies")
    )
    tallies = tallies[
        (np.abs(weights) <= settings.initiator_threshold) & (tallies > 0).any(axis=1)
    ].clip(0)
    counts, _ = np.histogram(tallies[:, 0] / tallies.sum(axis=1), ACCEPTANCE_BINS, (0, 1))
    return counts.tolist()
