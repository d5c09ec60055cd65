"""How a new run gets its first walkers, subspaces and time step."""

import math

import numpy as np

from gpuqmc._dynamics.control.linked_population import LinkedPopulation
from gpuqmc._dynamics.control.orthogonaliser import likeness
from gpuqmc._dynamics.exact import in_core
from gpuqmc._dynamics.first_states import first_states
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.step.subspaces import Subspaces, subspace_sizes
from gpuqmc._dynamics.step.time_step import TimeStep, scale_of_run
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Guess
from gpuqmc._states.spectrum import note_on_next

FIRST_SHARE, FEWEST_FIRST = 0.05, 2000  # of the walkers: too few would round a state's shape away
MOST_FIRST = 1e6  # a step cannot be interrupted, so the first ones must be short
LEAST_CORE_EACH = 2


def start(run: Run, aim: int = 0) -> None:
    """`aim` is the size of rung that a similar system has needed, if one is known."""
    if run.scheme.exact == "in-core":
        in_core.solve_exactly(run)
    elif run.scheme.exact:
        wait(run)  # for the driver, which diagonalises H a step at a time
    elif run.ladders:
        on_first_rung(run)
        run.ladders[0].rungs.aim = aim
    elif len(run.states) > 1:
        from_survey(run)
    elif isinstance(schedule := run.schedules[0], LinkedPopulation):
        _set_time_step(run)
        schedule.fill()
    else:
        on_reference(run)


def wait(run: Run, aim: int = 0) -> None:
    """Just enough for a run to be saved and reported before it has begun."""
    reference = run.model.from_determinant(run.model.system.reference)
    for each in run.states:
        each.state.has_begun = False
        each.populate(reference, np.ones(1))
        each.adopt(Subspaces.of_reference(reference), run.first)
    for ladder in run.ladders[:1]:
        ladder.rungs.aim = aim


def _set_time_step(run: Run) -> None:
    """From the reference's largest |H_ij| / p_gen, for singles and for doubles."""
    for each in run.states:
        if each is run.first or each.own:
            ratios = each.shift_kind.ratios(each.model)
            scale = each.own.scale if each.own else scale_of_run(run.system, run.settings)
            (scale,) = run.ranks.broadcast(np.array([scale]))
            time_step = TimeStep(sum(ratios), ratios[0], ratios[1], energy_scale=float(scale))
            each.shift_kind.tune(time_step, run.settings)
        each.state.time_step = time_step


def on_reference(run: Run, share: int = 10_000, guess: Guess | None = None) -> None:
    """Puts the first walkers on the reference: 100, unless the target is small or large.

    A guess has instead the share of the target population that each determinant is to hold.
    """
    model, walkers = run.model, run.settings.walkers
    _set_time_step(run)
    reference = model.from_determinant(model.system.reference)
    if guess:
        rows, shares = model.from_guess(guess)
        run.first.populate(rows, min(walkers, MOST_FIRST) * shares)
    else:
        first = max(min(100, walkers // 20 + 4), walkers // share)
        run.first.populate(reference, np.array([min(float(first), MOST_FIRST)]))
    run.first.adopt(Subspaces.of_reference(reference))


def on_first_rung(run: Run, size: int | None = None) -> None:
    _set_time_step(run)
    for ladder in run.ladders:
        ladder.rungs.require_reachable()
        if (each := ladder.simulation).own and len(run.states) > 1:
            each.state.term = each.own.system.term
            if each is run.states[-1] and each.state.term.doubt:
                run.first.state.notes.append(note_on_next(len(run.states) - 1))
        ladder.rungs.build_first(size or run.scheme.first_size)
        doubt, own = run.system.term.doubt, ladder.simulation.state.term
        if own and math.isfinite(doubt):  # one of several, whose rivals are not the lowest one's
            doubt = own.doubt
        elif doubt and each.own and each.own.guide.is_crowded:  # the survey is then far too sure
            doubt = math.inf
        ladder.rungs.climb.doubt = doubt if math.isfinite(doubt) else None
        ladder.simulation.begin_growth("rung")


def from_survey(run: Run) -> None:
    """Several states, which have their shapes from the start, and share a core."""
    settings = run.settings
    core_size, trial_size = subspace_sizes(settings)
    if core_size < (least := LEAST_CORE_EACH * settings.states):
        raise InputError(
            f"states are kept orthogonal in the core: {settings.states} need a core_size of "
            f"at least {least}"
        )
    found = first_states(run.model, run.ranks, settings.states, max(core_size, trial_size))
    found.label([each.state for each in run.states])
    # Each state has its turn, so that a diffuse one gets as many of the core's rows.
    leading = np.argsort(-np.abs(found.vectors), axis=1, kind="stable")
    turns = np.sort(np.unique(leading.T, return_index=True)[1])
    in_core = np.sort(leading.T.ravel()[turns][:core_size])

    _set_time_step(run)
    walkers = max(FIRST_SHARE * settings.walkers, min(FEWEST_FIRST, settings.walkers / 2))
    walkers = min(walkers, MOST_FIRST)
    for each, vector, order, energy in zip(
        run.states, found.vectors, leading, found.energies, strict=True
    ):
        weights = walkers * vector / math.fsum(np.abs(vector))
        held = np.union1d(np.flatnonzero(vector), in_core)
        each.populate(found.rows[held], weights[held])
        trial = order[: min(trial_size, np.count_nonzero(vector))]
        coefficients = vector[trial].astype(np.float32)
        each.adopt(Subspaces(found.rows[in_core], found.rows[trial], coefficients), run.first)
        each.begin_growth("scaled")
        each.state.subspace_sizes = [core_size, trial_size]
        each.state.shifts = [energy - each.reference_energy] * len(each.replicas)
        each.state.likeness = likeness(each.subspaces, vector[in_core])
