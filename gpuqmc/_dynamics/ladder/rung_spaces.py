"""The core and trial function of each rung of a ladder."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from gpuqmc._backends.columns import core_places
from gpuqmc._dynamics.first_states import SMALL_GAP
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.subspaces import Subspaces, trial_size_for
from gpuqmc._hamiltonian.system import System
from gpuqmc._states.fragments import WEAK_LINK
from gpuqmc._states.selected_ci import CANDIDATES, Expansion, SelectedCi
from gpuqmc._states.space import dimensions
from gpuqmc._tables.model import Determinants, Model

# Slow states reach the energy through what the trial function leaves out.
SMALL_GAP_TRIAL = 3  # times as many rows
STALENESS, LONGEST_REUSE = 0.3, 16
KNOWN_SECTORS = 32  # spin pairs and a point group without labels cannot make so many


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


def is_hidden_sector(system: System, rows: int, scale: float) -> bool:
    """Of rows that H couples to no others. The survey does search the sectors of fragments."""
    size = dimensions(system.irreps, system.electrons)[system.irrep]
    if KNOWN_SECTORS * rows >= size or system.term.fixes == "sector":
        return False
    links = np.maximum(np.abs(system.integrals.one_body), system.integrals.largest_of_pairs)
    return bool(connected_components(links.max(axis=0) > WEAK_LINK * scale, directed=False)[0] == 1)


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


def core_energy(replica: Replica, weights: NDArray[np.float64]) -> float:
    """<first|H - E_ref|second> / <first|second>, of two replicas' weights on the core alone."""
    context, backend = replica.context, replica.model.backend
    descriptions = backend.download(context["walkers.descriptions"][: replica.walkers.count])
    in_core = np.concatenate(replica.ranks.gather(descriptions[core_places(descriptions) >= 0]))
    energies, places = in_core[:, 0], core_places(in_core)
    own = replica.model.energy_unit * math.fsum(energies * weights.prod(axis=0)[places])

    kept = backend.download(context["core.changes"]).copy()  # the next steps may use it again
    context["core.weights"][:] = backend.upload(weights[1].astype(np.float32))
    replica.kernels.project_core(replica.core_size)
    coupled = -math.fsum(weights[0] * replica.core_changes()) / context.record.step.tau
    context["core.changes"][:] = backend.upload(kept)
    return float(own + coupled) / math.fsum(weights.prod(axis=0))
