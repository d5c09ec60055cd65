"""A short first rung, on the CPU, which tries a state's guide and measures its energy."""

from dataclasses import replace
from typing import cast

import numpy as np

from gpuqmc import _deadline as deadline
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.control.linked_core import LinkedCore
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.own_state import OwnState
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import Scheme
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._states.own_orbitals import wave_of
from gpuqmc._states.threads import survey_threads
from gpuqmc._tables.model import Model

STAGE = "measuring a state's first rung"
# Many low determinants make the core need more inertia than this. A longer step then gains nothing
# there, and would make the rows outside it swing.
MOST_INERTIA = 1.6


def _started(own: OwnState, settings: Settings) -> tuple[Run, LinkedCore]:
    alone = Settings(
        accuracy=settings.accuracy,
        method=settings.method,
        initiator_threshold=settings.initiator_threshold,
        seed=settings.seed,
    )
    model = Model(own.system, CpuBackend(survey_threads()), settings.generator)
    run = Run(model, alone, Ranks(), Scheme.of_own_states(), own=[replace(own, pilot=None)])
    starts.on_first_rung(run)
    return run, cast(LinkedCore, run.first.samplers["linked"])


def piloted(own: OwnState, settings: Settings) -> OwnState:
    """With the walkers' wave function and energy. It raises a `GuideError` if the guide fails."""
    run, core = _started(own, settings)
    if (excess := core.shift.stable_inertia / MOST_INERTIA) > 1:
        guide = Guide(own.guide.references, own.guide.correlation, is_crowded=True)
        own = replace(own, guide=guide, scale=float(np.float32(excess * own.scale)))
        run, core = _started(own, settings)
    climb = run.ladders[0].rungs.climb
    while not climb.rungs:
        deadline.check(STAGE)
        run.advance()
    rung, system = climb.rungs[0], replace(own.system, guess=wave_of(run.model, *core.best_wave()))
    correlation = rung.projected - run.first.reference_energy
    guide = Guide(core.reweighted().references, correlation, own.guide.is_crowded)
    return replace(own, system=system, guide=guide, pilot=rung, overlap=climb.overlap)
