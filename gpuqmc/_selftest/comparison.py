"""Runs one short calculation on a GPU and on the CPU, and compares them launch by launch."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from gpuqmc._backends.base import Backend
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._backends.cuda.cache import Files, cached
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.control.guide_check import GuideError
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.linked_choice import required_guide
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import Scheme
from gpuqmc._errors import RunError
from gpuqmc._hamiltonian.system import Determinant, Integrals, System, irrep_of
from gpuqmc._options.outline import Outline
from gpuqmc._options.settings import LINKED_THRESHOLD, Settings
from gpuqmc._options.system import SystemOptions
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system
from gpuqmc._selftest.trace import Trace, traced
from gpuqmc._states.spin_pairs import with_pairs_if_possible
from gpuqmc._tables.ccsd import Amplitudes
from gpuqmc._tables.cluster import Reference, SpinOrbitals
from gpuqmc._tables.generator import generator_kind
from gpuqmc._tables.model import Model


def random_system(orbitals: int, electrons: tuple[int, int]) -> System:
    """Made in an instant, and coupled strongly enough that walkers spread in a few steps."""
    random, integrals = np.random.default_rng(orbitals), Integrals.zeros(orbitals)
    hopping = random.uniform(-0.1, 0.1, (orbitals, orbitals)) / orbitals
    integrals.one_body[:] = np.diag(np.linspace(0, 1, orbitals)) + hopping + hopping.T
    scale = 15 / (orbitals * sum(electrons)) ** 2
    integrals.two_body[:] = random.laplace(0, scale, integrals.two_body.size)
    alpha, beta = (tuple(range(count)) for count in electrons)
    return System("random", integrals, np.zeros((2, orbitals), np.uint8), (alpha, beta))


def random_amplitudes(system: System, determinant: Determinant) -> Amplitudes:
    """In place of CCSD's, which may take minutes. They keep spin and symmetry, and are small."""
    random, orbitals = np.random.default_rng(0), SpinOrbitals.of(system, determinant)
    spin, irrep, holes = orbitals.spin, orbitals.irrep, orbitals.holes
    of_one = 8 * spin + irrep
    of_pairs = [8 * (spin[p] + spin[q]) + (irrep[p] ^ irrep[q]) for p, q in orbitals.pairs()]
    found = []
    for of_holes, of_particles in ((of_one[:holes], of_one[holes:]), of_pairs):
        allowed = of_holes[:, None] == of_particles
        size = 0.1 / math.sqrt(max(allowed.sum(), 1))
        found.append((allowed * random.laplace(0, size, allowed.shape)).astype(np.float32))
    return Amplitudes(found[0], found[1], np.array([-0.01, -0.011]))


def random_guide(system: System, has_two: bool) -> Guide:
    """On the reference, and perhaps on a double excitation of it that has the same irrep."""
    moved = [(*string[:-1], string[-1] + 1) for string in system.reference]
    determinants = [system.reference]
    if has_two and max(map(max, moved)) < system.orbitals:
        second = moved[0], moved[1]
        determinants += [second] * (irrep_of(system.irreps, second) == system.irrep)
    return Guide(
        [
            Reference(d, (-0.3) ** k, random_amplitudes(system, d))
            for k, d in enumerate(determinants)
        ],
        -0.011,
    )


@dataclass(frozen=True)
class Case:
    """A short run, of a random system unless one is given."""

    codec: Codec
    settings: Settings
    given: System | None = None
    has_two_references: bool = False

    @property
    def mode(self) -> str:
        return "to an accuracy" if self.settings.accuracy else "set population"

    def system(self) -> System:
        if self.given:
            return self.given
        system = random_system(self.codec.orbitals, self.codec.electrons)
        if self.codec.parity:
            system = replace(system, parity=self.codec.parity).with_spin_penalty(0.02)
        return system

    def _guide(self, model: Model, ranks: Ranks) -> Guide:
        return random_guide(model.system, self.has_two_references)

    def _empty_run(self, backend: Backend, ranks: Ranks) -> Run:
        settings = self.settings
        model = Model(self.system(), backend, settings.generator, self.codec)
        guide = self._guide(model, ranks) if settings.method == "linked" else None
        scheme = replace(Scheme.of(settings), first_size=(settings._plan or Outline()).first_size)
        return Run(model, settings, ranks, scheme, guide)

    def run(self, backend: Backend, ranks: Ranks) -> Run:
        run = self._empty_run(backend, ranks)
        (_climb if run.ladders else _hold)(run, self.settings.steps or 0)
        if run.first.density:
            run.first.density.sample(run.first, run.first.state.populations)
        return run


