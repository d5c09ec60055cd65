"""The key codecs, at their edges."""

from functools import cache
from math import comb

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from molecules import random_problem
from workbench import make_replica, stored

from gpuqmc._backends.base import Context
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._tables.model import Model

EDGES = {
    (1, (1, 0)): "NarrowCodec",
    (64, (64, 32)): "NarrowCodec",
    (65, (32, 0)): "RankCodec",
    (66, (33, 66)): "RankCodec",
    (67, (33, 33)): "WideCodec",
    (82, (11, 11)): "RankCodec",
    (108, (15, 15)): "RankCodec",
    (108, (16, 1)): "RankCodec",
    (108, (17, 1)): "WideCodec",
    (256, (11, 6)): "RankCodec",
    (256, (12, 7)): "WideCodec",
    (256, (128, 128)): "WideCodec",
}


@cache
def converter(codec):
    backend = CpuBackend(1)
    context = Context(backend)
    context.upload("space", **codec.tables())

    def convert(kernel, keys, bits):
        context.update("batch", keys=keys, bits=bits, hashes=np.zeros(1, np.uint64))
        backend.bind(kernel, codec, context)(1)

    return convert


def strings(orbitals, count):
    """Random ones, and the lowest and highest with a few electrons moved."""

    def moved(base, extra):
        return sorted(list(dict.fromkeys([*extra, *base]))[:count])

    bases = st.sampled_from([range(orbitals), range(orbitals - 1, -1, -1)])
    edges = st.sampled_from([p for p in (0, 14, 15, 16, 63, 64, 127, 128, 255) if p < orbitals])
    extras = st.lists(edges | st.integers(0, orbitals - 1), max_size=9)
    return st.builds(moved, bases, extras) | st.permutations(range(orbitals)).map(
        lambda p: moved(p, [])
    )


def expected_words(name, string):
    if name != "RankCodec":
        bits = sum(1 << p for p in string)
        return [bits >> 64 * w & 2**64 - 1 for w in range(1 if name == "NarrowCodec" else 4)]
    high = [p for p in string if p >= 15]
    if len(high) > 6:
        return [2**63 + sum(comb(p, k + 1) for k, p in enumerate(string))]
    return [int.from_bytes(bytes(high), "little") + sum(1 << 48 + p for p in string if p < 15)]


@pytest.mark.parametrize(("orbitals", "electrons"), EDGES)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_keys_are_as_documented_and_decode(orbitals, electrons, data):
    codec = Codec.narrowest(orbitals, electrons)
    assert codec.name == EDGES[orbitals, electrons]
    both = [data.draw(strings(orbitals, count)) for count in electrons]
    bits = codec.to_bits(np.array([[np.isin(range(orbitals), string) for string in both]]))
    keys, decoded = np.zeros((1, codec.key_words), np.uint64), np.zeros_like(bits)
    converter(codec)("encode", keys, bits)
    assert keys[0].tolist() == [w for string in both for w in expected_words(codec.name, string)]
    converter(codec)("decode", keys, decoded)
    np.testing.assert_array_equal(decoded, bits)


@pytest.mark.parametrize(
    ("orbitals", "electrons", "codecs"),
    [
        (26, (9, 7), ("NarrowCodec", "RankCodec", "WideCodec")),
        (66, (8, 1), ("RankCodec", "WideCodec")),
    ],
)
def test_codecs_give_one_trajectory(backend, orbitals, electrons, codecs):
    """From determinants on both sides of the border between spelt-out and ranked strings."""
    system = random_problem(orbitals, electrons, 0.004).system
    ranking = np.random.default_rng(0).random((200, 2, orbitals)).argsort().argsort()
    occupations = ranking < np.array(electrons)[:, None]
    assert {6, 7} <= set(occupations[:, 0, 15:].sum(axis=1))
    outcomes = []
    for name in codecs:
        model = Model(system, backend, "compact", Codec(name, orbitals, electrons))
        listed = model.from_occupations(occupations)
        replica = make_replica(model, listed, np.full(200, 30.0), listed[:1], listed[:0])
        for number in range(10):
            replica.step(number, 0.05, 0.0)
        columns = [stored(replica, name) for name in ("hashes", "weights", "tallies")]
        np.testing.assert_array_equal(model.from_keys(stored(replica, "keys")).hashes, columns[0])
        outcomes.append([column.tolist() for column in columns])
    assert len(outcomes[0][0]) > 1000
    assert all(outcome == outcomes[0] for outcome in outcomes)
