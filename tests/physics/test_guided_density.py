"""The linked shift's density matrices: their pairs against PySCF's transition matrices, and their
turn against the energy's derivative."""

from dataclasses import replace

import numpy as np
import pytest
from cluster_oracle import cluster
from molecules import problem
from pyscf import fci

from gpuqmc import Result
from gpuqmc._dynamics import starts
from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.linked_choice import required_guide
from gpuqmc._dynamics.run import Run
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.snapshot import Clock, take_snapshot
from gpuqmc._tables import lookup
from gpuqmc._tables.model import Model
from gpuqmc._tables.ordering import reordering_signs

SETTINGS = {"method": "linked", "walkers": 600, "core_size": 12, "trial_size": 5}


def stepped(system, backend, steps, others=()):
    """`others` are more references, with the first one's amplitudes."""
    settings = Settings.of_run(SETTINGS | {"density_matrices": True})
    model = Model(system, backend)
    guide = required_guide(system, Ranks())
    more = [replace(guide.references[0], determinant=each, coefficient=-0.2) for each in others]
    run = Run(model, settings, Ranks(), guide=Guide([*guide.references, *more], guide.correlation))
    starts.start(run)
    for _ in range(steps):
        run.advance()
    return run


def matrices_of(run, turned=True):
    snapshot = take_snapshot(run, Clock(), "running")
    for name in () if turned else ("turn", "turn_energy"):
        snapshot.density.pop(name, None)
    return Result(snapshot).density_matrices


def as_vector(model, rows, weights):
    """In PySCF's form, and the order in which the orbitals were given."""
    occupations, weights = model.unpaired(rows, weights)
    weights = weights * reordering_signs(occupations, model.order)
    strings = occupations[:, :, np.argsort(model.order)] @ 2 ** np.arange(n := len(model.order))
    counts = model.system.electrons
    vector = np.zeros([fci.cistring.num_strings(n, count) for count in counts])
    listed = (fci.cistring.make_strings(range(n), count) for count in counts)
    alpha, beta = map(np.searchsorted, listed, strings.T)
    vector[alpha, beta] = weights
    return vector


def whole_space(model):
    n, counts = len(model.order), model.system.electrons
    alpha, beta = (fci.cistring.make_strings(range(n), count) for count in counts)
    strings = np.stack(np.meshgrid(alpha, beta), axis=-1).reshape(-1, 2, 1)
    occupations = strings >> np.arange(n) & 1 > 0
    irreps = np.bitwise_xor.reduce(occupations * model.system.irreps, axis=(1, 2))
    return model.rows_of(occupations[irreps == model.system.irrep])


def symmetric(one_body, two_body):
    blocks = [block + block.transpose(1, 0, 3, 2) for block in two_body]
    return np.concatenate([*(block + block.T for block in one_body), *blocks], axis=None) / 2


@pytest.mark.parametrize(
    ("name", "parity", "is_indexed", "others"),
    [
        ("by irrep", 0, False, []),
        ("small", 1, True, []),
        ("rotated", 1, False, []),
        ("unrestricted", 0, True, []),
        ("small", 1, False, [((0, 1, 3), (0, 1, 3)), ((0, 1, 4), (0, 1, 2))]),
    ],
)
def test_each_pair_counts_once(backend, monkeypatch, name, parity, is_indexed, others):
    """The walkers stand still, so the mean is <u|..|psi>, with the guide for u outside the core."""
    monkeypatch.setattr(lookup, "ROWS_PER_PROBE", 0.01 if is_indexed else 1e9)
    run = stepped(replace(cluster(name).system, parity=parity), backend, 20, others)
    each, model, (replica,) = run.first, run.model, run.first.replicas
    replica.gather_core()
    space = whole_space(model)
    left = np.mean([each.guide.coefficients(model, space, seed) for seed in range(20)], axis=0)
    in_core = np.searchsorted(space.hashes, each.subspaces.core.hashes)
    left[in_core] = each.samplers["left"].coefficients()
    walkers = model.from_keys(replica.walkers.column("keys")), replica.walkers.column("weights")
    bra, ket = as_vector(model, space, left), as_vector(model, *walkers)
    one, two = fci.direct_spin1.trans_rdm12s(bra, ket, len(model.order), model.system.electrons)
    expected = symmetric(one, (two[0], two[1], two[3])) / np.vdot(bra, ket)

    monkeypatch.setattr(each.density, "_turn", lambda: None)
    samples = []
    for batch in range(8):
        each.density.clear(each)
        for number in range(10):
            replica.context["step.number"] = 100 + 10 * batch + number
            each.density.sample(each, each.state.populations)
        found = matrices_of(run)
        samples.append(symmetric(found.rdm1s, found.rdm2s))
    noise = np.linalg.norm(np.std(samples, axis=0, ddof=1)) / np.sqrt(len(samples))
    assert np.linalg.norm(np.mean(samples, axis=0) - expected) < 1.6 * noise < 0.05


def slope_of(case, matrices):
    general = case.h1 @ matrices.rdm1 + np.einsum("prst,qrst->pq", case.eri, matrices.rdm2)
    return general - general.T


@pytest.mark.parametrize(("name", "parity"), [("water", 1), ("stretched", 0), ("methylene", 0)])
def test_the_turn_makes_them_stationary_and_keeps_their_traces(backend, name, parity):
    case = problem(name)
    run = stepped(replace(case.system, parity=parity), backend, 50)
    raw, turned = matrices_of(run, turned=False), matrices_of(run)
    held, natural = np.linalg.eigh(raw.rdm1)
    before, after = (
        np.linalg.norm((natural.T @ slope_of(case, each) @ natural)[held - held[:, None] > 0.5])
        for each in (raw, turned)
    )
    assert after < before / 2
    for each in raw, turned:
        assert [np.trace(block) for block in each.rdm1s] == pytest.approx(case.electrons)
        np.testing.assert_allclose(np.einsum("pqrr->pq", each.rdm2), 5 * each.rdm1, atol=1e-9)
        contracted = np.vdot(case.h1, each.rdm1) + np.vdot(case.eri, each.rdm2) / 2 + case.constant
        assert each.energy == pytest.approx(contracted, abs=1e-9)