@dataclass(frozen=True)
class WholeRun(Case):
    """Of N2, unless a system is given: to an accuracy as `gpuqmc run` would, or to a work limit."""

    def system(self) -> System:
        return self.given or with_pairs_if_possible(load_system("n2", SystemOptions()))

    def _guide(self, model: Model, ranks: Ranks) -> Guide:
        return required_guide(model.given, ranks)

    def run(self, backend: Backend, ranks: Ranks) -> Run:
        run, settings, work = self._empty_run(backend, ranks), self.settings, 0.0
        assert settings.accuracy and settings.work_limit
        starts.on_first_rung(run)
        (climb,) = (ladder.rungs.climb for ladder in run.ladders)
        while work < settings.work_limit:
            run.advance()
            work += sum(run.first.state.populations)
            if climb.ended and climb.meets(settings.accuracy, None):
                break
        return run


def _hold(run: Run, steps: int) -> None:
    if run.settings.method == "linked":
        starts.start(run)
    else:  # with all the walkers there, the shift varies without a wait
        starts.on_reference(run, share=1)
    for _ in range(steps):
        with suppress(GuideError):  # the guide is made up, so the walkers need not follow it
            run.advance()


def _climb(run: Run, steps: int) -> None:
    """A rung that is sampled at once, and the first step of the next."""
    (ladder,) = run.ladders
    starts.on_first_rung(run, size=60)
    run.advance()
    ladder.begin_sample()
    for _ in range(steps):
        run.advance()
    ladder.review()
    run.advance()


FIRST_USE = Case(
    Codec("NarrowCodec", 14, (4, 3)),
    Settings(walkers=500, steps=10, core_size=40, core_delay=4, density_matrices=True),
)
LADDER = Case(
    Codec("NarrowCodec", 14, (4, 4), parity=1),
    Settings(accuracy=1e-3, steps=6, density_matrices=True),
)
LINKED = Settings(method="linked", initiator_threshold=LINKED_THRESHOLD)


@dataclass(frozen=True)
class Comparison:
    agreed: dict[str, int]  # launches of each kernel, up to the first difference
    difference: str | None  # the kernel where it arose
    digests: dict[str, str]  # of the walkers at the end, by backend
    step: int | None = None  # of the difference


def compare(gpu: Backend, case: Case) -> Comparison:
    traces: list[Trace] = []
    case, digests = replace(case, given=case.system()), {}
    for backend in (CpuBackend(gpu.threads), gpu):
        traces.append([])
        try:
            run = case.run(traced(backend, traces[-1]), Ranks())
            digests[backend.name] = run.first.replicas[0].digests()[0]
        except RunError:
            # A wrong bit may well end in an error. The kernel that made it is of more use.
            if backend is not gpu or traces[1] == traces[0][: len(traces[1])]:
                raise
    agreed: Counter[str] = Counter()
    for expected, found in zip_longest(*traces):
        if found != expected:
            kernel, step, _ = expected or found
            return Comparison(dict(agreed), kernel, digests, step)
        agreed[found.kernel] += 1
    return Comparison(dict(agreed), None, digests)


def require_agreement(gpu: CudaBackend) -> None:
    """Once for each device, with its software and these kernels."""
    _require(gpu, "any system", FIRST_USE, LADDER)


def require_agreement_on(system: System, settings: Settings, backend: Backend) -> None:
    """The kernels are compiled anew for each size of system, so a few steps of each are compared
    too."""
    if not isinstance(backend, CudaBackend):
        return
    codec = replace(Codec.narrowest(system.orbitals, system.electrons), parity=system.parity)
    generator, method = generator_kind(system, settings.generator), settings.method
    short = replace(FIRST_USE.settings, density_matrices=False, generator=generator, method=method)
    if method == "linked":  # its steps are long
        short = replace(short, initiator_threshold=LINKED_THRESHOLD, steps=4)
        short = replace(short, properties=settings.samples_density)
    kind = codec, generator, method, system.integrals.unrestricted, short.properties
    _require(backend, kind, Case(codec, short, system))


def _require(gpu: CudaBackend, kind: object, *cases: Case) -> None:
    def check() -> Files:
        for case in cases:
            if kernel := compare(gpu, case).difference:
                raise RunError(
                    f"{gpu.description} differs from the CPU in the kernel '{kernel}', with "
                    f"{case.codec.orbitals} orbitals, so it will not be used. Report this and the "
                    "output of `gpuqmc selftest`, and run with --backend cpu"
                )
        return {"agreed": gpu.description.encode()}

    cached("devices", (gpu.device.uuid, gpu.device.versions, kind), check)
