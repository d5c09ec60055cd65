"""What a linked ladder will cost, before it starts: a model, from second-order amplitudes.

benchmarks/fit.py fits its constants, for one core of the machine that docs/accuracy.md names.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuqmc._dynamics.ladder.linked_rungs import FIRST_SIZE, LARGEST_CORE
from gpuqmc._dynamics.state import Scheme
from gpuqmc._hamiltonian.mean_field import fock_matrix
from gpuqmc._hamiltonian.scale import excitations, valence_scale
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import Settings
from gpuqmc._runs import memory
from gpuqmc._statistics.convergence import growth_to, prior

STEPS = 60  # of the last rung, with the share of those below it
WALKER_SECONDS, COUPLING_SECONDS = 1.5e-6, 5e-9  # of one walker's step; for each scaled |H_ij|
FOR_ROOT, FOR_EACH_ROW = 4.0, 1 / 200  # walkers, for each scaled |H_ij| and by the size
CCSD_T_SECONDS = 3e-10  # for each o^3 v^4 of a closed shell with no symmetry, with the feedback
SET_UP_SECONDS = 1.0


@dataclass(frozen=True)
class Cost:
    core_seconds: float
    walkers: float
    memory_bytes: int
    size: float  # of the last rung, as Climb.size
    steps: float
    couplings: float  # in its core


@dataclass(frozen=True)
class SecondOrder:
    """All that the forecast knows of a Hamiltonian."""

    coupling: float  # the scaled sum of the reference's |H_ij|
    correlation: float  # above 0
    weight: float  # of the doubles, beside the reference's
    doubles: float  # how many of them count
    rows_each: int  # with no spin pairs, the same reach takes twice the rows


def second_order(system: System) -> SecondOrder | None:
    """None if no excitation is coupled to the reference."""
    integrals, scale = replace(system.integrals, spin_penalty=0.0), valence_scale(system)
    sums = np.zeros(4)
    fock = fock_matrix(integrals, system.reference)
    for squares, gaps in excitations(integrals, system.reference, fock):
        sizes = np.sqrt(np.abs(squares))
        amplitudes = sizes / np.maximum(gaps, 0.1 * scale)
        sums += [part.sum() for part in (sizes, amplitudes, amplitudes**2, sizes * amplitudes)]
    coupling, total, weight, correlation = sums.tolist()
    if not weight:
        return None
    doubles, rows_each = total * total / weight, len(set(system.electrons))
    return SecondOrder(coupling / scale, correlation, weight, doubles, rows_each)


def linked_ladder_cost(system: System, settings: Settings) -> Cost | None:
    assert settings.accuracy is not None
    if (known := second_order(system)) is None:
        return None
    size = 2.0 * FIRST_SIZE
    at_first = prior(size, known.correlation, known.weight, known.doubles)
    size *= known.rows_each * growth_to(*at_first, settings.accuracy)
    walkers = max(known.coupling, 10) * (FOR_ROOT * math.sqrt(size) + FOR_EACH_ROW * size)
    core = memory.Core.linked(int(min(size, LARGEST_CORE)), settings)
    filled = sum(system.electrons) / 2
    seconds = STEPS * walkers * (WALKER_SECONDS + COUPLING_SECONDS * known.coupling)
    triples = filled**3 * (system.orbitals - filled) ** 4 / len(np.unique(system.irreps))
    seconds += SET_UP_SECONDS + CCSD_T_SECONDS * known.rows_each * triples
    scheme = Scheme.of(settings)
    fixed = memory.plan(system, settings, scheme=scheme).fixed_bytes
    fixed += system.integrals.two_body.nbytes
    of_rung = memory.rung_bytes(system, scheme, walkers, core)
    return Cost(seconds, walkers, fixed + of_rung, size, STEPS, core.couplings)
