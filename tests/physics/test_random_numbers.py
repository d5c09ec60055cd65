"""The kernels' generator is Philox4x32-10."""

import numpy as np
from molecules import problem
from workbench import Workbench

from gpuqmc._backends.codec import splitmix
from gpuqmc._dynamics.step.population import stream_seed


def philox(counter, key):
    (x, y, z, w), (low, high) = counter, key
    for _ in range(10):
        left, right = 0xD2511F53 * x, 0xCD9E8D57 * z
        x, y, z, w = right >> 32 ^ y ^ low, right % 2**32, left >> 32 ^ w ^ high, left % 2**32
        low, high = (low + 0x9E3779B9) % 2**32, (high + 0xBB67AE85) % 2**32
    return x, y, z, w


def test_the_published_known_answers():
    assert philox((0,) * 4, (0, 0)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    digits_of_pi = (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), (0xA4093822, 0x299F31D0)
    assert philox(*digits_of_pi) == (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1)
    assert splitmix(0, 0) == 0xE220A8397B1DCDAF


def test_rounding_draws_from_it(backend):
    bench = Workbench(problem("tiny").system, backend)
    replica = bench.replica(np.full(100, 0.5), seed=12345)
    replica.step(77, tau=0.0, shift=0.0)
    key = divmod(stream_seed(12345, 0, "round"), 2**32)[::-1]
    draws = [philox((h % 2**32, h >> 32, 0, 77), key)[0] for h in bench.space.hashes.tolist()]
    np.testing.assert_array_equal(bench.column(replica, "weights"), np.array(draws) < 2**31)
