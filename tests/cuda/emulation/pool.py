"""CuPy's memory pool, as its documentation and cupy/cuda/memory.pyx describe it.

A request takes the smallest free chunk that will do, and splits it. A chunk that is given back
joins its free neighbours. Only a block that is free as a whole can go back to the device. This only
keeps the accounts: arrays lie apart, so that an overrun or a use after free is still seen.
"""

import gc
from dataclasses import dataclass

UNIT = 512


class DeviceFull(Exception):
    pass


@dataclass(eq=False)
class Chunk:
    block: list["Chunk"]  # all the parts of one allocation from the device, in order
    size: int
    is_free: bool = False


class Pool:
    def __init__(self, gpu) -> None:
        self._gpu, self._free = gpu, list[Chunk]()
        self.returned: list[Chunk] = []  # by the garbage collector, which may run at any time

    def take(self, size: int) -> Chunk:
        self._collect()
        size = -(-size // UNIT) * UNIT
        fitting = (chunk for chunk in self._free if chunk.size >= size)
        if not (chunk := min(fitting, key=lambda chunk: chunk.size, default=None)):
            return self._new_block(size)
        self._free.remove(chunk)
        if chunk.size > size:
            self._free.append(rest := Chunk(chunk.block, chunk.size - size, is_free=True))
            chunk.block.insert(chunk.block.index(chunk) + 1, rest)
        chunk.size, chunk.is_free = size, False
        return chunk

    def _collect(self) -> None:
        while self.returned:
            chunk = self.returned.pop()
            place = chunk.block.index(chunk)
            for neighbour in chunk.block[max(place - 1, 0) : place + 2]:
                if neighbour.is_free:
                    chunk.size += neighbour.size
                    chunk.block.remove(neighbour)
                    self._free.remove(neighbour)
            chunk.is_free = True
            self._free.append(chunk)

    def free_all_blocks(self) -> None:
        self._collect()
        for chunk in [chunk for chunk in self._free if len(chunk.block) == 1]:
            self._free.remove(chunk)
            self._gpu.release(chunk.size)

    def _new_block(self, size: int) -> Chunk:
        if self._gpu.taken + size > self._gpu.capacity:
            gc.collect()
            self.free_all_blocks()
        self._gpu.claim(size)
        chunk = Chunk([], size)
        chunk.block.append(chunk)
        return chunk
