"""One run of walkers in the active space, and for how long it stands in for the next."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuqmc._dynamics import starts
from gpuqmc._dynamics.warm_start import WarmStart, resembles
from gpuqmc._hamiltonian.system import Guess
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
from gpuqmc._solver.oversight import Oversight
from gpuqmc._solver.problem import Surveyed
from gpuqmc._solver.response import Forecast, Response
from gpuqmc._solver.selection import Selection

SHARE_OF_BOUND = 0.25  # that the orbitals may gain with no new sample
LEAST_GAIN = 1e-7  # hartree: PySCF's own tolerance, for a state that was solved exactly
LEAST_OVERLAP, LEAST_CURVATURE = 0.98, 0.2
REACH = 10  # times a sample's resolution: so far the orbitals follow it before they come to rest

# What a run hands on to the next: its walkers, a stored state, or the size of its last rung.
Start = WarmStart | Guess | int | None


@dataclass(eq=False)
class Sample:
    surveyed: Surveyed
    settings: Settings
    vectors: list[CiVector]
    start: Start
    is_rough: bool  # it was ended on a low rung, and serves only to move the orbitals
    noise: float = 0.0  # what the orbitals gain by fitting a sample's noise, where that is known
    count: int = 1  # of the samples that its density matrices average
    curvature: float = LEAST_CURVATURE  # of the true energy, over that of the response

    @cached_property
    def response(self) -> Response:
        return Response(self.vectors, Selection.of(self.surveyed, self.settings))

    @property
    def energies(self) -> Matrix:
        return np.array([each.energy for each in self.vectors])

    def error(self, weights: Matrix) -> float:
        return math.hypot(*weights * [each.error for each in self.vectors])

    def _resolution(self, weights: Matrix) -> float:
        bound = float(weights @ [each.uncertainty or 0.0 for each in self.vectors])
        if self.vectors[0].status != "exact":  # no more is needed of the orbitals than was asked
            bound = max(bound, self.settings.accuracy or 0.0)
        return float(np.fmax(self.error(weights), SHARE_OF_BOUND * bound))

    def tolerance(self, weights: Matrix) -> float:
        """Of what the orbitals gain, which is half their gradient squared over their curvature.

        The last step of an average shows only a share of the error that is left in it.
        """
        return max(self.curvature * self._resolution(weights) / self.count, LEAST_GAIN)

    def stands_for(self, forecast: Forecast, weights: Matrix, may_end: bool) -> bool:
        """While CASSCF cannot end, a sample has only to show it the way."""
        gain = abs(float(weights @ forecast.changes))
        if forecast.overlap <= LEAST_OVERLAP:
            return False
        if may_end:
            return not self.is_rough and gain < self.tolerance(weights)
        return gain < max(REACH * self._resolution(weights), self.tolerance(weights))

    def follow(self, last: "Sample", forecast: Forecast, weights: Matrix) -> float:
        """Learns from the step from the last sample's orbitals, and returns its gain by this one.

        This sample's noise is independent, so it does not confirm a gain that came of fitting
        noise. It finds more than was forecast where the response is too stiff: in a parabola,
        3 - 2 c times as much, if the true curvature is c times the response's.

        Once the true gains are smaller than those of noise, the matrices are averaged with those
        before, as the response has carried them here. That lowers the noise until it is resolved.
        """
        expected = -float(weights @ forecast.changes)
        confirmed = float(weights @ self.response.at(last.surveyed.problem.integrals).changes)
        ratio, self.noise = confirmed / expected if expected else 1.0, last.noise
        if last.count == 1:
            self.curvature = float(np.clip((3 - ratio) / 2, LEAST_CURVATURE, 1))
            self.noise = abs(expected - confirmed) if ratio < 1 / 2 and self.error(weights) else 0.0
        else:
            self.curvature = last.curvature
        if last.is_rough or self.is_rough:  # their noises differ
            self.noise *= self.is_rough
        elif abs(confirmed) < self.noise and forecast.overlap > LEAST_OVERLAP:
            self.count = last.count + 1
            for vector, before in zip(self.vectors, forecast.vectors, strict=True):
                vector._average_with(before, 1 / self.count)
        return confirmed


def _run(plan: Plan, start: Start, watch: Watch) -> tuple[Snapshot, Start]:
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
            starts.start(run, start if isinstance(start, int) else 0)
        snapshot = session.drive(run, Clock(), output, watch)
    if is_plain:
        return snapshot, WarmStart.of(run)
    return snapshot, snapshot.state.climb.size if snapshot.state.climb else None


def take_sample(surveyed: Surveyed, settings: Settings, start: Start, watch: Oversight) -> Sample:
    """From what the last one has handed on, if that suits it."""
    plan = make_plan(surveyed.system, surveyed.problem.options, settings)
    with interruptible() as interrupt:
        snapshot, start = _run(plan, start, watch)
    if interrupt.is_set():
        raise KeyboardInterrupt
    snapshot = replace(snapshot, system=plan.system)  # for CCSD(T), should that be asked for
    vectors = [CiVector(snapshot, root, surveyed.turn) for root in range(settings.states)]
    bound = max(each.uncertainty or math.inf for each in vectors)
    is_rough = snapshot.facts.status == "running" and bound <= (watch.enough or 0.0)
    return Sample(surveyed, settings, vectors, start, is_rough)
