"""The flow of control in a kernel: where parted lanes meet, and which registers can be reused."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass
class Statement:
    name: str
    operands: list[str]
    line: int
    guard: str | None = None
    negated: bool = False
    target: int | None = None  # of a branch; past the last statement for a return


def basic_blocks(code: Sequence[Statement]) -> list[range]:
    starts = {0, len(code)}
    for place, statement in enumerate(code):
        if statement.target is not None:
            starts |= {statement.target, place + 1}
    ordered = sorted(starts)
    return list(map(range, ordered, ordered[1:]))


def rejoining_places(code: Sequence[Statement]) -> dict[int, int]:
    """For the last statement of each block, the start of its immediate post-dominator."""
    blocks = basic_blocks(code)
    starts = [*(block.start for block in blocks), len(code)]
    number_at = {start: number for number, start in enumerate(starts)}

    def successors(block: range) -> Iterable[int]:
        last = code[block[-1]]
        if last.target is not None:
            yield number_at[last.target]
        if last.target is None or last.guard:
            yield number_at[block.stop]

    # Bit k of a block's set says that every way from it to the end passes block k.
    everything = 2 ** len(starts) - 1
    passed, before = [everything] * len(blocks) + [1 << len(blocks)], None
    while passed != before:
        before = passed.copy()
        for number in reversed(range(len(blocks))):
            common = everything
            for successor in successors(blocks[number]):
                common &= passed[successor]
            passed[number] = common | 1 << number
    start_with = dict(zip(passed, starts, strict=True))
    return {
        block[-1]: start_with.get(passed[number] ^ 1 << number, len(code))
        for number, block in enumerate(blocks)
    }


def number_registers(code: Sequence[Statement], first: Sequence[str]) -> dict[str, int]:
    """PTX has thousands, which would not fit a CPU's cache. Those that are written once, and used
    only later in the same block, share their numbers with those of other blocks."""
    homes: dict[str, int | None] = dict.fromkeys(first)
    for block in basic_blocks(code):
        for statement in code[block.start : block.stop]:
            written = statement.operands[:1] if statement.name.split(".")[0] != "st" else []
            read = [*statement.operands[len(written) :], statement.guard or ""]
            for name in (name for name in read if name.startswith("%")):
                if homes.get(name) != block.start:
                    homes[name] = None
            for name in (name for name in written if name.startswith("%")):
                homes[name] = None if name in homes or statement.guard else block.start
    lasting = [name for name, home in homes.items() if home is None]
    numbers = {name: number for number, name in enumerate(lasting)}
    used: dict[int, int] = {}
    for name, home in homes.items():
        if home is not None:
            numbers[name] = used[home] = used.get(home, len(lasting) - 1) + 1
    return numbers
