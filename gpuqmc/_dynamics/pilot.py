"""A short first rung, on the CPU, which tries a state's guide and measures its energy."""

from dataclasses import replace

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


def piloted(own: OwnState, settings: Settings) -> OwnState:
    """With the walkers' wave function and energy. It raises a `GuideError` if the guide fails."""
    alone = Settings(
        accuracy=settings.accuracy,
        method=settings.method,
        initiator_threshold=settings.initiator_threshold,
        seed=settings.seed,
    )
    model = Model(own.system, CpuBackend(survey_threads()), settings.generator)
    run = Run(model, alone, Ranks(), Scheme.of_own_states(), own=[replace(own, pilot=None)])
    starts.on_first_rung(run)
    each, climb = run.first, run.ladders[0].rungs.climb
    while not climb.rungs:
        deadline.check(STAGE)
        run.advance()
    core = each.samplers["linked"]
    assert isinstance(core, LinkedCore)
    rung, wave = climb.rungs[0], wave_of(model, *core.best_wave())
    guide = Guide(core.reweighted().references, rung.projected - each.reference_energy)
    system = replace(own.system, guess=wave)
    return replace(own, system=system, guide=guide, pilot=rung, overlap=climb.overlap)
