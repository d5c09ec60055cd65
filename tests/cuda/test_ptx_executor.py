"""The executor's results and counts, on kernels short enough to work out by hand."""

import ctypes

import numpy as np
import pytest
from ptx.assembler import kernels
from ptx.executor import COUNTS, Executor, Fault

# Seven instructions, which leave the thread's number in %r1, and where its word is in %rd3.
PROLOGUE = """.entry k(.param .u64 k_param_0, .param .u32 k_param_1)
{
.shared .align 4 .b8 table[4096];
ld.param.u64 %rd1, [k_param_0];
ld.param.u32 %r2, [k_param_1];
mov.u32 %r1, %tid.x;
mul.wide.u32 %rd2, %r1, %r2;
add.s64 %rd3, %rd1, %rd2;
cvt.u32.u64 %r3, %rd2;
setp.lt.u32 %p1, %r1, 8;
"""


def run(body: str, stride: int = 4, threads: int = 32, table=(0, 0, 0)):
    memory = np.zeros(2**13, np.uint8)
    history = np.zeros(16 * len(memory), np.uint8)
    executor = Executor(memory, np.ones_like(memory), history, cache_bytes=2**20)
    executor.cached_table = table
    kernel = kernels(PROLOGUE + body.replace("; ", ";\n") + "\nret;\n}\n")["k"]
    values = ctypes.c_void_p(memory.ctypes.data), ctypes.c_uint32(stride)
    executor.run(kernel, 1, threads, 0, values, seed=1)
    counts = dict(zip(COUNTS, executor.counts["k"].tolist(), strict=True))
    return memory.view(np.int32)[:threads].tolist(), counts, executor.reached[kernel]


def test_lanes_that_part_take_turns_and_meet_again():
    words, counts, reached = run(
        "@%p1 bra FEW; mov.u32 %r4, 1; bra.uni MET; mov.u32 %r4, 3; "
        "FEW:\nmov.u32 %r4, 2; MET:\nst.global.u32 [%rd3], %r4;"
    )
    assert words == [2] * 8 + [1] * 24
    assert (counts["instructions"], counts["active_lanes"]) == (13, 10 * 32 + 2 * 24 + 8)
    assert np.flatnonzero(~reached).tolist() == [10]


@pytest.mark.parametrize(("stride", "sectors", "lines"), [(0, 1, 1), (4, 4, 1), (64, 32, 16)])
def test_sectors_are_counted_for_each_access_and_fetched_once(stride, sectors, lines):
    _, counts, _ = run("ld.global.u32 %r4, [%rd3]; ld.global.u32 %r5, [%rd3];", stride)
    assert (counts["requested"], counts["uncached"]) == (2 * 32 * sectors, 32 * sectors)
    assert counts["wavefronts"] == 2 * lines


def test_a_table_has_its_own_cache():
    """The first two of four sectors share a cache of one, and so are fetched both times."""
    _, counts, _ = run("ld.global.u32 %r4, [%rd3]; ld.global.u32 %r5, [%rd3];", table=(0, 64, 32))
    assert counts["uncached"] == 32 * (2 + 2 * 2)


@pytest.mark.parametrize(("stride", "turns"), [(0, 1), (4, 1), (8, 2), (128, 32)])
def test_lanes_take_turns_at_a_bank(stride, turns):
    assert run("ld.shared.u32 %r4, [%r3];", stride)[1]["wavefronts"] == turns


@pytest.mark.parametrize(
    ("instruction", "result"),
    [  # by the PTX ISA, where C would say otherwise or nothing
        ("shl.b32 %r4, 1, 32", 0),
        ("shr.s32 %r4, -8, 99", -1),
        ("shr.u32 %r4, -1, 31", 1),
        ("mul.hi.s32 %r4, -2, 3", -1),
        ("mul.hi.u32 %r4, -2, 3", 2),
        ("cvt.rzi.s32.f32 %r4, 0f7F000000", 2**31 - 1),
        ("cvt.rni.s64.f32 %r4, 0f40200000", 2),  # 2.5
        ("min.f32 %r4, 0f7FC00000, 0f3F800000", 0x3F800000),
        ("copysign.f32 %r4, 0f00000000, 0fBF800000", 0x3F800000),
        ("bfi.b32 %r4, 255, 0, 4, 4", 0xF0),
        ("prmt.b32 %r4, 0x03020180, 0x07060504, 0x4083", 0x0480FF03),
        ("dp2a.lo.s32.u32 %r4, 0xFFFF0002, 0x0503, 100", 101),
    ],
)
def test_edge_cases_of_arithmetic(instruction, result):
    assert run(f"{instruction}; st.global.u32 [%rd3], %r4;")[0][0] == result


def test_warps_must_meet_at_the_same_barrier():
    with pytest.raises(Fault, match="that others never reach"):
        run("setp.lt.u32 %p2, %r1, 32; @%p2 bra END; bar.sync 0; END:", threads=64)
