"""The kernels that take more on a GPU than one launch with a thread for each item."""

from functools import cached_property

from gpuqmc._backends.base import ON_DEVICE, Context
from gpuqmc._backends.cuda.launcher import WARP, Launcher
from gpuqmc._backends.cuda.spare import Spare
from gpuqmc._backends.cuda.workspace import Workspace, groups_for
from gpuqmc._errors import RunError

MOST_ITEMS = 2**31 - 1  # kernels number rows and spawns in 32 bits
WHOLE_DEVICE = 2**62  # threads


def _groups(items: int, kind: str) -> int:
    if items > MOST_ITEMS:
        raise RunError(f"{items:,} {kind} are too many for one GPU: use more GPUs")
    return groups_for(items)


class Shapes:
    """For one context, with the working memory that they keep between steps."""

    NAMES = (
        *("spawn", "density_probe", "project_core", "hamiltonian_row", "expand"),
        *("sort", "renew", "index"),
    )

    def __init__(self, launch: Launcher, context: Context, spare: Spare) -> None:
        self._launch, self._context, self._record = launch, context, context.record
        self._workspace, self.spare = Workspace(context), spare

    def spawn(self, rows: int) -> None:
        tallies = self._record.walkers.tallies and not self._record.step.from_core
        shared = self._pair_bytes if tallies else 0
        self._over_attempts("spawn", rows, shared // 4, shared_bytes=shared)

    def density_probe(self, rows: int) -> None:
        self._over_attempts("density_probe", rows)

    def project_core(self, rows: int) -> None:
        self._launch("project_core", self._context, rows, threads=rows * WARP)

    def hamiltonian_row(self, rows: int) -> None:
        self._launch("hamiltonian_row", self._context, rows, threads=rows * WARP)

    def expand(self, rows: int) -> None:
        """See kernels/selection.h."""
        space = self._record.space
        if shares := (space.alpha + space.beta) * space.orbitals:
            self._launch("expand", self._context, rows * shares)

    def sort(self, spread: int) -> None:
        """See kernels/cuda/sort.h."""
        context, groups = self._context, _groups(self._most_spawns(), "spawns in a step")
        bins, binned = map(self._workspace.fitted().get, ("bins", "binned"))
        for name in ("count_bins", "sum_bins", "fill_bins", "order_bins"):
            self._launch(name, context, spread, bins, binned, threads=groups * WARP)
        context.update(
            "spawns", records=context["spawns.scratch"], scratch=context["spawns.records"]
        )

    def renew(self, most_rows: int) -> None:
        """Does what `die`, `annihilate`, `merge`, `insert` and `measure` do on a CPU. See
        kernels/cuda/merge.h."""
        context, launch, spawns = self._context, self._launch, self._record.spawns.count
        groups = _groups(self._record.walkers.index.count, "determinants")
        threads, of_spawns = groups * WARP, _groups(self._most_spawns(), "spawns in a step")
        work = self._workspace.fitted()
        gains, by_group, followers = work["gains"], work["groups"][:groups], work["followers"]
        self.spare.fit()

        def move(to: Context) -> None:
            launch("move", context, 0, by_group, followers, to.record.walkers, threads=threads)

        by_group.fill(0)
        if spawns:
            launch("sum_crowds", context, 0, threads=of_spawns * WARP)
            launch("receive", context, spawns, gains, by_group, followers)
        launch("settle", context, 0, gains, by_group, threads=threads)
        self.spare.move_through(move, most_rows)
        if spawns:
            launch("insert", context, spawns)
            launch("measure_newborn", context, spawns, waves=1)

    def index(self, buckets: int) -> None:
        rows = self._record.walkers.index.count
        most_rows = self._context["walkers.weights"].shape[0] if rows == ON_DEVICE else rows
        self._launch("index", self._context, buckets, threads=most_rows + 1)

    def _most_spawns(self) -> int:
        spawns = self._record.spawns
        return int(spawns.capacity if spawns.count == ON_DEVICE else spawns.count)

    def _over_attempts(self, name: str, rows: int, *more: int, shared_bytes: int = 0) -> None:
        """Only the device knows how many attempts there are. Its warps take equal shares."""
        context, launch, groups = self._context, self._launch, _groups(rows, "determinants")
        self._workspace.fitted()
        launch("count_attempts", context, rows, threads=groups * WARP)
        launch(name, context, rows, *more, threads=WHOLE_DEVICE, shared_bytes=shared_bytes, waves=1)

    @cached_property
    def _pair_bytes(self) -> int:
        """Of the pair energies, or 0 if they don't fit in shared memory."""
        size = int(self._context["hamiltonian.pair_energies"].nbytes)
        return size if size <= self._launch.spare_shared_bytes("spawn") else 0
