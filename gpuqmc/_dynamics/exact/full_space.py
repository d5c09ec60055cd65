"""A run to an accuracy diagonalises H in the whole space, where that is quicker than a ladder."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._hamiltonian.scale import energy_scale
from gpuqmc._hamiltonian.system import Guess, System, Term
from gpuqmc._options.settings import Settings
from gpuqmc._states.full_ci_plan import leading_weight, modelled_seconds
from gpuqmc._states.notes import with_exact_term
from gpuqmc._statistics.history import DENSITY_ROW
from gpuqmc._tables.model import Determinants, Model
from gpuqmc._tables.ordering import reordering_signs

if TYPE_CHECKING:
    from gpuqmc._states.full_ci import Solution

Vector = NDArray[np.float64]

# Modelled seconds: a ladder's for one reference and 1e-3 of the scale, and the most to spend here.
_LADDER, _LONGEST = 15.0, 3600.0
_BLOCK = 1 << 18  # determinants that are converted at once
_NEGLIGIBLE, _LEAST_REFERENCE = 1e-10, 1e-4  # coefficients
_NORM = 2.0**40  # of the density matrices' sums
_STOPPED = "The exact diagonalisation has not ended"


def is_quicker(system: System, settings: Settings) -> bool:
    """By a model, and not a clock, so that a run takes the same route on every machine."""
    if not settings.accuracy or settings.steps or settings.states > 1:
        return False
    seconds = modelled_seconds(system, settings.density_matrices)
    if seconds > _LONGEST:
        return False
    if system.term.doubt:  # a ladder could not tell which state is the lowest
        return True
    tightness = max(1e-3 * energy_scale(system) / settings.accuracy, 1.0)
    return seconds < _LADDER * tightness**2 / leading_weight(system) ** 4


def prepared(system: System, pairs: bool | None) -> System:
    """Only what was asked for may keep a spin out."""
    term = system.term
    if term.is_spin_set or pairs or term.fixes == "sector":
        return system
    if term.doubt:
        term = replace(term, multiplicity=None, spin_square=None)
    return replace(system.with_higher_spins_lifted(0.0), parity=0, term=term)


def is_pending(run: Run) -> bool:
    return bool(run.scheme.exact) and run.first.state.exact_energy is None


def solve(run: Run, stop: Callable[[], bool] = lambda: False) -> bool:
    """Leaves the eigenvector in the replicas, or if stopped, a vector to go on from.

    Rank 0 works, and only its `stop` counts.
    """
    from gpuqmc._states.full_ci import lowest_root  # PySCF is slow to import

    found = lowest_root(run.system, _first_vector(run), stop) if run.ranks.rank == 0 else None
    return adopt(run, found)


def adopt(run: Run, found: "Solution | None") -> bool:
    """Rank 0's solution, or the PySCF solver's. Returns whether it is finished."""
    simulation, model, ranks, state = run.first, run.model, run.ranks, run.first.state
    keys, vector = np.zeros((0, model.codec.key_words), np.uint64), np.zeros(0)
    report = b""
    if found:
        keys, vector = _rows_of(model, found)
        report = json.dumps([found.energy, found.term and asdict(found.term)]).encode()
    keys, vector = ranks.broadcast(keys), ranks.broadcast(vector)
    energy, term = json.loads(ranks.broadcast_bytes(report))
    rows = model.from_keys(keys)

    state.notes[:] = [note for note in state.notes if not note.startswith(_STOPPED)]
    if term is None:
        state.notes.append(f"{_STOPPED}: so far it shows that the energy is below {energy:.8f}.")
        simulation.mean_weights.set_exactly(rows, vector)
        return False
    state.exact_energy, state.term = energy, Term(**term)
    run.system = with_exact_term(run.system, state.term)
    reference = model.from_determinant(model.system.reference)
    if not (np.abs(vector[(keys == reference.keys).all(axis=1)]) > _LEAST_REFERENCE).any():
        reference = rows[np.abs(vector).round(7).argmax(axis=0, keepdims=True)]
    for replica in simulation.replicas:
        replica.walkers.count = 0
    hold(simulation, rows, vector, reference, rows[:0])
    if simulation.density:
        history = np.array([(0, energy * _NORM, _NORM)], DENSITY_ROW)
        simulation.density.restore({"history": history, **(_sums(model, found) if found else {})})
    return True


def hold(
    simulation: Simulation,
    rows: Determinants,
    vector: Vector,
    reference: Determinants,
    core: Determinants,
    core_of: Simulation | None = None,
) -> float:
    """Puts an eigenvector in the replicas, at the target population. Returns its largest weight."""
    walkers = simulation.settings.walkers
    weights = walkers * vector * np.sign(vector[np.abs(vector).argmax()]) / np.abs(vector).sum()
    simulation.populate(rows, weights)
    simulation.state.populations = [float(walkers)] * len(simulation.replicas)
    simulation.mean_weights.set_exactly(rows, weights)
    simulation.adopt(Subspaces(core, reference, np.ones(1, np.float32)), core_of)
    return float(np.abs(weights).max())


def _first_vector(run: Run) -> Guess | None:
    """Where a stopped solution had got to, or else the survey's."""
    model, held = run.model, run.first.mean_weights.arrays()
    if not held:
        return run.system.guess
    occupations, weights = model.unpaired(model.from_keys(held["keys"]), held["sums"])
    for block in _blocks(len(weights)):
        weights[block] *= reordering_signs(occupations[block], model.order)
    return Guess(occupations[:, :, np.argsort(model.order)], weights)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def _rows_of(model: Model, found: "Solution") -> tuple[NDArray[np.uint64], Vector]:
    """Their keys and weights."""
    kept, parts = np.flatnonzero(np.abs(found.vector) > _NEGLIGIBLE), []
    for block in _blocks(len(kept)):
        part = Guess(found.sector.occupations(kept[block]), found.vector[kept[block]])
        rows, weights = model.from_guess(part)
        parts.append((rows.keys, weights))
    keys, vector = map(np.concatenate, zip(*parts, strict=True))
    return keys, vector


def _sums(model: Model, found: "Solution") -> dict[str, NDArray[np.int64]]:
    """PySCF's density matrices as the kernels would sum them: less the terms of the vacuum."""
    n, order, electrons = model.codec.orbitals, model.order, model.system.electrons
    ones, twos = found.density_matrices()
    v = [np.diag((np.arange(n) < count).astype(float)) for count in electrons]
    d = [one[np.ix_(order, order)] - filled for one, filled in zip(ones, v, strict=True)]
    aa, ab, bb = (two[np.ix_(*[order] * 4)] for two in twos)
    blocks = (
        aa / 4 - np.multiply.outer(v[0], d[0] + v[0] / 2),
        ab - np.multiply.outer(v[0], d[1] + v[1]) - np.multiply.outer(d[0], v[1]),
        bb / 4 - np.multiply.outer(v[1], d[1] + v[1] / 2),
    )
    sums = {"one_body": np.array(d), "two_body": np.array(blocks)}
    return {name: np.rint(_NORM * values).astype(np.int64) for name, values in sums.items()}
