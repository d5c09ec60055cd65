"""The runs that a solver makes as the orbitals change, and when it need make no more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from gpuqmc._dynamics import starts
from gpuqmc._dynamics.warm_start import WarmStart, resembles
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess, Integrals, System
from gpuqmc._parallel.launch import find_ranks
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.snapshot import Clock, Snapshot
from gpuqmc._runs.watcher import Watch
from gpuqmc._solver.ci_vector import CiVector
from gpuqmc._states.linear import linear_irrep

NEGLIGIBLE_GAIN = 0.05  # of the error bar
NEAR = 0.02  # hartree, in any integral


def _expectation(integrals: Integrals, vector: CiVector) -> float:
    matrices = vector.density_matrices
    p, q, r, s = np.indices((integrals.orbitals,) * 4, sparse=True)
    two_body = np.vdot(integrals.eri(0, p, q, 0, r, s), matrices.rdm2) / 2
    return float(integrals.constant + np.vdot(integrals.one_body[0], matrices.rdm1) + two_body)


def turn_to(system: System, asked: str | None) -> Matrix | None:
    """The rotation to the state that was asked for, if its degenerate partner is solved."""
    wanted = linear_irrep(asked, system.irrep_names) if asked else None
    if wanted is None or system.rotations is None or wanted.components[0][1] == system.irrep:
        return None
    return np.asarray(expm(np.pi / (2 * wanted.momentum) * system.rotations[-1]))


@dataclass(frozen=True, eq=False)
class Sample:
    """The last run."""

    vectors: list[CiVector]
    request: object  # equal for calls that ask for the same states
    integrals: Integrals  # without any penalty
    walkers: WarmStart | None
    last_gain: float = math.inf

    def is_near(self, integrals: Integrals) -> bool:
        old = self.integrals
        pairs = (old.one_body, integrals.one_body), (old.two_body, integrals.two_body)
        return all(a.shape == b.shape and np.abs(a - b).max() < NEAR for a, b in pairs)

    def changes(self, integrals: Integrals) -> Matrix:
        """Of each energy, to first order in those of the integrals."""
        return np.array(
            [_expectation(integrals, v) - _expectation(self.integrals, v) for v in self.vectors]
        )

    def is_settled(self, gain: float, weights: Sequence[float]) -> bool:
        """Gains fall with each new sample, until they are those of fitting its noise."""
        errors = [vector.error for vector in self.vectors]
        if len(errors) > 1:  # their long trial functions hide how noisy their matrices are
            errors = [max(v.error, v.density_matrices.error) for v in self.vectors]
        error = math.hypot(*np.multiply(weights, errors))
        return gain < NEGLIGIBLE_GAIN * error or self.last_gain <= gain < error


def solve(
    plan: Plan, start: WarmStart | Guess | None, watch: Watch
) -> tuple[Snapshot, WarmStart | None]:
    """One run, from the last one's walkers or a stored wave function if they suit it."""
    ranks = find_ranks()
    if ranks.size > 1:
        raise InputError("FCIQMCSolver runs in one process, as PySCF does")
    system, settings, is_plain = plan.system, plan.settings, plan.grows_freely
    walkers = start if is_plain and isinstance(start, WarmStart) and start.suits(system) else None
    if walkers:
        system = replace(system, reference=walkers.first_reference)
    output = Output.new(settings.output, settings.overwrite) if settings.output else None
    with session.holding(output):
        run = session.build(replace(plan, system=system), ranks)
        if walkers:
            walkers.fill(run)
        elif is_plain and isinstance(start, Guess) and resembles(start, system):
            starts.on_reference(run, guess=start)
        else:
            starts.start(run)
        snapshot = session.drive(run, Clock(), output, watch)
    return snapshot, WarmStart.of(run) if is_plain else None
