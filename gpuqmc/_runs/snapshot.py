"""All that is reported of a run, without its walkers or integrals."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import State
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.subspaces import most_populated
from gpuqmc._hamiltonian.notation import format_reference
from gpuqmc._hamiltonian.system import Guess, System
from gpuqmc._options.settings import Settings
from gpuqmc._runs.description import describe
from gpuqmc._states.turned_wave import in_users_orbitals
from gpuqmc._tables.ordering import determinant_of
from gpuqmc._versions import versions

LEADING = 100
ACCEPTANCE_SAMPLE, ACCEPTANCE_BINS = 2**16, 50


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass
class Clock:
    """Time spent stepping. The rate counts only steps at the target population."""

    seconds: float = 0.0
    steady_seconds: float = 0.0
    steady_walker_steps: float = 0.0
    started: str | None = field(default_factory=_now)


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
    lasting_doubt: float = 0.0  # as `Term` has it
    symbol: str | None = None  # as `Term` has it
    references: int = 1  # of the guide. A spin pair counts once
    provenance: dict[str, Any] = field(default_factory=dict)  # what the rest does not hold


@dataclass(frozen=True, eq=False)
class Snapshot:
    settings: Settings
    state: State
    clock: Clock
    facts: Facts
    arrays: dict[str, Arrays]  # of each part that is reported, by its group in a run file
    excited: tuple["Snapshot", ...] = ()  # the first state's holds the others'
    system: System | None = None  # only if CCSD(T) may yet need it, and no run file has it

    def with_status(self, status: str) -> "Snapshot":
        excited = tuple(each.with_status(status) for each in self.excited)
        return replace(self, facts=replace(self.facts, status=status), excited=excited)

    @property
    def history(self) -> np.ndarray:
        return self.arrays["."]["history"]

    @property
    def density(self) -> Arrays:
        return self.arrays.get("density", {})

    @property
    def mean_weights(self) -> Arrays:
        return self.arrays["mean_weights"]


def take_snapshot(run: Run, clock: Clock, status: str) -> Snapshot:
    found = []
    for number, each in enumerate(run.states):
        facts, parts = _facts(each, run.system, status), run.saved_parts(number)
        arrays = {group: part.arrays() for group, part in parts.items() if part.is_reported}
        if arrays["mean_weights"]:
            arrays["mean_weights"] = {**arrays["mean_weights"], **_orbitals(each, run.system)}
        state = each.state
        if state.climb:
            cut = run.ladders[number].cut(run.ladders[-1])
            state = replace(state, climb=replace(state.climb, cut=cut))
        found.append(Snapshot(run.settings, state, clock, facts, arrays))
    return replace(found[0], excited=tuple(found[1:]))


def _orbitals(simulation: Simulation, system: System) -> Arrays:
    """The user's, and any turn from them to those of the walkers."""
    found, own = system.orbital_arrays(), simulation.own
    if system.molecule:
        found["mo_coeff"] = system.molecule.mo_coeff
    return found | ({"turn": own.turn} if own and own.turn is not None else {})


def _facts(simulation: Simulation, system: System, status: str) -> Facts:
    model, first = simulation.model, simulation.replicas[0]
    term = simulation.state.term or system.term
    digests = [replica.digests() for replica in simulation.replicas]
    counts = [first.ranks.gather_numbers([r.walkers.count]) for r in simulation.replicas]
    return Facts(
        status=status,
        system=system.name,
        orbitals=system.orbitals,
        electrons=list(system.electrons),
        reference=format_reference(system, simulation.reference),
        reference_energy=system.energy_of(simulation.reference)
        if system.integrals.spin_penalty or simulation.own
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
        lasting_doubt=system.term.lasting_doubt,
        symbol=term.symbol,
        references=len(simulation.guide.references) if simulation.guide else 1,
        provenance=describe(system) | {"versions": versions(), "saved": _now()},
    )


def _leading(simulation: Simulation) -> list[tuple[list[int], list[int], float]]:
    model = simulation.model
    occupations, weights = model.unpaired(*most_populated(simulation.replicas[0], 2 * LEADING))
    order = np.argsort(-np.abs(weights), kind="stable")
    wave = in_users_orbitals(
        Guess(occupations[order], weights[order]),
        model.order,
        simulation.own.turn if simulation.own else None,
        LEADING,
    )
    return [
        (list(alpha), list(beta), float(weight))
        for (alpha, beta), weight in zip(
            map(determinant_of, wave.occupations), wave.coefficients, strict=True
        )
    ]


def _acceptance_histogram(replica: Replica, settings: Settings) -> list[int]:
    """Of p_acc over non-initiators. The list is in order of hash, so its start is a fair sample."""
    if "tallies" not in replica.walkers.stored or replica.walkers.count == 0:
        return []
    weights, tallies = (
        next(replica.walkers.pieces(name, ACCEPTANCE_SAMPLE)) for name in ("weights", "tallies")
    )
    tallies = tallies[
        (np.abs(weights) <= settings.initiator_threshold) & (tallies > 0).any(axis=1)
    ].clip(0)
    counts, _ = np.histogram(tallies[:, 0] / tallies.sum(axis=1), ACCEPTANCE_BINS, (0, 1))
    return counts.tolist()
