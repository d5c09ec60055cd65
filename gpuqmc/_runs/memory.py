"""Plans a run's memory before it starts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuqmc._backends.base import Backend
from gpuqmc._backends.codec import Codec
from gpuqmc._dynamics import exact
from gpuqmc._dynamics.steering import subspace_sizes
from gpuqmc._dynamics.walkers import MOST_RANKS_SHARING_FILTERS, columns
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.generator import ALIAS, generator_kind, heat_bath_lengths

# Outside the core a determinant holds at least one walker, and growth overshoots a little.
DETERMINANTS_PER_WALKER = 1.15
SPAWNS_PER_DETERMINANT = 0.1
WORKING_SPACE = 100 * 2**20


@dataclass(frozen=True)
class Plan:
    """For one rank."""

    fixed_bytes: int  # tables, core and density matrices, but not the integrals
    rows: int  # for each replica
    walker_bytes: int

    @property
    def total(self) -> int:
        return self.fixed_bytes + self.walker_bytes


def _connections(system: System) -> float:
    """About how many determinants each one is coupled to."""
    pairs = [count * (system.orbitals - count) for count in system.electrons]
    return 1 + (sum(pairs) + sum(pairs) ** 2 / 4 + pairs[0] * pairs[1] / 2) / len(
        np.unique(system.irreps)
    )


def plan(system: System, settings: Settings, device: str = "cpu", ranks: int = 1) -> Plan:
    n, codec = system.orbitals, Codec.narrowest(system.orbitals, system.electrons)
    replicas, dimension = 1 + settings.density_matrices, exact.dimension(system)

    fixed = WORKING_SPACE + (1 + system.integrals.unrestricted) * 4 * n * n * (2 * n + 1)
    if exact.fits_in_core(system, settings):
        fixed += int(20 * dimension * min(dimension, _connections(system)))
    else:
        if generator_kind(system, settings.generator) == "heat-bath":
            fixed += int(heat_bath_lengths(system).sum()) * ALIAS.itemsize
        # In a core of doubles, about one pair in five is coupled.
        core = subspace_sizes(settings)[0]
        fixed += int(16 * core * min(core / 5, _connections(system)) / ranks)
    if settings.density_matrices:
        fixed += 3 * 3 * 8 * n**4  # the sums, their copy for a checkpoint, and the result

    layout = columns(codec, tallies=settings.method == "adaptive-shift").values()
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout]
    unfiltered = settings.method == "full" or ranks > MOST_RANKS_SHARING_FILTERS
    spawns = 1.0 if unfiltered else SPAWNS_PER_DETERMINANT
    row = sum(sizes) + 5 + spawns * 1.25 * (16 * codec.spawn_words + 13)
    if 1 < ranks <= MOST_RANKS_SHARING_FILTERS:
        row += ranks
    if device == "cuda":  # it moves one column at a time, and scans and sorts
        row += max(sizes) + 16 + spawns * 40
        fixed += system.integrals.two_body.nbytes
    rows = math.ceil(min(settings.walkers * DETERMINANTS_PER_WALKER, dimension) / ranks)
    return Plan(fixed, rows, int(replicas * rows * row))


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"


def require_fit(system: System, settings: Settings, backend: Backend, ranks: Ranks) -> Plan:
    """Refuses a run that cannot fit, and says how many walkers would."""
    sharing = ranks.local_size if backend.name == "cpu" else 1
    free = min(ranks.gather_numbers([backend.free_bytes() // sharing]))[0]

    def needed(walkers: int) -> Plan:
        return plan(system, replace(settings, walkers=walkers), backend.name, ranks.size)

    wanted = needed(settings.walkers)
    if wanted.total <= free:
        return wanted
    fitting = settings.walkers
    while fitting >= 100 and needed(fitting).total > free:
        fitting = int(float(f"{0.9 * fitting:.2g}"))
    advice = f"about {fitting:.2g} walkers would fit"
    if fitting < 100:
        advice = "no number of walkers would fit, as its tables alone are too large"
    raise InputError(
        f"the run needs {gigabytes(wanted.total)} of memory on each "
        f"{'GPU' if backend.name == 'cuda' else 'process'}, and {gigabytes(free)} is free: {advice}"
    )
