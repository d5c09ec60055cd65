"""One run of walkers in the active space, and for how long it stands in for the next."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from gpuqmc._dynamics import starts
from gpuqmc._dynamics.warm_start import WarmStart, resembles
from gpuqmc._hamiltonian.system import Guess, System
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.density_matrices import Matrix
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.interrupts import interruptible
from gpuqmc._runs.plan import Plan, make_plan
from gpuqmc._runs.snapshot import Clock, Snapshot
from gpuqmc._runs.watcher import Watch
from gpuqmc._solver.ci_vector import CiVector
from gpuqmc._solver.problem import Problem
from gpuqmc._solver.response import Forecast, Response
from gpuqmc._states.assemble import assemble
from gpuqmc._states.linear import linear_irrep

SHARE_OF_BOUND = 0.25  # that the orbitals may gain with no new sample
LEAST_GAIN = 1e-7  # hartree: PySCF's own tolerance, for a state that was solved exactly
# CASSCF pays for its route some twenty times, and an active space is easy for a ladder: N2 (10, 14)
# takes it 2 s, where the plan's model has 12 s.
EXACT_MARGIN = 0.2
LEAST_OVERLAP, LEAST_CURVATURE = 0.98, 0.2


@dataclass(eq=False)
class Sample:
    problem: Problem
    system: System  # as the run solved it
    vectors: list[CiVector]
    walkers: WarmStart | None
    noise: float = 0.0  # what the orbitals gain by fitting a sample's noise, where that is known
    count: int = 1  # of the samples that its density matrices average
    curvature: float = LEAST_CURVATURE  # of the true energy, over that of the response

    @cached_property
    def response(self) -> Response:
        return Response(self.vectors, self.system, self.problem.integrals)

    @property
    def energies(self) -> Matrix:
        return np.array([each.energy for each in self.vectors])

    def error(self, weights: Matrix) -> float:
        return math.hypot(*weights * [each.error for each in self.vectors])

    def tolerance(self, weights: Matrix) -> float:
        """Of what the orbitals gain, which is half their gradient squared over their curvature.

        The last step of an average shows only a share of the error that is left in it.
        """
        bound = weights @ [each.uncertainty or 0.0 for each in self.vectors]
        resolved = np.fmax(self.error(weights), SHARE_OF_BOUND * bound)
        return max(float(self.curvature * resolved / self.count), LEAST_GAIN)

    def stands_for(self, forecast: Forecast, weights: Matrix) -> bool:
        is_like = forecast.overlap > LEAST_OVERLAP
        return is_like and abs(float(weights @ forecast.changes)) < self.tolerance(weights)

    def follow(self, last: "Sample", forecast: Forecast, weights: Matrix) -> float:
        """Learns from the step from the last sample's orbitals, and returns its gain by this one.

        This sample's noise is independent, so it does not confirm a gain that came of fitting
        noise. It finds more than was forecast where the response is too stiff: in a parabola,
        3 - 2 c times as much, if the true curvature is c times the response's.

        Once the true gains are smaller than those of noise, the matrices are averaged with those
        before, as the response has carried them here. That lowers the noise until it is resolved.
        """
        expected = -float(weights @ forecast.changes)
        confirmed = float(weights @ self.response.at(last.problem.integrals).changes)
        ratio, self.noise = confirmed / expected if expected else 1.0, last.noise
        if last.count == 1:
            self.curvature = float(np.clip((3 - ratio) / 2, LEAST_CURVATURE, 1))
            self.noise = abs(expected - confirmed) if ratio < 1 / 2 and self.error(weights) else 0.0
        else:
            self.curvature = last.curvature
        if abs(confirmed) < self.noise and forecast.overlap > LEAST_OVERLAP:
            self.count = last.count + 1
            for vector, before in zip(self.vectors, forecast.vectors, strict=True):
                vector._average_with(before, 1 / self.count)
        return confirmed


def _turn_to(system: System, asked: str | None) -> Matrix | None:
    """The rotation to the state that was asked for, if its degenerate partner is solved."""
    wanted = linear_irrep(asked, system.irrep_names) if asked else None
    if wanted is None or system.rotations is None or wanted.components[0][1] == system.irrep:
        return None
    return np.asarray(expm(np.pi / (2 * wanted.momentum) * system.rotations[-1]))


def _run(
    plan: Plan, start: WarmStart | Guess | None, watch: Watch
) -> tuple[Snapshot, WarmStart | None]:
    system, settings, is_plain = plan.system, plan.settings, plan.grows_freely
    walkers = start if is_plain and isinstance(start, WarmStart) and start.suits(system) else None
    if walkers:
        system = replace(system, reference=walkers.first_reference)
    output = Output.new(settings.output, settings.overwrite) if settings.output else None
    with session.holding(output):
        run = session.build(replace(plan, system=system), Ranks())
        if walkers:
            walkers.fill(run)
        elif is_plain and isinstance(start, Guess) and resembles(start, system):
            starts.on_reference(run, guess=start)
        else:
            starts.start(run)
        snapshot = session.drive(run, Clock(), output, watch)
    return snapshot, WarmStart.of(run) if is_plain else None


def take_sample(
    problem: Problem, settings: Settings, start: WarmStart | Guess | None, watch: Watch
) -> Sample:
    """From the last one's walkers or a stored wave function, if they suit it."""
    system = assemble(problem.draft, problem.options)
    if system.term.irrep is not None and system.term.fixes == "nothing":
        system = replace(system, term=replace(system.term, fixes="irrep"))  # as PySCF's roots
    plan = make_plan(system, problem.options, settings, EXACT_MARGIN)
    with interruptible() as interrupt:
        snapshot, walkers = _run(plan, start, watch)
    if interrupt.is_set():
        raise KeyboardInterrupt
    turn = _turn_to(plan.system, problem.draft.linear_irrep)
    vectors = [CiVector(snapshot, root, turn) for root in range(settings.states)]
    return Sample(problem, plan.system, vectors, walkers)
