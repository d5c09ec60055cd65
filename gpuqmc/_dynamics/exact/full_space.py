"""A run to an accuracy diagonalises H in the whole space, where that is quicker than a ladder."""

import json
from dataclasses import asdict, replace
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._hamiltonian.system import Guess, System, Term
from gpuqmc._states.full_ci_plan import ROWS_CONVERTED
from gpuqmc._states.notes import with_exact_term
from gpuqmc._statistics.history import DENSITY_ROW
from gpuqmc._tables.model import Determinants, Model
from gpuqmc._tables.ordering import reordering_signs

if TYPE_CHECKING:
    from gpuqmc._states.full_ci import Solution

Vector = NDArray[np.float64]

_LEAST_STEP = 0.1  # seconds: quicker products are taken several at once
_NEGLIGIBLE, _LEAST_REFERENCE = 1e-10, 1e-4  # coefficients
_NORM = 2.0**40  # of the density matrices' sums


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


class Diagonalisation:
    """Davidson's method, a product at a time, so that a driver can show, save and stop it.

    Rank 0 works, and every rank makes each call.
    """

    def __init__(self, run: Run) -> None:
        from gpuqmc._states.full_ci import lowest_root  # PySCF is slow to import

        self._run, self._is_kept = run, True
        self._found: Solution | None = None
        if run.ranks.rank == 0:
            stopped_at = _stored_vector(run)
            self._steps = lowest_root(run.system, stopped_at or run.system.guess, bool(stopped_at))

    def advance(self) -> None:
        """The last step leaves the eigenvector in the replicas."""
        run, report = self._run, np.zeros(0)
        if run.ranks.rank == 0:
            with one_thread():
                end, self._found = perf_counter() + _LEAST_STEP, next(self._steps)
                while self._found.term is None and perf_counter() < end:
                    self._found = next(self._steps)
            report = np.array([self._found.energy, self._found.term is not None])
        run.first.state.upper_bound, has_ended = run.ranks.broadcast(report).tolist()
        self._is_kept = False
        if has_ended:
            if run.ranks.rank == 0:
                self._steps.close()  # which frees its vectors
            self.keep()

    def keep(self) -> None:
        """Puts the best vector where a run file finds it."""
        if not self._is_kept:
            adopt(self._run, self._found)
            self._is_kept = True


def adopt(run: Run, found: "Solution | None") -> None:
    """Rank 0's solution, or the PySCF solver's."""
    simulation, model, ranks, state = run.first, run.model, run.ranks, run.first.state
    keys, vector = np.zeros((0, model.codec.key_words), np.uint64), np.zeros(0)
    report = b""
    if found:
        keys, vector = _rows_of(model, found)
        report = json.dumps([found.energy, found.term and asdict(found.term)]).encode()
    keys, vector = ranks.broadcast(keys), ranks.broadcast(vector)
    energy, term = json.loads(ranks.broadcast_bytes(report))
    rows = model.from_keys(keys)

    if term is None:
        simulation.mean_weights.set_exactly(rows, vector)
        return
    conclude(run, energy)
    state.term = Term(**term)
    run.system = with_exact_term(run.system, state.term)
    reference = model.from_determinant(model.system.reference)
    if not (np.abs(vector[(keys == reference.keys).all(axis=1)]) > _LEAST_REFERENCE).any():
        state.ccsd_t = None  # it is of another state
        reference = rows[np.abs(vector).round(7).argmax(axis=0, keepdims=True)]
    for replica in simulation.replicas:
        replica.walkers.count = 0
    hold(simulation, rows, vector, reference, rows[:0])
    if simulation.density:
        history = np.array([(0, energy * _NORM, _NORM)], DENSITY_ROW)
        sums = _sums(model, found, run.settings.density_matrices) if found else {}
        simulation.density.restore({"history": history, **sums})


def conclude(run: Run, energy: float) -> None:
    """Of a run of one state."""
    state = run.first.state
    state.exact_energy, state.upper_bound, state.has_begun = energy, None, True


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


def _stored_vector(run: Run) -> Guess | None:
    """Where a stopped solution had got to."""
    model, held = run.model, run.first.mean_weights.arrays()
    if not held:
        return None
    occupations, weights = model.unpaired(model.from_keys(held["keys"]), held["sums"])
    for block in _blocks(len(weights)):
        weights[block] *= reordering_signs(occupations[block], model.order)
    return Guess(occupations[:, :, np.argsort(model.order)], weights)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + ROWS_CONVERTED) for start in range(0, count, ROWS_CONVERTED)]


def _rows_of(model: Model, found: "Solution") -> tuple[NDArray[np.uint64], Vector]:
    """Their keys and weights."""
    kept, parts = np.flatnonzero(np.abs(found.vector) > _NEGLIGIBLE), []
    for block in _blocks(len(kept)):
        part = Guess(found.sector.occupations(kept[block]), found.vector[kept[block]])
        rows, weights = model.from_guess(part)
        parts.append((rows.keys, weights))
    keys, vector = map(np.concatenate, zip(*parts, strict=True))
    return keys, vector


def _sums(model: Model, found: "Solution", two_body: bool) -> dict[str, NDArray[np.int64]]:
    """PySCF's density matrices as the kernels would sum them: less the terms of the vacuum."""
    n, order, electrons = model.codec.orbitals, model.order, model.system.electrons
    ones, twos = found.density_matrices(two_body)
    v = [np.diag((np.arange(n) < count).astype(float)) for count in electrons]
    d = [one[np.ix_(order, order)] - filled for one, filled in zip(ones, v, strict=True)]
    sums = {"one_body": np.array(d)}
    if two_body:
        aa, ab, bb = (two[np.ix_(*[order] * 4)] for two in twos)
        blocks = (
            aa / 4 - np.multiply.outer(v[0], d[0] + v[0] / 2),
            ab - np.multiply.outer(v[0], d[1] + v[1]) - np.multiply.outer(d[0], v[1]),
            bb / 4 - np.multiply.outer(v[1], d[1] + v[1] / 2),
        )
        sums["two_body"] = np.array(blocks)
    return {name: np.rint(_NORM * values).astype(np.int64) for name, values in sums.items()}
