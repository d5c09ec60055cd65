"""The working memory that a GPU's kernels keep between steps."""

import numpy as np

from gpuqmc._backends.base import Array, Context
from gpuqmc._backends.columns import Extent
from gpuqmc._backends.cuda.launcher import WARP


def groups_for(items: int) -> int:
    """Of 32, with room for one item more."""
    return items // WARP + 1


def workspace_extents(rows: int, spawns: int) -> dict[str, Extent]:
    """For a list and a spawn buffer of these capacities."""
    of_rows, of_spawns = groups_for(rows), groups_for(spawns)
    return {
        # See scan.h, sort.h and merge.h in kernels/cuda.
        "offsets": Extent((2 + 2 * max(of_rows, of_spawns),), np.int64),
        "bins": Extent((of_spawns * WARP, 2), np.uint32),
        "binned": Extent((of_spawns * WARP, 2), np.uint64),
        "followers": Extent((of_spawns * WARP,), np.uint8),
        "gains": Extent((of_rows * WARP,), np.float32),
        "groups": Extent((of_rows, 4), np.uint32),
    }


class Workspace:
    """Its arrays start as zeros. Kernels that need those put them back."""

    def __init__(self, context: Context) -> None:
        self._context, self._capacities = context, (-1, -1)
        self._arrays: dict[str, Array] = {}

    def fitted(self) -> dict[str, Array]:
        """To the context's capacities. The core spawns too, and may outnumber a rank's rows."""
        context, arrays = self._context, self._arrays
        rows, core, spawns = (
            0 if context[path] is None else context[path].shape[0]
            for path in ("walkers.weights", "core.weights", "spawns.scratch")
        )
        if (capacities := (max(rows, core), spawns)) != self._capacities:
            context["offsets"] = None
            for name, extent in workspace_extents(*capacities).items():
                if name not in arrays or arrays[name].shape != extent.shape:
                    arrays.pop(name, None)  # first, so that there are never two
                    arrays[name] = context.backend.zeros(*extent)
            context["offsets"], self._capacities = arrays["offsets"], capacities
        return arrays
