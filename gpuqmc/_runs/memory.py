"""Plans a run's memory before it starts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuqmc._backends.base import Backend
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.columns import Column, row_columns
from gpuqmc._dynamics.control.linked_population import core_sizes
from gpuqmc._dynamics.estimators.residual import BYTES_PER_BIN, bins_for
from gpuqmc._dynamics.exact import in_core
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import Scheme
from gpuqmc._dynamics.step.room import MOST_RANKS_SHARING_FILTERS, Room
from gpuqmc._dynamics.step.shift_names import SHIFT_KINDS
from gpuqmc._dynamics.step.subspace_tables import memo_slots
from gpuqmc._dynamics.step.subspaces import subspace_sizes
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import LINKED_THRESHOLD, Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.cluster import table_bytes
from gpuqmc._tables.generator import ALIAS, ROW, generator_kind, heat_bath_lengths
from gpuqmc._tables.lookup import INFLOW_BYTES, RESIDUE_BYTES, inflows_each, residues_each
from gpuqmc._tables.moves import TARGETS, move_lengths
from gpuqmc._tables.pair_elements import pair_element_bytes

# Outside the core a determinant holds a walker or more, on average, and growth overshoots a little.
DETERMINANTS_PER_WALKER = 1.15
# Butadiene stores about 0.1, and N2 at 5e5 walkers 0.37. Where they are many the determinants are
# few, and a CPU's unused rows, which take no memory, make up for it. A GPU's do take it.
SPAWNS_PER_DETERMINANT = {"cpu": 0.1, "cuda": 0.4}
# The linked shift's rows are heavier as n_a is larger, and its long step bears most of them anew.
LINKED_DETERMINANTS, LINKED_SPAWNS = 0.55, 2.0  # for each walker at a large n_a; for each of those
# In each row of a linked core: with its leading rows, and with all for the root of its size.
COUPLINGS, ALL_COUPLINGS = 150, 6
RANKING_BYTES = 2500  # for each row of a linked core, while it is chosen
WORKING_SPACE = 100 * 2**20


@dataclass(frozen=True)
class Plan:
    """For one rank."""

    fixed_bytes: int  # tables, core and density matrices, but not the integrals
    rows: int  # that each replica's list is given room for
    walker_bytes: int

    @property
    def total(self) -> int:
        return self.fixed_bytes + self.walker_bytes


@dataclass(frozen=True)
class Core:
    rows: int
    couplings: float  # the elements of H that one rank has in it
    is_linked: bool
    every_pair: bool  # for density matrices

    @classmethod
    def linked(cls, rows: int, settings: Settings, ranks: int = 1) -> "Core":
        of_one = ALL_COUPLINGS if settings.samples_density else COUPLINGS
        return cls(1, of_one / ranks, True, settings.samples_density).grown_to(rows)

    def grown_to(self, rows: int) -> "Core":
        """Only the leading rows of a linked core have columns, unless it keeps every pair."""
        power = 1 if self.is_linked and not self.every_pair else 1.5
        return replace(self, rows=rows, couplings=self.couplings * (rows / self.rows) ** power)

    def bytes(self, system: System) -> int:
        """With its indexes, as they are built, and the memo of its trial function."""
        of_index = 2 * self.rows * residues_each(system.electrons) * RESIDUE_BYTES
        if not self.is_linked:
            return int(16 * self.couplings + of_index + memo_slots(self.rows) * 32)
        of_row = inflows_each(system.electrons) * INFLOW_BYTES + RANKING_BYTES
        return int(8 * self.couplings + self.rows * of_row + self.every_pair * of_index)


def _connections(system: System) -> float:
    """About how many determinants each one is coupled to."""
    pairs = [count * (system.orbitals - count) for count in system.electrons]
    return 1 + (sum(pairs) + sum(pairs) ** 2 / 4 + pairs[0] * pairs[1] / 2) / len(
        np.unique(system.irreps)
    )


def _codec(system: System) -> Codec:
    return Codec.narrowest(system.orbitals, system.electrons)


def _columns(system: System, scheme: Scheme) -> list[Column]:
    return row_columns(_codec(system).key_words, SHIFT_KINDS[scheme.shift].columns)


def _room(system: System, settings: Settings, scheme: Scheme, device: str, ranks: int) -> Room:
    """For the determinants and spawns that are expected of one replica on one rank."""
    unfiltered = settings.method == "full" or ranks > MOST_RANKS_SHARING_FILTERS
    each, spawns = DETERMINANTS_PER_WALKER, 1.0 if unfiltered else SPAWNS_PER_DETERMINANT[device]
    if scheme.shift == "linked":
        each = min(LINKED_DETERMINANTS + 1 / max(settings.initiator_threshold, 1), each)
        spawns = LINKED_SPAWNS
    spawning = determinants = min(settings.walkers * each, in_core.dimension(system))
    if device == "cuda" and not scheme.exact:  # walkers spawn, however small the space
        spawning = settings.walkers * each
    return Room.for_step(math.ceil(determinants / ranks), math.ceil(spawning * spawns / ranks))


def _room_bytes(room: Room, system: System, scheme: Scheme, device: str, ranks: int) -> int:
    return room.bytes(_codec(system), _columns(system, scheme), ranks, on_gpu=device == "cuda")


def plan(
    system: System,
    settings: Settings,
    device: str = "cpu",
    ranks: int = 1,
    scheme: Scheme | None = None,
) -> Plan:
    scheme = scheme or Scheme.of(settings)
    n, codec = system.orbitals, _codec(system)
    replicas, dimension = settings.states * scheme.replicas, in_core.dimension(system)

    fixed = WORKING_SPACE + (1 + system.integrals.unrestricted) * 4 * n * n * (2 * n + 1)
    if scheme.exact == "in-core":
        fixed += int(20 * dimension * min(dimension, _connections(system)))
    else:
        if generator_kind(system, settings.generator) == "heat-bath":
            if scheme.shift == "linked":
                lengths = move_lengths(system)
                fixed += int(lengths.sum()) * TARGETS.itemsize + lengths.size * ROW.itemsize
            else:
                fixed += int(heat_bath_lengths(system).sum()) * ALIAS.itemsize
        if scheme.shift == "linked" and not scheme.rungs:
            rows = min(core_sizes(settings)[0], dimension)
            fixed += Core.linked(rows, settings, ranks).bytes(system)
        else:  # in a core of doubles, about one pair in five is coupled
            core = subspace_sizes(settings)[0]
            fixed += int(16 * core * min(core / 5, _connections(system)) / ranks)
    fixed += settings.states * memo_slots(subspace_sizes(settings)[1]) * 8 * (codec.key_words + 2)
    if settings.density_matrices:
        # The sums, their copy for a checkpoint, the result, and a ladder's last sample.
        fixed += settings.states * (3 + bool(scheme.rungs)) * 3 * 8 * n**4
    if settings.samples_density and scheme.replicas == 1:  # by integral, and a turn of those
        fixed += (4 + 4 * settings.states) * system.integrals.two_body.nbytes

    if scheme.shift == "linked":
        fixed += table_bytes(system) + pair_element_bytes(system)
    if device == "cuda":
        fixed += system.integrals.two_body.nbytes
    room = _room(system, settings, scheme, device, ranks)
    return Plan(fixed, room.rows, replicas * _room_bytes(room, system, scheme, device, ranks))


def rung_bytes(
    system: System, scheme: Scheme, walkers: float, core: Core, device: str = "cpu", ranks: int = 1
) -> int:
    """For a rung of a ladder: its walkers and sums, and its core."""
    settings = Settings(walkers=min(max(round(walkers), 10), 10**11), core_size=0)
    if is_linked := scheme.shift == "linked":
        settings = replace(settings, initiator_threshold=LINKED_THRESHOLD)
    room = _room(system, settings, scheme, device, ranks).grown()
    lists = scheme.replicas + (not is_linked)  # the selected ladder keeps a copy
    of_walkers = lists * _room_bytes(room, system, scheme, device, ranks)
    of_bins = 0 if is_linked else 2 * BYTES_PER_BIN * bins_for(walkers)
    return of_walkers + core.bytes(system) + of_bins


def _free_bytes(backend: Backend, ranks: Ranks) -> int:
    sharing = ranks.local_size
    if backend.name == "cuda":
        sharing = ranks.gather_numbers([backend.memory_id]).count([backend.memory_id])
    return min(ranks.gather_numbers([backend.free_bytes() // sharing]))[0]


def next_rung_fits(run: Run) -> bool:
    """The new lists and spawn buffers take the place of the old."""
    system, scheme, ranks, backend = run.system, run.scheme, run.ranks, run.model.backend
    replicas = [replica for each in run.due for replica in each.simulation.replicas]
    rooms = [Room(each.walkers.capacity, each.spawns.capacity) for each in replicas]
    # Without a GPU's spare memory, which counts as free already.
    ours = sum(_room_bytes(room, system, scheme, "cpu", ranks.size) for room in rooms)
    (reused,), needed = min(ranks.gather_numbers([ours])), 0
    for ladder in run.due:
        first, (walkers, rows) = ladder.simulation.replicas[0], ladder.rungs.next_demand()
        (held,) = max(ranks.gather_numbers([first.context["core.columns"].shape[0]]))
        core = Core(first.core_size, held, scheme.shift == "linked", run.settings.samples_density)
        needed += rung_bytes(system, scheme, walkers, core.grown_to(rows), backend.name, ranks.size)
    return needed <= reused + _free_bytes(backend, ranks)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"


def require_fit(
    system: System, settings: Settings, scheme: Scheme, backend: Backend, ranks: Ranks
) -> Plan:
    """Refuses a run that cannot fit, and says how many walkers would."""
    free = _free_bytes(backend, ranks)

    def needed(walkers: int) -> Plan:
        return plan(system, replace(settings, walkers=walkers), backend.name, ranks.size, scheme)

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
