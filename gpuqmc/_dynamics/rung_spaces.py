"""The core and trial function of each rung of a ladder."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.first_states import SMALL_GAP
from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.subspaces import Subspaces, trial_size_for
from gpuqmc._states.selected_ci import CANDIDATES, Expansion, SelectedCi
from gpuqmc._tables.model import Determinants, Model

# Slow states reach the energy through what the trial function leaves out.
SMALL_GAP_TRIAL = 3  # times as many rows
STALENESS, LONGEST_REUSE = 0.3, 16

Amplitudes = tuple[NDArray[np.uint64], NDArray[np.float64]]  # with the hashes of their rows


def distance_between(first: Amplitudes, later: Amplitudes) -> float:
    """Squared, with each normalised on the rows that they share.

    A new row counts by what it has above the rows that the first one left out.
    """
    _, ours, theirs = np.intersect1d(first[0], later[0], return_indices=True)
    if len(ours) == 0:
        return 2.0
    old, new = (v / math.sqrt(math.fsum(v**2) or 1.0) for v in (first[1][ours], later[1][theirs]))
    left_out = np.median(np.abs(first[1]))
    risen = np.maximum(np.abs(np.delete(later[1], theirs)) - left_out, 0.0)
    return math.fsum((new - old) ** 2) + math.fsum(risen**2)


def subspaces_for(
    model: Model,
    rows: Determinants,
    amplitudes: NDArray[np.float64],
    energy: float,
    size: int,
    scaled_gap: float,
) -> Subspaces:
    """From a wave function on some rows, which include the reference.

    The core is the largest of those and of their neighbours, whose sizes come from first order.
    The trial function is the wave function itself, cut short. Unlike an eigenvector of so few
    rows, it has the right share of each slow excited state, whose decay the energy then ignores.
    """
    reference = model.from_determinant(model.system.reference)
    sizes = np.where((rows.keys == reference.keys).all(axis=1), np.inf, np.abs(amplitudes))
    trial_size = trial_size_for(size) * (SMALL_GAP_TRIAL if scaled_gap < SMALL_GAP else 1)
    leading = np.argsort(-sizes, kind="stable")[:trial_size]
    keys = rows.keys
    if size > len(rows):
        expansion = Expansion(rows, np.array([energy]), amplitudes[:, None])
        found = SelectedCi(model, terms_each=20).candidates(
            expansion, CANDIDATES * (size - len(rows))
        )
        keys, sizes = np.concatenate([keys, found.keys]), np.append(sizes, abs(found.coefficients))
    core = model.from_keys(keys[np.argsort(-sizes, kind="stable")[:size]])
    core = core[np.argsort(core.hashes, kind="stable")]
    return Subspaces(core, rows[leading], amplitudes[leading].astype(np.float32))


def reuse_of_core_product(replica: Replica, tau: float) -> int:
    """For how many steps one product of the core's couplings with its weights may be used.

    A stale product has the same mean, and is stable while its age times the largest eigenvalue of
    those couplings is small. A few products with a random vector find that eigenvalue.
    """
    context, backend = replica.context, replica.model.backend
    context["step.tau"] = tau
    vector, largest = np.random.default_rng(0).integers(-100, 100, replica.core_size) + 0.5, 0.0
    for _ in range(12):
        vector /= math.sqrt(math.fsum(vector**2)) or 1.0
        context["core.weights"][:] = backend.upload((100 * vector).astype(np.float32))
        replica.kernels.project_core(replica.core_size)
        vector = replica.core_changes().astype(np.float64) / 100
        largest = math.sqrt(math.fsum(vector**2))
    return max(int(STALENESS / max(largest, STALENESS / LONGEST_REUSE)), 1)
