"""Gives replicas the tables by which the kernels know a core and a trial function."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqmc._backends.base import Array, Context
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._tables.lookup import (
    hash_index,
    is_indexed,
    upload_excited,
    upload_inflow,
    upload_roster,
)
from gpuqmc._tables.model import Determinants, Model

LEADING_FACTOR = 30  # times the root of a linked core's size: see `Core::exact_ranks`


def leading_size(core_size: int) -> int:
    return min(round(LEADING_FACTOR * math.sqrt(core_size)), core_size)


def memo_slots(trial_size: int) -> int:
    """For newborns' descriptions. See kernels/annihilate.h."""
    return min(1000 * trial_size, 2**22)


def install(
    replicas: Sequence[Replica],
    subspaces: Subspaces,
    every_pair: bool = False,
    core_of: Replica | None = None,
    guide: Guide | None = None,
) -> None:
    """Makes the replicas use these subspaces. Density matrices need uncoupled core pairs too.

    `core_of` has the same core already, and shares its tables.
    """
    model, trial, core = replicas[0].model, subspaces.trial, subspaces.core
    for replica in replicas:  # the old tables make room for the new
        replica.context.share(Context(model.backend), "inflow")
    shared = model.context()
    shared.upload(
        "trial", keys=trial.keys, hashes=trial.hashes, coefficients=subspaces.coefficients
    )
    references = guide.reference_bits(model) if guide else trial.bits[:1]
    shared.upload("references", bits=references, count=len(references))
    is_linked = guide is not None and len(core) > 0
    leading = leading_size(len(core))
    if core_of:
        shared.share(core_of.context, "core")
    elif len(core):
        is_cut = is_linked and not every_pair and leading < len(trial)
        _upload_core(shared, replicas[0], core, every_pair, trial[:leading] if is_cut else None)
    if is_linked:
        _index_inflow(shared, model, subspaces)
        if every_pair:
            bits = trial.bits[:leading]
            upload_roster(shared, "left.leading", model.codec, bits, for_outsiders=True)
    else:
        _index_trial(shared, model, subspaces)
    (reference,) = model.determinants(trial[:1])
    for replica in replicas:
        context = replica.context
        context.share(shared, "core", "references", "trial", "pairs", "inflow", "left")
        for name in ("core.weights", "core.changes"):
            context[name] = model.backend.zeros(len(core), np.float32)
        context["hamiltonian.vacuum_energy"] = model.vacuum_energy(reference)
        replica.core_size, replica.trial_size = len(core), len(trial)
        kernels = replica.kernels
        (kernels.describe_by_inflow if is_linked else kernels.describe)(replica.walkers.count)


def _upload_core(
    shared: Context,
    replica: Replica,
    core: Determinants,
    every_pair: bool,
    leading: Determinants | None,
) -> None:
    model, ours = replica.model, replica.ranks.own(core.hashes)
    shared.upload("core.index", keys=core.keys, **hash_index(model.codec, core.hashes))
    if every_pair:
        rows = _rows_of_every_pair(model, core, ours)
    else:
        rows = model.core_rows(core, ours, leading)
    shared.update("core", bits=model.backend.upload(core.bits), **rows)
    shared["core.exact_ranks"] = len(leading or core)


def _index_trial(shared: Context, model: Model, subspaces: Subspaces) -> None:
    core, trial = subspaces.core, subspaces.trial
    upload_roster(shared, "trial.roster", model.codec, trial.bits, for_outsiders=True)
    if is_indexed(model.codec, len(trial)):
        # A small core has few walkers, which would not repay the clearing of more.
        slots = min(memo_slots(len(trial)), 250 * max(len(core), len(trial)))
        memo = model.backend.zeros((slots, model.codec.key_words + 2), np.uint64)
        shared.update("trial", memo=memo, memo_slots=slots)


def _index_inflow(shared: Context, model: Model, subspaces: Subspaces) -> None:
    core, trial = subspaces.core, subspaces.trial
    shared.upload("trial.roster", count=len(trial))
    upload_excited(shared, "trial.roster", model.codec, trial.bits)
    places, ranks = subspaces.trial_places, np.full(len(core), len(trial), np.int32)
    ranks[places] = np.arange(len(trial))
    shared.upload("core", ranks=ranks)
    shared.share(model.pair_elements, "pairs")
    on_core = np.append(subspaces.coefficients, np.float32(0))[ranks]
    upload_inflow(shared, model.codec, on_core, int(places[0]))


def _rows_of_every_pair(model: Model, core: Determinants, ours: range) -> dict[str, Array]:
    """As `Model.core_rows`, with just one entry for each pair within two levels, even if 0."""
    lengths = np.zeros(len(core) + 1, np.int64)
    columns, elements = [np.zeros(0, np.int32)], [np.zeros(0, np.float32)]
    rows_at_once = max(2**25 // min(len(core), 4096), 256)  # bounds the copy in double precision
    blocks = [range(k, min(k + rows_at_once, ours.stop)) for k in ours[::rows_at_once]]
    for rows, matrix in zip(blocks, model.couplings(core, blocks), strict=True):
        matrix.sum_duplicates()
        lengths[rows.start + 1 : rows.stop + 1] = np.diff(matrix.indptr)
        columns.append(matrix.indices.astype(np.int32))
        elements.append(matrix.data.astype(np.float32))
    return {
        "row_starts": model.backend.upload(np.cumsum(lengths)),
        "columns": model.backend.upload(np.concatenate(columns)),
        "elements": model.backend.upload(np.concatenate(elements)),
    }
